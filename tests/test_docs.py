"""The docs' examples run, and their links lead somewhere."""

import json
import re
import shlex
import shutil
import subprocess
import sys

import lhotse
import pytest
from conftest import ROOT
from test_icefall import CHARACTERS, decode

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```(console|python)\n(.*?)```", re.DOTALL)


@pytest.fixture
def recipe_directory(toy, tmp_path, monkeypatch):
    copies = {
        "lang": toy.lang,
        "tri/final.mdl": toy.transitions,
        "speech.wav": toy.root / "u00.wav",
    }
    copies |= {f"data/{split}": toy.data for split in ("train", "dev", "test")}
    copies |= {f"tri/decode_{split}/lat.1.gz": toy.archive for split in ("dev", "test")}
    copies |= {f"ali/{path.name}": path for path in toy.ctms.values()}
    for name, source in copies.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (shutil.copytree if source.is_dir() else shutil.copy)(source, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    lhotse.RecordingSet.from_dir(tmp_path, "*.wav").to_file("recordings.jsonl.gz")
    # The aligner does not take hums for speech, so these lists bring their own times.
    starts = [0.12, 0.54, 0.96, 1.38]
    times = {"starts": starts, "ends": [start + 0.3 for start in starts]}
    rows = (
        {"id": name, "score": score, "words": words[name], **times}
        for name in toy.truth
        for score, words in [(-1.0, toy.first_pass), (-1.5, toy.truth)]
    )
    (tmp_path / "nbest.jsonl").write_text("\n".join(map(json.dumps, rows)))
    return tmp_path


def icefall_variables(toy, directory):
    lattice, cuts = decode(toy, CHARACTERS, directory / "lang_char", ["u00", "u01"])
    for cut in cuts:
        text = "".join(toy.truth[cut.id])
        cut.supervisions = [lhotse.SupervisionSegment(cut.id, cut.id, 0, cut.duration, text=text)]
    cuts.to_file("cuts.jsonl.gz")
    return {"lattice": lattice, "raw_lattice": lattice, "cuts": cuts, "lang_dir": "lang_char"}


@pytest.mark.k2
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples_run(page, toy, recipe_directory, cli):
    variables = icefall_variables(toy, recipe_directory)
    for kind, code in BLOCK.findall(page.read_text("utf-8")):
        if kind == "python":
            exec(code, variables)
            continue
        for program, *arguments in map(shlex.split, code.replace("\\\n", " ").splitlines()):
            assert program == "tonek2"
            if arguments[0] == "lhotse":  # it changes torch's threads for good
                subprocess.run([sys.executable, "-m", program, *arguments], check=True)
            else:
                cli(*arguments)


def test_links_lead_somewhere():
    others = [
        *ROOT.glob("recipes/*/*.md"),
        ROOT / "benchmarks/README.md",
        ROOT / "tonek2/models/README.md",
    ]
    for page in PAGES + others:
        for path, anchor in re.findall(r"\]\(([^)#:]+)(?:#([\w-]+))?\)", page.read_text("utf-8")):
            target = page.parent / path
            assert target.exists(), f"{page}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [h.lower().replace(" ", "-") for h in headings], (
                    f"{page}: {anchor}"
                )
