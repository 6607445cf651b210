"""A recogniser's answer aligned with its audio, detours from it, and the lattice they make."""

import bisect
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from tonek2.align.aligner import AlignedWord
from tonek2.features.signal import Audio
from tonek2.lattice.lattice import NO_CHANGE, WordLattice
from tonek2.ragged import Ragged
from tonek2.streams.stream import Change
from tonek2.transcripts.segment import Edit


class Rival(NamedTuple):
    """An aligned hypothesis, whose log probability lies `gap` below the answer's."""

    parts: Sequence[AlignedWord]
    gap: float


@dataclass(frozen=True)
class Answer:
    """One segment. Its times and offsets count from its own start.

    Attributes:
        parts: its words and pauses, which cover the audio. The words as written make up `text`.
        start_time: seconds into the utterance.
        text_before, text_after: of the neighbouring segments.
        traditional: whether the text around here is in that script.
    """

    text: str
    parts: Sequence[AlignedWord]
    audio: Audio
    rivals: Sequence[Rival] = ()
    start_time: float = 0.0
    text_before: str = ""
    text_after: str = ""
    traditional: bool = False

    @cached_property
    def offsets(self) -> list[int]:
        """Where in the text each part begins, and then where the last one ends."""
        lengths = (len(part.word.written) if part.word else 0 for part in self.parts)
        return list(itertools.accumulate(lengths, initial=0))

    def time_of(self, offset: int, is_end: bool = False) -> float:
        """The second at which the character at `offset` begins, or the one before it ends."""
        index = (bisect.bisect_left if is_end else bisect.bisect_right)(self.offsets, offset) - 1
        word, (_, edges), *_ = self.parts[min(max(index, 0), len(self.parts) - 1)]
        spoken = [character.isalnum() for character in word.written] if word else []
        share = sum(spoken[: offset - self.offsets[max(index, 0)]]) / max(1, sum(spoken))
        return edges[0] + share * (edges[-1] - edges[0])


class Detour(NamedTuple):
    """Other `parts`, in place of the answer's from `first` up to `last`, at a `cost` above 0."""

    first: int
    last: int
    parts: Sequence[AlignedWord]
    cost: float
    change: Change


class Proposer(Protocol):
    def __call__(self, answer: Answer) -> Iterable[Detour]: ...


@dataclass
class LatticeBuilder:
    """Joins answers end to end, as one path that costs 0, with their detours beside it.

    Attributes:
        text: the answers so far, with a space between them.
        changes: what each detour does to `text`.
    """

    text: str = ""
    changes: list[Change] = field(default_factory=list)
    _times: list[float] = field(default_factory=lambda: [0.0])  # of each state
    _arcs: list[tuple[int, int, AlignedWord, float, int]] = field(default_factory=list)
    _end: int = 0  # the state that the path has reached

    def add(self, answer: Answer, detours: Iterable[Detour]) -> None:
        self.text += " " if self.text and answer.text else ""
        states = [self._end]  # before each of the answer's parts, and after the last
        for part in answer.parts:
            states.append(self._add_arc(states[-1], None, part, answer.start_time))
        for first, last, parts, cost, change in detours:
            state, number = states[first], len(self.changes)
            for count, part in enumerate(parts, 1):
                target = states[last] if count == len(parts) else None
                state = self._add_arc(state, target, part, answer.start_time, cost, number)
                cost, number = 0.0, NO_CHANGE  # only the first arc has them
            edits = tuple(self._placed(edit, answer) for edit in change.edits)
            self.changes.append(change._replace(edits=edits))
        self._end = states[-1]
        self.text += answer.text

    def lattice(self, name: str) -> WordLattice:
        src, dst, parts, costs, changes = zip(*self._arcs, strict=True)
        symbols = {"": 0}
        spoken = [part.word.text if part.word else "" for part in parts]
        return WordLattice(
            id=name,
            src=np.array(src),
            dst=np.array(dst),
            word=np.array([symbols.setdefault(word, len(symbols)) for word in spoken]),
            graph=np.array(costs),
            acoustic=np.zeros(len(parts)),
            times=np.array(self._times),
            lm_weight=1.0,
            symbols=list(symbols),
            change=np.array(changes),
            pronunciations=[part.timed.pronunciation for part in parts],
            pronunciation=np.arange(len(parts)),
            edges=Ragged.from_rows([part.timed.edges for part in parts], np.float64),
            fit=np.array([part.sound_score + part.log_prior for part in parts]),
        ).connected(0, self._end)

    def _add_arc(
        self,
        source: int,
        target: int | None,
        part: AlignedWord,
        start_time: float,
        cost: float = 0.0,
        change: int = NO_CHANGE,
    ) -> int:
        """Returns `target`, or else the new state in which the arc ends."""
        if start_time:
            edges = tuple(start_time + edge for edge in part.timed.edges)
            part = part._replace(timed=part.timed._replace(edges=edges))
        if target is None:
            target = len(self._times)
            self._times.append(part.timed.edges[-1])
        self._arcs.append((source, target, part, cost, change))
        return target

    def _placed(self, edit: Edit, answer: Answer) -> Edit:
        start_time = answer.time_of(edit.start)
        end_time = max(start_time, answer.time_of(edit.end, is_end=True))
        return replace(
            edit,
            start=len(self.text) + edit.start,
            end=len(self.text) + edit.end,
            start_time=round(answer.start_time + start_time, 3),
            end_time=round(answer.start_time + end_time, 3),
        )
