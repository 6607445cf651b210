"""Shrinking a lattice without changing any path."""

import numpy as np

from tonek2.lattice.lattice import WordLattice
from tonek2.lattice.paths import group_by, kernel

_COST_STEP = 1e-4  # costs closer than this count as equal


def merge_equal_states(lattice: WordLattice) -> WordLattice:
    """Join states that have the same past, then those that have the same future.

    Word alignment copies a word for every label that was waiting behind it. This undoes that.
    """
    for backward in (False, True):
        assert lattice.labels is not None
        keys = _row_hashes(
            lattice.labels.values,
            lattice.labels.starts,
            lattice.labels.lengths,
            lattice.pronunciation,
        )
        costs = np.column_stack([lattice.graph, lattice.acoustic])
        final = lattice.final
        src, dst = (
            (final - lattice.dst, final - lattice.src) if backward else (lattice.src, lattice.dst)
        )
        twin, offset = _twins(src, dst, keys, costs, final + 1)
        kept = np.flatnonzero(twin[dst] == dst)
        graph, acoustic = (costs + offset[src])[kept].T.copy()
        src, dst = twin[src[kept]], dst[kept]
        src, dst = (final - dst, final - src) if backward else (src, dst)
        lattice = lattice.take(kept, src, dst, graph=graph, acoustic=acoustic).connected(0, final)
    return lattice


@kernel
def _mixed(state: int, value: int) -> int:
    state = (state ^ value) * 0x2545F4914F6CDD1D
    return state ^ (state >> 29)


@kernel
def _row_hashes(
    values: np.ndarray, starts: np.ndarray, lengths: np.ndarray, seeds: np.ndarray
) -> np.ndarray:
    hashes = np.empty(len(starts), np.int64)
    for row in range(len(starts)):
        state = _mixed(1, seeds[row] + 2)
        for value in values[starts[row] : starts[row] + lengths[row]]:
            state = _mixed(state, value + 1)
        hashes[row] = state
    return hashes


@kernel
def _twins(
    src: np.ndarray, dst: np.ndarray, keys: np.ndarray, costs: np.ndarray, states: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each state, the first whose incoming arcs differ only by a constant cost; that cost."""
    offsets, incoming = group_by(dst, states)
    twin, offset = np.arange(states), np.zeros((states, 2))
    least = np.full((states, 2), np.inf)
    seen = {0: 0}
    for state in range(1, states - 1):
        arcs = incoming[offsets[state] : offsets[state + 1]]
        for arc in arcs:
            for i in range(2):
                least[state, i] = min(least[state, i], costs[arc, i] + offset[src[arc], i])
        signature = 0
        for arc in arcs:
            mixed = _mixed(keys[arc], twin[src[arc]])
            for i in range(2):
                excess = costs[arc, i] + offset[src[arc], i] - least[state, i]
                mixed = _mixed(mixed, round(excess / _COST_STEP))
            signature += mixed
        twin[state] = seen.setdefault(signature, state)
        for i in range(2):
            offset[state, i] = least[state, i] - least[twin[state], i]
    return twin, offset
