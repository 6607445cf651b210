"""Laying out 1-bests and their candidates as a word lattice, for a list's results to be written."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from tonek2.align.aligner import AlignedWord
from tonek2.correct.candidates import Candidate, OneBest
from tonek2.lattice.lattice import PER_ARC, WordLattice
from tonek2.ragged import Ragged

NO_CANDIDATE = -1
_FORBIDDEN = 1e9  # a cost


@dataclass(frozen=True, kw_only=True)
class CandidateLattice(WordLattice):
    """The 1-best is a path that costs 0. Each candidate leaves it and joins it again.

    Attributes:
        text: the 1-best, as it was written. The candidates' edits are to this.
        candidate: (arcs,) which of them taking an arc means, or `NO_CANDIDATE`. Each has one arc.
        fit: (arcs,) how well each word's sounds fit its frames, as a natural log. None where the
            words and their times are the recogniser's own.
    """

    text: str
    candidates: Sequence[Candidate]
    candidate: np.ndarray = field(metadata=PER_ARC)
    fit: np.ndarray | None = field(default=None, metadata=PER_ARC)

    def on_arcs(self, values: np.ndarray) -> np.ndarray:
        """(candidates, ...) -> (arcs, ...), with 0 on the arcs that mean no candidate."""
        return np.concatenate([values, np.zeros((1, *values.shape[1:]))])[self.candidate]

    def path_with_only(self, candidate: int) -> np.ndarray:
        """The arcs of the path that takes this candidate, and no other."""
        others = (self.candidate != NO_CANDIDATE) * _FORBIDDEN
        return self.best_path(np.where(self.candidate == candidate, -1.0, others))


class LatticeBuilder:
    """Joins the segments of one utterance end to end, with a space between their texts."""

    def __init__(self) -> None:
        self._text = ""
        self._candidates: list[Candidate] = []
        self._times = [0.0]  # of each state
        self._arcs: list[tuple[int, int, AlignedWord, float, int]] = []  # and cost, candidate
        self._end = 0  # the state that the 1-best has reached

    def add(self, one_best: OneBest, candidates: Iterable[Candidate], start: float = 0.0) -> None:
        """Append a segment that begins `start` seconds into the utterance."""
        self._text += " " if self._text and one_best.text else ""
        states = [self._end]  # before each of the 1-best's words, and after the last
        for word in one_best.words:
            states.append(self._add_arc(states[-1], None, _later(word, start)))
        for candidate in candidates:
            state, cost, number = (
                states[candidate.span.start],
                candidate.cost,
                len(self._candidates),
            )
            for count, word in enumerate(candidate.words, 1):
                target = states[candidate.span.stop] if count == len(candidate.words) else None
                state = self._add_arc(state, target, _later(word, start), cost, number)
                cost, number = 0.0, NO_CANDIDATE  # only the first arc has them
            edits = tuple(edit.moved(len(self._text), start) for edit in candidate.edits)
            self._candidates.append(candidate._replace(edits=edits, words=()))
        self._end = states[-1]
        self._text += one_best.text

    def lattice(self, name: str) -> CandidateLattice:
        src, dst, words, costs, numbers = zip(*self._arcs, strict=True)
        symbols = {"": 0}
        spoken = [aligned.word.text if aligned.word else "" for aligned in words]
        return CandidateLattice(
            id=name,
            src=np.array(src),
            dst=np.array(dst),
            word=np.array([symbols.setdefault(word, len(symbols)) for word in spoken]),
            graph=np.array(costs),
            acoustic=np.zeros(len(words)),
            times=np.array(self._times),
            lm_weight=1.0,
            symbols=list(symbols),
            pronunciations=[word.timed.pronunciation for word in words],
            pronunciation=np.arange(len(words)),
            edges=Ragged.from_rows([word.timed.edges for word in words], np.float64),
            text=self._text,
            candidates=self._candidates,
            candidate=np.array(numbers),
            fit=np.array([word.sound_score + word.log_prior for word in words]),
        ).connected(0, self._end)

    def _add_arc(
        self,
        source: int,
        target: int | None,
        word: AlignedWord,
        cost: float = 0.0,
        candidate: int = NO_CANDIDATE,
    ) -> int:
        """Returns `target`, or else the new state in which the arc ends."""
        if target is None:
            target = len(self._times)
            self._times.append(word.timed.edges[-1])
        self._arcs.append((source, target, word, cost, candidate))
        return target


def _later(word: AlignedWord, seconds: float) -> AlignedWord:
    edges = tuple(seconds + edge for edge in word.timed.edges)
    return word._replace(timed=word.timed._replace(edges=edges))
