"""The docs' examples run, and their links lead somewhere."""

import importlib.util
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

PAGES = [*sorted(ROOT.glob("README*.md")), *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```(console|python)\n(.*?)```", re.DOTALL)
USES_K2 = re.compile(r"import k2|rescore_fsa|lang_char|raw_lattice|batch-")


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


def pages_with_examples():
    for page in PAGES:
        code = "".join(code for _, code in BLOCK.findall(page.read_text("utf-8")))
        if USES_K2.search(code) or page.name == "README.md":  # it must work on k2's torch too
            yield pytest.param(page, True, marks=pytest.mark.k2, id=f"{page.name}-k2")
        if code and (not USES_K2.search(code) or page.name.startswith("README")):
            yield pytest.param(page, False, id=page.name)


def can_run(code, has_k2):
    if "large" in code and not importlib.util.find_spec("transformers"):
        return False
    return has_k2 or not USES_K2.search(code)


@pytest.mark.parametrize(("page", "has_k2"), list(pages_with_examples()))
def test_examples_run(page, has_k2, toy, recipe_directory, cli):
    variables = icefall_variables(toy, recipe_directory) if has_k2 else {}
    for kind, code in BLOCK.findall(page.read_text("utf-8")):
        if kind == "python":
            if can_run(code, has_k2):
                exec(code, variables)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            words = shlex.split(line, comments=True)
            if not (words and can_run(line, has_k2)):
                continue
            program, *arguments = words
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
