"""A file of every released format version opens, and still gives the numbers that it gave."""

import json
from pathlib import Path

import numpy as np
import pytest
from lhotse import FeatureExtractor
from toy import hum, path_table

import tonek2
import tonek2.pitch.extractors
from tonek2.features.signal import Audio, Signal
from tonek2.io.stored import FORMAT_VERSIONS, load_arrays
from tonek2.lattice.reading import read_lattices
from tonek2.models.acoustic import load_acoustic_model
from tonek2.scorers import load_scorer
from tonek2.text.readings.pronunciation import TimedWord, pronounce
from tonek2.text.word_batch import WordBatch
from tonek2.train.frame_cache import open_piece
from tonek2.train.training_cache import TrainingCache

STORED = Path(__file__).parent / "stored"
SAMPLES = hum(
    [0] * 10 + list(np.linspace(140, 210, 30)) + list(np.linspace(220, 130, 30)) + [0] * 10
)


def numbers(path):
    """What a stored file comes to when it is used."""
    kind, signal = path.name.split(".")[0], Signal.from_samples(SAMPLES, 16_000)
    if kind.startswith("large"):
        pytest.importorskip("transformers")
        signal = Audio.of(SAMPLES, 16_000).signal("rapt")
    if kind.endswith("scorer") or kind == "large-model":
        words = WordBatch.of_sequence(
            [TimedWord(pronounce("麻"), (0.1, 0.4)), TimedWord(pronounce("骂"), (0.4, 0.7))]
        )
        scorer = load_scorer(path)
        return scorer.score(signal, words, scorer.statistics(signal, words))
    if kind == "large-acoustic-model":
        return load_acoustic_model(path).scores(signal)[5::20, ::60].numpy()
    if kind.endswith("acoustic-model"):
        return load_acoustic_model(path).scores(signal)[5::10].numpy()
    if kind == "weights":
        weights = tonek2.Weights.load(path)
        return [
            weights.lm_weight,
            weights.prosody_weight,
            weights.char_bonus,
            *weights.mix.values(),
        ]
    if kind == "fsa":
        return [
            value
            for words, *costs in path_table(next(read_lattices(path)))
            for value in (*words, *costs)
        ]
    if kind == "extractor":
        return FeatureExtractor.from_yaml(path).extract(SAMPLES, 16_000)[25::30, -5:]
    if kind == "cached-frames":
        piece = open_piece(path)
        return [
            piece.length,
            *piece.syllables.ravel(),
            *(x.mean(dtype=float) for x in piece.read()),
        ]
    if kind == "training-cache":
        return [
            copy.inputs.mean(dtype=float)
            for copies in TrainingCache(path).values()
            for copy in copies
        ]
    return [array.sum() for _, array in sorted(load_arrays(path, kind)[1].items())]


@pytest.mark.parametrize(
    "path",
    [p for p in sorted(STORED.glob("*.v*")) if "summary" not in p.name],
    ids=lambda p: p.name,
)
def test_stored_files_give_what_they_gave(path):
    expected = json.loads((STORED / "expected.json").read_text())[path.name]
    margin = 0.1 if "large" in path.name else 0.02  # Whisper is in 8 bits on some processors only
    assert np.ravel(numbers(path)).tolist() == pytest.approx(expected, rel=0.01, abs=margin)


def test_a_version_1_contour_scorer_still_hears_the_final_alone():
    assert load_scorer(STORED / "contour-scorer.v1.safetensors").margins == (0, 0)


def test_both_forms_of_a_training_cache_give_the_same_copies():
    old, new = (TrainingCache(STORED / f"training-cache.v{n}")["u00"] for n in (1, 2))
    assert [len(copy.inputs) for copy in new] == [15, 17, 16]
    for one, other in zip(old, new, strict=True):
        assert np.array_equal(one.inputs, other.inputs)
        assert one.stretch == other.stretch


def test_a_stored_rescoring_can_be_reported(tmp_path):
    tonek2.write_report(STORED / "rescoring-summary.v1", tmp_path / "report.html")
    assert "Relative gain 100.0%" in (tmp_path / "report.html").read_text("utf-8")


def test_every_version_has_its_file():
    for kind, newest in FORMAT_VERSIONS.items():
        for version in range(1, newest + 1):
            assert list(STORED.glob(f"{kind}.v{version}*")), f"add a version {version} {kind} file"
