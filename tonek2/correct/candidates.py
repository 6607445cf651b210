"""A recogniser's 1-best, aligned with its audio, and the candidates for replacing spans of it.

A `Proposer` offers candidates. Each `Stream` then gives a candidate one number in each of its
columns: its gain over the 1-best as it stands.
"""

import bisect
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from tonek2.align.aligner import AlignedWord
from tonek2.features.signal import Audio
from tonek2.text.word_batch import WordBatch
from tonek2.transcripts.segment import Edit

# What proposed a candidate, as `Edit.source` names it.
RIVAL = "rival"
SOUND_ALIKE = "sound-alike"
HOTWORD = "hotword"
DOCUMENT = "document"
GAP_FILLER = "gap"

# Streams price our own candidates. This cost only keeps the 1-best as the first pass.
LEAST_COST = 1e-3


class AlignedHypothesis(NamedTuple):
    """Another entry of an n-best list, whose log probability lies `gap` below the 1-best's."""

    words: Sequence[AlignedWord]
    gap: float


@dataclass(frozen=True)
class OneBest:
    """The recogniser's answer for one segment. Times and offsets count from the segment's start.

    Attributes:
        words: with pauses among them, they cover the audio. As written, they make up `text`.
        others: the rest of the recogniser's n-best list, if it gave one.
        text_before, text_after: of the neighbouring segments.
        traditional: whether the text around here is in that script.
    """

    text: str
    words: Sequence[AlignedWord]
    audio: Audio
    others: Sequence[AlignedHypothesis] = ()
    text_before: str = ""
    text_after: str = ""
    traditional: bool = False

    @cached_property
    def offsets(self) -> list[int]:
        """Where in the text each of the `words` begins, and then where the last one ends."""
        lengths = (len(aligned.word.written) if aligned.word else 0 for aligned in self.words)
        return list(itertools.accumulate(lengths, initial=0))

    @cached_property
    def spoken(self) -> WordBatch:
        """The `words`, as the scorers take them."""
        return WordBatch.of_sequence([aligned.timed for aligned in self.words])

    def with_times(self, edit: Edit) -> Edit:
        """The edit, with the seconds at which the characters that it replaces are said."""
        start = self._time_of(edit.start, word=bisect.bisect_right(self.offsets, edit.start) - 1)
        end = self._time_of(edit.end, word=bisect.bisect_left(self.offsets, edit.end) - 1)
        return replace(edit, start_time=round(start, 3), end_time=round(max(start, end), 3))

    def sounding_the_same(self, edits: Sequence[Edit], source: str) -> "Candidate":
        """A candidate that keeps the 1-best's sounds, and so gains nothing by ear."""
        return Candidate(tuple(edits), source, range(len(self.words)), self.words, LEAST_COST)

    def _time_of(self, offset: int, word: int) -> float:
        """A word's time is shared equally among its letters."""
        word = max(word, 0)
        aligned = self.words[min(word, len(self.words) - 1)]
        is_letter = [x.isalnum() for x in aligned.word.written] if aligned.word else []
        share = sum(is_letter[: offset - self.offsets[word]]) / max(1, sum(is_letter))
        edges = aligned.timed.edges
        return edges[0] + share * (edges[-1] - edges[0])


class Candidate(NamedTuple):
    """Other words for one span of a 1-best.

    Attributes:
        edits: what it does to the text, in order. They are made together or not at all.
        source: what proposed it.
        span: the indexes of the 1-best's words that it replaces.
        words: those in their place, over the same time.
        cost: how far the recogniser puts it behind the 1-best, as a natural log.
        prior: log odds that its proposer adds. Unlike the cost, they may favour it.
        likeness: how like the 1-best's its syllables are: 0 for homophones, and less for others.
        promising: whether its proposer thinks it worth the costliest streams.
        support: for one from the user's documents, the log odds that the speaker follows them here.
        extent: (start, end) of the only text that it depends on, such as a whole term's. None if
            it was scored by its neighbours.
    """

    edits: tuple[Edit, ...]
    source: str
    span: range = range(0)
    words: Sequence[AlignedWord] = ()
    cost: float = 0.0
    prior: float = 0.0
    likeness: float = 0.0
    promising: bool = False
    support: float = -math.inf
    extent: tuple[int, int] | None = None

    @property
    def expected(self) -> float:
        """The log probability of its new characters by that `support` alone."""
        return -float(np.logaddexp(0, -self.support))

    @property
    def start(self) -> int:
        """Where in the text its first edit begins."""
        return self.edits[0].start

    @property
    def end(self) -> int:
        return self.edits[-1].end

    def coming_from(self, origin: str) -> "Candidate":
        """With the file and the line that proposed it."""
        return self._replace(edits=tuple(replace(edit, origin=origin) for edit in self.edits))


class Proposer(Protocol):
    def __call__(self, one_best: OneBest) -> Iterable[Candidate]: ...


class Stream(Protocol):
    """One or more columns of scores.

    Caution:
        A stream is pickled to reach other processes, and may be called from several threads.
    """

    @property
    def names(self) -> tuple[str, ...]:
        """Of the columns, as weights files know them."""

    def gains(self, one_best: OneBest, candidates: Sequence[Candidate]) -> np.ndarray:
        """(candidates, columns) finite natural logs. Above 0, the candidate is the better."""
