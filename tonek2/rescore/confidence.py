"""How sure a first pass is of its words, and so how much untuned weights may count."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from tonek2.errors import InputError
from tonek2.lattice import paths
from tonek2.lattice.lattice import Lattice, WordLattice
from tonek2.lattice.phone_starts import LatticeMismatch
from tonek2.lattice.system import System

# The default weights were chosen on first passes that are this unsure of nine utterances in ten.
_WEAK_UNCERTAINTY = 0.04
_LEAST_SCALE = 0.4
# A first pass as good as our models has little to learn from them. They are as often wrong where it
# is unsure, so it is known by a whole batch: by how unsure it is of its surest quarter.
_WEAK_QUARTILE = 0.06
_LEAST_TRUST = 0.25
_FEWEST_LATTICES = 8

# A file beside a decode directory's model, which says that the large model made its lattices.
HEARD_BY_LARGE = "heard_by_large"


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
    return float(np.clip(_uncertainty(lattice, cost) / _WEAK_UNCERTAINTY, _LEAST_SCALE, 1.0))


def trust_on_record(system: System) -> float:
    """The most that `untuned_scale` may be: little, where the first pass has heard what we hear."""
    model = system.transitions
    return _LEAST_TRUST if model and (Path(model.path).parent / HEARD_BY_LARGE).exists() else 1.0


def trust_by_sample(system: System, lattices: Iterable[Lattice]) -> float:
    """The same, from how sure the first pass is of some of its lattices."""
    uncertainties = []
    for lattice in filter(len, lattices):
        lm_weight = system.lm_weight(lattice)
        with suppress(LatticeMismatch, InputError):  # rescoring it will say what is wrong
            words = system.word_lattice(lattice, None, lm_weight)
            uncertainties.append(_uncertainty(words, words.cost(lm_weight)))
    if len(uncertainties) < _FEWEST_LATTICES:
        return 1.0
    weakness = np.quantile(uncertainties, 0.25) / _WEAK_QUARTILE
    return float(np.clip(weakness**2, _LEAST_TRUST, 1.0))


def _uncertainty(lattice: WordLattice, cost: np.ndarray) -> float:
    _, confidences = word_confidences(lattice, cost)
    return float(1 - confidences.mean()) if len(confidences) else 1.0
