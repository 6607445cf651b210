"""Expanding a word lattice until each arc knows the tones beside it."""

import numpy as np

from tonek2.lattice import paths
from tonek2.lattice.lattice import WordLattice
from tonek2.text.word_batch import PAUSE, word_facts

# Sandhi treats a following 1 and 2 alike, and 4 and the neutral tone nearly so.
_SANDHI_CLASS = np.array([PAUSE, 1, 1, 3, 4, 4])
_UNKNOWN = 7
_MIN_PAUSE = 0.005  # seconds; a shorter empty arc only joins two words


def with_tone_context(lattice: WordLattice) -> tuple[WordLattice, np.ndarray, np.ndarray]:
    """(a lattice with the same paths, the tone before each of its arcs, the tone after)."""
    assert lattice.times is not None
    facts, chosen = word_facts(lattice.pronunciations), lattice.pronunciation
    first, last = facts.first_tone[chosen], facts.last_tone[chosen]
    looks = facts.depends_on_next[chosen] > 0
    joins = (lattice.word == 0) & (
        lattice.times[lattice.dst] - lattice.times[lattice.src] < _MIN_PAUSE
    )
    leaves, shows = np.where(joins, -1, last), np.where(joins, -1, _SANDHI_CLASS[first])
    arcs, src, dst, before, after = paths.split_states(
        lattice.src, lattice.dst, leaves, shows, looks
    )
    copies, states = np.unique(np.concatenate([src, dst]), return_inverse=True)
    order = np.argsort(states[: len(arcs)], kind="stable")
    src, dst = states.reshape(2, -1)[:, order]
    expanded = lattice.take(arcs[order], src, dst, times=lattice.times[copies // 64])
    return expanded, before[order], np.where(after == _UNKNOWN, PAUSE, after)[order]
