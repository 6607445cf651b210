"""How likely a stretch of text is, as a string of the words in jieba's dictionary."""

import math
from functools import lru_cache

from tonek2.text.writing.simplified import is_han, simplify

_TOTAL_COUNT = 60e6  # of all the words in that dictionary
_AROUND = 4  # characters on each side of a change that may join it in a word
_LONG_WORD = 3  # characters


@lru_cache(maxsize=1 << 16)
def word_log_probability(word: str) -> float:
    """Caution: for several characters that are no word, this is about that of them apart."""
    import rjieba

    return math.log(rjieba.suggest_freq(word) / _TOTAL_COUNT)


def is_word(characters: str) -> bool:
    import rjieba

    return bool(rjieba.has_word(characters))


@lru_cache(maxsize=1 << 12)
def text_log_probability(characters: str) -> float:
    """Of simplified characters, cut into their likeliest words."""
    import rjieba

    return sum(map(word_log_probability, rjieba.cut(characters, False)))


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


_simplified = lru_cache(maxsize=1 << 12)(simplify)
