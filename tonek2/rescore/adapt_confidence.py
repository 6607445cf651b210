"""How sure a first pass is of each of its words, as far as tones go."""

from typing import NamedTuple

import numpy as np

from tonek2.corpus.data import Utterance
from tonek2.lattice.lattice import WordLattice
from tonek2.lattice.paths import slack
from tonek2.ragged import ranges
from tonek2.rescore.arcs import Job, Scored
from tonek2.text.pronunciation import TimedWord
from tonek2.text.word_batch import PAUSE, WordBatch

_BEAM = 10.0  # nepers; a rival that is further behind takes no confidence away


class FirstPass(NamedTuple):
    """A recogniser's answer for one utterance. `confidence` is (words,), from 0 to 1."""

    utterance: Utterance
    words: list[TimedWord]
    confidence: np.ndarray


def first_pass(job: Job, scored: Scored) -> FirstPass | None:
    """None for an utterance that could not be scored."""
    lattice = scored.lattice
    if scored.problem or not job.utterance or not isinstance(lattice, WordLattice):
        return None
    cost = lattice.cost(scored.first_pass_lm_weight)
    best = lattice.best_path(cost)
    best = best[[bool(word.pronunciation.word) for word in lattice.timed_words(best)]]
    return FirstPass(job.utterance, lattice.timed_words(best), confidences(lattice, cost, best))


def confidences(lattice: WordLattice, cost: np.ndarray, best: np.ndarray) -> np.ndarray:
    """(words,) each word's probability against its closest rival, from 0.5 to 1.

    A rival is a syllable of another tone that covers the middle of one of the word's syllables. So
    homophones, and other ways to cut the same sounds into words, cast no doubt.

    Args:
        cost: (arcs,) the first pass's, in nepers.
        best: (words,) arcs of its best path, in order.
    """
    behind = slack(lattice.src, lattice.dst, cost)
    near = np.flatnonzero(behind < _BEAM)
    chosen = _batch(lattice, best)
    others = _batch(lattice, near)

    # Pair each syllable of `others` with the chosen ones whose middles it covers.
    middles = (chosen.start + chosen.end) / 2
    first = np.searchsorted(middles, others.start)
    counts = np.maximum(np.searchsorted(middles, others.end) - first, 0)
    covered = ranges(first, counts)
    covering = np.repeat(np.arange(len(counts)), counts)
    rivals = chosen.tone[covered] != others.tone[covering]

    margins = np.full(len(best), np.inf)
    rival_arcs = near[others.owner[covering[rivals]]]
    np.minimum.at(margins, chosen.owner[covered[rivals]], behind[rival_arcs])
    return 1 / (1 + np.exp(-margins))


def _batch(lattice: WordLattice, arcs: np.ndarray) -> WordBatch:
    """The arcs' words, with the tones that they have when said alone."""
    alone = np.full(len(arcs), PAUSE)
    return WordBatch.build(
        lattice.pronunciations, lattice.pronunciation[arcs], lattice.edges[arcs], alone, alone
    )
