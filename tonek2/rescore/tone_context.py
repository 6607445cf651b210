"""Expanding a word lattice until each arc knows the tones beside it."""

import numpy as np

from tonek2.lattice.lattice import WordLattice
from tonek2.lattice.neighbours import TRANSPARENT, UNKNOWN, with_neighbours
from tonek2.text.word_batch import PAUSE, SANDHI_CLASS, word_facts

_MIN_PAUSE = 0.005  # seconds; a shorter empty arc only joins two words


def with_tone_context(lattice: WordLattice) -> tuple[WordLattice, np.ndarray, np.ndarray]:
    """Copy states so that each arc has one tone before it, and one after if sandhi needs that.

    Nothing reaches across a pause: neither sandhi, nor a tone's pull on the next.

    Returns:
        A lattice with the same paths, (its arcs,) the tone before each, and (its arcs,) the tone
        after each. Both are `PAUSE` at a pause, and so is the tone after where it does not matter.
    """
    assert lattice.times is not None
    facts = word_facts(lattice.pronunciations)
    first_tone = facts.first_tone[lattice.pronunciation]
    last_tone = facts.last_tone[lattice.pronunciation]
    has_sandhi = facts.depends_on_next[lattice.pronunciation] > 0
    if lattice.pause_after is not None:
        last_tone = np.where(lattice.pause_after, PAUSE, last_tone)
        has_sandhi &= ~lattice.pause_after
    seconds = lattice.times[lattice.dst] - lattice.times[lattice.src]
    only_joins = (lattice.word == 0) & (seconds < _MIN_PAUSE)
    expanded, before, after = with_neighbours(
        lattice,
        ends_with=np.where(only_joins, TRANSPARENT, last_tone),
        begins_with=np.where(only_joins, TRANSPARENT, SANDHI_CLASS[first_tone]),
        looks_ahead=has_sandhi,
    )
    return expanded, before, np.where(after == UNKNOWN, PAUSE, after)
