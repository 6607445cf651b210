"""Finding the syllables and tones in a pronunciation, whatever the phone set."""

import re
from dataclasses import dataclass
from difflib import SequenceMatcher
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tonek2.text.normalise import is_han
from tonek2.text.pinyin import (
    FINALS,
    INITIALS,
    NEUTRAL,
    ZERO_INITIALS,
    Syllable,
    join_phones,
    parse_syllable,
    split_tone,
)
from tonek2.text.readings import Reading, character_readings, guess_readings
from tonek2.text.sandhi import surface_tones
from tonek2.text.units import spell

_POSITION_SUFFIX = re.compile(r"_[BIES]$")
_MAX_PHONES_A_SYLLABLE = 6
# An initial's usual length against its final's, for placing syllables that have no times.
_INITIAL_LENGTHS = (
    dict.fromkeys(ZERO_INITIALS, 0.45)
    | dict.fromkeys(("b", "d", "g", "l", "m", "n", "r", "z", "zh", "j"), 0.55)
    | dict.fromkeys(("p", "t", "k", "f", "h", "c", "ch", "q", "s", "sh", "x"), 0.9)
)

Marks = tuple[float, float, float]
_Parse = list[tuple[Syllable, Marks]]


@dataclass(frozen=True, eq=False)  # `pronounce` shares them, and caches look them up by identity
class Pronunciation:
    """A word with its phones and syllables. Noise and foreign words have no syllables.

    Attributes:
        syllables: with the surface tones that the word has when said alone.
        marks: each syllable's start, the start of its final, and its end, counted in phones.
            1.5 is the middle of the second phone. With no phones, the word runs from 0 to 1.
    """

    word: str
    phones: tuple[str, ...] = ()
    syllables: Reading = ()
    marks: tuple[Marks, ...] = ()

    @property
    def characters(self) -> int:
        """How many character bonuses it earns: none without tones, so that it is left alone."""
        return len(self.word) if self.syllables and is_han(self.word) else len(self.syllables)

    def without_phones(self) -> "Pronunciation":
        """The same syllables, placed by their usual lengths."""
        return Pronunciation(
            self.word,
            (),
            self.syllables,
            tuple(marks for _, marks in _spread(self.syllables, 0, 1)),
        )


class TimedWord(NamedTuple):
    """A pronunciation, and the times in seconds of its start, its phones' joins, and its end."""

    pronunciation: Pronunciation
    edges: tuple[float, ...]


def base_phone(phone: str) -> str:
    """Drop Kaldi's word-position suffix."""
    return _POSITION_SUFFIX.sub("", phone)


@lru_cache(maxsize=1 << 18)
def pronounce(word: str, phones: tuple[str, ...] = ()) -> Pronunciation:
    """Take tones from the phones where they have any, and from our own pinyin otherwise."""
    text = word.replace("▁", "")
    parse: _Parse | None
    if not is_han(text):
        syllable = parse_syllable(text) if split_tone(text)[1] else None
        count = max(1, len(phones))
        parse = syllable and (_as_pinyin(text[:1], phones) or _spread((syllable,), 0, count))
    elif not phones or is_han("".join(phones).replace("▁", "")):
        parse = _over_characters(text, phones)
    else:
        parse = _as_pinyin(text, phones) or _guided(text, phones)
    if not parse:
        return Pronunciation(word, phones)
    syllables, marks = zip(*parse, strict=True)
    return Pronunciation(word, phones, surface_tones(text, syllables), marks)


def _spread(reading: Reading, start: float, end: float) -> _Parse:
    if not reading:
        return []
    lengths = [length for s in reading for length in (_INITIAL_LENGTHS[s.initial], 1.0)]
    edges = (start + (end - start) * np.cumsum([0, *lengths]) / sum(lengths)).tolist()
    return [(s, tuple(edges[2 * i : 2 * i + 3])) for i, s in enumerate(reading)]


def _over_characters(word: str, tokens: tuple[str, ...]) -> _Parse | None:
    readings = guess_readings(word)
    if not readings:
        return None
    if not tokens:
        return _spread(readings[0], 0, 1)
    reading, parse = readings[-1], []  # the one with a syllable for every character
    for index, token in enumerate(tokens):
        size = len(token.replace("▁", ""))
        if size and reading:
            parse += _spread(reading[:size], index, index + 1)
        reading = reading[size:]
    return parse


def _as_pinyin(word: str, phones: tuple[str, ...]) -> _Parse | None:
    """Read phones that are initials and finals, or whole syllables."""
    parts, index = [split_tone(phone) for phone in phones], 0
    parse: _Parse = []
    while index < len(parts):
        letters, tone = parts[index]
        if not tone and letters in (*INITIALS, "y", "w") and index + 1 < len(parts):
            syllable = join_phones(letters, *parts[index + 1])
            parse += [(syllable, (index, index + 1, index + 2))] if syllable else []
            index += 2
        elif (
            letters in ("er", "r")
            and parse
            and word[len(parse) :][:1] == "儿"
            and tone in (0, NEUTRAL)
        ):
            syllable, (start, final, _) = parse[-1]
            parse[-1] = (syllable._replace(erhua=True), (start, final, index + 1))
            index += 1
        else:
            whole = parse_syllable(letters) if letters not in FINALS else None
            syllable = whole.with_tone(tone) if whole else join_phones("", letters, tone)
            parse += _spread((syllable,), index, index + 1) if syllable else []
            index += 1
        if not syllable:
            return None
    if not parse or len(word) not in (len(parse), len(parse) + sum(s.erhua for s, _ in parse)):
        return None
    return _with_tones(word, parse)


def _with_tones(word: str, parse: _Parse) -> _Parse:
    """Fill in the tones that the phones left at 0."""
    if any(syllable.tone for syllable, _ in parse):
        return [(s.with_tone(s.tone or NEUTRAL), marks) for s, marks in parse]
    return [
        (
            next(
                (syllable.with_tone(c.tone) for c in choices if c[:2] == syllable[:2]), choices[0]
            ),
            marks,
        )
        for (syllable, marks), choices in zip(parse, _choices(word, len(parse)) or [], strict=False)
    ]


def _choices(word: str, count: int) -> list[list[Syllable]] | None:
    """For each of `count` syllables, the readings that it may have, likeliest first."""
    readings = [reading for reading in guess_readings(word) if len(reading) == count]
    if not readings:
        return None
    rare = [character_readings(char) if count == len(word) else () for char in word]
    return [[*(reading[i] for reading in readings), *rare[i]] for i in range(count)]


def _guided(word: str, phones: tuple[str, ...]) -> _Parse | None:
    """Cut any other phones into syllables, by their tones and their likeness to our pinyin."""
    parts = tuple(split_tone(phone) for phone in phones)
    best: tuple[float, _Parse] = (-np.inf, [])
    for count in sorted({len(reading) for reading in guess_readings(word)}):
        paths: dict[int, tuple[float, _Parse]] = {0: (0.0, [])}  # by phones used
        for choices in _choices(word, count) or []:
            longer: dict[int, tuple[float, _Parse]] = {}
            for start, (score, parse) in paths.items():
                for end in range(start + 1, min(len(parts), start + _MAX_PHONES_A_SYLLABLE) + 1):
                    fit, syllable = _best_fit(tuple(choices), parts[start:end])
                    if end not in longer or score + fit > longer[end][0]:
                        marks = _marks(syllable, parts, start, end)
                        longer[end] = (score + fit, [*parse, (syllable, marks)])
            paths = longer
        if len(parts) in paths and paths[len(parts)][0] / count > best[0]:
            best = (paths[len(parts)][0] / count, paths[len(parts)][1])
    return best[1]


@lru_cache(maxsize=1 << 17)
def _best_fit(
    choices: tuple[Syllable, ...], parts: tuple[tuple[str, int], ...]
) -> tuple[float, Syllable]:
    letters = "".join(part[0] for part in parts)
    tones = [tone for _, tone in parts if tone]
    pattern = "".join("T" if tone else "-" for _, tone in parts)
    shape = (len(set(tones)) == 1 and "T-T" not in pattern.replace("--", "-")) * 2.0
    shape += 0.3 * (len(parts) > 1 and pattern[0] == "-")

    def likeness(rank: int) -> float:
        choice = choices[rank]
        phonemes = "".join(spell([choice], "phoneme")).replace(str(choice.tone), "")
        ratio = max(
            SequenceMatcher(None, text, letters).ratio() for text in (choice.base, phonemes)
        )
        codas = choice.final.endswith(("n", "ng", "r", "i", "u", "o")) + choice.erhua
        overrun = bool(tones) and len(pattern) - len(pattern.rstrip("-")) > codas
        return ratio - overrun + 0.2 * (choice.tone in tones) - 0.01 * rank

    rank = max(range(len(choices)), key=likeness)
    return shape + likeness(rank), choices[rank].with_tone(
        tones[0] if tones else choices[rank].tone
    )


def _marks(syllable: Syllable, parts: tuple[tuple[str, int], ...], start: int, end: int) -> Marks:
    has_initial = not parts[start][1] or syllable.initial not in ZERO_INITIALS
    if end - start > 1 and has_initial:
        return start, start + 1, end
    return _spread((syllable,), start, end)[0][1]
