"""What a scorer is asked about: a batch of word hypotheses, syllable by syllable."""

import itertools
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tonek2.ragged import Ragged, ranges
from tonek2.text.pinyin import FINALS, INITIALS, TONES
from tonek2.text.pronunciation import Pronunciation, TimedWord
from tonek2.text.sandhi import tones_before_each

PAUSE = 0  # in place of a neighbouring tone
SANDHI_SHARE = 0.7  # how often optional sandhi is taken to apply
_MIN_PAUSE = 0.015  # seconds
_TONE_COLUMNS = 2 * (TONES + 1)
_INITIAL_INDEX, _FINAL_INDEX = ({p: i for i, p in enumerate(part)} for part in (INITIALS, FINALS))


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
        packed = list(map(_packed_syllables, pronunciations))
        table = np.frombuffer(b"".join(packed)).reshape(-1, 6 + _TONE_COLUMNS)
        sizes = np.fromiter(map(len, packed), np.int64) // (table.shape[1] * table.itemsize)
        counts = sizes[pronunciation]
        owner = np.repeat(np.arange(len(counts)), counts)
        rows = ranges((np.cumsum(sizes) - sizes)[pronunciation], counts)
        position = ranges(counts * 0, counts)
        cells = rows * table.shape[1] + np.arange(3)[:, None]
        initial, final, inner_left = table.take(cells + 3).astype(np.int64)
        tone, other_tone = table.take(cells[:2] + 6 + 2 * after[owner]).astype(np.int64)
        marks = edges.starts[owner] + table.take(cells)
        low = marks.astype(np.int64)
        high = np.minimum(low + 1, len(edges.values) - 1)
        times = edges.values[low] + (marks - low) * (edges.values[high] - edges.values[low])
        left = np.where(position > 0, inner_left, before[owner])
        seconds = edges.values[edges.starts + edges.lengths - 1] - edges.values[edges.starts]
        return cls(
            pronunciations,
            pronunciation,
            seconds,
            owner,
            position,
            initial,
            final,
            tone,
            other_tone,
            left,
            *times,
        )

    @classmethod
    def of_sequence(cls, words: Sequence[TimedWord]) -> "WordBatch":
        """The words of one alignment or one path."""
        joined = [b.edges[0] - a.edges[-1] < _MIN_PAUSE for a, b in itertools.pairwise(words)]
        facts = word_facts([word.pronunciation for word in words])
        return cls.build(
            [word.pronunciation for word in words],
            np.arange(len(words)),
            Ragged.from_rows([word.edges for word in words], np.float64),
            np.append(PAUSE, facts.last_tone[:-1] * joined).astype(int),
            np.append(facts.first_tone[1:] * joined, PAUSE).astype(int),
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


class WordFacts(NamedTuple):
    """One value a pronunciation. A word without tones has a pause for its first and last."""

    characters: np.ndarray
    first_tone: np.ndarray
    last_tone: np.ndarray
    depends_on_next: np.ndarray  # whether sandhi ties its last tone to the next word


def word_facts(pronunciations: Sequence[Pronunciation]) -> WordFacts:
    table = np.frombuffer(b"".join(map(_packed_facts, pronunciations)), np.int64)
    return WordFacts(*table.reshape(-1, len(WordFacts._fields)).T)


# Rows are cached as bytes, which join several times faster than small arrays do.
@lru_cache(maxsize=1 << 17)
def _packed_facts(pronunciation: Pronunciation) -> bytes:
    if not (syllables := pronunciation.syllables):
        return array("q", [0, PAUSE, PAUSE, False]).tobytes()
    tones = tones_before_each(pronunciation.word, syllables[-1])
    edges = syllables[0].tone, syllables[-1].tone
    varies = tones[2:] != tones[:-2]
    return array("q", [pronunciation.characters, *edges, varies]).tobytes()


@lru_cache(maxsize=1 << 17)
def _packed_syllables(pronunciation: Pronunciation) -> bytes:
    """A row a syllable: 3 marks, initial, final, left tone, and 2 tones for each following tone."""
    values, left = array("d"), PAUSE
    for syllable, marks in zip(pronunciation.syllables, pronunciation.marks, strict=True):
        values.extend(
            (*marks, _INITIAL_INDEX[syllable.initial], _FINAL_INDEX[syllable.final], left)
        )
        values.extend((syllable.tone,) * _TONE_COLUMNS)
        left = syllable.tone
    if values:
        last = pronunciation.syllables[-1]
        values[-_TONE_COLUMNS:] = array("d", tones_before_each(pronunciation.word, last))
    return values.tobytes()
