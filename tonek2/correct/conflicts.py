"""From each candidate's log odds to its probability, when candidates exclude one another.

Two candidates conflict if they overlap. They also conflict if they merely touch, since each was
scored with the other's old character beside it; but one with an `extent` depends on just that text.
A *choice* is any set of candidates with no conflict, the empty one too, and its odds are the
product of its members'. A candidate's probability is the share of all those odds that the choices
with it have.

Candidates are intervals on a line, so this is the forward-backward algorithm: the choices with a
candidate are any choice before it, itself, and any choice after it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tonek2.correct.candidates import Candidate
from tonek2.correct.pipeline import ScoredText
from tonek2.io.kernels import kernel


def claimed(candidate: Candidate) -> range:
    """Candidates conflict where these overlap. Characters are odd places, and joins even ones."""
    if candidate.extent:
        return range(2 * candidate.extent[0] + 1, 2 * candidate.extent[1])
    return range(2 * candidate.start, 2 * candidate.end + 1)


@dataclass(frozen=True)
class Conflicts:
    """What the candidates of many texts have `claimed`, with the texts laid end to end.

    Attributes:
        starts, ends: (candidates,) places on that line.
    """

    starts: np.ndarray
    ends: np.ndarray

    @classmethod
    def among(cls, texts: Sequence[ScoredText]) -> "Conflicts":
        offset = 0
        intervals = []
        for scored in texts:
            intervals += [
                (offset + x.start, offset + x.stop) for x in map(claimed, scored.candidates)
            ]
            offset += 2 * len(scored.text) + 1  # so that no claim reaches the next text
        # Only their order matters, so the places are renumbered without gaps.
        places = np.unique(np.array(intervals, int), return_inverse=True)[1].reshape(-1, 2)
        return cls(places[:, 0].copy(), places[:, 1].copy())

    def probabilities(self, log_odds: np.ndarray) -> tuple[np.ndarray, float]:
        """(candidates,) each one's probability, and the log of the total odds of all choices."""
        length = self.ends.max(initial=0)
        log_odds = log_odds.astype(np.float64)
        before = _forward(self.starts, self.ends, log_odds, length)
        # The same pass, on the line turned round.
        after = _forward(length - self.ends, length - self.starts, log_odds, length)
        total = float(before[-1])
        return np.exp(before[self.starts] + log_odds + after[length - self.ends] - total), total


def _forward(starts: np.ndarray, ends: np.ndarray, log_odds: np.ndarray, length: int) -> np.ndarray:
    """(length + 1,) the log total odds of the choices that end at or before each place."""
    totals = np.zeros(length + 1)
    _accumulate(starts, ends, log_odds, np.argsort(ends), totals)
    return totals


@kernel
def _accumulate(
    starts: np.ndarray, ends: np.ndarray, log_odds: np.ndarray, by_end: np.ndarray, out: np.ndarray
) -> None:
    done = 0
    for place in range(1, len(out)):
        total = out[place - 1]
        while done < len(by_end) and ends[by_end[done]] == place:
            candidate = by_end[done]
            total = np.logaddexp(total, out[starts[candidate]] + log_odds[candidate])
            done += 1
        out[place] = total
