"""Finding the user's own text in a 1-best, by how it sounds.

Both are strings of *letters*: characters, Latin letters and digits, without marks or spaces. A
table says how well each letter of the user's would explain each of the 1-best's, in rough log odds
against chance. A quick scan of all the user's text then finds where to look, and Smith and
Waterman's algorithm lines those places up, letter by letter.
"""

import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tonek2.correct.slots import Slots
from tonek2.io.kernels import float_kernel
from tonek2.text.readings.by_sound import likeness, numbered, usual_syllables
from tonek2.text.readings.pinyin import Syllable
from tonek2.text.writing.characters import simplify

SAME_LETTER, SAME_SOUND, UNLIKE = 5.0, 4.0, -3.5
GAP = -4.0  # a letter that only one side has
NEVER = -1e4
NO_LETTER = -1

_SYLLABLES_A_LETTER = 4


class Letter(NamedTuple):
    """One of a 1-best's. `offset` is into its text, and `slot` is None where it has none."""

    text: str
    offset: int
    slot: int | None


class Pair(NamedTuple):
    """A letter of the 1-best and one of the user's, by their indexes; either may be `NO_LETTER`."""

    written: int
    given: int
    score: float


class Alphabet:
    """The distinct letters of the user's text, each with the syllables that it may be said as.

    A letter comes more than once if the user gave it different readings.
    """

    def __init__(self, letters: Iterable[tuple[str, Sequence[Syllable]]]) -> None:
        numbers: dict[Syllable, int] = {}
        codes, rows = [], []
        for letter, syllables in letters:
            own = [numbers.setdefault(x, len(numbers)) for x in syllables[:_SYLLABLES_A_LETTER]]
            codes.append(ord(letter))
            rows.append(own + [-1] * (_SYLLABLES_A_LETTER - len(own)))
        self._codes = np.array(codes, int)
        self._syllables = np.array(rows, int).reshape(-1, _SYLLABLES_A_LETTER)
        self._sounds = np.array(list(map(numbered, numbers)), int).reshape(-1, 3)

    def scores(self, letters: Sequence[Letter], slots: Slots) -> np.ndarray:
        """(the alphabet, `letters`), from `UNLIKE` up to `SAME_LETTER`."""
        by_syllable = np.full((len(self._sounds) + 1, len(letters)), UNLIKE, np.float32)
        for column, letter in zip(by_syllable[:-1].T, letters, strict=True):
            if letter.slot is not None:
                alike = likeness(slots.sounds[letter.slot], self._sounds)
                column[:] = SAME_SOUND + alike + slots.heard(letter.slot, self._sounds)
            elif syllables := usual_syllables(letter.text):
                column[:] = SAME_SOUND + likeness(np.array(numbered(syllables[0])), self._sounds)
        table = by_syllable[self._syllables.T].max(0).clip(UNLIKE, (SAME_SOUND + SAME_LETTER) / 2)
        table[self._codes[:, None] == [ord(letter.text) for letter in letters]] = SAME_LETTER
        return table


@lru_cache(maxsize=1 << 15)
def folded(character: str) -> str:
    """The letter that it counts as, whatever its case or width; none for a mark or a space."""
    return unicodedata.normalize("NFKC", character).upper()[0] if character.isalnum() else ""


def letters_of(text: str, slots: Slots | None = None, start: int = 0) -> list[Letter]:
    """Those of a 1-best that has these `slots`, or of a text that lies `start` from its start."""
    slot_at = {slot.offset: index for index, slot in enumerate(slots.items)} if slots else {}
    return [
        Letter(folded(character), offset, slot_at.get(offset))
        for offset, character in enumerate(simplify(text), start)
        if folded(character)
    ]


def best_passages(table: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each letter of the 1-best: the best match that ends there, and its end in `given`.

    Args:
        table: from `Alphabet.scores`.
        given: (letters,) the user's text, as rows of the table.
    """
    scores, ends = np.zeros(table.shape[1], np.float32), np.zeros(table.shape[1], np.int32)
    _scan_text(table, given, *_two_rows(table), scores, ends)
    return scores, ends


def term_scores(table: np.ndarray, given: np.ndarray, ends: np.ndarray, gap: float) -> np.ndarray:
    """(terms,) the best score of each, matched whole. They lie in `given`, up to their `ends`."""
    scores = np.zeros(len(ends), np.float32)
    _scan_terms(table, given, ends, np.float32(gap), *_two_rows(table), scores)
    return scores


def line_up(scores: np.ndarray, gap: float, whole: bool) -> list[Pair]:
    """The best match, given the `scores` of (the user's letters, the 1-best's).

    Args:
        gap: the score of a letter that only one side has.
        whole: whether it must take in all of the user's letters.
    """
    totals = np.zeros((scores.shape[0] + 1, scores.shape[1] + 1))
    _fill(scores.astype(float), gap, -1e9 if whole else 0.0, totals)
    if whole:
        row, column = len(scores), int(totals[-1].argmax())
    else:
        row, column = divmod(int(totals.argmax()), totals.shape[1])
    pairs = []
    while row and (whole or totals[row, column] > 0):
        score = float(scores[row - 1, column - 1]) if column else NEVER
        if column and totals[row, column] <= totals[row - 1, column - 1] + score + 1e-6:
            row, column = row - 1, column - 1
            pairs.append(Pair(column, row, score))
        elif not column or totals[row - 1, column] >= totals[row, column - 1]:
            row -= 1
            pairs.append(Pair(NO_LETTER, row, gap))
        else:
            column -= 1
            pairs.append(Pair(column, NO_LETTER, gap))
    return pairs[::-1]


def _two_rows(table: np.ndarray) -> np.ndarray:
    return np.zeros((2, table.shape[1] + 2), np.float32)


@float_kernel
def _fill(scores: np.ndarray, gap: float, floor: float, totals: np.ndarray) -> None:
    for row in range(1, totals.shape[0]):
        totals[row, 0] = max(floor, totals[row - 1, 0] + gap)
        for column in range(1, totals.shape[1]):
            paired = totals[row - 1, column - 1] + scores[row - 1, column - 1]
            alone = max(totals[row - 1, column], totals[row, column - 1]) + gap
            totals[row, column] = max(floor, paired, alone)


# The scans keep two rows of those totals, where entry i + 2 is for the 1-best's letter i. They skip
# no two of its letters running, so that no entry waits for its neighbour, and the loops vectorise.


@float_kernel
def _scan_text(
    table: np.ndarray,
    given: np.ndarray,
    last: np.ndarray,
    row: np.ndarray,
    best: np.ndarray,
    ends: np.ndarray,
) -> None:
    gap, floor = np.float32(GAP), np.float32(0)
    for place in range(len(given)):
        scores = table[given[place]]
        for i in range(len(scores)):
            total = max(max(last[i + 1], last[i] + gap) + scores[i], last[i + 2] + gap, floor)
            row[i + 2] = total
            ends[i] = np.int32(place) if total > best[i] else ends[i]
            best[i] = max(best[i], total)
        last, row = row, last


@float_kernel
def _scan_terms(
    table: np.ndarray,
    given: np.ndarray,
    ends: np.ndarray,
    gap: float,
    last: np.ndarray,
    row: np.ndarray,
    best: np.ndarray,
) -> None:
    start = 0
    for term in range(len(ends)):
        for i in range(len(last)):
            last[i] = 0
        for place in range(start, ends[term]):
            scores = table[given[place]]
            row[0] = row[1] = last[1] + gap
            for i in range(len(scores)):
                row[i + 2] = max(max(last[i + 1], last[i] + gap) + scores[i], last[i + 2] + gap)
            last, row = row, last
        start = ends[term]
        best[term] = NEVER
        for total in last:
            best[term] = max(best[term], total)
