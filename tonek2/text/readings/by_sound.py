"""The dictionary turned round: everyday characters and words, found by how they sound."""

import math
import threading
from collections import defaultdict
from functools import cache
from typing import NamedTuple

import numpy as np

from tonek2.text.readings.dictionary import listed_spellings, look_up
from tonek2.text.readings.likeness import numbered
from tonek2.text.readings.pinyin import Syllable, parse_syllable
from tonek2.text.readings.syllabary import SPELLINGS
from tonek2.text.writing.simplified import simplify
from tonek2.text.writing.word_frequency import is_word, word_log_probability

Base = tuple[str, str]  # an initial and a final

LONGEST_WORD = 4
_RAREST_READING = 0.03

_building = threading.Lock()


class Characters(NamedTuple):
    """A row for each reading of each character.

    Attributes:
        sounds: (rows, 3) the `syllables`, as `numbered` gives them.
        log_prior: (rows,) of the reading, given the character.
        log_frequency: (rows,) of the character as a word by itself.
    """

    text: str
    syllables: list[Syllable]
    sounds: np.ndarray
    log_prior: np.ndarray
    log_frequency: np.ndarray


class SoundIndex(NamedTuple):
    """`words` have two to `LONGEST_WORD` characters, and are listed by their first two sounds."""

    characters: Characters
    words: dict[tuple[Base, Base], list[str]]


@cache
def bases() -> tuple[list[Base], np.ndarray]:
    """Every syllable without its tone, and (syllables, 3) each in tone 1, as `numbered` gives."""
    names = sorted(set(map(_base, SPELLINGS)))
    return names, np.array([numbered(Syllable(*name, 1)) for name in names])


def sound_index() -> SoundIndex:
    with _building:
        return _built()


@cache
def _built() -> SoundIndex:
    rows: list[tuple[str, Syllable, float]] = []
    words = defaultdict(list)
    for word, spellings in listed_spellings():
        if len(word) > LONGEST_WORD or len(word) != len(spellings) or not _is_everyday(word):
            continue
        if len(word) > 1 and is_word(word):
            words[_base(spellings[0][:-1]), _base(spellings[1][:-1])].append(word)
        elif len(word) == 1 and simplify(word) == word:
            rows += [(word, x[0], prior) for x, prior in look_up(word) if prior > _RAREST_READING]
    text, syllables, priors = zip(*rows, strict=True)
    characters = Characters(
        "".join(text),
        list(syllables),
        np.array(list(map(numbered, syllables))),
        np.array(list(map(math.log, priors))),
        np.array(list(map(word_log_probability, text))),
    )
    return SoundIndex(characters, dict(words))


@cache
def _base(spelling: str) -> Base:
    syllable = parse_syllable(f"{spelling}1")
    return (syllable.initial, syllable.final) if syllable else ("", "")


def _is_everyday(word: str) -> bool:
    """GB 2312 has the 6,763 characters of ordinary simplified text."""
    return b"?" not in word.encode("gb2312", "replace")
