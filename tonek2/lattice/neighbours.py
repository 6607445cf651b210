"""Copying a lattice's states until each arc knows something about the arcs beside it."""

from typing import NamedTuple, TypeVar

import numpy as np

from tonek2.lattice.lattice import Lattice
from tonek2.ragged import ranges

AnyLattice = TypeVar("AnyLattice", bound=Lattice)

EDGE = 0  # the class that comes before the first arc, and after the last
TRANSPARENT = -1  # in place of a class: the arc lets its neighbours see each other
UNKNOWN = -1  # as the class after an arc that did not ask for it


class _Copies(NamedTuple):
    """Copies of arcs. Each field has the shape (copies,)."""

    arc: np.ndarray
    src: np.ndarray  # keys, as `_Splitter.key` makes them
    dst: np.ndarray
    before: np.ndarray
    after: np.ndarray


def with_neighbours(
    lattice: AnyLattice,
    ends_with: np.ndarray,
    begins_with: np.ndarray | None = None,
    looks_ahead: np.ndarray | None = None,
) -> tuple[AnyLattice, np.ndarray, np.ndarray]:
    """Expand a connected lattice, so that every path survives once and each arc has one context.

    A class is a number from 0 that says what matters about a neighbour, such as its tone.

    Args:
        ends_with: (arcs,) the class that each arc shows to the next, or `TRANSPARENT`.
        begins_with: (arcs,) the class that it shows to the arc before, or `TRANSPARENT`. Keep these
            numbers small, as a table has a column for each.
        looks_ahead: (arcs,) whether it needs to know the class after it. Only such arcs are copied
            for each class that can follow. By default none does.

    Returns:
        The expanded lattice, (its arcs,) the class before each, and (its arcs,) the class after
        each or `UNKNOWN`.
    """
    if begins_with is None or looks_ahead is None:
        begins_with = np.full(len(lattice), EDGE)
        looks_ahead = np.zeros(len(lattice), bool)
    splitter = _Splitter(lattice, ends_with, begins_with, looks_ahead)
    keys = splitter.all_keys()
    copies = splitter.leaving(keys, np.arange(len(lattice)))
    expanded = lattice.take(
        copies.arc,
        np.searchsorted(keys, copies.src),
        np.searchsorted(keys, copies.dst),
        times=None if lattice.times is None else lattice.times[splitter.parts(keys)[0]],
    )
    return expanded, copies.before, copies.after


class _Splitter:
    """A copy of a state is (the state, the class before it, the class that it has promised).

    An arc that looks ahead is copied for each class that can follow it. Each copy ends in a state
    that promises that class, and only arcs that keep the promise may leave there.
    """

    def __init__(
        self,
        lattice: Lattice,
        ends_with: np.ndarray,
        begins_with: np.ndarray,
        looks_ahead: np.ndarray,
    ) -> None:
        self.lattice = lattice
        self.ends_with = ends_with
        self.begins_with = begins_with
        self.looks_ahead = looks_ahead & (begins_with != TRANSPARENT)
        self.classes_before = int(ends_with.max(initial=EDGE)) + 1
        self.classes_after = int(begins_with.max(initial=EDGE)) + 1
        self.can_follow = self._classes_ahead()

    def key(self, state: np.ndarray, before: np.ndarray, promised: np.ndarray) -> np.ndarray:
        """One number for a copy of a state. Keys sort by state, and so topologically."""
        inner = state != self.lattice.final  # the final state has only one copy
        promise = inner * (promised - UNKNOWN)
        return (state * self.classes_before + inner * before) * (self.classes_after + 1) + promise

    def parts(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The inverse of `key`."""
        rest, promise = np.divmod(keys, self.classes_after + 1)
        state, before = np.divmod(rest, self.classes_before)
        return state, before, promise + UNKNOWN

    def all_keys(self) -> np.ndarray:
        """The sorted keys of all the copies of states that a path reaches."""
        passes_on = (self.ends_with == TRANSPARENT) | (self.begins_with == TRANSPARENT)
        # Where the other arcs lead does not depend on which copy they leave from.
        opaque = np.flatnonzero(~passes_on)
        row, after = self._afters(opaque, np.full(len(opaque), UNKNOWN))
        reached = self.key(self.lattice.dst[opaque[row]], self.ends_with[opaque[row]], after)
        start = self.key(np.array([0]), np.array([EDGE]), np.array([UNKNOWN]))
        keys = np.unique(np.append(start, reached))

        transparent = np.flatnonzero(passes_on)
        has_transparent_arc = np.zeros(self.lattice.final + 1, bool)
        has_transparent_arc[self.lattice.src[transparent]] = True
        new = keys
        while len(sources := new[has_transparent_arc[self.parts(new)[0]]]):
            new = np.unique(self.leaving(sources, transparent).dst)
            keys = np.union1d(keys, new)
        return keys

    def leaving(self, keys: np.ndarray, arcs: np.ndarray) -> _Copies:
        """The copies of the sorted `arcs` that leave the states `keys`, in the order of `keys`."""
        state, before, promised = self.parts(keys)
        sources = self.lattice.src[arcs]
        first = np.searchsorted(sources, state, side="left")
        counts = np.searchsorted(sources, state, side="right") - first
        arc = arcs[ranges(first, counts)]
        origin = np.repeat(np.arange(len(keys)), counts)

        row, after = self._afters(arc, promised[origin])
        arc = arc[row]
        origin = origin[row]
        shown = np.where(self.ends_with[arc] == TRANSPARENT, before[origin], self.ends_with[arc])
        dst = self.key(self.lattice.dst[arc], shown, after)
        return _Copies(arc, keys[origin], dst, before[origin], after)

    def _afters(self, arcs: np.ndarray, promised: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The copies of `arcs`, each of which leaves a state with that promise.

        Returns:
            (copies,) indexes into `arcs`, in order, and (copies,) the class after each.
        """
        dst = self.lattice.dst[arcs]
        transparent = self.begins_with[arcs] == TRANSPARENT
        keeps_promise = np.where(
            transparent, self.can_follow[dst, promised], self.begins_with[arcs] == promised
        )
        counts = ((promised == UNKNOWN) | keeps_promise).astype(np.int64)
        looking = self.looks_ahead[arcs] & (counts > 0)
        choices = self.can_follow[dst[looking]]
        counts[looking] = choices.sum(axis=1)

        row = np.repeat(np.arange(len(arcs)), counts)
        after = np.where(transparent, promised, UNKNOWN)[row]
        after[looking[row]] = np.nonzero(choices)[1]
        return row, after

    def _classes_ahead(self) -> np.ndarray:
        """(states, classes after) whether each class can come next."""
        lattice = self.lattice
        transparent = self.begins_with == TRANSPARENT
        table = np.zeros((lattice.final + 1, self.classes_after), bool)
        table[lattice.final, EDGE] = True
        table[lattice.src[~transparent], self.begins_with[~transparent]] = True
        src = lattice.src[transparent]
        dst = lattice.dst[transparent]
        while (missing := table[dst] & ~table[src]).any():
            arc, column = np.nonzero(missing)
            table[src[arc], column] = True
        return table
