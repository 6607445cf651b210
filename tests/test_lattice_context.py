"""A masked language model's scores on a lattice's arcs."""

import numpy as np
import pytest

from tonek2.correct.context import ContextStream
from tonek2.features.signal import Audio
from tonek2.lattice.lattice import Lattice
from tonek2.lattice.system import System
from tonek2.rescore.lattice_context import LatticeContext

pytest.importorskip("transformers")


def scored(*arcs):
    """From (first character, end character, word, cost): each word's rows of scores."""
    symbols = ["", *dict.fromkeys(word for _, _, word, _ in arcs)]
    rows = [(start, end, symbols.index(word), cost, 0) for start, end, word, cost in arcs]
    final = max(end for _, end, _, _ in arcs)
    plain = Lattice.from_rows("u", rows, symbols=symbols, times=0.25 * np.arange(final + 1))
    lattice = System().word_lattice(plain.connected(0, final), None, 1.0)
    audio = Audio.of(np.zeros(1), 16_000)
    scores = LatticeContext(ContextStream()).scores(lattice, lattice.graph, audio)
    names = (symbols[word] for word in lattice.word)
    return {
        name: dict(zip(LatticeContext.names, row, strict=True))
        for name, row in zip(names, scores, strict=True)
    }


SENTENCE = [(0, 2, "中国", 0), (2, 3, "的", 0), (3, 5, "首都", 0), (5, 6, "是", 0)]


def test_the_word_that_fits_gains_however_the_lattice_cuts_it():
    scores = scored(*SENTENCE, (6, 8, "背景", 0), (6, 8, "北京", 1), (5, 8, "是北京", 2))
    assert scores["北京"]["context"] > 5
    assert scores["是北京"] == scores["北京"]
    assert not any(value for word in ("中国", "是", "背景") for value in scores[word].values())


def test_a_rival_that_does_not_fit_loses():
    assert scored(*SENTENCE, (6, 8, "北京", 0), (6, 8, "背景", 1))["背景"]["context"] < -5


def test_far_rivals_and_other_lengths_are_marked_as_unread():
    scores = scored(*SENTENCE, (6, 8, "背景", 0), (6, 8, "北京", 30), (3, 5, "手", 1))
    assert scores["北京"] == scores["手"] == {"context": 0, "unread": -1}


def test_noise_and_foreign_words_are_left_out_of_the_sentence():
    assert not any(scored((0, 2, "<UNK>", 0), (0, 2, "ok", 1))["ok"].values())
