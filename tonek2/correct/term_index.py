"""The user's terms, and where a 1-best has one of them: to the letter, by an alias, or by sound."""

import itertools
import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tonek2.correct.matching import (
    GAP,
    NEVER,
    NO_LETTER,
    SAME_SOUND,
    Alphabet,
    Letter,
    folded,
    line_up,
    term_scores,
)
from tonek2.correct.slots import Slots
from tonek2.correct.term_lists import Term
from tonek2.text.readings.by_sound import usual_syllables
from tonek2.text.readings.pinyin import Reading, Syllable
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.readings.sandhi import by_character
from tonek2.text.writing.characters import is_han

_MOST_READINGS = 3
_LEAST_A_LETTER = 0.5  # of a match's score
_TERMS_A_SLOT = 1.5  # that are lined up

_Reading = tuple[Syllable | None, ...]  # for each letter; None for one that we cannot hear

logger = logging.getLogger(__name__)


class Place(NamedTuple):
    """Some `letters` of a 1-best, which may stand for a `term`. Their `likeness` is rough."""

    term: str
    letters: Sequence[Letter]
    likeness: float = 0.0

    @property
    def span(self) -> tuple[int, int]:
        """Where they lie in the text."""
        return self.letters[0].offset, self.letters[-1].offset + 1

    def holds(self, other: "Place") -> bool:
        return self.span[0] <= other.span[0] and other.span[1] <= self.span[1]


class TermIndex:
    """With `any_length`, a term may stand for more letters than it has, or fewer."""

    def __init__(self, terms: Mapping[str, Term], pronouncer: Pronouncer, any_length: bool) -> None:
        self.terms = terms
        self._pronouncer = pronouncer
        self._gaps = [NEVER, GAP] if any_length else [NEVER]
        self._spellings = {_folded(term): term for term in terms}
        self._aliases = _aliases(terms, any_length)
        self._lengths = sorted(set(map(len, self._spellings | self._aliases)))

        # The terms lie end to end, as rows of the alphabet.
        self._in_order = list(terms)
        self._edges = np.cumsum([0, *map(len, terms)])
        rows: dict[tuple[str, Reading], int] = {}
        sounded = (letter for term in terms for letter in self._sounded(term))
        self._rows = np.array([rows.setdefault(x, len(rows)) for x in sounded], np.int32)
        self._alphabet = Alphabet(rows)

    def spelled(self, letters: Sequence[Letter]) -> list[Place]:
        return self._found(letters, self._spellings)

    def by_alias(self, letters: Sequence[Letter]) -> list[Place]:
        """But for those inside a term that is there in full, as 华威 is in 华威桥."""
        places = self._found(letters, self._aliases)
        whole = self.spelled(letters) if places else []
        return [x for x in places if not any(y.holds(x) and y.span != x.span for y in whole)]

    def by_sound(self, letters: Sequence[Letter], slots: Slots) -> Iterator[Place]:
        table = self._alphabet.scores(letters, slots)
        scores = term_scores(table, self._rows, self._edges[1:], self._gaps[-1])
        (near,) = np.nonzero(scores >= _LEAST_A_LETTER * np.diff(self._edges))
        for index in near[np.argsort(-scores[near])][: 5 + int(_TERMS_A_SLOT * len(slots))]:
            own = table[self._rows[self._edges[index] : self._edges[index + 1]]]
            matches = dict(match for gap in self._gaps for match in _matches(own, gap))
            for (first, last), likeness in matches.items():
                yield Place(self._in_order[index], letters[first:last], likeness)

    def readings(self, term: str) -> Sequence[_Reading]:
        """The user's, or else our likeliest. Capitals are spelled out, and so is a lone letter."""
        if given := self.terms[term].readings:
            return given
        spelled = re.sub("(?<![A-Za-z])[a-z](?![A-Za-z])", lambda lone: lone[0].upper(), term)
        parts: list[Sequence[_Reading]] = []
        for is_chinese, run in itertools.groupby(spelled, is_han):
            text = "".join(run)
            if is_chinese:
                parts.append([by_character(text, x) for x, _ in self._pronouncer.readings(text)])
            else:
                parts += [[(x,) for x in usual_syllables(letter)] or [(None,)] for letter in text]
        readings = (sum(reading, ()) for reading in itertools.product(*parts))
        return [x for x in itertools.islice(readings, _MOST_READINGS) if len(x) == len(term)]

    def _sounded(self, term: str) -> Iterator[tuple[str, Reading]]:
        """Each of its letters, with what it may be said as. Most terms are never read whole."""
        is_given = self.terms[term].readings or self._pronouncer.may_override(term)
        readings = self.readings(term) if is_given else []
        for place, letter in enumerate(_folded(term)):
            given = tuple(filter(None, (reading[place] for reading in readings)))
            yield letter, given or usual_syllables(letter, self._pronouncer)

    def _found(self, letters: Sequence[Letter], spellings: Mapping[str, str]) -> list[Place]:
        text = "".join(letter.text for letter in letters)
        return [
            Place(term, letters[first : first + length])
            for length in self._lengths
            for first in range(len(text) - length + 1)
            if (term := spellings.get(text[first : first + length]))
        ]


def _folded(term: str) -> str:
    return term if is_han(term) else "".join(map(folded, term))


def _aliases(terms: Mapping[str, Term], any_length: bool) -> dict[str, str]:
    """The term of each alias that can be used."""
    usable, others = {}, []
    for text, term in terms.items():
        for alias in term.aliases:
            if not any_length and len(alias) != len(text if is_han(text) else term.written):
                others.append(f"{alias}=>{term.written}")
            elif _folded(alias) != _folded(text):
                usable[_folded(alias)] = text
    if others:
        logger.warning(
            "rules that change the length need 'tonek2 correct --any-length'; %d are not used: %s",
            *(len(others), ", ".join(others[:5])),
        )
    return usable


def _matches(scores: np.ndarray, gap: float) -> Iterator[tuple[tuple[int, int], float]]:
    """(a range of the 1-best's letters, its likeness) wherever a term has good enough `scores`."""
    scores = scores.copy()
    while True:
        pairs = line_up(scores, gap, whole=True)
        if sum(pair.score for pair in pairs) < _LEAST_A_LETTER * len(scores):
            return
        written = [pair.written for pair in pairs if pair.written != NO_LETTER]
        scores[:, written] = NEVER
        paired = (pair for pair in pairs if NO_LETTER not in (pair.written, pair.given))
        yield (written[0], written[-1] + 1), sum(min(0, x.score - SAME_SOUND) for x in paired)
