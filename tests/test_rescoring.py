import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from toy import LANG, TOPOLOGY, frame_labels, make_lattice, path_table, texts

import tonek2
from tonek2.corpus.data import read_data
from tonek2.lattice.formats.kaldi_model import write_transitions
from tonek2.lattice.reading import read_lattices
from tonek2.lattice.system import System
from tonek2.lattice.writing import write_lattices
from tonek2.rescore.batch import Batch
from tonek2.rescore.pipeline import Job, Scored, lattice_pipeline
from tonek2.rescore.tuning import best_texts, tuning_lattices, tuning_report
from tonek2.rescore.weight_search import TuningLattice, search_weights
from tonek2.scorers import load_scorer


def test_tones_correct_the_first_pass(toy, tmp_path):
    summary = toy.rescore(tmp_path)
    assert texts(tmp_path / "text") == toy.truth
    assert texts(tmp_path / "text.first_pass") == toy.first_pass
    assert (summary.rescored, summary.changed, summary.kept_first_pass) == (24, 24, {})
    assert (tmp_path / "ctm").read_bytes() == toy.ctms["word_ctm"].read_bytes()


@pytest.mark.parametrize("model", ["shipped", None])
def test_prosody_weight_zero_is_exactly_the_first_pass(toy, tmp_path, model):
    toy.rescore(tmp_path, prosody_weight=0, model=model or toy.model)
    assert texts(tmp_path / "text") == toy.first_pass
    assert path_table(next(read_lattices(tmp_path / "lat.1.gz"))) == path_table(toy.lattices[0])


def test_written_lattices_drop_no_path_and_fold_prosody_into_the_graph_cost(toy, tmp_path):
    toy.rescore(tmp_path)
    before, after = (
        path_table(x, labels=True) for x in (toy.lattices[0], next(read_lattices(tmp_path)))
    )
    assert [(w, a, labels) for w, _, a, labels in after] == [
        (w, a, labels) for w, _, a, labels in before
    ]
    assert (
        dict(tonek2.best_paths(tmp_path, words=toy.lang / "words.txt", lm_weight=14)) == toy.truth
    )


@pytest.mark.parametrize("model", ["shipped", None])
def test_noise_and_english_score_nothing(toy, model):
    silence = frame_labels([("sil", 180)])
    english = frame_labels(
        [("sil", 12), ("oo", 6), ("ou1", 24), ("k", 6), ("ei4", 24), ("sil", 108)]
    )
    arcs = [
        (0, 1, LANG.word_ids["<UNK>"], 0, 0, silence),
        (0, 1, LANG.word_ids["OK"], 0, 0, english),
    ]
    scorer = lattice_pipeline(
        System.read(toy.lang, toy.transitions), [load_scorer(model or toy.model)]
    )
    scored = scorer.score(Job(make_lattice("u00", arcs), read_data(toy.data)["u00"]))
    assert scored.problem is None
    assert not scored.streams.any()
    assert not scored.characters.any()


def test_bad_utterances_keep_their_first_pass_and_are_counted(toy, tmp_path):
    data = shutil.copytree(toy.data, tmp_path / "data")
    (data / "wav.scp").write_text((data / "wav.scp").read_text().replace("u00.wav", "gone.wav"))
    lattices = list(toy.lattices)
    lattices[1] = lattices[1].emptied("")
    lattices[2] = replace(
        lattices[2],
        word=np.where(
            lattices[2].word == LANG.word_ids["妈"], LANG.word_ids["吗"], lattices[2].word
        ),
    )
    lattices[3] = replace(lattices[3], id="stranger")
    write_lattices(lattices, tmp_path / "lat", "kaldi")
    summary = toy.rescore(tmp_path / "out", tmp_path / "lat", data)
    assert summary.kept_first_pass == {"missing_audio": 2, "empty_lattice": 1, "unalignable": 1}
    expected = toy.truth | {
        "u00": toy.first_pass["u00"],
        "u01": [],
        "stranger": toy.first_pass["u03"],
    }
    expected["u02"] = [word.replace("妈", "吗") for word in toy.first_pass["u02"]]
    del expected["u03"]
    assert texts(tmp_path / "out" / "text") == expected
    assert [x.id for x in read_lattices(tmp_path / "out")] == [x.id for x in lattices]
    assert {line.split()[0] for line in (tmp_path / "out" / "ctm").open()} == expected.keys() - {
        "u01"
    }


def test_a_wrong_model_word_table_or_frame_shift_is_named(toy, tmp_path):
    write_transitions(
        tmp_path / "other.mdl", replace(TOPOLOGY, phones=5).transitions(), LANG.phones
    )
    shuffled = shutil.copytree(toy.lang, tmp_path / "shuffled")
    words = [LANG.words[0], *LANG.words[:0:-1]]
    (shuffled / "words.txt").write_text("".join(f"{w} {i}\n" for i, w in enumerate(words)), "utf-8")
    for change, message in [
        ({"kaldi_model": tmp_path / "other.mdl"}, r"other\.mdl"),
        ({"kaldi_model": None}, "--kaldi-model"),
        ({"lang": shuffled}, r"words\.txt"),
        ({"frame_shift": 0.03}, "--frame-shift"),
    ]:
        with pytest.raises(tonek2.InputError, match=message):
            toy.rescore(tmp_path / "out", **change)
        assert not list((tmp_path / "out").iterdir())


def test_inputs_are_never_overwritten(toy, tmp_path):
    shutil.copy(toy.archive, tmp_path)
    for out, lattices in (tmp_path, f"ark:gunzip -c {tmp_path}/lat.1.gz|"), (toy.data, None):
        with pytest.raises(tonek2.InputError, match="overwrite"):
            toy.rescore(out, lattices)


def test_tuning_finds_weights_that_rescoring_then_uses(toy, tmp_path, cli):
    inputs = [*toy.flags(), "--lattices", toy.archive, "--model", toy.model, "--model", "shipped"]
    cli("tune", *inputs, "--out", tmp_path / "weights.json")
    cli("rescore", *inputs, "--weights", tmp_path / "weights.json", "--out", tmp_path)
    score = json.loads(
        cli(
            "score",
            toy.data / "text",
            tmp_path / "text",
            "--baseline",
            tmp_path / "text.first_pass",
            "--json",
        ).stdout
    )
    assert (score["errors"], score["total"]) == (0, 96)
    assert score["p_value"] < 0.001
    result = cli(
        "rescore",
        *inputs[:-2],
        "--weights",
        tmp_path / "weights.json",
        "--out",
        tmp_path,
        fails=True,
    )
    assert "--model" in result.stderr


def test_the_tuners_fast_counts_equal_plain_ones(toy):
    scorer = lattice_pipeline(System.read(toy.lang, toy.transitions), [load_scorer(toy.model)])
    utterance = replace(read_data(toy.data)["u00"], text="妈麻好马马")
    lattice = TuningLattice.of(
        scorer.score(Job(toy.lattices[0], utterance)), LANG.words, utterance.text
    )

    def errors(words):
        return tonek2.score_texts({"u": utterance.text}, {"u": " ".join(words)}).errors

    counts = lattice.errors(np.array([[1, 1], [0.1, 0.1], [0, -1]]), [0, 1, 3])
    assert counts.tolist() == [errors(toy.first_pass["u00"]), errors(toy.truth["u00"])]
    assert lattice.oracle_errors() == 1


@pytest.mark.parametrize("kind", ["slf with phones", "slf", "nbest", "spikes", "k2"])
def test_other_formats_are_rescored(toy, tmp_path, kind):
    path, system = tmp_path / "lattices", {"lang": None, "kaldi_model": None}
    if kind in ("nbest", "spikes"):
        starts = 0.12 + 0.42 * np.arange(4)
        times = (
            {"starts": list(starts), "ends": list(starts + 0.3)}
            if kind == "nbest"
            else {"timestamps": list(starts + 0.12)}
        )
        rows = [
            {"id": name, "score": -i / 2, "words": words, **times}
            for name in toy.truth
            for i, words in enumerate([toy.nearly_right(name), toy.truth[name]])
        ]
        path.write_text("\n".join(map(json.dumps, rows)))
    elif kind == "k2":
        tonek2.convert_lattices(toy.archive, path, "k2")
        system = {}
    else:
        tonek2.convert_lattices(
            toy.archive, path, "slf", lang=toy.lang, kaldi_model=toy.transitions
        )
        if kind == "slf":
            path.write_text(
                "\n".join(line.split(" d=")[0] for line in path.read_text("utf-8").splitlines()),
                "utf-8",
            )
    toy.rescore(tmp_path / "out", path, **system)
    score = tonek2.score_texts(toy.data, tmp_path / "out/text", tmp_path / "out/text.first_pass")
    guessed_times = kind in ("slf", "spikes")
    assert (
        score.errors
        <= (0.2 * score.baseline.errors if guessed_times else 0)
        < score.baseline.errors
    )
    assert len(list(read_lattices(tmp_path / "out"))) == 24


def test_stdin_speaker_statistics_and_no_k2(toy, tmp_path):
    tonek2.train_scorer(toy.data, tmp_path / "model", normalisation="speaker", **toy.ctms)
    program = "import sys; sys.modules['k2'] = None; from tonek2.cli import main; main()"
    arguments = [
        "rescore",
        *toy.flags(),
        "--lattices",
        "ark:-",
        "--model",
        tmp_path / "model",
        "--out",
        tmp_path,
    ]
    subprocess.run(
        [sys.executable, "-c", program, *arguments], input=toy.archive.read_bytes(), check=True
    )
    assert texts(tmp_path / "text") == toy.truth


def test_prosody_weight_zero_drops_the_lm_weight_that_was_tuned_with_prosody(toy, tmp_path):
    # The second word wins at an LM weight of 2, and the first at 14.
    labels = frame_labels([("sil", 12), ("m", 6), ("a3", 24), ("sil", 138)])
    arcs = [(0, 1, LANG.word_ids["马"], 0, 14, labels), (0, 1, LANG.word_ids["蚂"], 3, 0, labels)]
    write_lattices([make_lattice("u00", arcs)], tmp_path / "lat", "kaldi")
    tuned = tonek2.Weights(lm_weight=2, char_bonus=1, first_pass_lm_weight=14)
    for change, word in [
        ({}, "蚂"),
        ({"prosody_weight": 0}, "马"),
        ({"prosody_weight": 0, "lm_weight": 2}, "蚂"),
    ]:
        toy.rescore(tmp_path / "out", tmp_path / "lat", weights=tuned, **change)
        assert texts(tmp_path / "out/text") == {"u00": [word]}


def test_an_empty_mix_counts_every_stream_in_rescoring_and_in_tuning(toy, tmp_path):
    toy.rescore(tmp_path, weights=tonek2.Weights())
    scorer = lattice_pipeline(System.read(toy.lang, toy.transitions), [load_scorer(toy.model)])
    lattices = tuning_lattices(Batch(read_data(toy.data), toy.archive), scorer)
    tuned = best_texts(lattices, tonek2.Weights(), scorer.streams)
    assert {name: text.split() for name, text in tuned.items()} == toy.truth
    assert texts(tmp_path / "text") == toy.truth


def test_lattices_left_by_an_earlier_run_are_named(toy, tmp_path, caplog):
    toy.rescore(tmp_path)
    assert "not from this run" not in caplog.text
    toy.rescore(tmp_path, keep_lattices=False)
    assert "lat.1.gz is not from this run" in caplog.text


def test_an_unknown_weight_is_named(tmp_path):
    (tmp_path / "w.json").write_text('{"format": "weights", "version": 1, "lm_wieght": 9}')
    with pytest.raises(tonek2.InputError, match=r"w\.json: 'lm_wieght' is no weight.* lm_weight"):
        tonek2.Weights.load(tmp_path / "w.json")


def test_rescoring_nothing_writes_the_first_pass_and_then_fails(toy, tmp_path, cli):
    data = shutil.copytree(toy.data, tmp_path / "data")
    (data / "wav.scp").write_text((data / "wav.scp").read_text().replace(".wav", ".gone"))
    arguments = [*toy.flags()[2:], "--data", data, "--lattices", toy.archive, "--out", tmp_path]
    message = cli("rescore", *arguments, fails=True).stderr.splitlines()[-1]
    assert "missing audio" in message
    assert "u00.gone" in message
    assert texts(tmp_path / "text") == toy.first_pass
    assert toy.rescore(tmp_path, data=data).kept_first_pass == {"missing_audio": 24}


@pytest.mark.parametrize(("gap", "scale"), [(0.25, 1.0), (8.0, 0.4)])
def test_untuned_weights_count_for_less_where_the_first_pass_is_sure(toy, gap, scale):
    lattice = toy.lattices[0]
    job = Job(replace(lattice, graph=gap * (lattice.graph > 1)), read_data(toy.data)["u00"])
    scorer = lattice_pipeline(System.read(toy.lang, toy.transitions), [load_scorer(toy.model)])
    tuned = scorer.with_weights(tonek2.Weights()).score(job).streams
    assert tuned.any()
    assert scorer.with_weights(None).score(job).streams == pytest.approx(scale * tuned)


@pytest.mark.parametrize(("gap", "trust"), [(0.25, 1.0), (8.0, 0.25)])
def test_a_batch_that_is_sure_throughout_is_trusted_more_still(toy, tmp_path, gap, trust):
    lattices = [replace(x, graph=gap * (x.graph > 1)) for x in toy.lattices]
    write_lattices(lattices, tmp_path / "lat.1.gz", "kaldi")
    write_lattices(lattices[:2], tmp_path / "one-job.gz", "kaldi")
    system, scorers = System.read(toy.lang, toy.transitions), [load_scorer(toy.model)]
    whole = Batch(read_data(toy.data), tmp_path / "lat.1.gz")
    job = replace(whole, lattices=tmp_path / "one-job.gz", part_of=whole.lattices)
    assert whole.pipeline(system, scorers).trust == job.pipeline(system, scorers).trust == trust


def test_the_report_counts_an_utterance_with_no_lattice_as_score_does(toy, tmp_path):
    write_lattices(toy.lattices[3:], tmp_path / "some.gz", "kaldi")
    tonek2.rescore_lattices(
        toy.data, tmp_path / "some.gz", tmp_path / "out",
        lang=toy.lang, kaldi_model=toy.transitions, model=toy.model,
    )  # fmt: skip
    tonek2.write_report(tmp_path / "out", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    score = tonek2.score_texts(toy.data / "text", tmp_path / "out/text")
    assert score.deletions and f"{score.errors} / {score.total}" in page
    assert "3 had no lattice or list" in page


def report_on(lattices):
    """Of lattices in which the first pass is the first of (word, graph cost, tone score) arcs."""
    symbols = ["", "妈", "妈妈", "马"]
    reduced = []
    for index, arcs in enumerate(lattices):
        lattice = make_lattice(str(index), [(0, 1, symbols.index(w), c, 0, []) for w, c, _ in arcs])
        streams = np.array([[tone] for *_, tone in arcs], np.float32)
        scored = Scored(lattice, streams, np.array([len(word) for word, *_ in arcs]), 1.0)
        reduced.append(TuningLattice.of(scored, symbols, "妈妈"))
    references = {lattice.id: "妈妈" for lattice in reduced}
    weights = search_weights(reduced, {"tone": 0})
    return "\n".join(line for _, line in tuning_report(reduced, references, weights, ["tone"]))


def test_tuning_does_not_credit_tones_with_the_character_bonus():
    report = report_on([[("妈", 0, 0), ("妈妈", 0.1, 0)]] * 30)
    assert re.search(r"all streams +0.00 +0 +100.0% +0.0%", report)
    assert "gain over the bonus is 0.0%" in report


def test_tuning_says_how_sure_it_is():
    fixable = [("妈", 0, -1), ("马", 0.2, -3), ("妈妈", 9, 9)]
    sure = report_on([fixable] * 30)
    assert "(95% interval: 100.0% to 100.0%)" in sure
    assert "too small" not in sure
    assert "too small" in report_on([fixable] * 5)
    assert "too small" in report_on([fixable] * 2 + [[("妈", 0, 0)]] * 22)
