"""What a scorer is asked about: a batch of word hypotheses, syllable by syllable."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tonek2.ragged import Ragged, ranges
from tonek2.text.pinyin import FINALS, INITIALS, TONES
from tonek2.text.pronunciation import Pronunciation, TimedWord
from tonek2.text.sandhi import tones_before

PAUSE = 0  # in place of a neighbouring tone
SANDHI_SHARE = 0.7  # how often optional sandhi is taken to apply
_MIN_PAUSE = 0.015  # seconds


@dataclass(frozen=True)
class WordBatch:
    """Words, which need not form a sequence. Fields from `owner` on have one value a syllable.

    Attributes:
        pronunciation: each word's index into `pronunciations`.
        owner: the word that the syllable belongs to, and `position` its place there.
        initial, final: indexes into `INITIALS` and `FINALS`.
        tone: the likeliest surface tone, 1 to 5; `other_tone` differs where sandhi is optional.
        left_tone: the tone before, or `PAUSE`.
        start, middle, end: seconds; `middle` is where the final begins.
    """

    pronunciations: Sequence[Pronunciation]
    pronunciation: np.ndarray
    word_duration: np.ndarray
    owner: np.ndarray
    position: np.ndarray
    initial: np.ndarray
    final: np.ndarray
    tone: np.ndarray
    other_tone: np.ndarray
    left_tone: np.ndarray
    start: np.ndarray
    middle: np.ndarray
    end: np.ndarray

    @classmethod
    def build(
        cls,
        pronunciations: Sequence[Pronunciation],
        pronunciation: np.ndarray,
        edges: Ragged,
        before: np.ndarray,
        after: np.ndarray,
    ) -> "WordBatch":
        """`before` and `after` are the tones next to each word; `edges` is as in `TimedWord`."""
        table = np.concatenate([np.zeros((0, 18)), *map(_syllable_table, pronunciations)])
        sizes = np.array([len(item.syllables) for item in pronunciations], np.int64)
        counts = sizes[pronunciation]
        owner = np.repeat(np.arange(len(counts)), counts)
        rows = ranges((np.cumsum(sizes) - sizes)[pronunciation], counts)
        position = ranges(counts * 0, counts)
        whole = table[:, 3:].astype(np.int64)
        tones = whole[:, 3:].reshape(-1, TONES + 1, 2)[rows, after[owner]]
        marks = edges.starts[owner, None] + table[rows, :3]
        low = marks.astype(np.int64)
        high = np.minimum(low + 1, len(edges.values) - 1)
        times = edges.values[low] + (marks - low) * (edges.values[high] - edges.values[low])
        left = np.where(position > 0, whole[rows, 2], before[owner])
        seconds = edges.values[edges.starts + edges.lengths - 1] - edges.values[edges.starts]
        return cls(
            pronunciations,
            pronunciation,
            seconds,
            owner,
            position,
            whole[rows, 0],
            whole[rows, 1],
            tones[:, 0],
            tones[:, 1],
            left,
            *times.T,
        )

    @classmethod
    def of_sequence(cls, words: Sequence[TimedWord]) -> "WordBatch":
        """The words of one alignment or one path."""
        joined = [b.edges[0] - a.edges[-1] < _MIN_PAUSE for a, b in itertools.pairwise(words)]
        first, last = edge_tones([word.pronunciation for word in words])
        return cls.build(
            [word.pronunciation for word in words],
            np.arange(len(words)),
            Ragged.from_rows([word.edges for word in words], np.float64),
            np.append(PAUSE, last[:-1] * joined).astype(int),
            np.append(first[1:] * joined, PAUSE).astype(int),
        )

    def __len__(self) -> int:
        return len(self.pronunciation)

    @property
    def duration(self) -> np.ndarray:
        """Of each syllable, and never nothing."""
        return np.maximum(self.end - self.start, 0.01)

    def word_sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.owner, values, len(self)).astype(np.float64)


def either_tone(likeliest: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The log score of a syllable whose sandhi is optional, from those of its two tones."""
    return np.logaddexp(likeliest + np.log(SANDHI_SHARE), other + np.log(1 - SANDHI_SHARE))


def edge_tones(pronunciations: Sequence[Pronunciation]) -> tuple[np.ndarray, np.ndarray]:
    """Each word's (first tone, last tone). A word without tones counts as a pause."""
    pairs = [
        (p.syllables[0].tone, p.syllables[-1].tone) if p.syllables else (PAUSE, PAUSE)
        for p in pronunciations
    ]
    first, last = np.array(pairs, np.int64).reshape(-1, 2).T
    return first, last


@lru_cache(maxsize=1 << 17)
def depends_on_next(pronunciation: Pronunciation) -> bool:
    """Whether sandhi makes the word's last tone depend on the next word."""
    tones = _syllable_table(pronunciation)[-1:, 6:].reshape(-1, 2)
    return bool((tones != tones[:1]).any())


@lru_cache(maxsize=1 << 17)
def _syllable_table(pronunciation: Pronunciation) -> np.ndarray:
    """A row a syllable: 3 marks, initial, final, left tone, and 2 tones for each following tone."""
    rows, left = [], PAUSE
    for index, (syllable, marks) in enumerate(
        zip(pronunciation.syllables, pronunciation.marks, strict=True), 1
    ):
        tones = [syllable.tone] * 2 * (TONES + 1)
        if index == len(pronunciation.syllables):
            tones = [
                t
                for after in range(TONES + 1)
                for t in tones_before(pronunciation.word, syllable, after)
            ]
        rows.append(
            [*marks, INITIALS.index(syllable.initial), FINALS.index(syllable.final), left, *tones]
        )
        left = syllable.tone
    return np.array(rows, np.float64).reshape(-1, 18)
