"""Compiled passes over arcs. All but `connected_order` need arcs sorted by source, start state 0
and the final state last."""

import numpy as np
from numba import njit

kernel = njit(cache=True, nogil=True)


@kernel
def group_by(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """(offsets, order): ``order[offsets[k] : offsets[k + 1]]`` are the positions of key k."""
    offsets = np.zeros(count + 1, np.int64)
    for key in keys:
        offsets[key + 1] += 1
    offsets = np.cumsum(offsets)
    filled, order = offsets.copy(), np.empty(len(keys), np.int64)
    for position, key in enumerate(keys):
        order[filled[key]] = position
        filled[key] += 1
    return offsets, order


@kernel
def _reachable(src: np.ndarray, dst: np.ndarray, states: int, start: int) -> np.ndarray:
    offsets, order = group_by(src, states)
    seen, stack, size = np.zeros(states, np.bool_), np.empty(states, np.int64), 1
    seen[start], stack[0] = True, start
    while size:
        size -= 1
        for arc in order[offsets[stack[size]] : offsets[stack[size] + 1]]:
            if not seen[dst[arc]]:
                seen[dst[arc]], stack[size] = True, dst[arc]
                size += 1
    return seen


@kernel
def connected_order(
    src: np.ndarray, dst: np.ndarray, states: int, start: int, final: int
) -> tuple[np.ndarray, np.ndarray, bool]:
    """(arcs on whole paths by source, states in topological order, whether there is a cycle)."""
    alive = _reachable(src, dst, states, start) & _reachable(dst, src, states, final)
    offsets, order = group_by(src, states)
    waiting = np.zeros(states, np.int64)
    for arc in range(len(src)):
        waiting[dst[arc]] += alive[src[arc]]
    queue, arcs = np.empty(states, np.int64), np.empty(len(src), np.int64)
    queue[0], done, kept = start, 0, 0
    queued = int(alive[start] and waiting[start] == 0)
    while done < queued:
        for arc in order[offsets[queue[done]] : offsets[queue[done] + 1]]:
            if alive[dst[arc]]:
                arcs[kept] = arc
                kept += 1
                waiting[dst[arc]] -= 1
                if waiting[dst[arc]] == 0:
                    queue[queued] = dst[arc]
                    queued += 1
        done += 1
    return arcs[:kept], queue[:queued], queued < alive.sum()


@kernel
def best_path(src: np.ndarray, dst: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """The arcs of the cheapest path, in order."""
    states = dst[-1] + 1 if len(dst) else 1
    total, last = np.full(states, np.inf), np.full(states, -1, np.int64)
    total[0] = 0.0
    for arc in range(len(src)):
        if total[src[arc]] + cost[arc] < total[dst[arc]] or last[dst[arc]] < 0:
            total[dst[arc]], last[dst[arc]] = total[src[arc]] + cost[arc], arc
    path, size, state = np.empty(states, np.int64), 0, states - 1
    while state:
        path[size] = last[state]
        state = src[path[size]]
        size += 1
    return path[:size][::-1].copy()


@kernel
def costs_to_final(src: np.ndarray, dst: np.ndarray, cost: np.ndarray) -> np.ndarray:
    backward = np.full(dst[-1] + 1 if len(dst) else 1, np.inf)
    backward[-1] = 0.0
    for arc in range(len(src) - 1, -1, -1):
        backward[src[arc]] = min(backward[src[arc]], backward[dst[arc]] + cost[arc])
    return backward


@kernel
def slack(src: np.ndarray, dst: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """How much dearer than the best path the best path through each arc is."""
    backward = costs_to_final(src, dst, cost)
    forward = np.full(len(backward), np.inf)
    forward[0] = 0.0
    for arc in range(len(src)):
        forward[dst[arc]] = min(forward[dst[arc]], forward[src[arc]] + cost[arc])
    return forward[src] + cost + backward[dst] - backward[0]


@kernel
def state_frames(src: np.ndarray, dst: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Each state's depth in frames, by its longest path."""
    frames = np.zeros(dst[-1] + 1 if len(dst) else 1, np.int64)
    for arc in range(len(src)):
        frames[dst[arc]] = max(frames[dst[arc]], frames[src[arc]] + lengths[arc])
    return frames


@kernel
def split_states(
    src: np.ndarray, dst: np.ndarray, leaves: np.ndarray, shows: np.ndarray, looks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Split states so that each arc knows its neighbours. Every path survives, once.

    An arc `leaves` a class from 0 to 6 for the next arc and `shows` one to the arc before; -1
    passes on that of its other neighbour. Only an arc that `looks` ahead is copied for each class
    that follows it. Returns (original arc, src, dst, class before, class after or 7), where state
    64 * s + 8 * before + after is a copy of s.
    """
    states, anything = dst[-1] + 1, 7
    ahead = np.zeros((states, 8), np.bool_)
    ahead[-1, 0] = True
    for arc in range(len(src) - 1, -1, -1):
        if shows[arc] < 0:
            ahead[src[arc]] |= ahead[dst[arc]]
        else:
            ahead[src[arc], shows[arc]] = True
    exists = np.zeros((states, 64), np.bool_)
    exists[0, anything] = True
    copies = [(0, 0, 0, 0, 0)][:0]
    for arc in range(len(src)):
        for copy in range(64):
            if not exists[src[arc], copy]:
                continue
            before, promised = copy >> 3, copy & 7
            left = before if leaves[arc] < 0 else leaves[arc]
            for after in range(8):
                if shows[arc] < 0:
                    wanted = after == promised and (after == anything or ahead[dst[arc], after])
                else:
                    wanted = ahead[dst[arc], after] if looks[arc] else after == anything
                    wanted = wanted and (promised == anything or promised == shows[arc])
                if wanted:
                    target = anything if dst[arc] == states - 1 else 8 * left + after
                    exists[dst[arc], target] = True
                    copies.append(
                        (arc, 64 * src[arc] + copy, 64 * dst[arc] + target, before, after)
                    )
    table = np.empty((5, len(copies)), np.int64)
    for i, row in enumerate(copies):
        table[0, i], table[1, i], table[2, i], table[3, i], table[4, i] = row
    return table[0], table[1], table[2], table[3], table[4]
