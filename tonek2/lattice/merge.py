"""Shrinking a lattice without changing any path."""

from typing import Any

import numpy as np

from tonek2.io.kernels import kernel
from tonek2.lattice.lattice import WordLattice
from tonek2.lattice.paths import group_by, integers

_COST_STEP = 1e-4  # costs closer than this count as equal
_EMPTY_SLOT = 0  # the start state has no twin, so its number is free
_ARC = np.dtype([("src", "i8"), ("key", "i8"), ("graph", "f8"), ("acoustic", "f8")])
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


def merge_equal_states(lattice: WordLattice) -> WordLattice:
    """Join states that have the same past, then those that have the same future.

    Word alignment copies a word for every label that was waiting behind it. This undoes that.
    Costs move along the paths, and each path keeps its sums.
    """
    for backward in (False, True):
        final = lattice.final
        ends = (lattice.src, lattice.dst)
        src, dst = _mirrored(*ends, final) if backward else ends
        states = _twins(lattice, src, dst)
        kept = np.flatnonzero(states["twin"][dst] == dst)
        sources = states[src[kept]]
        ends = (sources["twin"], dst[kept])
        lattice = lattice.take(
            kept,
            *(_mirrored(*ends, final) if backward else ends),
            graph=lattice.graph[kept] + sources["graph_offset"],
            acoustic=lattice.acoustic[kept] + sources["acoustic_offset"],
        ).connected(0, final)
    return lattice


def _mirrored(src: np.ndarray, dst: np.ndarray, final: int) -> tuple[np.ndarray, np.ndarray]:
    """The arcs reversed, with states numbered from the final one. Doing it twice undoes it."""
    return final - dst, final - src


def _twins(lattice: WordLattice, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
    """(states + 1,) records of the type `_STATE`, for the lattice's arcs between these states.

    Two states are twins if the arcs into them come from twins, have the same pronunciations and
    frame labels, and differ only by a constant cost.
    """
    labels = lattice.labels
    assert labels is not None
    keys = lattice.pronunciation.astype(np.int64) + 1
    values = np.ascontiguousarray(labels.values, np.int32)
    _hash_rows(values, integers(labels.starts), integers(labels.lengths), keys)

    offsets, order = group_by(dst, lattice.final + 1)
    arcs = np.empty(len(order), _ARC)
    arcs["src"] = src[order]
    arcs["key"] = keys[order]
    arcs["graph"] = lattice.graph[order]
    arcs["acoustic"] = lattice.acoustic[order]
    states = np.zeros(len(offsets), _STATE)
    states["first_arc"] = offsets
    states["twin"] = np.arange(len(states))
    slots = np.full(2 << len(states).bit_length(), _EMPTY_SLOT, np.int64)  # under half full
    _find_twins(arcs, states, slots)
    return states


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
    """Fill in all states but the start and the final one. `slots` is a hash table of states."""
    for number in range(1, len(states) - 2):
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
