"""Telling which script a text is in, and writing new characters in the traditional one."""

import re
from functools import cache
from typing import Any

from tonek2.text.writing.simplified import HAN, simplify


def is_traditional(text: str) -> bool:
    """Whether more of its characters belong to the traditional script alone than to the other."""
    simple = simplify(text)
    traditional_only = sum(a != b for a, b in zip(text, simple, strict=True))
    if not traditional_only:
        return False
    converted = to_traditional(simple)
    simplified_only = sum(a == b != c for a, b, c in zip(text, simple, converted, strict=True))
    return traditional_only > simplified_only


def to_traditional(text: str) -> str:
    """Simplified text in Taiwan's standard characters, one for one."""
    return re.sub(f"[{HAN}]+", _converted, text)


def _converted(run: re.Match[str]) -> str:
    converted = _converter().convert(run[0])
    return converted if len(converted) == len(run[0]) else run[0]


@cache
def _converter() -> Any:
    import opencc

    return opencc.OpenCC("s2tw")
