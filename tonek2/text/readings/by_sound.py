"""Sound-alikes: everyday characters and words by their sounds, and how near two sounds are.

The index is the dictionary turned round. Two syllables are near if a recogniser easily takes one
for the other.
"""

import math
import threading
from collections import defaultdict
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from tonek2.text.readings.dictionary import listed_spellings, look_up
from tonek2.text.readings.pinyin import (
    FINALS,
    INITIALS,
    SPELLINGS,
    Reading,
    Syllable,
    parse_syllable,
)
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.writing.characters import simplify
from tonek2.text.writing.segmentation import is_word, word_log_probability

Base = tuple[str, str]  # an initial and a final

LONGEST_WORD = 4
SAME, NEAR, FAR = range(3)

_RAREST_READING = 0.03

# Any two in a group are near: they differ in one feature, or some accent merges them.
_NEAR_INITIALS = (
    "z zh, c ch, s sh, j zh, q ch, x sh, j z, q c, x s, j q x, zh ch sh, z c s, n l, l r, m n, "
    "f h, b p, d t, g k, k h, b m, d l, b d, r ii, r vv, ii vv, aa ee oo uu, h uu"
)
_NEAR_FINALS = (
    "an ang, en eng, in ing, ian iang, uan uang, ix iy iz, i v, ie ve, ian van, in vn, un ong, "
    "eng ong ueng, ong iong, vn iong, an en, ai an, a ai, a an, ai ei, ei en, ei ui, i ei, i in, "
    "i ie, ie ian, in ian, ao ou, a ao, ao ang, iao iu, ia iang, o uo e, ou uo, u uo, u ou, "
    "u ong, e en, e er, e ix, e iy, ua uan, uai uan, uai ui, ui un, un uan, uan van, v ve, an uan"
)

# Digits, and the Latin letters whose names are one syllable in Mandarin, as in 京东E卡.
_NAMES = (
    "0 ling2, 1 yi1 yao1, 2 er4 liang3, 3 san1, 4 si4, 5 wu3, 6 liu4, 7 qi1, 8 ba1, 9 jiu3, "
    "A ei1, B bi4 bi1, C xi1 si1, D di4 di1, E yi4 yi1, G ji4 ji1, I ai4 ai1, J jie1 zhei4, "
    "K kai4 kai1, N en1, O ou1, P pi4 pi1, Q qiu1 kou4, R a4 er4, T ti4 ti1, U you1, V wei1, "
    "Y wai4 wai1, Z zei4"
)
_NAMED = {
    letter: tuple(filter(None, map(parse_syllable, spellings)))
    for letter, *spellings in map(str.split, _NAMES.split(","))
}

# What each difference costs, as natural logs, by `SAME`, `NEAR` and `FAR`. Fitted on dev.
_INITIAL_COSTS = np.array([0.0, 2.0, 3.2])
_FINAL_COSTS = np.array([0.0, 1.6, 2.8])
_TONE_COST = 0.9

_INITIAL_INDEX = {initial: index for index, initial in enumerate(INITIALS)}
_FINAL_INDEX = {final: index for index, final in enumerate(FINALS)}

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


class SoundIndex:
    """The everyday characters and words, as one `Pronouncer` says them.

    Attributes:
        words: of two to `LONGEST_WORD` characters, listed by their first two sounds.
    """

    def __init__(self, pronouncer: Pronouncer) -> None:
        self._pronouncer = pronouncer
        self._readings: dict[str, Reading] = {}
        self._sounds: dict[str, list[tuple[int, int, int]]] = {}
        characters, self.words = _everyday()
        for word in pronouncer.overridden_words:
            if 1 < len(word) == len(self.reading(word)) <= LONGEST_WORD and is_word(word):
                pair = self.reading(word)[0][:2], self.reading(word)[1][:2]
                self.words = self.words | {
                    pair: list(dict.fromkeys([*self.words.get(pair, ()), word]))
                }
        rows = [
            (character, reading[0], prior)
            for character in characters
            for reading, prior in pronouncer.listed(character)
            if prior > _RAREST_READING
        ]
        text, syllables, priors = zip(*rows, strict=True)
        self.characters = Characters(
            "".join(text),
            list(syllables),
            np.array(list(map(numbered, syllables))),
            np.array(list(map(math.log, priors))),
            np.array(list(map(word_log_probability, text))),
        )

    def reading(self, word: str) -> Reading:
        """The likeliest, with a syllable for each character."""
        if word not in self._readings:
            self._readings[word] = self._pronouncer.listed(word)[0].reading
        return self._readings[word]

    def sounds(self, word: str) -> list[tuple[int, int, int]]:
        """That reading, as `numbered` gives it."""
        if word not in self._sounds:
            self._sounds[word] = list(map(numbered, self.reading(word)))
        return self._sounds[word]


def sound_index(pronouncer: Pronouncer) -> SoundIndex:
    """Each process builds it once."""
    with _building:
        return _built(pronouncer)


@cache
def bases() -> tuple[list[Base], np.ndarray]:
    """Every syllable without its tone, and (syllables, 3) each in tone 1, as `numbered` gives."""
    names = sorted(set(map(_base, SPELLINGS)))
    return names, np.array([numbered(Syllable(*name, 1)) for name in names])


@lru_cache(maxsize=1 << 15)
def usual_syllables(letter: str, pronouncer: Pronouncer | None = None) -> Reading:
    """What a character, a capital or a digit may be said as, likeliest first; maybe nothing."""
    listed = pronouncer.listed(letter) if pronouncer else look_up(letter)
    return tuple(x[0] for x, _ in listed if len(x) == 1) or _NAMED.get(letter, ())


def numbered(syllable: Syllable) -> tuple[int, int, int]:
    """Its place in `INITIALS`, its place in `FINALS`, and its tone."""
    return _INITIAL_INDEX[syllable.initial], _FINAL_INDEX[syllable.final], syllable.tone


def likeness(written: np.ndarray, said: np.ndarray) -> np.ndarray:
    """0 for equal syllables, and less for others. Both are (..., 3), as `numbered` gives them."""
    initials, finals = distances(written, said)
    tones = written[..., 2] != said[..., 2]
    return -(_INITIAL_COSTS[initials] + _FINAL_COSTS[finals] + _TONE_COST * tones)


def distances(written: np.ndarray, said: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`SAME`, `NEAR` or `FAR`, for the initials and for the finals."""
    return (
        _distance_table(INITIALS, _NEAR_INITIALS)[written[..., 0], said[..., 0]],
        _distance_table(FINALS, _NEAR_FINALS)[written[..., 1], said[..., 1]],
    )


_built = lru_cache(maxsize=4)(SoundIndex)


@cache
def _everyday() -> tuple[list[str], dict[tuple[Base, Base], list[str]]]:
    """The dictionary's everyday characters, and its words by their first two sounds."""
    characters = []
    words = defaultdict(list)
    for word, spellings in listed_spellings():
        if len(word) > LONGEST_WORD or len(word) != len(spellings) or not _is_everyday(word):
            continue
        if len(word) > 1 and is_word(word):
            words[_base(spellings[0][:-1]), _base(spellings[1][:-1])].append(word)
        elif len(word) == 1 and simplify(word) == word:
            characters.append(word)
    return characters, dict(words)


@cache
def _base(spelling: str) -> Base:
    syllable = parse_syllable(f"{spelling}1")
    return (syllable.initial, syllable.final) if syllable else ("", "")


def _is_everyday(word: str) -> bool:
    """GB 2312 has the 6,763 characters of ordinary simplified text."""
    return b"?" not in word.encode("gb2312", "replace")


@cache
def _distance_table(sounds: tuple[str, ...], near: str) -> np.ndarray:
    table = np.full((len(sounds), len(sounds)), FAR)
    for group in near.split(","):
        members = [sounds.index(sound) for sound in group.split()]
        table[np.ix_(members, members)] = NEAR
    np.fill_diagonal(table, SAME)
    return table
