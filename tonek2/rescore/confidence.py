"""How sure a first pass is of its words, and so how much untuned weights may count."""

import numpy as np

from tonek2.lattice import paths
from tonek2.lattice.lattice import WordLattice

# The default weights were chosen on first passes that are this unsure of nine utterances in ten.
_WEAK_UNCERTAINTY = 0.04
_LEAST_SCALE = 0.4


def word_confidences(lattice: WordLattice, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best path's word arcs, and each one's probability against its closest rival.

    `cost` is (arcs,) negated log probabilities. A rival is another word in the middle of that one.
    """
    best = lattice.best_path(cost)
    starts = lattice.edges.first()
    middles = (starts + lattice.edges.last()) / 2
    place = (np.searchsorted(starts[best], middles, "right") - 1).clip(0)  # on the best path
    is_rival = (lattice.word != lattice.word[best][place]) & (lattice.word != 0)
    gaps = np.full(len(best), np.inf)
    np.minimum.at(gaps, place[is_rival], paths.slack(lattice.src, lattice.dst, cost)[is_rival])
    is_word = lattice.word[best] != 0
    return best[is_word], 1 / (1 + np.exp(-gaps[is_word]))


def untuned_scale(lattice: WordLattice, cost: np.ndarray) -> float:
    """The factor on every score: 1 for an unsure first pass, and less for a confident one."""
    _, confidences = word_confidences(lattice, cost)
    uncertainty = 1 - confidences.mean() if len(confidences) else 1.0
    return float(np.clip(uncertainty / _WEAK_UNCERTAINTY, _LEAST_SCALE, 1.0))
