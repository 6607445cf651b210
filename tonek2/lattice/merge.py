"""Shrinking a lattice without changing any path."""

from typing import Any

import numpy as np

from tonek2.io.kernels import kernel
from tonek2.lattice.lattice import AnyLattice
from tonek2.lattice.paths import connected_order, group_by, integers
from tonek2.ragged import Ragged

_COST_STEP = 1e-4  # costs closer than this count as equal
_EMPTY_SLOT = 0  # the start state has no twin, so its number is free
_ARC = np.dtype(
    [
        ("original", "i4"),  # its index in the lattice
        ("src", "i4"),
        ("key", "i8"),  # a hash of its pronunciation and its frame labels
        ("graph", "f8"),
        ("acoustic", "f8"),
    ]
)
_STATE = np.dtype(
    [
        ("first_arc", "i8"),  # arcs are sorted by destination
        ("signature", "i8"),  # a hash of the arcs into it
        ("twin", "i8"),  # the first state with that signature
        ("least_graph", "f8"),  # on the arcs into it
        ("least_acoustic", "f8"),
        ("graph_offset", "f8"),  # how much dearer it is to reach than its twin
        ("acoustic_offset", "f8"),
    ]
)


def arc_keys(pronunciation: np.ndarray, labels: Ragged) -> np.ndarray:
    """(arcs,) hashes that are equal where arcs have one pronunciation and the same frame labels."""
    keys = pronunciation.astype(np.int64) + 1
    values = np.ascontiguousarray(labels.values, np.int32)
    _hash_rows(values, integers(labels.starts), integers(labels.lengths), keys)
    return keys


def merge_equal_states(lattice: AnyLattice, keys: np.ndarray) -> AnyLattice:
    """Join states that have the same past, then those that have the same future.

    Word alignment copies a word for every label that was waiting behind it. This undoes that.
    Costs move along the paths, and each path keeps its sums. Arcs are told apart by their `keys`.
    """
    assert lattice.times is not None
    arcs = np.empty(len(lattice), _ARC)
    arcs["graph"] = lattice.graph
    arcs["acoustic"] = lattice.acoustic
    arcs["original"] = np.arange(len(lattice))
    arcs["key"] = keys

    ends = (lattice.src, lattice.dst)
    times = lattice.times
    for backward in (False, True):
        final = len(times) - 1
        ends = _mirrored(*ends, final) if backward else ends
        arcs, ends = _merged(arcs, *ends, final)
        ends = _mirrored(*ends, final) if backward else ends
        kept = connected_order(*ends, final + 1, 0, final)
        arcs = arcs.take(kept.arcs)
        ends = (kept.src, kept.dst)
        times = times[kept.states]
    return lattice.take(
        arcs["original"],
        *ends,
        graph=arcs["graph"].copy(),
        acoustic=arcs["acoustic"].copy(),
        times=times,
    )


def _mirrored(src: np.ndarray, dst: np.ndarray, final: int) -> tuple[np.ndarray, np.ndarray]:
    """The arcs reversed, with states numbered from the final one. Doing it twice undoes it."""
    return final - dst, final - src


def _merged(
    arcs: np.ndarray, src: np.ndarray, dst: np.ndarray, final: int
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Replace each state by its first twin. Returns the arcs that remain, and their (src, dst).

    Two states are twins if the arcs into them come from twins, have the same keys, and differ only
    by a constant cost. That cost moves onto the arcs that leave the later state. `arcs` is
    overwritten.
    """
    offsets, order = group_by(dst, final + 1)
    arcs[:] = arcs.take(order)  # in place, or the caller's copy would be held as well
    arcs["src"] = src[order]
    dst = dst[order]
    states = np.zeros(len(offsets), _STATE)  # one more, to close the last state's range
    states["first_arc"] = offsets
    states["twin"] = np.arange(len(states))
    slots = np.full(2 << len(states).bit_length(), _EMPTY_SLOT, np.int64)  # under half full
    _find_twins(arcs, states, slots)

    kept = np.flatnonzero(states["twin"][dst] == dst)
    kept = kept[np.argsort(order[kept])]  # the first of equal paths stays the first
    arcs = arcs.take(kept)
    return arcs, (states["twin"][arcs["src"]], dst[kept])


@kernel(no_cpython_wrapper=True)
def _mixed(hashed: int, value: int) -> int:
    """A hash with one more value in it. The product is meant to overflow."""
    hashed = (hashed ^ value) * 0x2545F4914F6CDD1D
    return hashed ^ (hashed >> 29)


@kernel
def _hash_rows(values: Any, starts: Any, lengths: Any, hashes: Any) -> None:
    """Mix each row of a `Ragged` into its entry of `hashes`."""
    for row in range(len(starts)):
        hashed = _mixed(hashes[row], lengths[row] << 32)
        for position in range(starts[row], starts[row] + lengths[row]):
            hashed = _mixed(hashed, values[position] + 1)
        hashes[row] = hashed


@kernel
def _find_twins(arcs: Any, states: Any, slots: Any) -> None:
    """Fill in `states`, and add their offsets to the `arcs`' costs. `slots` is a hash table."""
    final = len(states) - 2
    for number in range(1, final + 1):
        state = states[number]
        incoming = range(state.first_arc, states[number + 1].first_arc)
        state.least_graph = np.inf
        state.least_acoustic = np.inf
        for index in incoming:
            arc = arcs[index]
            arc.graph += states[arc.src].graph_offset
            arc.acoustic += states[arc.src].acoustic_offset
            if arc.graph < state.least_graph:
                state.least_graph = arc.graph
            if arc.acoustic < state.least_acoustic:
                state.least_acoustic = arc.acoustic
        if number == final:
            break
        for index in incoming:
            arc = arcs[index]
            hashed = _mixed(arc.key, states[arc.src].twin)
            hashed = _mixed(hashed, round((arc.graph - state.least_graph) / _COST_STEP))
            hashed = _mixed(hashed, round((arc.acoustic - state.least_acoustic) / _COST_STEP))
            state.signature += hashed  # a sum, so that the arcs' order does not matter

        slot = state.signature & (len(slots) - 1)
        while slots[slot] != _EMPTY_SLOT and states[slots[slot]].signature != state.signature:
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] == _EMPTY_SLOT:
            slots[slot] = number
        state.twin = slots[slot]
        state.graph_offset = state.least_graph - states[state.twin].least_graph
        state.acoustic_offset = state.least_acoustic - states[state.twin].least_acoustic
