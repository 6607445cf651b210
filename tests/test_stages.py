"""Options, guards and skipping, on a recipe whose commands take no time."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import pytest
from conftest import ROOT

from tonek2.errors import InputError
from tonek2.recipe.running import Experiment
from tonek2.recipe.script import RecipeScript, bundled_scripts, given_values

SCRIPT = f"""#!/usr/bin/env bash
# Shouts, and counts.
set -euo pipefail
stage=
stop_stage=
only=
list_stages=false
exp_dir=exp
config=
nj=1
text=      # FILE: What to shout.
twice=false
seconds=0
. "{ROOT}/local/parse_options.sh"

if wanted 1 shout; then
  run sh -c 'tr a-z A-Z <"$0" >"$2"' "$text" --out "$exp_dir/shout/text"
fi
if wanted 2 count --needs shout; then
  run sh -c 'echo $$ >"$2.pid"; sleep "$3"; wc -c <"$0" >"$2"' "$exp_dir/shout/text" \\
    --out "$exp_dir/count/bytes" "$seconds"
fi
if wanted 3 report --extra --needs count; then
  echo "twice is $twice"
fi
end_stage
"""
MANDARIN = RecipeScript.read(bundled_scripts()["mandarin-tone"])


class Toy:
    """Runs the script's first two stages in this process, with commands that log their calls."""

    def __init__(self, root):
        self.script = root / "run.sh"
        self.script.write_text(SCRIPT)
        self.text = root / "my $(words); here.txt"
        self.text.write_text("hello\n")
        self.exp = root / "exp dir"
        self.shouted = self.exp / "shout/text"
        self.calls = root / ".calls"

    def command(self, stage, code, source, *words):
        """`code` finds its input in $0, and its stage's directory in $2."""
        experiment = Experiment.open(RecipeScript.read(self.script), self.exp, {}, [stage])
        logged = f"echo {stage} >>'{self.calls}'; {code}"
        words = ["sh", "-c", logged, source, "--out", self.exp / stage, *words]
        return experiment.run(stage, list(map(str, words)))

    def shout(self, *words):
        return self.command("shout", 'tr a-z A-Z <"$0" >"$2/text"', self.text, *words)

    def run(self, *words):
        """The stages that did any work."""
        self.calls.write_text("")
        self.shout(*words)
        row = '[{"system": "s", "split": "test", "errors": %d, "total": 9}]'
        code = f"""printf '{row}' $(wc -c <"$0") >"$2/results.json" """
        self.command("count", code, self.shouted)
        return self.calls.read_text().split()

    def errors(self):
        return [row["errors"] for row in json.loads((self.exp / "results.json").read_text())]

    def start(self, *arguments):
        words = ["bash", self.script, "--exp-dir", self.exp, "--text", self.text, *arguments]
        environment = os.environ | {"TONEK2_PYTHON": sys.executable}
        return subprocess.Popen(words, env=environment, stdout=subprocess.PIPE, text=True)


@pytest.fixture
def toy(tmp_path):
    return Toy(tmp_path)


def test_work_is_skipped_by_content_and_options_and_not_by_times_or_jobs(toy):
    assert toy.run() == ["shout", "count"]
    toy.text.write_text("hello\n")
    assert toy.run("--nj", 7) == []
    assert toy.run("--loud") == ["shout"]  # its output is the same, so the next need not run
    before = toy.text.stat()
    toy.text.write_text("jello\n")
    os.utime(toy.text, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert toy.run("--loud") == ["shout", "count"]


def test_a_copied_experiment_is_up_to_date(toy, tmp_path):
    toy.run()
    toy.exp = shutil.copytree(toy.exp, tmp_path / "copy", copy_function=shutil.copy)
    toy.shouted = toy.exp / "shout/text"
    assert toy.run() == []


@pytest.mark.parametrize("edit", ["JELLO\n", "HELLO THERE\n"])
def test_a_hand_edit_survives_and_what_depends_on_it_is_rebuilt(toy, edit):
    toy.run()
    toy.shouted.write_text(edit)
    assert toy.run() == ["count"]
    assert toy.run() == []
    assert toy.shouted.read_text() == edit
    assert toy.errors() == [len(edit)]


def test_edits_that_must_make_way_are_all_kept(toy, caplog):
    toy.run()
    (toy.exp / "shout/notes").write_text("mine")
    for text in ("first", "second"):
        toy.shouted.write_text(f"{text} edit")
        toy.text.write_text(text)
        toy.run()
    assert toy.shouted.read_text() == "SECOND"
    kept = sorted((toy.exp / "edited/shout").iterdir())
    assert [path.read_text() for path in kept] == ["first edit", "second edit"]
    assert str(kept[1]) in caplog.text
    assert (toy.exp / "shout/notes").read_text() == "mine"


def test_a_deleted_or_emptied_output_is_made_again(toy):
    toy.run()
    toy.shouted.unlink()
    assert toy.run() == ["shout"]
    toy.shouted.write_text("")
    assert toy.run() == ["shout"]


def test_results_leave_out_a_stage_until_it_has_caught_up(toy):
    toy.run()
    assert toy.errors() == [6]
    toy.text.write_text("hi\n")
    toy.shout()
    assert toy.errors() == []
    toy.run()
    assert toy.errors() == [3]


def test_a_checkpoint_is_kept_for_the_same_work_only(toy):
    code = 'echo step >>"$2/checkpoint"; exit 3'
    for words, steps in ([], 1), ([], 2), (["--other"], 1):
        assert toy.command("shout", code, toy.text, *words) == 3
        assert (toy.exp / "shout/checkpoint").read_text().count("step") == steps


def test_a_manifest_stands_for_its_audio_and_supervisions_too(toy, tmp_path):
    audio = tmp_path / "a.wav"
    supervisions = tmp_path / "supervisions_a.jsonl"
    toy.text = tmp_path / "recordings_a.jsonl"
    toy.text.write_text(json.dumps({"sources": [{"type": "file", "source": str(audio)}]}))
    toy.run()
    for content in ("one", "two"):
        for path in (audio, supervisions):
            path.write_text(content)
            assert toy.run() == ["shout"]


def test_a_mistyped_path_costs_nothing(toy):
    toy.run()
    experiment = Experiment.open(
        RecipeScript.read(toy.script), toy.exp, {"text": "/typo"}, ["shout"]
    )
    with pytest.raises(InputError, match="/typo: no such file"):
        experiment.run("shout", ["sh", "/typo"])
    assert toy.run() == []


def test_a_script_runs_what_a_stage_needs_and_takes_switches_as_kaldi_does(toy):
    assert toy.start("--only", "report", "--twice").communicate()[0] == "twice is true\n"
    assert (toy.exp / "count/bytes").read_text().strip() == "6"
    toy.text.write_text("not looked at\n")
    assert toy.start("--stage", "3", "--twice", "false").communicate()[0] == "twice is false\n"
    assert toy.shouted.read_text() == "HELLO\n"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ends a process with its parent")
def test_killing_the_script_kills_its_command_and_a_rerun_ends_the_work(toy):
    pid_file = toy.exp / "count/bytes.pid"
    with toy.start("--seconds", "20") as script:
        while not (pid_file.exists() and pid_file.read_text()):
            assert script.poll() is None
            time.sleep(0.05)
        script.send_signal(signal.SIGKILL)
    status = f"/proc/{pid_file.read_text().strip()}/status"
    with toy.start("--only", "report") as rerun:
        assert rerun.wait() == 0
    assert subprocess.run(["grep", "-qs", "sleeping", status]).returncode
    assert (toy.exp / "count/bytes").read_text().strip() == "6"


def test_stages_by_name_or_number():
    assert MANDARIN.select("2", "features") == ["lang", "lm", "features"]
    assert MANDARIN.select("0", "100") == MANDARIN.select("", "") == list(MANDARIN.stages)[:15]
    assert MANDARIN.select("f0-streams", "") == ["f0-streams"]
    assert MANDARIN.with_needs(["graph"], has_run="corpus".__eq__) == ["lang", "lm", "graph"]
    with pytest.raises(InputError, match="no stage is called 'tri1'"):
        MANDARIN.select("tri1", "")


def configured(tmp_path, text, **flags):
    (tmp_path / "config.yaml").write_text(text, "utf-8")
    return given_values(MANDARIN, {"config": str(tmp_path / "config.yaml"), **flags})


@pytest.mark.parametrize(
    ("line", "name", "value"),
    [
        ('baum-welch: "false"', "baum_welch", False),
        ("baum_welch: No", "baum_welch", False),
        ("download: yes", "download", True),
        ("lm-prune: 1e-7", "lm_prune", 1e-7),
        ("seed: '010'", "seed", 10),
        ("vocabulary: 40_000", "vocabulary", 40_000),
        ("corpus-dir: ~/data", "corpus_dir", "/home/li/data"),
        ("lm-text: ~", "lm_text", None),
    ],
)
def test_config_values_mean_what_they_say(tmp_path, monkeypatch, line, name, value):
    monkeypatch.setenv("HOME", "/home/li")
    assert configured(tmp_path, line).get(name) == value


def test_flags_beat_the_config(tmp_path):
    values = configured(tmp_path, "beam: 9\nbaum-welch: true", baum_welch=False)
    assert (values["beam"], values["baum_welch"]) == (9.0, False)


@pytest.mark.parametrize("text", ["download: maybe", "beam: [1]", "seed: 1.5", "beam=9", "a: b: c"])
def test_a_bad_config_is_named(tmp_path, text):
    with pytest.raises(InputError, match=r"config\.yaml"):
        configured(tmp_path, text)


def test_a_real_corpus_never_gets_the_synthetic_ones_defaults(tmp_path):
    def epochs(given, stages):
        return Experiment.open(MANDARIN, tmp_path, given, stages).options["tdnn_epochs"]

    assert epochs({}, ["tdnn"]) < epochs({"corpus": "aishell"}, ["tdnn"])
    Experiment.open(MANDARIN, tmp_path, {"corpus": "aishell"}, ["corpus"]).run("corpus", ["true"])
    assert epochs({}, ["tdnn"]) == MANDARIN.defaults["tdnn_epochs"]


def test_the_recipe_will_not_write_in_a_directory_that_is_not_its_own(tmp_path, cli):
    (tmp_path / "lang").mkdir()
    (tmp_path / "lang/words.txt").write_text("x")
    result = cli("recipe", "mandarin-tone", "--exp-dir", tmp_path, fails=True)
    assert "did not make" in result.stderr
    assert (tmp_path / "lang/words.txt").read_text() == "x"
