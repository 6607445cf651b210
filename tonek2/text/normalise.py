"""Transcripts as people write them, turned into what was said."""

import re
import unicodedata
import warnings
from functools import cache
from typing import Any

HAN = "\u3007\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\U00020000-\U0003347f"
_TAG = r"<[A-Za-z_/][\w/-]*>|\[[A-Za-z_][\w-]*\]|\{[A-Za-z_]+\}|!(?:SIL|NULL|SENT_START|SENT_END)"
_FOREIGN = rf"[^\W_{HAN}]+(?:'[A-Za-z]+)?"
_TOKEN = re.compile(rf"{_TAG}|[{HAN}]+|{_FOREIGN}")
_IS_TAG, _IS_HAN = re.compile(_TAG), re.compile(f"[{HAN}]+")
_NUMBER = re.compile(r"(?<![A-Za-z\d])\d[\d.]*(?:/\d+)?[%年]?")


def is_han(text: str) -> bool:
    return bool(_IS_HAN.fullmatch(text))


def is_tag(word: str) -> bool:
    """True of ``<UNK>``, ``[NOISE]``, ``!SIL`` and the like."""
    return bool(_IS_TAG.fullmatch(word))


def normalise(text: str) -> list[str]:
    """Split at spaces and punctuation into runs of simplified Han, upper-case words and tags."""
    text = unicodedata.normalize("NFKC", text)
    text = re.sub(r"(?<=\d),(?=\d{3}(?!\d))", "", text)
    text = _NUMBER.sub(lambda number: _read_number(number[0]), text)
    return [token.upper() for token in _TOKEN.findall(simplify(text))]


def simplify(text: str) -> str:
    """Convert traditional characters. Simplified text stays as it is, 乾 and 於 included."""
    try:
        "".join(_IS_HAN.findall(text)).encode("gb2312")
    except UnicodeEncodeError:
        return _converter().convert(text)
    return text


def scoring_units(text: str) -> list[str]:
    """What CER counts: each Han character and each foreign word. Tags do not count."""
    tokens = (token for token in normalise(text) if not is_tag(token))
    return [unit for token in tokens for unit in (token if is_han(token) else [token])]


def _read_number(number: str) -> str:
    import cn2an

    if re.fullmatch(r"\d{4}年|0\d+|\d{11,}", number):  # years and codes are read digit by digit
        return number.translate(str.maketrans("0123456789", "零一二三四五六七八九"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what it cannot read, it leaves as it is
        if number.endswith("年"):
            return cn2an.transform(number[:-1], "an2cn") + "年"
        return cn2an.transform(number, "an2cn")


@cache
def _converter() -> Any:
    import opencc

    return opencc.OpenCC("t2s")
