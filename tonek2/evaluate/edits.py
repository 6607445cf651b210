"""The alignment of two texts that sclite would choose.

kaldialign has sclite's costs but not its order among ties, so its counts can differ.
"""

from collections.abc import Sequence

import numpy as np
from numba import njit

Units = list[str]

_SUBSTITUTION_COST = 4
_GAP_COST = 3  # of an insertion or a deletion

# The last step of the best path into a cell, in sclite's order of preference.
_PAIR = 0
_INSERT = 1
_DELETE = 2


def align_units(reference: Units, hypothesis: Units) -> list[tuple[str, str]]:
    """(reference unit, hypothesis unit) pairs, with "" for a gap."""
    ids: dict[str, int] = {}
    moves = _best_moves(_numbered(reference, ids), _numbered(hypothesis, ids))
    pairs = []
    row = len(reference)
    column = len(hypothesis)
    while row or column:
        move = moves[row, column]
        said = heard = ""
        if move != _INSERT:
            row -= 1
            said = reference[row]
        if move != _DELETE:
            column -= 1
            heard = hypothesis[column]
        pairs.append((said, heard))
    return pairs[::-1]


def closest_choices(slots: Sequence[Sequence[Units]], target: Units) -> Units:
    """Take one choice from each slot, so that together they come closest to `target`.

    Ties go to a slot's earlier choice. So does a slot that nothing in `target` answers to, which
    would otherwise get its shortest choice merely for being cheaper to delete.
    """
    ids: dict[str, int] = {}
    target_ids = _numbered(target, ids)
    # costs[j] is the least cost of aligning the slots so far with target[:j].
    costs = _GAP_COST * np.arange(len(target) + 1)
    trace = []
    for choices in slots:
        results = [_extend(costs, _numbered(choice, ids), target_ids) for choice in choices]
        all_costs, all_starts = np.stack(results, axis=1)  # each (choices, len(target) + 1)
        best = all_costs.argmin(axis=0)
        costs = all_costs.min(axis=0)
        trace.append((best, np.take_along_axis(all_starts, best[None], axis=0)[0]))
    chosen = []
    end = len(target)
    for choices, (best, starts) in zip(slots[::-1], trace[::-1], strict=True):
        chosen.append(choices[best[end] if starts[end] < end else 0])
        end = starts[end]
    return [unit for choice in chosen[::-1] for unit in choice]


def _numbered(units: Units, ids: dict[str, int]) -> np.ndarray:
    return np.array([ids.setdefault(unit, len(ids)) for unit in units], np.int64)


@njit(cache=True)
def _best_moves(said: np.ndarray, heard: np.ndarray) -> np.ndarray:
    """(len(said) + 1, len(heard) + 1): at [i, j], the last move in aligning said[:i], heard[:j]."""
    moves = np.full((len(said) + 1, len(heard) + 1), _INSERT, np.int8)
    costs = _GAP_COST * np.arange(len(heard) + 1)  # one row, overwritten from left to right
    for i in range(len(said)):
        diagonal = costs[0]
        costs[0] += _GAP_COST
        moves[i + 1, 0] = _DELETE
        for j in range(len(heard)):
            paired = diagonal + _SUBSTITUTION_COST * (said[i] != heard[j])
            inserted = costs[j] + _GAP_COST
            deleted = costs[j + 1] + _GAP_COST
            best = min(paired, inserted, deleted)
            moves[i + 1, j + 1] = (
                _PAIR if best == paired else _INSERT if best == inserted else _DELETE
            )
            diagonal = costs[j + 1]
            costs[j + 1] = best
    return moves


@njit(cache=True)
def _extend(costs: np.ndarray, units: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Carry a row of edit costs on through `units`.

    Args:
        costs: (len(target) + 1,), the cost of aligning what came before with each target[:j].

    Returns:
        (2, len(target) + 1): the new costs, and for each the j from which its path set out.
    """
    costs = costs.copy()
    starts = np.arange(len(costs))
    for unit in units:
        diagonal = costs[0]
        diagonal_start = starts[0]
        costs[0] += _GAP_COST
        for j in range(1, len(costs)):
            best = diagonal + _SUBSTITUTION_COST * (unit != target[j - 1])
            start = diagonal_start
            diagonal = costs[j]
            diagonal_start = starts[j]
            if costs[j] + _GAP_COST < best:
                best = costs[j] + _GAP_COST
                start = starts[j]
            if costs[j - 1] + _GAP_COST < best:
                best = costs[j - 1] + _GAP_COST
                start = starts[j - 1]
            costs[j] = best
            starts[j] = start
    return np.stack((costs, starts))
