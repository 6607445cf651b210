"""What a recogniser's scores say against each rival of its answer, whatever their scale."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

# In lists of log probabilities, the k-th of the rivals lies about this times log(k) below the best.
_USUAL_FALL = 0.8
_CHANGE_COST = 0.7  # nepers that any change must earn, so that a toss-up leaves the answer alone
_SURE_GAP = 4.0  # nepers; a gap of this size counts double, and wider ones more than that


def log_probabilities(scores: np.ndarray) -> np.ndarray:
    """(hypotheses,) scores, stretched if they lie too close together to be log probabilities.

    Probabilities cannot sum to more than 1, but those of means over tokens do. The stretch is
    measured among the rivals alone, so that the answer's lead, its confidence, is kept.
    """
    if np.logaddexp.reduce(scores) <= 0:
        return scores
    rivals = scores[1:] if len(scores) > 3 else scores
    spread = float(np.ptp(rivals))
    usual = _USUAL_FALL * math.log(len(rivals))
    return scores * usual / spread if 0 < spread < usual else scores


def merged_gaps(keys: Sequence[Hashable], scores: np.ndarray) -> dict[int, float]:
    """How far each distinct hypothesis lies below the first, in nepers, by its place in the list.

    Hypotheses with equal `keys` are one, under the first of them, and their probabilities add.
    """
    firsts: dict[Hashable, int] = {}
    totals: dict[int, float] = {}
    for index, (key, score) in enumerate(zip(keys, scores, strict=True)):
        first = firsts.setdefault(key, index)
        totals[first] = float(np.logaddexp(totals.get(first, -np.inf), score))
    return {index: totals[0] - total for index, total in totals.items()}


def change_cost(gap: float, changes: int = 1) -> float:
    """The cost of one of the `changes` in a rival that lies `gap` nepers below the answer.

    It is always above 0, and grows with the square of a wide gap: our models are weaker than a
    recogniser that is sure, and at times as sure of themselves.
    """
    gap = max(gap, 0.0)
    return _CHANGE_COST + (gap + gap**2 / _SURE_GAP) / changes
