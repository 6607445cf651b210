"""What is left of an utterance once it has been heard: each proposed change, with its scores."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tonek2.rescore.pipeline import Scored
from tonek2.rescore.source import Job
from tonek2.rescore.wording import path_with_only
from tonek2.streams.stream import Change


class Candidates(NamedTuple):
    """Small enough to keep for a whole corpus, over which the decisions are made.

    Attributes:
        gains: (changes, streams) by how much each stream prefers the change to the answer.
        priors: (changes,) the log odds that its proposer gave it.
        syllables: how many the answer has.
        answer_scores: (streams,) the answer's own, which show how well our models hear this audio.
        problem: why nothing was proposed.
    """

    text: str
    changes: Sequence[Change]
    gains: np.ndarray
    priors: np.ndarray
    syllables: int
    answer_scores: np.ndarray
    problem: str | None = None

    def only(self, kept: np.ndarray) -> "Candidates":
        """Those for which (changes,) `kept` is true."""
        changes = [self.changes[index] for index in np.flatnonzero(kept).tolist()]
        return self._replace(changes=changes, gains=self.gains[kept], priors=self.priors[kept])


def candidates_of(_job: Job, scored: Scored) -> Candidates:
    lattice = scored.lattice
    changes = scored.wording.changes
    first = scored.first_pass()
    cost = lattice.cost(1.0)
    answer_scores = scored.streams[first].sum(0)
    gains = np.zeros((len(changes), len(answer_scores)), np.float32)
    priors = np.zeros(len(changes), np.float32)
    for number, change in enumerate(changes):
        path = path_with_only(lattice, number)
        gains[number] = scored.streams[path].sum(0) - answer_scores
        priors[number] = change.prior + cost[first].sum() - cost[path].sum()
    syllables = int(scored.characters[first].sum())
    problem = scored.problem.message if scored.problem else None
    found = Candidates(
        scored.wording.answer, changes, gains, priors, syllables, answer_scores, problem
    )
    return found.only(np.array([bool(change.edits) for change in changes], bool))
