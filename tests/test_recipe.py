"""The whole recipe, on its synthetic corpus."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import soundfile
from conftest import ROOT

import tonek2
from tonek2.corpus.alignments import alignments_from_ctms, alignments_from_cuts
from tonek2.corpus.data import read_data
from tonek2.text.lexicons.lang import Lang
from tonek2.train.alignments import timed_words
from tonek2.train.training_cache import TrainingCache

pytestmark = pytest.mark.k2
SENTENCES = ["明天 老师 在 北京 买 杯子", "晚上 医生 在 学校 看 书"]


def command(root, *arguments):
    recipe = [sys.executable, "-m", "tonek2", "recipe", "mandarin-tone"]
    return [*recipe, "--exp-dir", root, *arguments]


def run(root, *arguments):
    result = subprocess.run(command(root, *arguments), capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result


def started(result):
    lines = result.stderr.splitlines()
    return [line.removesuffix(": started") for line in lines if line.endswith(": started")]


def rates(root, split="test"):
    rows = json.loads((root / "results.json").read_text())
    return {row["system"]: row["errors"] / row["total"] for row in rows if row["split"] == split}


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    root = tmp_path_factory.mktemp("exp")
    return root, run(root).stdout


@pytest.fixture(scope="module")
def finished(demo):
    return demo[0]


@pytest.fixture
def copied(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "exp")


@pytest.fixture
def new_speech(tmp_path):
    from tonek2.corpus.synthetic import speak

    paths = [tmp_path / "one.wav", tmp_path / "take two.wav"]
    for path, sentence in zip(paths, SENTENCES, strict=True):
        samples = 0.7 * speak(sentence.split(), "m2")
        samples += np.random.default_rng(0).normal(0, 0.003, len(samples))
        soundfile.write(path, samples, 16_000, format="WAV")
    return paths


def test_the_demo_ends_on_a_short_table_in_which_errors_fall(demo):
    root, printed = demo
    found = rates(root)
    assert found["gmm lattice oracle"] <= found["gmm + true tones"] < found["gmm first pass"] < 0.3
    assert found["gmm + best chain on dev"] < found["gmm first pass"]
    assert found["tdnn + neural, all streams"] < found["tdnn first pass"] < 0.3
    assert (root / "rescore-tdnn" / "report.html").stat().st_size
    assert len(printed.splitlines()) < 15
    assert f"{100 * found['tdnn + neural, all streams']:.2f}" in printed
    assert "This speech is synthetic" in printed.splitlines()[-1]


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


def test_transcribe_gets_new_files_right_and_loses_none(finished, new_speech, tmp_path, cli):
    pause = np.random.default_rng(0).normal(0, 0.003, 8000)
    long = np.tile(np.append(soundfile.read(new_speech[0])[0], pause), 9)
    assert len(long) > 30 * 16_000
    soundfile.write(tmp_path / "long.flac", long, 16_000)
    (tmp_path / "broken.wav").write_text("not audio")
    files = [*new_speech, tmp_path / "broken.wav", tmp_path / "long.flac"]
    result = cli("transcribe", "--exp-dir", finished, *files)
    lines = result.stdout.splitlines()
    assert lines[:3] == [f"one {SENTENCES[0]}", f"take_two {SENTENCES[1]}", "broken"]
    assert (
        tonek2.score_texts({"a": SENTENCES[0] * 9}, {"a": lines[3].removeprefix("long")}).cer < 10
    )
    assert "broken.wav" in result.stderr


def test_transcribe_gives_the_recipes_own_rescored_text(finished, tmp_path, cli):
    data = finished / "corpus/synthetic/test"
    (tmp_path / "text").write_text(cli("transcribe", "--exp-dir", finished, "--data", data).stdout)
    texts = finished / "rescore-tdnn/test"
    rescored = tonek2.score_texts(texts / "text", tmp_path / "text")
    assert rescored.errors < tonek2.score_texts(texts / "text.first_pass", tmp_path / "text").errors
    assert rescored.cer < 1  # the recipe's stored features are compressed a little


def test_edits_of_the_language_model_and_the_lexicon_survive_and_count(copied, new_speech, cli):
    assert started(run(copied, "--stop-stage", "decode")) == []
    arpa = copied / "lm/lm.arpa"
    lexicon = copied / "lang/lexicon.txt"
    edited_arpa = arpa.read_text("utf-8").replace("杯子", "盃子")  # of the same size
    edited_lexicon = lexicon.read_text("utf-8").replace("杯子", "盃子")
    arpa.write_text(edited_arpa, "utf-8")
    assert started(run(copied, "--stop-stage", "graph")) == ["graph"]
    assert rates(copied) == {}
    assert (
        "run the recipe" in cli("transcribe", "--exp-dir", copied, *new_speech, fails=True).stderr
    )
    lexicon.write_text(edited_lexicon, "utf-8")
    assert started(run(copied, "--stop-stage", "features")) == ["lang"]
    stale = subprocess.run(command(copied, "--only", "decode"), capture_output=True, text=True)
    assert "make the graph again" in stale.stderr
    assert started(run(copied, "--stage", "graph", "--stop-stage", "decode")) == ["graph", "decode"]
    assert arpa.read_text("utf-8") == edited_arpa
    assert lexicon.read_text("utf-8") == edited_lexicon


def test_kill_9_in_several_stages_changes_nothing(finished, copied):
    stages = ["lang", "lm", "gmm", "decode", "scorer"]
    for stage in stages:
        shutil.rmtree(copied / stage)
    for stage in stages:
        words = command(copied, "--only", stage)
        with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as process:
            next(line for line in process.stderr if line == f"{stage}: started\n")
            time.sleep(0.5 if stage in ("lang", "lm") else 5)
            process.send_signal(signal.SIGKILL)
        run(copied, "--only", stage)
    assert started(run(copied)) == []
    assert (copied / "results.json").read_text() == (finished / "results.json").read_text()


def test_a_failed_write_is_one_line_and_a_rerun_mends_it(copied):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    (copied / "graph/LG.safetensors").unlink()
    words = command(copied, "--only", "graph")
    full = subprocess.run(words, preexec_fn=limit_files, capture_output=True, text=True)
    assert full.returncode == 1
    assert "File too large" in full.stderr
    assert "Traceback" not in full.stderr
    assert started(run(copied, "--stage", "graph", "--stop-stage", "decode")) == ["graph"]


def rewrite_as_version_1(cache):
    """One file of all the frames, as the first release wrote it."""
    index, end = {}, 0
    with (cache / "inputs.f16").open("wb") as frames:
        for name, copies in TrainingCache(cache).items():
            for copy in copies:
                frames.write(copy.inputs.tobytes())
                start, end = end, end + len(copy.inputs)
                index.setdefault(name, []).append([start, end, copy.stretch])
    record = json.loads((ROOT / "tests/stored/training-cache.v1/index.json").read_text())
    (cache / "index.json").write_text(json.dumps(record | {"utterances": index}))
    shutil.rmtree(cache / "inputs.pieces")


@pytest.fixture
def released(copied):
    """The same files, under the marks that a1486f3 left when it ran with `RELEASED_OPTIONS`."""
    marks = json.loads((ROOT / "tests/stored/experiment-of-a1486f3.json").read_text())
    rows = json.loads((copied / "results.json").read_text())
    for stage in copied.iterdir():
        if stage.is_dir() and stage.name not in marks:
            shutil.rmtree(stage)
    rewrite_as_version_1(copied / "augment")
    for name, stage in marks.items():
        directory = copied / name
        for path in [*directory.glob(".*"), *directory.glob("results.json")]:
            path.unlink()
        for added_since in "num_jobs", "lm_weight":
            for path in list(directory.rglob(added_since)):
                path.unlink()
        done = {
            "fingerprint": stage["fingerprint"],
            "files": {file: (directory / file).stat().st_size for file in stage["files"]},
            "rows": [row for row in rows if row["stage"] == name],
        }
        (directory / ".started").write_text(stage["started"])
        (directory / ".done").write_text(json.dumps(done))
    return copied


RELEASED_OPTIONS = ["--gaussians", "4", "--tdnn-epochs", "5", "--scorer-epochs", "3"]


def test_an_experiment_of_the_first_release_is_carried_on(released, finished, new_speech, cli):
    assert SENTENCES[0] in cli("transcribe", "--exp-dir", released, new_speech[0]).stdout
    assert started(run(released, *RELEASED_OPTIONS)) == []
    assert rates(released).items() <= rates(finished).items()
    assert "tdnn + neural, all streams" in rates(released)


def test_its_edits_and_new_options_count(released):
    arpa = released / "lm/lm.arpa"
    edited = arpa.read_text("utf-8").replace("杯子", "盃子")
    arpa.write_text(edited, "utf-8")
    os.utime(arpa, (time.time() + 60,) * 2)
    assert started(run(released, *RELEASED_OPTIONS, "--stop-stage", "graph")) == ["graph"]
    assert arpa.read_text("utf-8") == edited
    assert started(run(released, "--only", "lm", "--lm-order", "2")) == ["lm"]
    assert (released / "edited/lm/lm.arpa").read_text("utf-8") == edited


def test_the_commands_work_alone_on_kaldi_directories(finished, tmp_path, cli):
    dev = finished / "corpus/synthetic/dev"
    system = ["--lang", tmp_path / "lang", "--model", finished / "gmm/model.safetensors"]
    lexicon = (finished / "lang/lexicon.txt").read_text("utf-8")
    (tmp_path / "lexicon").write_text(lexicon.replace("\n", "\r\n"), "utf-16")
    units = ["--units", "initial-final"]
    cli("prepare-lang", "--lexicon", tmp_path / "lexicon", *units, "--out", tmp_path / "lang")
    cli("make-fbank-pitch", "--data", dev, "--out", tmp_path / "features")
    cli("align-si", *system, "--data", tmp_path / "features/cuts_dev.jsonl.gz", "--out", tmp_path)
    for name in ("dev.words.ctm", "dev.phones.ctm"):
        ours, recipes = (path / name for path in (tmp_path, finished / "align"))
        assert sorted(ours.read_bytes().splitlines()) == sorted(recipes.read_bytes().splitlines())

    graph = ["--lang", tmp_path / "lang", "--arpa", finished / "lm/lm.arpa"]
    assert "warning" not in cli("mkgraph", *graph, "--out", tmp_path / "LG").stderr
    (tmp_path / "lang/lexicon.txt").write_text(f"{lexicon}好 h ao3\n", "utf-8")
    assert "For an edit of it" in cli("mkgraph", *graph, "--out", tmp_path / "LG").stderr

    cli("prepare-lang", "--lexicon", tmp_path / "lexicon", "--out", tmp_path / "lang")
    result = cli("align-si", *system, "--data", dev, "--out", tmp_path, fails=True)
    assert "other phones" in result.stderr
    (tmp_path / "lexicon").write_text("好 hao3\n", "utf-8")
    result = cli(
        "prepare-lang", "--lexicon", tmp_path / "lexicon", *units, "--out", tmp_path, fails=True
    )
    assert "'hao3' is not a phone" in result.stderr


@pytest.mark.parametrize(
    ("stage", "systems"),
    [
        ("f0-streams", ["tonal syllables, 4 Gaussians, [1 0 1 0]"]),
        ("tone-classifier", ["gmm + contour classifier"]),
        ("rescore-vectors", ["gmm (vectors) + word>l-ts>l-tone"]),
        ("boundaries", ["two stages", "one stage, class bigram", "candidates: thinned"]),
    ],
)
def test_extra_stages_recognise_the_speech(finished, stage, systems):
    printed = run(finished, "--only", stage).stdout
    for system in systems:
        assert rates(finished)[system] < 0.7
        assert system in printed


def test_saved_fsas_and_the_icefall_entry_point_give_the_same_errors(finished):
    run(finished, "--only", "rescore-ctc")
    found = rates(finished)
    assert found["ctc + all streams, by rescore_fsa"] == found["ctc + neural, all streams"] < 1


@pytest.mark.parametrize(("model", "stage"), [("gmm", "decode"), ("tdnn", "decode-tdnn")])
def test_boundary_candidates_give_word_lattices_of_every_frame(finished, model, stage):
    from tonek2.models.acoustic import load_acoustic_model
    from tonek2.recipe.asr.beam_search import Beams
    from tonek2.recipe.asr.boundaries import BoundaryModel
    from tonek2.recipe.asr.decode import Decoder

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
