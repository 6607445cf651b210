"""What a scorer is asked about: a batch of word hypotheses, syllable by syllable.

A lattice has many thousands of arcs but few distinct pronunciations. So each pronunciation is
turned into table rows once, and a batch is made by indexing them, with no loop over arcs.
"""

import itertools
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tonek2.ragged import Ragged, ranges
from tonek2.text.readings.pinyin import FINALS, INITIALS, TONES
from tonek2.text.readings.pronunciation import Pronunciation, TimedWord
from tonek2.text.readings.sandhi import other_tones_inside, tones_before_each

PAUSE = 0  # in place of a neighbouring tone
SANDHI_SHARE = 0.7  # how often optional sandhi is taken to apply
# By tone. Sandhi treats a following 1 and 2 alike, and 4 and the neutral tone nearly so.
SANDHI_CLASS = np.array([PAUSE, 1, 1, 3, 4, 4])
_MIN_PAUSE = 0.015  # seconds; words that are closer than this are neighbours
_MIN_SYLLABLE = 0.01  # seconds
_NEIGHBOURS = 1 + TONES  # what can come next to a word: `PAUSE`, or a tone
_INITIAL_INDEX = {initial: index for index, initial in enumerate(INITIALS)}
_FINAL_INDEX = {final: index for index, final in enumerate(FINALS)}

# One syllable of a pronunciation. Rows are cached as bytes, which join several times faster than
# small arrays do: `_SYLLABLE_BYTES` writes a row, and `_SYLLABLE_ROW` reads it.
_SYLLABLE_ROW = np.dtype(
    [
        ("marks", np.float64, 3),  # as in `Pronunciation.marks`
        ("initial", np.int64),
        ("final", np.int64),
        ("left_tone", np.int64),  # inside the word
        ("tone", np.int64, _NEIGHBOURS),  # indexed by what follows the word
        ("other_tone", np.int64, _NEIGHBOURS),
    ]
)
_SYLLABLE_BYTES = struct.Struct(f"=3d 3q {_NEIGHBOURS}q {_NEIGHBOURS}q")


@dataclass(frozen=True)
class WordBatch:
    """Words, which need not form a sequence: they may be all the arcs of a lattice.

    The syllables of all the words lie end to end. Noise and foreign words have none. For the words
    中国, <UNK> and 人, `owner` is [0, 0, 2], `position` is [0, 1, 0] and `tone` is [1, 2, 2].

    Attributes:
        pronunciations: the table that `pronunciation` indexes.
        pronunciation: (words,) each word's index into `pronunciations`.
        word_duration: (words,) seconds.
        owner: (syllables,) the index of the word that the syllable belongs to, in rising order.
        position: (syllables,) its place in that word, from 0.
        initial: (syllables,) an index into `INITIALS`.
        final: (syllables,) an index into `FINALS`.
        tone: (syllables,) the likeliest surface tone, from 1 to 5.
        other_tone: (syllables,) the same as `tone`, except where sandhi is optional.
        left_tone: (syllables,) the tone before, in this word or the last one, or `PAUSE`.
        start: (syllables,) seconds from the start of the utterance.
        middle: (syllables,) the time at which the final begins.
        end: (syllables,) the time at which it ends.

    Caution:
        Tones count from 1, so the column of a tone in a table of posteriors is ``tone - 1``.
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
        """Make a batch of any words.

        Args:
            pronunciations: a table, which may hold entries that no word uses.
            pronunciation: (words,) each word's index into that table.
            edges: for each word, the seconds of its start, its phones' joins and its end.
            before: (words,) the last tone of the word before, or `PAUSE`.
            after: (words,) the first tone of the word after, or `PAUSE`.
        """
        table = _syllable_table(pronunciations)[pronunciation]
        syllables = table.values
        row = ranges(table.starts, table.lengths)  # of each of the batch's syllables
        owner = np.repeat(np.arange(len(pronunciation)), table.lengths)
        position = row - table.starts[owner]
        following = after[owner]

        # Marks count from the word's first edge, and `edges.values` from the first word's.
        marks = syllables["marks"].T.take(row, axis=1) + edges.starts[owner]
        start, middle, end = _interpolate(edges.values, marks)
        last_edge = edges.starts + edges.lengths - 1
        return cls(
            pronunciations=pronunciations,
            pronunciation=pronunciation,
            word_duration=edges.values[last_edge] - edges.values[edges.starts],
            owner=owner,
            position=position,
            initial=syllables["initial"][row],
            final=syllables["final"][row],
            tone=syllables["tone"][row, following],
            other_tone=syllables["other_tone"][row, following],
            left_tone=np.where(position > 0, syllables["left_tone"][row], before[owner]),
            start=start,
            middle=middle,
            end=end,
        )

    @classmethod
    def of_sequence(cls, words: Sequence[TimedWord]) -> "WordBatch":
        """The words of one alignment or one path, each in the context of its neighbours."""
        pronunciations = [word.pronunciation for word in words]
        facts = word_facts(pronunciations)
        joined = [b.edges[0] - a.edges[-1] < _MIN_PAUSE for a, b in itertools.pairwise(words)]
        before = np.full(len(words), PAUSE)
        before[1:] = np.where(joined, facts.last_tone[:-1], PAUSE)
        after = np.full(len(words), PAUSE)
        after[:-1] = np.where(joined, facts.first_tone[1:], PAUSE)
        edges = Ragged.from_rows([word.edges for word in words], np.float64)
        return cls.build(pronunciations, np.arange(len(words)), edges, before, after)

    def __len__(self) -> int:
        """The number of words."""
        return len(self.pronunciation)

    @property
    def duration(self) -> np.ndarray:
        """(syllables,) seconds. Never 0, so that its log can be taken."""
        return np.maximum(self.end - self.start, _MIN_SYLLABLE)

    def word_sums(self, values: np.ndarray) -> np.ndarray:
        """(syllables,) -> (words,). A word without syllables gets 0."""
        return np.bincount(self.owner, values, len(self)).astype(np.float64)


def either_tone(likeliest: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The log score of a syllable whose sandhi is optional, from those of its two tones.

    Args:
        likeliest: log scores with the likeliest tone.
        other: with the other tone, in the same shape.
    """
    return np.logaddexp(likeliest + np.log(SANDHI_SHARE), other + np.log(1 - SANDHI_SHARE))


class WordFacts(NamedTuple):
    """What a word's neighbours need to know of it. Each field is (pronunciations,) integers.

    Attributes:
        characters: how many character bonuses it earns.
        first_tone: `PAUSE` for a word without tones.
        last_tone: likewise. It is the tone that the word has before a pause.
        depends_on_next: 1 if sandhi ties its last tone to the next word, else 0.
    """

    characters: np.ndarray
    first_tone: np.ndarray
    last_tone: np.ndarray
    depends_on_next: np.ndarray


_FACTS_BYTES = struct.Struct(f"={len(WordFacts._fields)}q")


def word_facts(pronunciations: Sequence[Pronunciation]) -> WordFacts:
    table = np.frombuffer(b"".join(map(_packed_facts, pronunciations)), np.int64)
    return WordFacts(*table.reshape(-1, len(WordFacts._fields)).T)


def _syllable_table(pronunciations: Sequence[Pronunciation]) -> Ragged:
    """For each pronunciation, a `_SYLLABLE_ROW` for each of its syllables."""
    packed = list(map(_packed_syllables, pronunciations))
    counts = np.fromiter(map(len, packed), np.int64) // _SYLLABLE_ROW.itemsize
    return Ragged.packed(np.frombuffer(b"".join(packed), _SYLLABLE_ROW), counts)


def _interpolate(values: np.ndarray, indexes: np.ndarray) -> np.ndarray:
    """``values[indexes]`` for fractional indexes: 1.5 lies halfway between values 1 and 2."""
    below = indexes.astype(np.int64)
    above = np.minimum(below + 1, len(values) - 1)
    return values[below] + (indexes - below) * (values[above] - values[below])


@lru_cache(maxsize=1 << 17)
def _packed_facts(pronunciation: Pronunciation) -> bytes:
    syllables = pronunciation.syllables
    if not syllables:
        return _FACTS_BYTES.pack(0, PAUSE, PAUSE, False)
    tones, other_tones = _last_tones(pronunciation)
    depends_on_next = len(set(tones)) > 1 or len(set(other_tones)) > 1
    return _FACTS_BYTES.pack(
        pronunciation.characters, syllables[0].tone, syllables[-1].tone, depends_on_next
    )


@lru_cache(maxsize=1 << 17)
def _packed_syllables(pronunciation: Pronunciation) -> bytes:
    rows: list[bytes] = []
    left_tone = PAUSE
    others_inside = other_tones_inside(pronunciation.text, pronunciation.syllables)
    for syllable, marks in zip(pronunciation.syllables, pronunciation.marks, strict=True):
        if len(rows) + 1 < len(pronunciation.syllables):  # the next word reaches only the last one
            tones = (syllable.tone,) * _NEIGHBOURS
            other_tones = (others_inside[len(rows)],) * _NEIGHBOURS
        else:
            tones, other_tones = _last_tones(pronunciation)
        initial = _INITIAL_INDEX[syllable.initial]
        final = _FINAL_INDEX[syllable.final]
        rows.append(_SYLLABLE_BYTES.pack(*marks, initial, final, left_tone, *tones, *other_tones))
        left_tone = syllable.tone
    return b"".join(rows)


def _last_tones(pronunciation: Pronunciation) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The last syllable's (likeliest tones, other tones), each indexed by what follows the word."""
    pairs = tones_before_each(pronunciation.word, pronunciation.syllables[-1])
    return pairs[0::2], pairs[1::2]
