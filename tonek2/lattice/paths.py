"""Best paths, depths and the order of states, in a graph that is given as flat arrays.

`src` and `dst` are each arc's source and destination state, and `cost` is its cost; all have the
shape (arcs,). Lower costs are better.

Caution:
    All but `group_by`, `chains` and `connected_order` need a graph as `Lattice.connected` leaves
    it: states in topological order from the start state 0 to the final state, and arcs sorted by
    source.

Each function allocates its arrays and fixes their types, and leaves only a plain loop to a kernel.
That keeps compiling short, and it means that a kernel cannot call them.
"""

from typing import NamedTuple

import numpy as np

from tonek2.io.kernels import kernel

NO_ARC = -1


class Connected(NamedTuple):
    """The part of a graph that lies on paths from its start state to its final state.

    Attributes:
        arcs: (kept arcs,) their old indexes, sorted by new source.
        src, dst: (kept arcs,) their new states.
        states: (kept states,) the old number of each new state.
        cyclic: whether that part has a cycle. If so, the other fields mean nothing.
    """

    arcs: np.ndarray
    src: np.ndarray
    dst: np.ndarray
    states: np.ndarray
    cyclic: bool


def integers(values: np.ndarray) -> np.ndarray:
    """`values` as the one integer array type that the kernels are compiled for."""
    return np.ascontiguousarray(values, np.int64)


def group_by(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Sort the positions of `keys`, which are integers from 0 to ``count - 1``, by counting.

    Returns:
        (count + 1,) `offsets` and (keys,) `order`. The positions of key k, lowest first, are
        ``order[offsets[k] : offsets[k + 1]]``.
    """
    offsets = np.zeros(count + 1, np.int64)
    np.cumsum(np.bincount(keys, minlength=count), out=offsets[1:])
    order = np.empty(len(keys), np.int64)
    _place_by_key(integers(keys), offsets.copy(), order)
    return offsets, order


def connected_order(
    src: np.ndarray, dst: np.ndarray, states: int, start: int, final: int
) -> Connected:
    """Trim a graph of `states` states in any order, and sort it topologically."""
    src = integers(src)
    dst = integers(dst)
    outgoing = group_by(src, states)
    alive = _reachable(outgoing, dst, start) & _reachable(group_by(dst, states), src, final)

    # Kahn's sort: a state joins the order once all the live arcs into it have been passed.
    waiting = np.bincount(dst[alive[src] & alive[dst]], minlength=states)
    if not alive[start] or waiting[start]:
        nothing = np.zeros(0, np.int64)
        return Connected(nothing, nothing, nothing, nothing, cyclic=bool(alive[start]))
    order, arcs = _search_breadth_first(outgoing, dst, start, waiting)
    rank = np.zeros(states, np.int64)
    rank[order] = np.arange(len(order))
    return Connected(arcs, rank[src[arcs]], rank[dst[arcs]], order, len(order) < alive.sum())


def chains(src: np.ndarray, dst: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The new `src` and `dst`, once arc i has become a chain of ``counts[i]`` arcs, 1 or more.

    The chains lie end to end in the result. The states inside them get new, higher numbers.
    """
    chain_ends = np.cumsum(counts)
    first_new_state = max(src.max(initial=0), dst.max(initial=0)) + 1
    new_dst = first_new_state + np.arange(counts.sum())
    new_src = new_dst - 1
    new_src[chain_ends - counts] = src
    new_dst[chain_ends - 1] = dst
    return new_src, new_dst


def best_path(src: np.ndarray, dst: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """The indexes of the cheapest path's arcs, in order. Of equal arcs, the first wins."""
    _, best_arc_into = _cheapest(src, dst, cost, backward=False)
    path = []
    state = len(best_arc_into) - 1
    while state:
        arc = best_arc_into.item(state)
        path.append(arc)
        state = src.item(arc)
    return np.array(path[::-1], np.int64)


def costs_from_start(src: np.ndarray, dst: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """(states,) the cost of the cheapest path from the start state to each state."""
    return _cheapest(src, dst, cost, backward=False)[0]


def costs_to_final(src: np.ndarray, dst: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """(states,) the cost of the cheapest path from each state to the final state."""
    return _cheapest(src, dst, cost, backward=True)[0]


def slack(src: np.ndarray, dst: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """(arcs,) how much dearer than the best path the best path through each arc is."""
    forward = costs_from_start(src, dst, cost)
    backward = costs_to_final(src, dst, cost)
    return forward[src] + cost + backward[dst] - backward[0]


def state_frames(src: np.ndarray, dst: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """(states,) the frames on the longest path to each state, given (arcs,) frames on each arc."""
    return -costs_from_start(src, dst, -lengths).astype(np.int64)


def _cheapest(
    src: np.ndarray, dst: np.ndarray, cost: np.ndarray, backward: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Viterbi from one end. Returns (states,) total costs, and (states,) the arcs behind them."""
    states = dst.max(initial=0) + 1
    total = np.full(states, np.inf)
    total[-1 if backward else 0] = 0.0
    best_arc = np.full(states, NO_ARC, np.int64)
    ends = (dst, src) if backward else (src, dst)
    _relax(*map(integers, ends), np.ascontiguousarray(cost, np.float64), backward, total, best_arc)
    return total, best_arc


def _reachable(leaving: tuple[np.ndarray, np.ndarray], dst: np.ndarray, start: int) -> np.ndarray:
    """(states,) whether each state can be reached from `start`."""
    states = len(leaving[0]) - 1
    waiting = np.ones(states, np.int64)  # any one arc reaches a state
    waiting[start] = 0
    reached = np.zeros(states, bool)
    reached[_search_breadth_first(leaving, dst, start, waiting)[0]] = True
    return reached


def _search_breadth_first(
    leaving: tuple[np.ndarray, np.ndarray], dst: np.ndarray, start: int, waiting: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Visit each state once as many arcs have led to it as it is waiting for.

    Args:
        leaving: the arcs, grouped by source with `group_by`.
        waiting: (states,) those counts, which are used up. 0 keeps out any but `start`.

    Returns:
        The states in the order of their visits, and the arcs that were counted, in theirs.
    """
    states = np.empty(len(waiting), np.int64)
    states[0] = start
    arcs = np.empty(len(dst), np.int64)
    state_count, arc_count = _visit(*leaving, dst, waiting, states, arcs)
    return states[:state_count], arcs[:arc_count]


@kernel
def _place_by_key(keys: np.ndarray, next_place: np.ndarray, order: np.ndarray) -> None:
    for position in range(len(keys)):
        key = keys[position]
        order[next_place[key]] = position
        next_place[key] += 1


@kernel
def _visit(
    offsets: np.ndarray,
    outgoing: np.ndarray,
    dst: np.ndarray,
    waiting: np.ndarray,
    queue: np.ndarray,
    arcs: np.ndarray,
) -> tuple[int, int]:
    queued = 1
    done = 0
    arc_count = 0
    while done < queued:
        state = queue[done]
        done += 1
        for index in range(offsets[state], offsets[state + 1]):
            arc = outgoing[index]
            target = dst[arc]
            if waiting[target]:
                arcs[arc_count] = arc
                arc_count += 1
                waiting[target] -= 1
                if not waiting[target]:
                    queue[queued] = target
                    queued += 1
    return queued, arc_count


@kernel
def _relax(
    source: np.ndarray,
    target: np.ndarray,
    cost: np.ndarray,
    backward: bool,
    total: np.ndarray,
    best_arc: np.ndarray,
) -> None:
    for index in range(len(cost)):
        arc = len(cost) - 1 - index if backward else index
        state = target[arc]
        candidate = total[source[arc]] + cost[arc]
        # The second test leaves a way back even where all costs are infinite.
        if candidate < total[state] or best_arc[state] == NO_ARC:
            total[state] = candidate
            best_arc[state] = arc
