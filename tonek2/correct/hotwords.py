"""The user's own names and terms, proposed where a 1-best sounds like one of them."""

import itertools
import logging
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tonek2.align.aligner import TextAligner
from tonek2.correct.candidates import HOTWORD, Candidate, OneBest
from tonek2.correct.context import ContextStream
from tonek2.correct.matching import (
    GAP,
    NEVER,
    NO_LETTER,
    SAME_SOUND,
    Alphabet,
    Letter,
    folded,
    letters_of,
    line_up,
    term_scores,
)
from tonek2.correct.realigning import realigned
from tonek2.correct.slots import Slots
from tonek2.correct.term_lists import Terms, read_hotwords
from tonek2.models.scorer import Scorer
from tonek2.text.readings.by_sound import numbered, usual_syllables
from tonek2.text.readings.pinyin import Reading, Syllable
from tonek2.text.readings.sandhi import by_character
from tonek2.text.writing.characters import is_han
from tonek2.text.writing.segmentation import (
    is_word,
    surroundings,
    text_log_probability,
    word_log_probability,
)
from tonek2.transcripts.rewording import edits_between

__all__ = ["Hotwords", "Terms"]

_INSIDE_A_TERM = re.compile(r"(?:[^\W_]|[\s·•・-])*")
_MOST_READINGS = 3

# Chosen on dev. The terms together are taken to be this share of the words that are said.
_SHARE_OF_WORDS = 0.03
_MOST_FREQUENT = math.log(3e-4)  # one term, however short the list
_LEAST_A_LETTER = 0.5  # of a match's score
_TERMS_A_SLOT = 1.5  # that are lined up
_PROPOSALS_A_SLOT = 0.25
_WORTH_PROPOSING = -1.2  # rough log odds
_ALIAS_ODDS = 5.0
# Past these, a term is not proposed, whatever else is for it.
_TONES_AGAINST = -2.0
_LEAST_BY_EAR = -7.0  # for each letter that it changes
_COMMON = -13.5  # the log probability of a word
_FITTING = -6.0  # that of a word masked whole, less its usual one; true of nine common words in ten

_Reading = tuple[Syllable | None, ...]  # for each letter; None for one that we cannot hear

logger = logging.getLogger(__name__)


class _Match(NamedTuple):
    """A `term` for these `letters` of the 1-best."""

    term: str
    letters: Sequence[Letter]
    candidate: Candidate
    rough_odds: float


class Hotwords:
    """A `Proposer`. It prices its own candidates, as our dictionary may not know the terms.

    Args:
        terms: a file, or its lines, as `read_hotwords` takes them.
        context: tells whether a common word fits its sentence. Without it, each is taken to.
        any_length: whether a term may replace more letters than it has, or fewer.
    """

    def __init__(
        self,
        terms: Terms,
        scorer: Scorer,
        aligner: TextAligner,
        context: ContextStream | None = None,
        any_length: bool = False,
    ) -> None:
        self._scorer = scorer
        self._aligner = aligner
        self._context = context
        self._any_length = any_length
        self._listed = read_hotwords(terms)
        self._terms = list(self._listed)
        self._log_probability = min(
            _MOST_FREQUENT, math.log(_SHARE_OF_WORDS / max(1, len(self._terms)))
        )
        self._spellings = {_folded(term): term for term in self._terms}
        self._aliases = self._usable_aliases()
        self._lengths = sorted(set(map(len, self._spellings | self._aliases)))

        rows: dict[tuple[str, Reading], int] = {}
        sounded = (letter for term in self._terms for letter in self._sounded(term))
        self._rows = np.array([rows.setdefault(x, len(rows)) for x in sounded], np.int32)
        self._index = {term: index for index, term in enumerate(self._terms)}
        self._edges = np.cumsum([0, *map(len, self._terms)])
        self._alphabet = Alphabet(rows)

    def __call__(self, one_best: OneBest) -> Iterator[Candidate]:
        slots = Slots.of(one_best, self._scorer, self._aligner.pronouncer)
        if not (len(slots) and self._terms):
            return iter(())
        letters = letters_of(one_best.text, slots)
        found = list(self._by_alias(one_best, slots, letters))
        matches = sorted(self._by_sound(one_best, slots, letters), key=lambda x: -x.rough_odds)
        # Each place costs a pass of the language model, so only the best are kept.
        kept: dict[tuple[object, ...], Candidate] = {_changes(x): x for x in found}
        most = len(kept) + 1 + _PROPOSALS_A_SLOT * len(slots)
        for match in matches:
            if len(kept) < most and not self._overwrites_a_word(one_best, slots, match):
                kept.setdefault(_changes(match.candidate), match.candidate)
        return realigned(self._aligner, one_best, list(kept.values()))

    def sparing_terms(self, text: str, candidates: Sequence[Candidate]) -> list[Candidate]:
        """Without the candidates that change a term that the `text` has already.

        A term inside an alias is not spared, unless that alias is itself a part of its term.
        """
        letters = letters_of(text)
        aliases = [(own[0].offset, own[-1].offset + 1) for _, own in self._aliases_in(letters)]
        terms = [
            (own[0].offset, own[-1].offset + 1) for _, own in self._in(letters, self._spellings)
        ]
        spared = [x for x in terms if not any(a <= x[0] and x[1] <= b for a, b in aliases)]
        return [
            candidate
            for candidate in candidates
            if not any(
                e.start < end and start < e.end for e in candidate.edits for start, end in spared
            )
        ]

    def _usable_aliases(self) -> dict[str, str]:
        aliases = {_folded(x): term for term, own in self._listed.items() for x in own.aliases}
        if others := [x for x in aliases if len(x) != len(aliases[x]) and not self._any_length]:
            logger.warning(
                "%d rules are not used, such as %s=>%s, as they change the length; "
                "'tonek2 correct --any-length' allows that",
                *(len(others), others[0], aliases[others[0]]),
            )
        unused = set(others)
        return {x: term for x, term in aliases.items() if x not in unused and x != _folded(term)}

    def _sounded(self, term: str) -> Iterator[tuple[str, Reading]]:
        """Each of its letters, with what it may be said as."""
        pronouncer = self._aligner.pronouncer
        is_given = self._listed[term].readings or pronouncer.may_override(term)
        readings = self._readings(term) if is_given else []
        for place, letter in enumerate(_folded(term)):
            yield (
                letter,
                tuple(filter(None, (x[place] for x in readings)))
                or usual_syllables(letter, pronouncer),
            )

    def _readings(self, term: str) -> Sequence[_Reading]:
        if given := self._listed[term].readings:
            return given
        parts: list[list[_Reading]] = []
        spelled = term.upper() if len(re.findall("[a-z]", term)) == 1 else term  # as in 随e保
        for is_chinese, run in itertools.groupby(spelled, is_han):
            text = "".join(run)
            if is_chinese:
                said = self._aligner.pronouncer.readings(text)
                parts.append([by_character(text, reading) for reading, _ in said])
            else:
                names = (usual_syllables(x) or [None] for x in text)
                parts += [[(syllable,) for syllable in own] for own in names]
        readings = (sum(reading, ()) for reading in itertools.product(*parts))
        return [x for x in itertools.islice(readings, _MOST_READINGS) if len(x) == len(term)]

    def _in(
        self, letters: Sequence[Letter], spellings: dict[str, str]
    ) -> Iterator[tuple[str, Sequence[Letter]]]:
        """(a term, the letters that spell it), wherever they have one of the `spellings`."""
        text = "".join(letter.text for letter in letters)
        for length in self._lengths:
            for first in range(len(text) - length + 1):
                if term := spellings.get(text[first : first + length]):
                    yield term, letters[first : first + length]

    def _aliases_in(self, letters: Sequence[Letter]) -> Iterator[tuple[str, Sequence[Letter]]]:
        """As `_in`, but for those that lie inside a term which is there in full."""
        whole = [set(own) for _, own in self._in(letters, self._spellings)] if self._aliases else []
        for term, own in self._in(letters, self._aliases):
            if not any(other > set(own) for other in whole):
                yield term, own

    def _by_alias(
        self, one_best: OneBest, slots: Slots, letters: Sequence[Letter]
    ) -> Iterator[Candidate]:
        """The user knows that the recogniser makes this mistake, so only the ear is left to ask."""
        for term, own in self._aliases_in(letters):
            if not _is_unbroken(one_best.text, own):
                continue
            if matches := list(self._matches(one_best, slots, term, own)):
                candidate = max(matches, key=lambda match: match.rough_odds).candidate
            elif is_han(term):
                continue
            else:  # our models cannot hear English, so it keeps the sounds of its alias
                edits = edits_between(
                    one_best.text, term, own[0].offset, own[-1].offset + 1, one_best.traditional
                )
                candidate = one_best.sounding_the_same(edits, HOTWORD)
            if candidate.edits:
                priced = candidate._replace(prior=_ALIAS_ODDS)
                yield priced.coming_from(self._listed[term].origin)

    def _by_sound(
        self, one_best: OneBest, slots: Slots, letters: Sequence[Letter]
    ) -> Iterator[_Match]:
        table = self._alphabet.scores(letters, slots)
        gaps = [NEVER, GAP] if self._any_length else [NEVER]
        scores = term_scores(table, self._rows, self._edges[1:], gaps[-1])
        (near,) = np.nonzero(scores >= _LEAST_A_LETTER * np.diff(self._edges))
        for index in near[np.argsort(-scores[near])][: 5 + int(_TERMS_A_SLOT * len(slots))]:
            own = table[self._rows[self._edges[index] : self._edges[index + 1]]]
            for first, last in sorted({place for gap in gaps for place in _places(own, gap)}):
                if _is_unbroken(one_best.text, letters[first:last]):
                    matches = self._matches(
                        one_best, slots, self._terms[index], letters[first:last]
                    )
                    yield from (x for x in matches if x.rough_odds >= _WORTH_PROPOSING)

    def _matches(
        self, one_best: OneBest, slots: Slots, term: str, letters: Sequence[Letter]
    ) -> Iterator[_Match]:
        """The term in place of these letters: once for each reading, as far as the tones allow."""
        start, end = letters[0].offset, letters[-1].offset + 1
        old = "".join(letter.text for letter in letters)
        own = max(self._log_probability, word_log_probability(term) if is_word(term) else -math.inf)
        before, after = surroundings(one_best.text, start, end)
        gain = own + text_log_probability(before) + text_log_probability(after)
        gain -= text_log_probability(before + old + after)
        respell = self._in_slots if len(term) == len(old) else self._of_another_length
        for candidate, heard in respell(one_best, slots, term, letters):
            if candidate.edits:
                priced = candidate._replace(prior=_prior(candidate, len(term), gain))
                priced = priced.coming_from(self._listed[term].origin)
                yield _Match(term, letters, priced, priced.prior + heard)

    def _in_slots(
        self, one_best: OneBest, slots: Slots, term: str, letters: Sequence[Letter]
    ) -> Iterator[tuple[Candidate, float]]:
        """Candidates that change only what has a slot, each with its rough log odds by ear."""
        places = [i for i, letter in enumerate(letters) if letter.text != folded(term[i])]
        where = [slot for i in places if (slot := letters[i].slot) is not None]
        if not places or len(where) < len(places):
            return
        changed = [term[i] for i in places]
        for reading in self._readings(term):
            if len(syllables := tuple(filter(None, (reading[i] for i in places)))) < len(places):
                continue
            sounds = np.array(list(map(numbered, syllables)))
            alike = slots.likeness(where, syllables)
            heard = float(slots.heard(np.array(where), sounds).sum())
            if alike + heard > _LEAST_BY_EAR * len(where) and _tones_allow(
                slots, np.array(where), sounds, agreeing=len(term) - len(where)
            ):
                candidate = slots.candidate(where, changed, syllables, HOTWORD)
                yield candidate._replace(likeness=alike), heard

    def _of_another_length(
        self, one_best: OneBest, slots: Slots, term: str, letters: Sequence[Letter]
    ) -> Iterator[tuple[Candidate, float]]:
        """It has yet to be aligned, and so to be heard."""
        start, end = letters[0].offset, letters[-1].offset + 1
        edits = edits_between(one_best.text, term, start, end, one_best.traditional)
        if all(is_han("".join(x.split())) for edit in edits for x in (edit.old, edit.new) if x):
            index = self._index[term]
            rows = self._rows[self._edges[index] : self._edges[index + 1]]
            pairs = line_up(self._alphabet.scores(letters, slots, rows), GAP, whole=True)
            alike = sum(min(0, x.score - SAME_SOUND) for x in pairs if NO_LETTER not in x[:2])
            yield Candidate(tuple(edits), HOTWORD, likeness=alike), 0.0

    def _overwrites_a_word(self, one_best: OneBest, slots: Slots, match: _Match) -> bool:
        """Whether it changes a common word that sounds the same, and that fits its sentence.

        No ear can tell 金荣 from 金融, and a name on a list is seldom what was said.
        """
        if match.candidate.likeness < 0 or len(match.letters) != len(match.term):
            return False
        edits = match.candidate.edits
        changed = [
            i for i, x in enumerate(slots.items) if edits[0].start <= x.offset < edits[-1].end
        ]
        # Between two common words, the streams know how to choose.
        if _is_common(match.term) or not (place := _common_word(slots, changed)):
            return False
        if not self._context or slots.has_gap(place):
            return len(place) == len(match.term)
        text, span, word = self._context.read(one_best), slots.span(place), slots.characters(place)
        text.mask([span])
        return text.log_probability(span, word) > word_log_probability(word) + _FITTING


def _prior(candidate: Candidate, length: int, dictionary_gain: float) -> float:
    """The log odds of a term of that `length`, as fitted on dev.

    A long term gains no more than a short one from the letters that are there already: it is the
    others that tell 第一中学 from 第二中学.
    """
    old = sum(len(edit.old) for edit in candidate.edits)
    new = sum(len(edit.new) for edit in candidate.edits)
    letters = 1.85 * max(old, new) + 1.9 * min(length - min(old, new), 2) - 4.9 * abs(old - new)
    return letters + 0.7 * candidate.likeness + 0.42 * min(dictionary_gain, 12) - 4.1


def _common_word(slots: Slots, changed: Sequence[int]) -> range | None:
    """The slots of the shortest common word that has these, within one word of the 1-best."""
    index, position, *_ = slots.items[changed[0]]
    start = changed[0] - position
    stop = start + len(slots.words[index].timed.pronunciation.word)
    places = (
        range(i, j) for i in range(start, changed[0] + 1) for j in range(stop, changed[-1], -1)
    )
    for place in sorted(places, key=len):
        if len(place) > 1 and slots.is_unbroken(place) and _is_common(slots.characters(place)):
            return place
    return None


def _is_common(word: str) -> bool:
    return is_word(word) and word_log_probability(word) > _COMMON


def _tones_allow(slots: Slots, where: np.ndarray, sounds: np.ndarray, agreeing: int) -> bool:
    """To break a common word, other tones must be heard, and not merely possible.

    Args:
        agreeing: how many of the term's letters the 1-best has already.
    """
    evidence = slots.tone_evidence(where, sounds)
    in_a_word = np.array([bool(_common_word(slots, [slot])) for slot in where])
    return bool(
        evidence.sum() >= _TONES_AGAINST * (1 + agreeing) and evidence[in_a_word].sum() >= 0
    )


def _folded(term: str) -> str:
    return term if is_han(term) else "".join(map(folded, term))


def _changes(candidate: Candidate) -> tuple[object, ...]:
    return tuple((edit.start, edit.end, edit.new) for edit in candidate.edits)


def _is_unbroken(text: str, letters: Sequence[Letter]) -> bool:
    return bool(_INSIDE_A_TERM.fullmatch(text, letters[0].offset, letters[-1].offset))


def _places(scores: np.ndarray, gap: float) -> Iterator[tuple[int, int]]:
    """Each range of the 1-best's letters that a term matches, given their (term, 1-best) scores."""
    scores = scores.copy()
    while True:
        pairs = line_up(scores, gap, whole=True)
        if sum(pair.score for pair in pairs) < _LEAST_A_LETTER * len(scores):
            return
        written = [pair.written for pair in pairs if pair.written != NO_LETTER]
        scores[:, written] = NEVER
        yield written[0], written[-1] + 1
