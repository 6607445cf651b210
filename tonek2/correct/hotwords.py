"""The user's own names and terms, proposed where a 1-best sounds like one of them."""

import itertools
import logging
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from os import PathLike as FilePath
from typing import NamedTuple

import numpy as np

from tonek2.correct.candidates import HOTWORD, Candidate, OneBest
from tonek2.correct.slots import Slots
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.text import read_lines
from tonek2.limits import MAX_HOTWORDS
from tonek2.models.scorer import Scorer
from tonek2.text.readings.by_sound import Base, likeness, numbered
from tonek2.text.readings.dictionary import look_up
from tonek2.text.readings.pinyin import NEUTRAL, Reading
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.readings.sandhi import by_character
from tonek2.text.readings.typed_pinyin import parse_reading, parse_typed_pinyin
from tonek2.text.writing.characters import HAN, simplify
from tonek2.text.writing.segmentation import (
    is_word,
    surroundings,
    text_log_probability,
    word_log_probability,
)

Terms = PathLike | Iterable[str]

# Other tools' lists give each term a weight, and some put spaces between its characters.
_WEIGHT = re.compile(r"(?:[\s,]+:?|:)[-+]?[\d.]+\Z")
_LINE = re.compile(rf"([{HAN}](?:[·•・\s]*[{HAN}])*)(?:[\s,|=]+(.*))?")
_LONGEST_TERM = 30  # characters
_WARNINGS = 5

# Chosen on dev. The terms together are taken to be this share of the words that are said.
_SHARE_OF_WORDS = 0.03
_MOST_FREQUENT = math.log(3e-4)  # one term, however short the list
_FREQUENCY_WEIGHT = 0.35
_COST_A_CHARACTER = 0.3
_BASES_A_SLOT = 16
_UNLIKELY_BASE = -8.0  # the log odds of a syllable that is not among those
_LEAST_A_CHARACTER = -2.7
_PROPOSALS_A_SLOT = 0.12
_TONES_AGAINST = -2.0  # evidence past which a term is not proposed, whatever else is for it
_WORTH_PROPOSING = -5.0  # log odds

logger = logging.getLogger(__name__)


class _Match(NamedTuple):
    """A term in the slots from `first` on. `likeness` and `prior` are as in `Candidate`."""

    first: int
    term: str
    reading: Reading
    likeness: float
    prior: float
    rough_odds: float


class Hotwords:
    """A `Proposer`. It prices its own candidates, as our dictionary may not know the terms.

    Args:
        terms: a file, or its lines. Each has a term, and then its pinyin if the user wishes.
    """

    def __init__(self, terms: Terms, scorer: Scorer, pronouncer: Pronouncer) -> None:
        self._scorer = scorer
        self._pronouncer = pronouncer
        self._given = read_hotwords(terms)
        for term, readings in self._given.items():
            if not readings and pronouncer.may_override(term):
                readings += (by_character(term, x) for x, _ in pronouncer.overridden([term])[0])
        self._found = {term: readings for term, readings in self._given.items() if readings}
        self._log_probability = min(
            _MOST_FREQUENT, math.log(_SHARE_OF_WORDS / max(1, len(self._given)))
        )
        # By two neighbouring syllables, at each end of a term: one end may be badly misheard.
        self._index: dict[tuple[object, ...], list[tuple[str, int]]] = defaultdict(list)
        for term, readings in self._given.items():
            for place in {0, len(term) - 2}:
                given = [(r[place][:2], r[place + 1][:2]) for r in readings]
                for pair in given or itertools.product(*map(_bases, term[place : place + 2])):
                    self._index[pair].append((term, place))
        self._lengths = sorted({len(term) for term in self._given})

    def __call__(self, one_best: OneBest) -> Iterator[Candidate]:
        slots = Slots.of(one_best, self._scorer, self._pronouncer)
        likely = slots.likely_bases(_BASES_A_SLOT)
        found = {
            (slot - place, term)
            for slot in range(len(slots) - 1)
            for pair in itertools.product(*likely[slot : slot + 2])
            for term, place in self._index.get(pair, ())
            if slots.is_unbroken(range(slot - place, slot - place + len(term)))
        }
        matches = [
            match
            for first, term in sorted(found)
            if self._sounds_near(term, likely[first : first + len(term)])
            for reading in self._readings(term)
            if (match := self._match(slots, first, term, reading))
        ]
        # Each place costs a pass of the language model, so only the best are kept.
        best: dict[tuple[int, str], Candidate] = {}
        for match in sorted(matches, key=lambda match: -match.rough_odds):
            key = match.first, match.term
            if len(best) < 1 + _PROPOSALS_A_SLOT * len(slots) and key not in best:
                candidate = slots.candidate(match.first, match.term, match.reading, HOTWORD)
                if candidate.edits:
                    best[key] = candidate._replace(likeness=match.likeness, prior=match.prior)
        yield from best.values()

    def spoils(self, text: str, candidate: Candidate) -> bool:
        """Whether a candidate changes a term that the `text` has already."""
        for edit, length in itertools.product(candidate.edits, self._lengths):
            before = "".join(text[: edit.start].split())[-length + 1 :]
            after = "".join(text[edit.end :].split())[: length - 1]
            near = simplify(before + edit.old + after)
            if any(near[i : i + length] in self._given for i in range(len(near) - length + 1)):
                return True
        return False

    def _sounds_near(self, term: str, likely: Sequence[dict[Base, float]]) -> bool:
        """A quick test, which most of the terms that the index finds fail."""
        if self._given[term]:
            sounds = [{reading[i][:2] for reading in self._given[term]} for i in range(len(term))]
        else:
            sounds = list(map(_bases, term))
        odds = (
            max((own.get(base, _UNLIKELY_BASE) for base in bases), default=_UNLIKELY_BASE)
            for own, bases in zip(likely, sounds, strict=True)
        )
        return sum(odds) > _LEAST_A_CHARACTER * len(term)

    def _readings(self, term: str) -> list[Reading]:
        if term not in self._found:  # only now, as most of a long list is never needed
            listed = [by_character(term, x) for x, _ in self._pronouncer.readings(term)[:3]]
            self._found[term] = [reading for reading in listed if len(reading) == len(term)]
        return self._found[term]

    def _match(self, slots: Slots, first: int, term: str, reading: Reading) -> _Match | None:
        """None if the term is not worth proposing here."""
        place = range(first, first + len(term))
        where, old = np.array(place), slots.characters(place)
        sounds = np.array(list(map(numbered, reading)))
        differs = np.array(list(term)) != list(old)
        alike = float((likeness(slots.sounds[where], sounds) * differs).sum())
        if not _tones_allow(slots, where[differs], sounds[differs]):
            return None
        own = max(self._log_probability, word_log_probability(term) if is_word(term) else -math.inf)
        before, after = surroundings(slots.text, *slots.span(place))
        gain = own + text_log_probability(before) + text_log_probability(after)
        gain -= text_log_probability(before + old + after)
        prior = _FREQUENCY_WEIGHT * gain + alike - _COST_A_CHARACTER * int(differs.sum())
        rough = prior + float((slots.heard(where, sounds) * differs).sum())
        if not differs.any() or rough < _WORTH_PROPOSING:
            return None
        return _Match(first, term, reading, alike, prior, rough)


def _tones_allow(slots: Slots, where: np.ndarray, sounds: np.ndarray) -> bool:
    """To break a word of the dictionary, other tones must be heard, and not merely possible."""
    evidence = slots.tone_evidence(where, sounds)
    words = [slots.words[slots.items[slot].word].word for slot in where]
    in_a_word = np.array([bool(word and len(word.text) > 1) for word in words], bool)
    return bool(evidence.sum() >= _TONES_AGAINST and evidence[in_a_word].sum() >= 0)


def read_hotwords(terms: Terms) -> dict[str, list[Reading]]:
    """Each term, simplified, with the readings that the user gave it, if any."""
    name: PathLike = terms if isinstance(terms, str | FilePath) else "the hotwords"
    if not isinstance(terms, FilePath | Iterable):
        raise InputError("the hotwords must be a file, or a list of terms")
    lines = read_lines(terms) if isinstance(terms, str | FilePath) else enumerate(terms, 1)
    given: dict[str, list[Reading]] = {}
    unheard = []
    for number, written in lines:
        if not isinstance(written, str):
            raise InputError.at(name, number, "a term must be a string")
        line = unicodedata.normalize("NFKC", written).partition("#")[0].strip(' \t"\u200b')
        found = _LINE.fullmatch(_WEIGHT.sub("", line)) if len(line) < 10 * _LONGEST_TERM else None
        term = simplify(re.sub(f"[^{HAN}]", "", found[1])) if found else ""
        if not found or not 2 <= len(term) <= _LONGEST_TERM:
            unheard += [f"'{line[:20]}'"] * bool(line)
            continue
        readings = given.setdefault(term, [])
        if found[2]:
            readings.append(_reading(term, found[2], name, number))
        if len(given) > MAX_HOTWORDS:
            raise InputError(f"{name}: it has more than the limit of {MAX_HOTWORDS:,} terms")
    if not (given or unheard):
        logger.warning("%s: it has no terms", name)
    if unheard:
        logger.warning(
            "%s: %d lines are not used, as a term is 2 to %d Chinese characters: %s",
            *(name, len(unheard), _LONGEST_TERM, ", ".join(unheard[:_WARNINGS])),
        )
    return given


def _reading(term: str, pinyin: str, name: PathLike, line: int) -> Reading:
    typed = itertools.chain(*parse_typed_pinyin(pinyin) or [])
    reading = tuple(typed) or parse_reading(pinyin.split())
    if not reading:
        raise InputError.at(name, line, f"'{pinyin}' is not pinyin; give one term a line")
    reading = by_character(term, reading)
    if len(reading) != len(term):
        raise InputError.at(name, line, f"{term} cannot have {len(reading)} syllables")
    # Pinyin without tones says only which sounds: the tones are then the dictionary's.
    toned = []
    for character, syllable in zip(term, reading, strict=True):
        listed = [x[0].tone for x, _ in look_up(character) if x[0][:2] == syllable[:2]]
        toned.append(syllable.with_tone(syllable.tone or (*listed, NEUTRAL)[0]))
    return tuple(toned)


@lru_cache(maxsize=1 << 14)
def _bases(character: str) -> set[Base]:
    return {reading[0][:2] for reading, _ in look_up(character)}
