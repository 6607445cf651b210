"""The whole recipe, on its synthetic corpus."""

import json
import resource
import signal
import subprocess
import sys
import time

import pytest
from conftest import ROOT

import tonek2
from tonek2.corpus.alignments import alignments_from_ctms, alignments_from_cuts
from tonek2.corpus.data import read_data
from tonek2.recipe.mandarin import MAIN, STAGES
from tonek2.recipe.stages import select_stages
from tonek2.text.lang import Lang
from tonek2.train.scorers import timed_words

pytestmark = pytest.mark.k2
SMALL = ["--nj", "1", "--gaussians", "4", "--tdnn-epochs", "5", "--scorer-epochs", "3"]


def command(root, *arguments):
    return [
        sys.executable,
        "-m",
        "tonek2",
        "recipe",
        "mandarin-tone",
        "--exp-dir",
        root,
        *SMALL,
        *arguments,
    ]


def run(root, *arguments):
    result = subprocess.run(command(root, *arguments), capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout + result.stderr


def rates(root, split="test"):
    rows = json.loads((root / "results.json").read_text())
    return {row["system"]: row["errors"] / row["total"] for row in rows if row["split"] == split}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    root = tmp_path_factory.mktemp("exp")
    assert "This speech is synthetic" in run(root)
    return root


def test_every_stage_runs_and_tones_help(finished):
    found = rates(finished)
    assert found["gmm lattice oracle"] <= found["gmm + true tones"] < found["gmm first pass"] < 0.3
    assert found["gmm + best chain on dev"] < found["gmm first pass"]
    assert found["tdnn first pass"] < 0.3
    assert (finished / "rescore-tdnn" / "report.html").stat().st_size


def test_alignments_are_saved_alike_as_items_and_ctms(finished):
    data = read_data(finished / "align" / "cuts_dev.jsonl.gz")
    ctms = alignments_from_ctms(
        data, finished / "align/dev.words.ctm", finished / "align/dev.phones.ctm"
    )
    for name, alignment in alignments_from_cuts(data).items():
        assert [word.label for word in alignment.words] == data[name].text.split()
        assert [p.start for p in alignment.phones] == pytest.approx(
            [p.start for p in ctms[name].phones]
        )


def test_the_recipes_lattices_and_models_work_with_the_commands(finished, tmp_path):
    tonek2.rescore_lattices(
        finished / "corpus/recordings_test.jsonl.gz",
        finished / "decode/test",
        tmp_path,
        lang=finished / "lang",
        kaldi_model=finished / "decode/transitions.txt",
        model=finished / "rescore/model.safetensors",
        weights=finished / "rescore/weights.json",
    )
    score = tonek2.score_texts(
        finished / "corpus/synthetic/test", tmp_path / "text", tmp_path / "text.first_pass"
    )
    rows = json.loads((finished / "results.json").read_text())
    (first,) = (r for r in rows if (r["system"], r["split"]) == ("gmm first pass", "test"))
    assert score.baseline.errors == first["errors_without_bonus"]
    assert score.cer < score.baseline.cer


def test_kill_9_in_every_stage_and_a_failed_write_change_nothing(finished, tmp_path):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, 1_000_000))

    full = subprocess.run(command(tmp_path), preexec_fn=limit_files, capture_output=True, text=True)
    assert full.returncode == 1
    assert "File too large" in full.stderr
    assert "Traceback" not in full.stderr
    (tmp_path / "corpus" / ".done").unlink()
    (tmp_path / "lang" / ".done").unlink()
    (tmp_path / "lm" / ".done").unlink()
    for stage in MAIN:
        seconds = json.loads((finished / stage.name / ".done").read_text())["seconds"]
        with subprocess.Popen(
            command(tmp_path), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        ) as process:
            for line in process.stderr:
                if line.startswith(f"{stage.name}: started"):
                    time.sleep(min(3.0, 0.6 * seconds))
                if line.startswith(f"{stage.name}: "):
                    process.send_signal(signal.SIGKILL)
                    break
    run(tmp_path)
    assert (tmp_path / "results.json").read_text() == (finished / "results.json").read_text()
    for name in ("gmm", "tdnn", "scorer"):
        assert (tmp_path / name / "model.safetensors").read_bytes() == (
            finished / name / "model.safetensors"
        ).read_bytes()


@pytest.mark.parametrize(
    ("stage", "system"),
    [
        ("f0-streams", "tonal syllables, 4 Gaussians, [1 0 1 0]"),
        ("tone-classifier", "gmm + contour classifier"),
        ("boundaries", "two stages"),
        ("boundaries", "one stage, class bigram"),
        ("boundaries", "candidates: thinned, phrase-final 2"),
    ],
)
def test_extra_stages_recognise_the_speech(finished, stage, system):
    run(finished, "--only", stage)
    assert rates(finished)[system] < 0.7


def test_saved_fsas_and_the_icefall_entry_point_give_the_same_errors(finished):
    run(finished, "--only", "rescore-ctc")
    found = rates(finished)
    assert found["ctc + all streams, by rescore_fsa"] == found["ctc + neural, all streams"] < 1


@pytest.mark.parametrize(("model", "stage"), [("gmm", "decode"), ("tdnn", "decode-tdnn")])
def test_boundary_candidates_give_word_lattices_of_every_frame(finished, model, stage):
    from tonek2.asr.acoustic import load_acoustic_model
    from tonek2.asr.boundaries import BoundaryModel
    from tonek2.asr.decode import Decoder
    from tonek2.asr.search import Beams

    data = read_data(finished / "align/cuts_dev.jsonl.gz")
    decoder = Decoder(
        load_acoustic_model(finished / model / "model.safetensors"),
        Lang.read(finished / "lang"),
        finished / stage / "HLG.safetensors",
        Beams(),
        BoundaryModel.train(data, timed_words(alignments_from_cuts(data)), "rapt"),
    )
    texts = {}
    for utterance, lattice in zip(data.values(), decoder(list(data.values())), strict=True):
        scores, best = decoder.frame_scores(utterance), lattice.best_path(lattice.cost(1))
        labels = lattice.labels[best].flat()
        assert len(labels) == len(scores)
        assert -lattice.acoustic[best].sum() == pytest.approx(
            float(scores[range(len(labels)), labels].sum()) * lattice.lm_weight, rel=1e-3, abs=0.1
        )
        words = lattice.timed_words(lattice.best_path(lattice.cost(lattice.lm_weight)))
        texts[lattice.id] = " ".join(word.pronunciation.word for word in words)
    assert tonek2.score_texts({name: u.text for name, u in data.items()}, texts).cer < 40


def test_a_rerun_does_only_what_changed(finished, tmp_path):
    assert ": started" not in run(finished)
    (tmp_path / "more.txt").write_text("老师在学校看画\n", "utf-8")
    printed = run(finished, "--lm-text", tmp_path / "more.txt", "--stop-stage", "features")
    assert [line.split(":")[0] for line in printed.splitlines() if line.endswith(": started")] == [
        "lang",
        "lm",
    ]
    assert rates(finished) == {}


def test_the_recipe_will_not_clear_a_directory_that_is_not_its_own(tmp_path, cli):
    (tmp_path / "corpus").mkdir()
    (tmp_path / "corpus" / "precious").write_text("x")
    assert (
        "did not make" in cli("recipe", "mandarin-tone", "--exp-dir", tmp_path, fails=True).stderr
    )
    assert (tmp_path / "corpus" / "precious").exists()


def test_stages_by_name_or_number_as_run_sh_lists_them():
    assert select_stages(STAGES, "2", "features") == ["lang", "lm", "features"]
    assert (
        select_stages(STAGES, "0", "100")
        == select_stages(STAGES, None, None)
        == [s.name for s in MAIN]
    )
    assert select_stages(STAGES, "f0-streams", None) == ["f0-streams"]
    script = (ROOT / "recipes/mandarin_tone/run.sh").read_text()
    assert all(f" {number} {stage.name} " in script for number, stage in enumerate(MAIN, 1))
