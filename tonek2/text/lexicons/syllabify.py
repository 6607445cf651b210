"""Cutting a word's phones into syllables, whichever notation the phones are in.

Phones that are pinyin's initials and finals are spelled out. With any others, the syllables come
from the characters' readings, and the phones give the times and the tones.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

from tonek2.text.lexicons.phone_sets import (
    EMPTY_ONSETS,
    GLIDES,
    IPA,
    Notation,
    distance,
    possible_notations,
)
from tonek2.text.readings.dictionary import character_readings, look_up
from tonek2.text.readings.pinyin import (
    CONSONANTS,
    FINALS,
    NEUTRAL,
    SPELLINGS,
    WEAK_ER,
    ZERO_INITIALS,
    Syllable,
    join_phones,
    parse_syllable,
    split_tone,
    strip_tone,
)
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.readings.sandhi import by_character, syllable_characters

Choices = tuple[tuple[Syllable, float], ...]  # a character's readings, each with a cost
Parts = tuple[tuple[str, int], ...]  # each phone's letters and tone

_ER = "儿兒"
_MAX_PHONES_A_SYLLABLE = 6

# Costs of matching, on the scale of `distance`.
_NO_TONE_COST = 0.4  # of a syllable without one, in a word that has some
_OTHER_TONE_COST = 0.3
_OTHER_READING_COST = 0.2
_OBSOLETE_READING_COST = 0.6
_RANK_COST = 0.01  # breaks ties in favour of the commoner reading
_SILENT_ER_COST = 1.0
_MAX_AGREEING_DISTANCE = 1.5


class Span(NamedTuple):
    """A syllable and its phones, from `start` up to `end`. Its tone is 0 if they carry none."""

    syllable: Syllable
    start: int
    end: int
    has_onset: bool  # whether the first phone comes before the final
    distance: float = 0.0  # between the phones and the syllable; 0 if they spell it


def syllabify(word: str, phones: tuple[str, ...]) -> list[Span]:
    """The syllables of a Han word, or none if the phones cannot be its own.

    Args:
        word: in Han characters.
        phones: its phones, in any phone set.
    """
    spelled = spell_out(phones, word)
    is_listed = all(_is_listed(s.syllable, text) for s, text in _with_text(spelled, word))
    if spelled and is_listed and ":" not in "".join(phones):  # u: is ü, or X-SAMPA's long u
        return spelled
    matched = match(_choices(word), phones, word)
    # Pinyin that we did not expect is the lexicon's own choice, such as an accent, unless the
    # phones also spell the expected syllables in another notation: b e3 n i4 is ben3 yi4.
    if spelled and (not matched or any(span.distance for span in matched)):
        return spelled
    return matched


def agrees(word: str, phones: tuple[str, ...]) -> bool:
    """Whether the phones give each character one of its readings, sandhi allowed for.

    Args:
        word: in Han characters.
        phones: its phones, in any phone set.
    """
    spans = syllabify(word, phones)
    for span, text in _with_text(spans, word):
        syllable = span.syllable
        tones = {s.tone for s in character_readings(text[0]) if s[:2] == syllable[:2]}
        if not tones or span.distance > _MAX_AGREEING_DISTANCE:
            return False
        changes = text[0] in "一不" or (syllable.tone == 2 and 3 in tones)
        if syllable.tone not in (0, NEUTRAL, *tones) and not changes:
            return False
    return bool(spans)


def spell_out(phones: tuple[str, ...], word: str) -> list[Span]:
    """Read phones as initials and finals, or as whole syllables; nothing if they are neither.

    Args:
        phones: its phones, in any phone set.
        word: in Han characters.
    """
    if possible_notations(phones) == (IPA,):  # whose t is pinyin's d
        return []
    parts = [split_tone(phone) for phone in phones]
    spans: list[Span] = []
    characters = 0  # that the spans have covered
    index = 0
    while index < len(parts):
        letters, tone = parts[index]
        is_er = word[characters : characters + 1] in tuple(_ER)
        if is_er and letters == "r":
            letters = "er"
        has_onset = not tone and _is_onset(letters) and index + 1 < len(parts)
        if has_onset:
            syllable = join_phones("" if letters in EMPTY_ONSETS else letters, *parts[index + 1])
        else:
            whole = parse_syllable(letters) if letters not in FINALS else None
            syllable = whole.with_tone(tone) if whole else join_phones("", letters, tone)
        if syllable is None or syllable._replace(erhua=False).base not in SPELLINGS:
            return []
        spans.append(Span(syllable, index, index + 1 + has_onset, has_onset))
        index = spans[-1].end
        characters += 1
        if syllable.erhua and word[characters : characters + 1] in tuple(_ER):
            characters += 1
    return _fold_erhua(spans, word) if characters == len(word) else []


def match(choices: Sequence[Choices], phones: tuple[str, ...], word: str) -> list[Span]:
    """The cut of `phones` that best fits one of `choices[i]` to each character `word[i]`.

    Args:
        choices: for each character, its syllables and the cost of each.
        phones: its phones, in any phone set.
        word: in Han characters.
    """
    if not all(choices):
        return []
    parts = tuple(strip_tone(phone) for phone in phones)
    best_cost = math.inf
    best: list[Span] = []
    for notation in possible_notations(phones):
        cost, spans = _cheapest_cut(choices, parts, word, notation)
        if cost < best_cost:
            best_cost = cost
            best = spans
        if best_cost < _OTHER_TONE_COST:  # it spells the word's own reading
            break
    return _fold_erhua(best, word) if best else []


def _choices(word: str) -> list[Choices]:
    """What each character may be: best as in the word's readings, and worst as no one says now."""
    readings = [by_character(word, reading) for reading, _ in Pronouncer().readings(word)]
    choices = []
    for position, char in enumerate(word):
        costs: dict[Syllable, float] = {}
        for cost, syllables in (
            (0.0, [reading[position] for reading in readings]),
            (_OTHER_READING_COST, [reading[0] for reading, _ in look_up(char)]),
            (_OBSOLETE_READING_COST, character_readings(char)),
        ):
            for syllable in syllables:
                costs.setdefault(syllable, cost + _RANK_COST * len(costs))
        choices.append(tuple(costs.items()))
    return choices


def _cheapest_cut(
    choices: Sequence[Choices], parts: Parts, word: str, notation: Notation
) -> tuple[float, list[Span]]:
    is_tonal = any(tone for _, tone in parts)
    cuts: dict[int, tuple[float, list[Span]]] = {0: (0.0, [])}  # by the number of phones used
    for position, syllables in enumerate(choices):
        may_be_erhua = position > 0 and word[position] in _ER
        is_last = position == len(choices) - 1
        longer: dict[int, tuple[float, list[Span]]] = {}
        for start, (cost_before, spans) in cuts.items():
            shortest = start if may_be_erhua else start + 1
            for end in range(shortest, min(len(parts), start + _MAX_PHONES_A_SYLLABLE) + 1):
                if not _has_one_tone(parts[start:end]):
                    break
                if is_last and end < len(parts):
                    continue
                cost, span = _best_fit(
                    syllables, parts[start:end], notation, is_tonal, may_be_erhua
                )
                cost += cost_before
                if end not in longer or cost < longer[end][0]:
                    longer[end] = (cost, [*spans, span._replace(start=start, end=end)])
        cuts = longer
    return cuts.get(len(parts), (math.inf, []))


@lru_cache(maxsize=1 << 16)
def _has_one_tone(parts: Parts) -> bool:
    """The toned phones of one syllable are next to each other, and agree."""
    return sum(1 for tone, _ in groupby(tone for _, tone in parts) if tone) <= 1


@lru_cache(maxsize=1 << 17)
def _best_fit(
    choices: Choices, parts: Parts, notation: Notation, is_tonal: bool, may_be_erhua: bool
) -> tuple[float, Span]:
    """The cost of taking `parts` as one syllable, and its span, counted from the first of them."""
    sounds = notation.sounds("".join(letters for letters, _ in parts))
    tone = max((tone for _, tone in parts), default=0)
    if may_be_erhua and tone in (0, NEUTRAL) and sounds in ("", "r"):
        suffix = Span(WEAK_ER.with_tone(NEUTRAL if is_tonal else 0), 0, len(parts), False)
        return (0.0 if parts else _SILENT_ER_COST), suffix
    if not parts:
        return math.inf, Span(choices[0][0], 0, 0, False)

    def cost_of(choice: tuple[Syllable, float]) -> float:
        syllable, cost = choice
        other_tone = is_tonal and syllable.tone != (tone or NEUTRAL)
        return cost + distance(sounds, syllable) + _OTHER_TONE_COST * other_tone

    best = min(choices, key=cost_of)
    syllable = best[0]
    first_letters, first_tone = parts[0]
    has_onset = len(parts) > 1 and (
        syllable.initial not in ZERO_INITIALS
        or (not first_tone and first_letters in EMPTY_ONSETS | GLIDES)
    )
    span = Span(syllable.with_tone(tone), 0, len(parts), has_onset, distance(sounds, syllable))
    return cost_of(best) + _NO_TONE_COST * (is_tonal and not tone), span


def _is_onset(letters: str) -> bool:
    return letters in CONSONANTS or letters in EMPTY_ONSETS or letters in ("y", "w")


def _with_text(spans: Sequence[Span], word: str) -> list[tuple[Span, str]]:
    """Each span with its character, or with two for erhua."""
    texts = syllable_characters(word, [span.syllable for span in spans])
    return list(zip(spans, texts, strict=True))


def _is_listed(syllable: Syllable, text: str) -> bool:
    """Whether a dictionary gives the character this initial and final."""
    if syllable.erhua and len(text) == 1:
        return False
    return any(listed[:2] == syllable[:2] for listed in character_readings(text[0]))


def _has_full_er(pair: str) -> bool:
    """True of 女儿 and 婴儿, whose 儿 is a syllable."""
    return any(reading[-1].tone != NEUTRAL for reading, _ in look_up(pair)[:1])


def _fold_erhua(spans: list[Span], word: str) -> list[Span]:
    """Make a weak 儿 part of the syllable before it."""
    is_tonal = any(span.syllable.tone for span in spans)
    folded: list[Span] = []
    position = 0  # in the word
    for span, text in _with_text(spans, word):
        position += len(text)
        if is_tonal:
            is_weak = span.syllable.tone in (0, NEUTRAL)
        else:
            is_weak = text in _ER and not _has_full_er(word[position - 2 : position])
        if folded and text in _ER and is_weak and not folded[-1].syllable.erhua:
            before = folded[-1]
            folded[-1] = before._replace(
                syllable=before.syllable._replace(erhua=True), end=span.end
            )
        else:
            folded.append(span)
    return folded
