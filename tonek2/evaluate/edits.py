"""The alignment of two texts that sclite would choose.

kaldialign has sclite's costs but not its order among ties, so its counts can differ.
"""

import numpy as np
from numba import njit

_SUBSTITUTION, _GAP = 4, 3
_PAIR, _INSERT, _DELETE = range(3)  # in sclite's order of preference


def align_units(reference: list[str], hypothesis: list[str]) -> list[tuple[str, str]]:
    """(reference unit, hypothesis unit) pairs, with "" for a gap."""
    ids: dict[str, int] = {}
    said, heard = (
        np.array([ids.setdefault(u, len(ids)) for u in units], np.int64)
        for units in (reference, hypothesis)
    )
    moves, i, j, pairs = _moves(said, heard), len(said), len(heard), []
    while i or j:
        move = moves[i, j]
        i, j = i - (move != _INSERT), j - (move != _DELETE)
        pairs.append(
            (reference[i] if move != _INSERT else "", hypothesis[j] if move != _DELETE else "")
        )
    return pairs[::-1]


@njit(cache=True)
def _moves(said: np.ndarray, heard: np.ndarray) -> np.ndarray:
    moves = np.full((len(said) + 1, len(heard) + 1), _INSERT, np.int8)
    costs = _GAP * np.arange(len(heard) + 1)
    for i in range(len(said)):
        diagonal, moves[i + 1, 0] = costs[0], _DELETE
        costs[0] += _GAP
        for j in range(len(heard)):
            pair = diagonal + _SUBSTITUTION * (said[i] != heard[j])
            best = min(pair, costs[j] + _GAP, costs[j + 1] + _GAP)
            moves[i + 1, j + 1] = (
                _PAIR if best == pair else _INSERT if best == costs[j] + _GAP else _DELETE
            )
            diagonal, costs[j + 1] = costs[j + 1], best
    return moves
