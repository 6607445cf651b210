"""A word's syllables and tones, and where they lie among its phones or tokens."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

from tonek2.text.lexicons.syllabify import Span, match, spell_out, syllabify
from tonek2.text.readings.dictionary import character_readings
from tonek2.text.readings.pinyin import NEUTRAL, ZERO_INITIALS, Reading, parse_syllable, split_tone
from tonek2.text.readings.pronouncer import Pronouncer, WeightedReading
from tonek2.text.readings.sandhi import surface_tones, syllable_characters
from tonek2.text.writing.normalise import is_han

_POSITION_SUFFIX = re.compile(r"_[BIES]$")
_WORD_START = "▁"  # sentencepiece's mark
# An initial's usual length against its final's, for placing syllables that have no times.
_INITIAL_LENGTHS = (
    dict.fromkeys(ZERO_INITIALS, 0.45)
    | dict.fromkeys(("b", "d", "g", "l", "m", "n", "r", "z", "zh", "j"), 0.55)
    | dict.fromkeys(("p", "t", "k", "f", "h", "c", "ch", "q", "s", "sh", "x"), 0.9)
)

Marks = tuple[float, float, float]


@dataclass(frozen=True, eq=False)  # `pronounce` shares them, and caches look them up by identity
class Pronunciation:
    """A word with its phones and syllables. Noise and foreign words have no syllables.

    Attributes:
        syllables: with the surface tones that the word has when said alone.
        marks: each syllable's start, the start of its final, and its end, counted in phones.
            1.5 is the middle of the second phone. With no phones, the word runs from 0 to 1.
        guessed: whether the tones are our own guess, because the phones carry none.
        log_prior: of this reading against the word's likeliest, where the audio chose it.
    """

    word: str
    phones: tuple[str, ...] = ()
    syllables: Reading = ()
    marks: tuple[Marks, ...] = ()
    guessed: bool = False
    log_prior: float = 0.0

    @property
    def text(self) -> str:
        """The word without the mark that begins some tokens."""
        return self.word.replace(_WORD_START, "")

    @property
    def characters(self) -> int:
        """How many character bonuses it earns: none without tones, so that it is left alone."""
        return len(self.text) if self.syllables and is_han(self.text) else len(self.syllables)

    def without_phones(self) -> "Pronunciation":
        """The same syllables, placed by their usual lengths."""
        return replace(self, phones=(), marks=_spread(self.syllables, 0, 1))


class TimedWord(NamedTuple):
    """A pronunciation, and the times in seconds of its start, its phones' joins, and its end."""

    pronunciation: Pronunciation
    edges: tuple[float, ...]


def base_phone(phone: str) -> str:
    """Drop Kaldi's word-position suffix."""
    return _POSITION_SUFFIX.sub("", phone)


@lru_cache(maxsize=1 << 18)
def pronounce(word: str, phones: tuple[str, ...] = ()) -> Pronunciation:
    """Take tones from the phones where they have any, and from the likeliest reading otherwise.

    Args:
        word: Han characters, or one syllable of toned pinyin. Any other word gets no syllables.
        phones: in any phone set; or tokens made of the word's characters; or none.
    """
    text = word.replace(_WORD_START, "")
    if not is_han(text):
        return _of_pinyin(word, phones)
    if not _has_phones(phones):
        candidates = Pronouncer().readings(text)
        unread = Pronunciation(word, phones, guessed=bool(candidates))
        return with_reading(unread, candidates[0].reading) if candidates else unread

    spans = syllabify(text, phones)
    syllables = tuple(span.syllable for span in spans)
    guessed = bool(spans) and not any(syllable.tone for syllable in syllables)
    if guessed:
        syllables = _likeliest_tones(text, syllables)
    syllables = tuple(syllable.with_tone(syllable.tone or NEUTRAL) for syllable in syllables)
    marks = tuple(map(_marks, spans))
    return Pronunciation(word, phones, surface_tones(text, syllables), marks, guessed)


@lru_cache(maxsize=1 << 17)
def with_reading(
    pronunciation: Pronunciation, reading: Reading, log_prior: float = 0.0
) -> Pronunciation:
    """The same word and phones, said as `reading`. Sandhi inside the word is applied.

    Args:
        pronunciation: the word and its phones.
        reading: in citation or surface tones.
        log_prior: of the reading, against the word's likeliest.
    """
    text = pronunciation.text
    phones = pronunciation.phones
    syllables = surface_tones(text, reading)
    if (syllables, log_prior) == (pronunciation.syllables, pronunciation.log_prior):
        return pronunciation
    if phones and is_han(text) and not _has_phones(phones):
        marks = _over_tokens(text, reading, phones)
    elif phones and len(reading) == len(pronunciation.marks):
        marks = pronunciation.marks
    else:
        marks = _spread(reading, 0, max(1, len(phones)))
    return replace(pronunciation, syllables=syllables, marks=marks, log_prior=log_prior)


def allowed_readings(
    pronunciation: Pronunciation,
    overrides: Sequence[WeightedReading],
    guesses: Sequence[WeightedReading],
) -> Sequence[WeightedReading]:
    """What may replace a word's reading: `overrides`, or else `guesses` if its tones are guessed.

    Phones rule out the readings with other sounds (``h ang`` is no xing2), but never all overrides.

    Args:
        pronunciation: the word as the lattice has it.
        overrides: the user's readings of it, if any.
        guesses: ours, in its context.
    """
    candidates = overrides or (guesses if pronunciation.guessed else ())
    if candidates and _has_phones(pronunciation.phones):
        sounds = _without_tones(pronunciation.syllables)
        return [c for c in candidates if _without_tones(c.reading) == sounds] or overrides
    return candidates


def in_context(words: Sequence[TimedWord], pronouncer: Pronouncer) -> list[TimedWord]:
    """One utterance's words, with overrides applied and guessed tones guessed from neighbours.

    Args:
        words: in the order that they were said.
        pronouncer: holds the overrides.
    """
    texts = [word.pronunciation.text for word in words]
    overridden = pronouncer.overridden(texts)
    any_guessed = any(word.pronunciation.guessed for word in words)
    guessed = pronouncer.in_sentence(texts) if any_guessed else overridden
    result = []
    for (pronunciation, edges), overrides, guesses in zip(words, overridden, guessed, strict=True):
        if candidates := allowed_readings(pronunciation, overrides, guesses):
            pronunciation = with_reading(pronunciation, candidates[0].reading)
        result.append(TimedWord(pronunciation, edges))
    return result


def _has_phones(phones: tuple[str, ...]) -> bool:
    """False of character tokens, which say nothing of how a word sounds."""
    text = "".join(phones).replace(_WORD_START, "")
    return bool(text) and not is_han(text)


def _without_tones(reading: Reading) -> Reading:
    return tuple(syllable.with_tone(0) for syllable in reading)


def _of_pinyin(word: str, phones: tuple[str, ...]) -> Pronunciation:
    text = word.replace(_WORD_START, "")
    syllable = parse_syllable(text) if split_tone(text)[1] else None
    if syllable is None:
        return Pronunciation(word, phones)
    spans = spell_out(phones, "?")  # of one syllable, whose character is unknown
    if not spans or spans[0].syllable[:2] != syllable[:2]:
        spans = match([((syllable, 0.0),)], phones, "?")
    if not spans:
        return Pronunciation(
            word, phones, (syllable,), _spread((syllable,), 0, max(1, len(phones)))
        )
    syllable = syllable.with_tone(spans[0].syllable.tone or syllable.tone)
    return Pronunciation(word, phones, (syllable,), (_marks(spans[0]),))


def _likeliest_tones(word: str, toneless: Reading) -> Reading:
    """The tones of the likeliest reading that has these sounds, or else of each character's."""
    for reading, _ in Pronouncer().readings(word):
        if _without_tones(reading) == toneless:
            return reading
    toned = []
    for text, syllable in zip(syllable_characters(word, toneless), toneless, strict=True):
        listed = character_readings(text[0])
        alike = [other for other in listed if other[:2] == syllable[:2]] or listed
        toned.append(syllable.with_tone(alike[0].tone if alike else NEUTRAL))
    return tuple(toned)


def _marks(span: Span) -> Marks:
    if span.has_onset:
        return span.start, span.start + 1, span.end
    return _spread((span.syllable,), span.start, span.end)[0]


def _spread(reading: Reading, start: float, end: float) -> tuple[Marks, ...]:
    """Share the stretch from `start` to `end` among syllables, by their usual lengths."""
    lengths = [length for s in reading for length in (_INITIAL_LENGTHS[s.initial], 1.0)]
    edges = [start, *(start + (end - start) * x / sum(lengths) for x in accumulate(lengths))]
    # Each syllable has two parts, so its three marks begin at every second edge.
    return tuple(zip(edges[0:-1:2], edges[1::2], edges[2::2], strict=True))


def _over_tokens(word: str, reading: Reading, tokens: tuple[str, ...]) -> tuple[Marks, ...]:
    """Put each syllable in the token that holds its character. Erhua runs on over its 儿."""
    token_of_character = [
        index for index, token in enumerate(tokens) for _ in token.replace(_WORD_START, "")
    ]
    if len(token_of_character) != len(word):
        return _spread(reading, 0, len(tokens))
    widths = map(len, syllable_characters(word, reading))
    first_characters = [0, *accumulate(widths)][:-1]
    owners = [token_of_character[position] for position in first_characters]
    marks: list[Marks] = []
    for token in dict.fromkeys(owners):
        own = tuple(s for s, owner in zip(reading, owners, strict=True) if owner == token)
        ends_at = token + 1
        if own[-1].erhua:
            ends_at = next((owner for owner in owners if owner > token), len(tokens))
        marks += _spread(own, token, ends_at)
    return tuple(marks)
