"""Word segmentation, by jieba's dictionary."""

import re
from collections.abc import Container

from tonek2.text.writing.normalise import is_han, normalise

LONGEST_WORD = 8
_DIGITS_OF_A_YEAR = re.compile("[零一二三四五六七八九]{3}$")


def segment(text: str) -> list[str]:
    """Normalise a transcript and split it into words. Spaces that it has are kept as boundaries."""
    return [
        word for token in normalise(text) for word in (cut(token) if is_han(token) else [token])
    ]


def cut(characters: str) -> list[str]:
    """Split a run of Han characters into words."""
    import rjieba  # it loads its dictionary, which takes 0.2 s

    words: list[str] = []
    for word in rjieba.cut(characters, False):
        if word == "儿" and words:  # erhua is part of the syllable before it
            words[-1] += word
        elif word == "一年" and _DIGITS_OF_A_YEAR.search("".join(words[-3:])):
            words[-1] += word  # the end of 二零一一年 is not "one year", and keeps its tone
        else:
            words.append(word)
    return words


def part_of_speech(word: str) -> str:
    """The first letter of jieba's tag: v(erb), a(djective), n(oun), d (adverb), r (pronoun)..."""
    import rjieba

    return rjieba.tag(word, False)[-1][1][:1] if word else ""


def is_personal_name(word: str) -> bool:
    """Whether jieba knows the word as a Chinese name. Transliterated ones have another tag."""
    import rjieba

    return [tag for _, tag in rjieba.tag(word, False)] == ["nr"]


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
