"""From each change's log odds to its probability, when changes that touch exclude one another."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tonek2.correct.proposals import Candidates
from tonek2.io.kernels import kernel


@dataclass(frozen=True)
class Contest:
    """The changes of many texts, as intervals on one line.

    Neighbouring changes compete too: each was judged with the other's old character beside it.

    Attributes:
        starts, ends: (changes,) an end lies one past the change's last character, and one more.
    """

    starts: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, found: Sequence[Candidates]) -> "Contest":
        offset = 0
        spans = []
        for item in found:
            spans += [
                (offset + c.edits[0].start, offset + c.edits[-1].end + 1) for c in item.changes
            ]
            offset += len(item.text) + 2
        # Only the order of the boundaries matters, so the line need be no longer than their count.
        places = np.unique(np.array(spans, int), return_inverse=True)[1].reshape(-1, 2)
        return cls(places[:, 0].copy(), places[:, 1].copy())

    def probabilities(self, log_odds: np.ndarray) -> tuple[np.ndarray, float]:
        """(changes,) each one's probability, and the log of the odds of all consistent choices."""
        length = self.ends.max(initial=0)
        forward, backward = np.zeros((2, length + 1))
        log_odds = log_odds.astype(np.float64)
        _sum_choices(self.starts, self.ends, log_odds, np.argsort(self.ends), forward)
        mirrored = length - self.ends, length - self.starts
        _sum_choices(*mirrored, log_odds, np.argsort(-self.starts), backward)
        through = forward[self.starts] + log_odds + backward[length - self.ends]
        return np.exp(through - forward[-1]), float(forward[-1])


@kernel
def _sum_choices(
    starts: np.ndarray, ends: np.ndarray, log_odds: np.ndarray, by_end: np.ndarray, sums: np.ndarray
) -> None:
    """Fill `sums` with the log total odds of all ways to choose changes up to each place."""
    done = 0
    for place in range(1, len(sums)):
        total = sums[place - 1]
        while done < len(by_end) and ends[by_end[done]] == place:
            change = by_end[done]
            total = np.logaddexp(total, sums[starts[change]] + log_odds[change])
            done += 1
        sums[place] = total
