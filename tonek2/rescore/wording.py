"""Writing a path through a lattice as edits to the first pass's text."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from tonek2.lattice.lattice import NO_CHANGE, Lattice
from tonek2.lattice.system import System
from tonek2.lattice.tools import path_words
from tonek2.streams.stream import RIVAL, Change
from tonek2.transcripts.segment import Edit

_FORBIDDEN = 1e9  # a cost


class Difference(NamedTuple):
    """Edits, and the arcs that a path takes because of them, in place of the first pass's."""

    change: Change
    old_arcs: np.ndarray
    new_arcs: np.ndarray


class Wording(Protocol):
    """How one utterance's paths are written.

    Attributes:
        answer: the recogniser's text as written; "" where it gave a lattice.
        changes: all that were proposed to that text.
    """

    @property
    def answer(self) -> str: ...

    @property
    def changes(self) -> Sequence[Change]: ...

    def first_text(self, lattice: Lattice, first: np.ndarray) -> str:
        """The text of the `first` pass's arcs."""

    def differences(
        self, lattice: Lattice, first: np.ndarray, path: np.ndarray
    ) -> Iterator[Difference]:
        """Where `path` departs from the `first` pass, in order."""


@dataclass(frozen=True)
class AnswerWording:
    """The answer as it was written. A path makes the `changes` that its arcs name."""

    answer: str
    changes: Sequence[Change] = ()

    def first_text(self, lattice: Lattice, first: np.ndarray) -> str:
        return self.answer

    def differences(
        self, lattice: Lattice, first: np.ndarray, path: np.ndarray
    ) -> Iterator[Difference]:
        if self.changes and lattice.change is not None:
            for number in lattice.change[path][lattice.change[path] != NO_CHANGE]:
                yield Difference(self.changes[number], first, path_with_only(lattice, number))


def path_with_only(lattice: Lattice, change: int) -> np.ndarray:
    """The arcs of the path that makes this change, and no other."""
    assert lattice.change is not None
    others = (lattice.change != NO_CHANGE) * _FORBIDDEN
    return lattice.best_path(np.where(lattice.change == change, -1.0, others))


@dataclass(frozen=True)
class LatticeWording:
    """A lattice's words, with spaces between them."""

    system: System
    answer = ""
    changes = ()

    def first_text(self, lattice: Lattice, first: np.ndarray) -> str:
        return " ".join(path_words(lattice, first, self.system.symbols(lattice)))

    def differences(
        self, lattice: Lattice, first: np.ndarray, path: np.ndarray
    ) -> Iterator[Difference]:
        """The paths are compared between the times at which both have a word boundary."""
        if np.array_equal(first, path) or lattice.times is None:
            return
        old_text, new_text = self.first_text(lattice, first), self.first_text(lattice, path)
        old_ends, new_ends = (lattice.times[lattice.dst[arcs]] for arcs in (first, path))
        old_done = new_done = 0  # arcs
        old_offset = new_offset = 0  # characters
        start_time = 0.0
        for time in [*np.intersect1d(old_ends, new_ends)[:-1], np.inf]:
            old_count = int(np.searchsorted(old_ends, time, "right"))
            new_count = int(np.searchsorted(new_ends, time, "right"))
            old_end, new_end = len(old_text), len(new_text)
            if time < np.inf:
                old_end = self._end(lattice, first[old_done:old_count], old_text, old_offset)
                new_end = self._end(lattice, path[new_done:new_count], new_text, new_offset)
            end_time = round(float(min(time, old_ends[-1])), 3)
            old, new = old_text[old_offset:old_end], new_text[new_offset:new_end]
            if old != new:
                space = int(old[:1] == new[:1] == " ")
                edit = Edit(
                    old_offset + space, old_end, old[space:], new[space:], start_time, end_time
                )
                arcs = first[old_done:old_count], path[new_done:new_count]
                yield Difference(Change((edit,), RIVAL), *arcs)
            old_done, new_done, start_time = old_count, new_count, end_time
            old_offset, new_offset = old_end, new_end

    def _end(self, lattice: Lattice, arcs: np.ndarray, text: str, offset: int) -> int:
        """Where in `text` the words of `arcs`, which come next after `offset`, end."""
        for character in self.first_text(lattice, arcs).replace(" ", ""):
            offset = max(offset, text.find(character, offset) + 1)
        return offset
