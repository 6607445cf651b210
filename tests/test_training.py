"""``tonek2 train`` from transcripts alone, on synthetic speech: this tests the plumbing only."""

import logging
import shutil

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

import tonek2
from tonek2.corpus.data import Utterance, read_data
from tonek2.corpus.synthetic import speak
from tonek2.features.signal import Signal
from tonek2.io.files import write_lines
from tonek2.io.parallel import Workers
from tonek2.pitch.processing import SEMITONES
from tonek2.scorers import load_scorer
from tonek2.text.readings.pronunciation import TimedWord, pronounce
from tonek2.text.word_batch import WordBatch
from tonek2.train import alignments, fitting, kinds, training_cache
from tonek2.train import neural as neural_training
from tonek2.train.examples import Cropper, Example
from tonek2.train.held_out import split_held_out
from tonek2.train.isolated import said_alone
from tonek2.train.journal import Journal

SENTENCES = ["我们 今天 去 北京 看 朋友", "他 的 老师 喜欢 喝 绿茶", "明天 上午 可能 下雨 了"]
GOOD = 12


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    pytest.importorskip("espeakng_loader")
    root = tmp_path_factory.mktemp("transcribed")
    audio = {}
    texts = {}
    for i in range(GOOD):
        words = SENTENCES[i % len(SENTENCES)].split()
        audio[f"u{i}"] = root / f"u{i}.wav"
        texts[f"u{i}"] = "".join(words) + "。"
        soundfile.write(audio[f"u{i}"], speak(words, speed=140 + 3 * i), 16_000)
    audio |= dict.fromkeys(["wrong", "too_long", "english", "untold"], audio["u0"])
    audio["lost"] = root / "lost.wav"
    texts |= {"wrong": "松树四处生长春色十足", "too_long": "天" * 90, "english": "OK", "lost": "天"}
    write_lines(root / "wav.scp", (f"{name} {path}" for name, path in audio.items()))
    write_lines(root / "text", (f"{name} {text}" for name, text in texts.items()))
    return root


def failing_at(call, owner, name, monkeypatch):
    """Count the calls of a function, and be killed at one of them."""
    original = getattr(owner, name)
    calls = []

    def counted(*arguments):
        calls.append(1)
        if len(calls) == call:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(owner, name, counted)
    return calls


@pytest.mark.parametrize("scorer", ["backoff", "contour"])
def test_transcripts_are_aligned_and_misfits_counted(corpus, tmp_path, scorer):
    report = tonek2.train_scorer(corpus, tmp_path / "model", scorer=scorer)
    assert report.left_out == {
        alignments.MISFIT: 2,
        alignments.NO_MANDARIN: 1,
        alignments.NO_TEXT: 1,
        alignments.NO_AUDIO: 1,
    }
    assert (report.utterances, report.held_out) == (GOOD + 5, 2)
    assert report.after.syllables == report.before.syllables >= 18
    assert report.after.percent > 50
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_overrides_decide_the_labels_and_held_out_speech_is_not_learned(corpus, tmp_path):
    write_lines(tmp_path / "overrides", ["北京 bei4 jing4"])
    options = {"pinyin_overrides": tmp_path / "overrides", "held_out": 0}
    everything = tonek2.train_scorer(corpus, tmp_path / "all", **options)
    assert "not measured" in str(everything)
    report = tonek2.train_scorer(corpus, tmp_path / "most")
    options["pinyin_overrides"] = None
    tonek2.train_scorer(corpus, tmp_path / "unchanged", **options)
    changed, most, unchanged = (
        load_scorer(tmp_path / name).models["tone"].counts for name in ("all", "most", "unchanged")
    )
    assert (changed - unchanged).tolist() == [-4, 0, -4, 8, 0]
    assert most.sum() == unchanged.sum() - report.after.syllables


def test_overrides_also_correct_given_alignments(toy, tmp_path):
    write_lines(tmp_path / "overrides", ["骂 ma1"])
    options = {"pinyin_overrides": tmp_path / "overrides", "held_out": 0, **toy.ctms}
    tonek2.train_scorer(toy.data, tmp_path / "model", **options)
    assert load_scorer(tmp_path / "model").models["tone"].counts.tolist() == [48, 24, 24]


def test_a_killed_run_resumes_at_each_step_and_gives_the_same_model(corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(fitting, "_REPORT_SECONDS", -1)
    options = {"scorer": "neural", "fine_tune": "shipped", "epochs": 0.4, "training_threads": 1}
    tonek2.train_scorer(corpus, tmp_path / "unbroken", **options)

    aligned = failing_at(5, alignments._Align, "__call__", monkeypatch)
    augmented = failing_at(4, training_cache._Augmenter, "__call__", monkeypatch)
    steps = failing_at(3, neural_training, "span_loss", monkeypatch)
    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            tonek2.train_scorer(corpus, tmp_path / "resumed", **options)
    (tmp_path / "resumed.work/notes").write_text("the user's")
    tonek2.train_scorer(corpus, tmp_path / "resumed", **options)

    # Only the call that was killed is made twice.
    assert [len(aligned), len(augmented), len(steps)] == [GOOD + 5 + 1, GOOD - 2 + 1, 6 + 1]
    assert (tmp_path / "resumed").read_bytes() == (tmp_path / "unbroken").read_bytes()
    assert [path.name for path in (tmp_path / "resumed.work").iterdir()] == ["notes"]


def test_cut_files_in_the_work_directory_are_made_again(toy, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(fitting, "_REPORT_SECONDS", -1)
    options = {"scorer": "neural", "fine_tune": "shipped", "epochs": 0.2, "training_threads": 1}
    failing_at(2, neural_training, "span_loss", monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        tonek2.train_scorer(toy.data, tmp_path / "model", **options, **toy.ctms)
    for path in (tmp_path / "model.work").rglob("*"):
        if path.is_file():
            path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    tonek2.train_scorer(toy.data, tmp_path / "model", **options, **toy.ctms)
    assert caplog.text.count("making it again") == 2
    assert load_scorer(tmp_path / "model")


def test_a_corrected_transcript_is_aligned_again_after_a_kill(corpus, tmp_path, monkeypatch):
    data = shutil.copytree(corpus, tmp_path / "data")
    failing_at(GOOD + 3, alignments._Align, "__call__", monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        tonek2.train_scorer(data, tmp_path / "model")
    text = (data / "text").read_text("utf-8").replace("松树四处生长春色十足", SENTENCES[0])
    (data / "text").write_text(text, "utf-8")
    assert tonek2.train_scorer(data, tmp_path / "model").left_out[alignments.MISFIT] == 1


def test_a_worse_model_comes_with_a_warning(corpus, tmp_path, cli, monkeypatch):
    def ruin(network, *_):
        network.heard.bias.data[4] += 100

    monkeypatch.setattr(kinds, "fine_tune_network", ruin)
    result = cli("train", "--data", corpus, "--fine-tune", "--nj", 1, "--out", tmp_path / "model")
    assert "left out 2 with text that does not fit the audio" in result.stdout
    assert "% before" in result.stdout
    assert "fewer held-out tones right than the model that it started from" in result.stderr
    assert (tmp_path / "model").exists()


def test_a_better_model_comes_without_one(toy, tmp_path, caplog):
    with caplog.at_level(logging.WARNING):
        report = tonek2.train_scorer(toy.data, tmp_path / "model", **toy.ctms)
    assert report.after.percent == 100
    assert not caplog.records


def test_data_that_cannot_be_aligned_is_refused(corpus, tmp_path):
    write_lines(tmp_path / "data/wav.scp", [f"u {corpus}/u0.wav"])
    with pytest.raises(tonek2.InputError, match="neither transcripts nor alignments"):
        tonek2.train_scorer(tmp_path / "data", tmp_path / "model")
    write_lines(tmp_path / "data/text", ["u " + "天" * 90])
    with pytest.raises(tonek2.InputError, match="1 with text that does not fit"):
        tonek2.train_scorer(tmp_path / "data", tmp_path / "model")
    assert [path.name for path in tmp_path.iterdir()] == ["data"]


@settings(max_examples=25)
@given(st.dictionaries(st.text(), st.lists(st.text())), st.integers(0, 60))
def test_a_journal_cut_anywhere_keeps_its_whole_entries(tmp_path_factory, entries, lost_bytes):
    path = tmp_path_factory.mktemp("journal") / "journal"
    journal = Journal(path)
    for key, value in entries.items():
        journal.append(key, value)
    kept = path.read_bytes()[: max(0, path.stat().st_size - lost_bytes)]
    path.write_bytes(kept)
    journal = Journal(path)
    assert list(journal.items()) == list(entries.items())[: kept.count(b"\n")]
    for key in entries.keys() - journal.keys():
        journal.append(key, entries[key])
    assert dict(Journal(path)) == entries


@given(st.sets(st.text(min_size=1), min_size=1), st.floats(0, 0.99))
def test_held_out_speech_is_apart_and_leaves_some_to_train_on(names, share):
    training, held_out = split_held_out(dict.fromkeys(names, ()), share)
    assert sorted([*training, *held_out]) == sorted(names)
    assert len(training) > 0
    assert bool(held_out) == (share > 0 and len(names) > 1)


def test_a_cache_of_another_tracker_or_cut_short_is_refused(toy, tmp_path):
    utterances = list(read_data(toy.data).values())[:2]
    lost = Utterance("lost", "", None, "lost")
    training_cache.build_cache(tmp_path, [*utterances, lost], "praat", 0, Workers())
    assert list(training_cache.TrainingCache(tmp_path)) == ["u00", "u01"]
    options = {"scorer": "neural", "augmented": tmp_path, **toy.ctms}
    with pytest.raises(tonek2.InputError, match="its pitch is from 'praat'"):
        tonek2.train_scorer(toy.data, tmp_path / "model", **options)
    next(tmp_path.glob("inputs.pieces/*")).write_bytes(b"")
    with pytest.raises(tonek2.InputError, match="cut short"):
        tonek2.train_scorer(toy.data, tmp_path / "model", **options)


def test_a_cache_takes_nothing_from_a_run_with_other_arguments(toy, tmp_path, monkeypatch):
    def built(name, seed):
        utterances = list(read_data(toy.data).values())[:2]
        training_cache.build_cache(tmp_path / name, utterances, "rapt", seed, Workers())
        files = (path for path in (tmp_path / name).rglob("*") if path.is_file())
        return {path.name: path.read_bytes() for path in files}

    earlier = built("used", seed=1)
    failing_at(2, training_cache._Augmenter, "__call__", monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        built("used", seed=2)
    assert built("used", seed=3) == built("fresh", seed=3) != earlier


def test_a_crop_knows_where_its_words_are_and_untrusted_ones_teach_nothing():
    inputs = np.zeros((600, 69), np.float16)
    inputs[200:260, 64] = (
        1  # voicing, which is never perturbed, of 1.0 to 1.3 s played at half speed
    )
    words = [TimedWord(pronounce("麻"), (0.8, 1.0)), TimedWord(pronounce("骂"), (1.0, 1.3))]
    example = Example(
        [training_cache.InMemoryInputs(inputs, 2.0)], words, trusted=np.arange(2) == 1
    )
    cropper = Cropper([example], 256, margin=0.25, isolated_share=0)
    for seed in range(10):
        crop = cropper.draw(np.random.default_rng(seed))
        ((start, _, end),), labels = neural_training._syllables([crop])
        voiced = np.flatnonzero(crop.inputs[:, 64])
        assert (start, end) == pytest.approx((voiced[0], voiced[-1] + 1), abs=1)
        assert labels.tone_index.tolist() == [3]


def test_words_said_alone_have_the_tones_that_they_are_labelled_with(toy):
    samples, _ = read_data(toy.data)["u00"].samples()
    starts = 0.12 + 0.42 * np.arange(4)
    words = [TimedWord(pronounce("妈", ("m", "a1")), (t, t + 0.06, t + 0.3)) for t in starts]
    slopes = {tone: [] for tone in range(1, 6)}
    lengths = {tone: [] for tone in range(1, 6)}
    random = np.random.default_rng(0)
    for _ in range(20):
        for audio, (_, last) in said_alone(samples, WordBatch.of_sequence(words), "word", random):
            syllable, (_, middle, end) = last
            pitch = Signal.from_samples(audio, 16_000, spectrum=False).pitch[:, SEMITONES]
            early, late = np.array_split(pitch[round(100 * middle) : round(100 * end)], 2)
            slopes[syllable.tone].append(np.median(late) - np.median(early))
            lengths[syllable.tone].append(end - middle)
    level, rising, _, falling, _ = map(np.median, slopes.values())
    assert falling < -2 < level < 1 < rising
    assert np.median(lengths[5]) < min(np.median(lengths[tone]) for tone in range(1, 5))


def test_other_habits_move_pitch_against_the_sounds_and_mostly_later():
    inputs = np.zeros((600, 69), np.float16)
    inputs[100:130, 64:66] = 1  # voicing stays with the sounds; the next column is pitch
    example = Example(
        [training_cache.InMemoryInputs(inputs)], [TimedWord(pronounce("骂"), (1.0, 1.3))]
    )

    def lags(other_habits):
        cropper = Cropper([example], 256, 0.25, isolated_share=0, other_habits=other_habits)
        crops = [cropper.draw(np.random.default_rng(seed)).inputs for seed in range(200)]
        frames = np.arange(256)
        centres = [[np.average(frames, weights=x[:, i]) for i in (64, 65)] for x in crops]
        return np.diff(centres)

    assert lags(other_habits=False) == pytest.approx(0, abs=1e-3)
    varied = lags(other_habits=True)
    assert varied.min() < -0.5
    assert varied.max() > 2
    assert 0.2 < varied.mean() < 1
