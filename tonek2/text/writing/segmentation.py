"""Words by jieba's dictionary: cutting text into them, and how likely a string of them is.

rjieba takes 0.2 s to load that dictionary, so each function imports it when it is called.
"""

import math
import re
from collections.abc import Container
from functools import lru_cache

from tonek2.text.writing.characters import is_han, simplify
from tonek2.text.writing.normalise import normalise

LONGEST_WORD = 8

_DIGITS_OF_A_YEAR = re.compile("[零一二三四五六七八九]{3}$")
_TOTAL_COUNT = 60e6  # of all the words in the dictionary
_AROUND = 4  # characters on each side of a change that may join it in a word
_LONG_WORD = 3  # characters

_simplified = lru_cache(maxsize=1 << 12)(simplify)


def segment(text: str) -> list[str]:
    """Normalise a transcript and split it into words. Spaces that it has are kept as boundaries."""
    return [
        word for token in normalise(text) for word in (cut(token) if is_han(token) else [token])
    ]


def cut(characters: str) -> list[str]:
    """Split a run of Han characters into words."""
    import rjieba

    words: list[str] = []
    for word in rjieba.cut(characters, False):
        if word == "儿" and words:  # erhua is part of the syllable before it
            words[-1] += word
        elif word == "一年" and _DIGITS_OF_A_YEAR.search("".join(words[-3:])):
            words[-1] += word  # the end of 二零一一年 is not "one year", and keeps its tone
        else:
            words.append(word)
    return words


def into_vocabulary(word: str, vocabulary: Container[str]) -> list[str]:
    """Split a Han word that the vocabulary lacks, longest match first.

    Args:
        word: one that is not Han stays whole.
        vocabulary: the words to cut it into. Single characters need not be in it.
    """
    if word in vocabulary or not is_han(word):
        return [word]
    pieces = []
    while word:
        sizes = range(min(len(word), LONGEST_WORD), 1, -1)
        size = next((size for size in sizes if word[:size] in vocabulary), 1)
        pieces.append(word[:size])
        word = word[size:]
    return pieces


def is_word(characters: str) -> bool:
    import rjieba

    return bool(rjieba.has_word(characters))


def part_of_speech(word: str) -> str:
    """The first letter of jieba's tag: v(erb), a(djective), n(oun), d (adverb), r (pronoun)..."""
    import rjieba

    return rjieba.tag(word, False)[-1][1][:1] if word else ""


def is_personal_name(word: str) -> bool:
    """Whether jieba knows the word as a Chinese name. Transliterated ones have another tag."""
    import rjieba

    return [tag for _, tag in rjieba.tag(word, False)] == ["nr"]


@lru_cache(maxsize=1 << 16)
def word_log_probability(word: str) -> float:
    """Caution: for several characters that are no word, this is about that of them apart."""
    import rjieba

    return math.log(rjieba.suggest_freq(word) / _TOTAL_COUNT)


@lru_cache(maxsize=1 << 12)
def text_log_probability(characters: str) -> float:
    """Of simplified characters, cut into their likeliest words."""
    import rjieba

    return sum(map(word_log_probability, rjieba.cut(characters, False)))


def replacement_gain(text: str, start: int, end: int, new: str) -> float:
    """How much likelier the text's words become with simplified `new` for ``text[start:end]``."""
    before, after = surroundings(text, start, end)
    old = _simplified("".join(text[start:end].split()))
    return text_log_probability(before + new + after) - text_log_probability(before + old + after)


def in_long_word(text: str, start: int, end: int) -> bool:
    """Whether all of ``text[start:end]`` lies in words of three characters or more."""
    import rjieba

    before, after = surroundings(text, start, end)
    inside = _simplified("".join(text[start:end].split()))
    lengths = [len(word) for word in rjieba.cut(before + inside + after, False) for _ in word]
    return min(lengths[len(before) :][: len(inside)], default=0) >= _LONG_WORD


@lru_cache(maxsize=1 << 10)
def surroundings(text: str, start: int, end: int) -> tuple[str, str]:
    """The few simplified characters before and after ``text[start:end]``, up to any mark."""
    before = "".join(text[max(0, start - 2 * _AROUND) : start].split())[-_AROUND:]
    after = "".join(text[end : end + 2 * _AROUND].split())[:_AROUND]
    while before and not is_han(before):
        before = before[1:]
    while after and not is_han(after):
        after = after[:-1]
    return simplify(before), simplify(after)
