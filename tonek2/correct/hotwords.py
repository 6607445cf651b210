"""The user's own names and terms, proposed where a 1-best sounds like one of them."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tonek2.align.aligner import TextAligner
from tonek2.correct.candidates import HOTWORD, Candidate, OneBest
from tonek2.correct.context import ContextStream
from tonek2.correct.matching import folded, letters_of
from tonek2.correct.realigning import realigned
from tonek2.correct.slots import Slots
from tonek2.correct.term_index import Place, TermIndex
from tonek2.correct.term_lists import Terms, read_hotwords
from tonek2.models.scorer import Scorer
from tonek2.text.readings.by_sound import numbered
from tonek2.text.writing.characters import is_han, to_traditional
from tonek2.text.writing.segmentation import (
    is_word,
    surroundings,
    text_log_probability,
    word_log_probability,
)
from tonek2.transcripts.rewording import edits_between
from tonek2.transcripts.segment import Edit

__all__ = ["Hotwords", "Terms"]

_INSIDE_A_TERM = re.compile(r"(?:[^\W_]|[\s·•・-])*")

# Chosen on dev. The terms together are taken to be this share of the words that are said.
_SHARE_OF_WORDS = 0.03
_MOST_FREQUENT = math.log(3e-4)  # one term, however short the list
_PROPOSALS_A_SLOT = 0.25
_WORTH_PROPOSING = -1.2  # rough log odds
_ALIAS_ODDS = 5.0
# Past these, a term is not proposed, whatever else is for it.
_TONES_AGAINST = -2.0
_LEAST_BY_EAR = -7.0  # for each letter that it changes
_COMMON = -13.5  # the log probability of a word
_FITTING = -6.0  # that of a word masked whole, less its usual one; true of nine common words in ten


class _Match(NamedTuple):
    place: Place
    candidate: Candidate
    rough_odds: float


class Hotwords:
    """A `Proposer`. It prices its own candidates, as our dictionary may not know the terms.

    Args:
        terms: a file, or its lines, as `read_hotwords` takes them.
        context: tells whether a common word fits its sentence. Without it, each is taken to.
        any_length: whether a term may replace more letters than it has, or fewer.

    Attributes:
        reach: how often any of these terms is said, as a share of how often one of a long list is.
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
        self._index = TermIndex(read_hotwords(terms), aligner.pronouncer, any_length)
        share = _SHARE_OF_WORDS / max(1, len(self._index.terms))
        self._log_probability = min(_MOST_FREQUENT, math.log(share))
        self.reach = math.exp(self._log_probability) / share

    def __call__(self, one_best: OneBest) -> Iterator[Candidate]:
        slots = Slots.of(one_best, self._scorer, self._aligner.pronouncer)
        letters = letters_of(one_best.text, slots)
        if not (len(slots) and self._index.terms):
            return iter(())
        ruled = (self._by_rule(one_best, slots, x) for x in self._index.by_alias(letters))
        kept = {_changes(candidate): candidate for candidate in ruled if candidate}
        matches = [
            match
            for place in self._index.by_sound(letters, slots)
            for match in self._matches(one_best, slots, place)
            if match.rough_odds >= _WORTH_PROPOSING
        ]
        # Each place costs a pass of the language model, so only the best are kept.
        most = len(kept) + 1 + _PROPOSALS_A_SLOT * len(slots)
        for match in sorted(matches, key=lambda match: -match.rough_odds):
            if len(kept) < most and not self._overwrites_a_word(one_best, slots, match):
                kept.setdefault(_changes(match.candidate), match.candidate)
        return realigned(self._aligner, one_best, list(kept.values()))

    def sparing_terms(self, text: str, candidates: Sequence[Candidate]) -> list[Candidate]:
        """Without those that change a term which the `text` has already, outside any alias."""
        letters = letters_of(text)
        aliases = self._index.by_alias(letters)
        terms = self._index.spelled(letters)
        spared = [term.span for term in terms if not any(x.holds(term) for x in aliases)]

        def spoils(edit: Edit) -> bool:
            return any(edit.start < end and start < edit.end for start, end in spared)

        return [candidate for candidate in candidates if not any(map(spoils, candidate.edits))]

    def _by_rule(self, one_best: OneBest, slots: Slots, alias: Place) -> Candidate | None:
        """The user knows that the recogniser makes this mistake, so it is left to the ear."""
        term, (start, end) = self._index.terms[alias.term], alias.span
        if is_han(alias.term + "".join(letter.text for letter in alias.letters)):
            matches = list(self._matches(one_best, slots, alias))
            if not matches:
                return None
            candidate = max(matches, key=lambda match: match.rough_odds).candidate
        elif _INSIDE_A_TERM.fullmatch(one_best.text, start, end):
            # Our models cannot hear English, so it is taken to sound like its alias.
            new = to_traditional(term.written) if one_best.traditional else term.written
            edit = Edit(start, end, one_best.text[start:end], new, origin=term.origin)
            candidate = one_best.sounding_the_same([edit], HOTWORD)
        else:
            return None
        return candidate._replace(prior=_ALIAS_ODDS)

    def _matches(self, one_best: OneBest, slots: Slots, place: Place) -> Iterator[_Match]:
        """The term in that place, in each of its readings that the ear allows."""
        term, old = place.term, "".join(letter.text for letter in place.letters)
        if not _INSIDE_A_TERM.fullmatch(one_best.text, *place.span):
            return
        own = max(self._log_probability, word_log_probability(term) if is_word(term) else -math.inf)
        before, after = surroundings(one_best.text, *place.span)
        gain = own + text_log_probability(before) + text_log_probability(after)
        gain -= text_log_probability(before + old + after)
        found = self._in_slots(slots, place) if len(term) == len(old) else _resized(one_best, place)
        for candidate, heard in found:
            if candidate.edits:
                priced = candidate._replace(prior=_prior(candidate, len(term), gain))
                priced = priced.coming_from(self._index.terms[term].origin)
                yield _Match(place, priced, priced.prior + heard)

    def _in_slots(self, slots: Slots, place: Place) -> Iterator[tuple[Candidate, float]]:
        """Candidates that change only what has a slot, each with its rough log odds by ear."""
        term, letters, _ = place
        differing = [i for i, letter in enumerate(letters) if letter.text != folded(term[i])]
        where = [slot for i in differing if (slot := letters[i].slot) is not None]
        if not differing or len(where) < len(differing):
            return
        for reading in self._index.readings(term):
            syllables = tuple(filter(None, (reading[i] for i in differing)))
            if len(syllables) < len(differing):
                continue
            sounds = np.array(list(map(numbered, syllables)))
            alike = slots.likeness(where, syllables)
            heard = float(slots.heard(np.array(where), sounds).sum())
            is_near = alike + heard > _LEAST_BY_EAR * len(where)
            if is_near and _tones_allow(slots, where, sounds, len(term) - len(where)):
                candidate = slots.candidate(where, [term[i] for i in differing], syllables, HOTWORD)
                yield candidate._replace(likeness=alike, extent=place.span), heard

    def _overwrites_a_word(self, one_best: OneBest, slots: Slots, match: _Match) -> bool:
        """Whether it changes a common word that sounds the same, and that fits its sentence.

        No ear can tell 金荣 from 金融, and a name on a list is seldom what was said. But between
        two common words, the streams know how to choose.
        """
        (term, letters, _), candidate, _ = match
        if candidate.likeness < 0 or len(letters) != len(term) or _is_common(term):
            return False
        inside = range(candidate.start, candidate.end)
        word = _common_word(slots, [i for i, x in enumerate(slots.items) if x.offset in inside])
        if not word:
            return False
        if not self._context or slots.has_gap(word):
            return len(word) == len(term)
        text, span, old = self._context.read(one_best), slots.span(word), slots.characters(word)
        text.mask([span])
        return text.log_probability(span, old) > word_log_probability(old) + _FITTING


def _resized(one_best: OneBest, place: Place) -> Iterator[tuple[Candidate, float]]:
    """As `_in_slots`, for a term of another length. It is heard only once it has been aligned."""
    edits = edits_between(one_best.text, place.term, *place.span, one_best.traditional)
    if is_han("".join(edit.old.replace(" ", "") + edit.new for edit in edits)):
        yield Candidate(tuple(edits), HOTWORD, likeness=place.likeness), 0.0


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


def _tones_allow(slots: Slots, where: Sequence[int], sounds: np.ndarray, agreeing: int) -> bool:
    """To break a common word, other tones must be heard, and not merely possible.

    Args:
        agreeing: how many of the term's letters the 1-best has already.
    """
    evidence = slots.tone_evidence(np.array(where), sounds)
    in_a_word = np.array([bool(_common_word(slots, [slot])) for slot in where])
    is_possible = evidence.sum() >= _TONES_AGAINST * (1 + agreeing)
    return bool(is_possible and evidence[in_a_word].sum() >= 0)


def _changes(candidate: Candidate) -> tuple[object, ...]:
    return tuple((edit.start, edit.end, edit.new) for edit in candidate.edits)
