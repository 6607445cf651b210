"""Word segmentation."""

import logging
import warnings
from collections.abc import Container
from functools import cache
from typing import Any

from tonek2.text.normalise import is_han, normalise

_LONGEST_WORD = 8


def segment(text: str) -> list[str]:
    """Normalise a transcript and split it into words. Spaces that it has are kept as boundaries."""
    return [
        word
        for token in normalise(text)
        for word in (_jieba().cut(token, HMM=False) if is_han(token) else [token])
    ]


def into_vocabulary(word: str, vocabulary: Container[str]) -> list[str]:
    """Split a Han word that the vocabulary lacks, longest match first."""
    if word in vocabulary or not is_han(word):
        return [word]
    pieces = []
    while word:
        sizes = range(min(len(word), _LONGEST_WORD), 1, -1)
        size = next((size for size in sizes if word[:size] in vocabulary), 1)
        pieces.append(word[:size])
        word = word[size:]
    return pieces


@cache
def _jieba() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it imports pkg_resources
        import jieba

    jieba.setLogLevel(logging.WARNING)
    return jieba.Tokenizer()
