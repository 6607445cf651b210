"""Writing a path through a lattice as edits to the first pass's text."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tonek2.lattice.lattice import Lattice
from tonek2.lattice.tools import path_words
from tonek2.transcripts.segment import Edit


class Difference(NamedTuple):
    """Edits, and the arcs that a path takes because of them, in place of the first pass's."""

    edits: Sequence[Edit]
    old_arcs: np.ndarray
    new_arcs: np.ndarray


def path_text(lattice: Lattice, arcs: np.ndarray, symbols: Sequence[str]) -> str:
    return " ".join(path_words(lattice, arcs, symbols))


def path_differences(
    lattice: Lattice, symbols: Sequence[str], first: np.ndarray, path: np.ndarray
) -> Iterator[Difference]:
    """The two paths are compared between the times at which both have a word boundary."""
    if np.array_equal(first, path) or lattice.times is None:
        return

    def end_of(arcs: np.ndarray, text: str, offset: int) -> int:
        """Where in `text` the words of `arcs`, which come next after `offset`, end."""
        for character in path_text(lattice, arcs, symbols).replace(" ", ""):
            offset = max(offset, text.find(character, offset) + 1)
        return offset

    old_text, new_text = (path_text(lattice, arcs, symbols) for arcs in (first, path))
    old_ends, new_ends = (lattice.times[lattice.dst[arcs]] for arcs in (first, path))
    old_done = new_done = 0  # arcs
    old_offset = new_offset = 0  # characters
    start_time = 0.0
    for time in [*np.intersect1d(old_ends, new_ends)[:-1], np.inf]:
        old_arcs = first[old_done : np.searchsorted(old_ends, time, "right")]
        new_arcs = path[new_done : np.searchsorted(new_ends, time, "right")]
        old_end, new_end = len(old_text), len(new_text)
        if time < np.inf:
            old_end = end_of(old_arcs, old_text, old_offset)
            new_end = end_of(new_arcs, new_text, new_offset)
        end_time = round(float(min(time, old_ends[-1])), 3)
        old, new = old_text[old_offset:old_end], new_text[new_offset:new_end]
        if old != new:
            space = int(old[:1] == new[:1] == " ")
            edit = Edit(old_offset + space, old_end, old[space:], new[space:], start_time, end_time)
            yield Difference([edit], old_arcs, new_arcs)
        old_done, new_done = old_done + len(old_arcs), new_done + len(new_arcs)
        old_offset, new_offset, start_time = old_end, new_end, end_time
