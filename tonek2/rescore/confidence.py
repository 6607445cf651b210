"""How sure a first pass is of itself, and so how much say untuned weights get."""

import numpy as np

from tonek2.lattice import paths
from tonek2.lattice.lattice import WordLattice

# The default weights were chosen on first passes that doubt nine utterances in ten this much.
_WEAK_DOUBT = 0.04
_LEAST_SAY = 0.4


def doubt(lattice: WordLattice, cost: np.ndarray) -> float:
    """The mean, over the best path's words, of the chance that its closest rival is right.

    `cost` is (arcs,) negated log probabilities. A rival is another word in the middle of that one.
    """
    best = lattice.best_path(cost)
    if not lattice.word[best].any():
        return 1.0
    starts = lattice.edges.first()
    middles = (starts + lattice.edges.last()) / 2
    place = (np.searchsorted(starts[best], middles, "right") - 1).clip(0)  # on the best path
    is_rival = (lattice.word != lattice.word[best][place]) & (lattice.word != 0)
    gaps = np.full(len(best), np.inf)
    np.minimum.at(gaps, place[is_rival], paths.slack(lattice.src, lattice.dst, cost)[is_rival])
    odds = np.exp(-gaps[lattice.word[best] != 0])
    return float(np.mean(odds / (1 + odds)))


def untuned_say(lattice: WordLattice, cost: np.ndarray) -> float:
    """The factor on every score: 1 for a doubtful first pass, and less for a confident one."""
    return float(np.clip(doubt(lattice, cost) / _WEAK_DOUBT, _LEAST_SAY, 1.0))
