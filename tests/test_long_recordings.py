"""A long recording is worked on in blocks, which must change no result."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tonek2 import ragged
from tonek2.corpus.alignments import alignments_from_ctms
from tonek2.corpus.data import read_data
from tonek2.lattice.reading import read_lattices
from tonek2.models import encoder, neural
from tonek2.models import scorer as scoring
from tonek2.scorers import load_scorer
from tonek2.text.word_batch import WordBatch


@given(st.lists(st.tuples(st.integers(0, 20), st.integers(0, 9)), max_size=12), st.integers(1, 15))
def test_rows_are_flattened_in_blocks_of_any_size(rows, block):
    starts, lengths = np.array(rows, int).reshape(-1, 2).T
    values = np.arange(30) ** 2
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ragged, "_VALUES_A_BLOCK", block)
        flat = ragged.Ragged(values, starts, lengths).flat()
    assert flat.tolist() == [x for start, length in rows for x in values[start : start + length]]


def test_the_neural_scorer_hears_the_same_through_windows(toy, monkeypatch):
    data = read_data(toy.data)
    aligned = alignments_from_ctms(data, *toy.ctms.values())["u00"].timed_words()
    words = WordBatch.of_sequence(aligned)
    scorer = load_scorer("shipped")
    whole = scorer.score(data["u00"].signal(scorer.tracker), words, np.zeros(0))

    monkeypatch.setattr(neural, "_WINDOW", 36)  # so that syllables straddle the windows
    monkeypatch.setattr(encoder, "_BLOCK", 64)
    windowed = scorer.score(data["u00"].signal(scorer.tracker), words, np.zeros(0))
    assert windowed == pytest.approx(whole, abs=1e-3)


def test_rescoring_in_small_blocks_writes_the_same_lattices(toy, tmp_path, monkeypatch):
    toy.rescore(tmp_path / "whole", model="shipped")
    monkeypatch.setattr(ragged, "_VALUES_A_BLOCK", 7)
    monkeypatch.setattr(scoring, "_WORDS_AT_ONCE", 3)
    toy.rescore(tmp_path / "blocks", model="shipped")

    pairs = list(
        zip(*(read_lattices(tmp_path / name) for name in ("whole", "blocks")), strict=True)
    )
    assert len(pairs) == len(toy.truth)
    for whole, blocks in pairs:
        assert blocks.word.tolist() == whole.word.tolist()
        assert blocks.labels.flat().tolist() == whole.labels.flat().tolist()
        assert blocks.graph == pytest.approx(whole.graph, abs=1e-3)
