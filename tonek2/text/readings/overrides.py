"""Readings as users and corpora write them, and the user's file of overrides."""

import unicodedata

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.text import read_fields
from tonek2.text.readings.pinyin import NEUTRAL, Reading, parse_syllable
from tonek2.text.readings.sandhi import syllable_characters
from tonek2.text.readings.typed_pinyin import parse_typed_pinyin
from tonek2.text.writing.normalise import is_han, simplify


def parse_reading(spellings: list[str]) -> Reading | None:
    """One syllable of pinyin a spelling; None if any is not. A missing tone is the neutral one."""
    syllables = tuple(filter(None, map(parse_syllable, spellings)))
    return syllables if syllables and len(syllables) == len(spellings) else None


def fits(word: str, reading: Reading) -> bool:
    """Whether the reading has a syllable for each character, erhua counting for two.

    Args:
        word: as the user wrote it.
        reading: with any erhua folded in.
    """
    characters = syllable_characters(word, reading)
    return all(characters) and "".join(characters) == word


def read_overrides(path: PathLike) -> dict[str, list[Reading]]:
    """Read ``word pinyin ...`` lines. A word's lines replace all its other readings."""
    overrides: dict[str, list[Reading]] = {}
    for number, (written, *spellings) in read_fields(path):
        if written.startswith("#"):
            continue
        word = simplify(unicodedata.normalize("NFKC", written)).upper()
        pinyin = " ".join(spellings).partition("#")[0].strip()
        reading = parse_reading(pinyin.split()) or _joined_reading(pinyin)
        if not reading:
            cause = f"'{pinyin}' is not pinyin" if pinyin else f"'{written}' has no pinyin after it"
            raise InputError.at(path, number, cause)
        if is_han(word) and not fits(word, reading):
            raise InputError.at(path, number, f"{word} cannot have {len(reading)} syllables")
        if reading not in overrides.setdefault(word, []):
            overrides[word].append(reading)
    return overrides


def _joined_reading(pinyin: str) -> Reading:
    words = parse_typed_pinyin(pinyin) or []
    return tuple(s.with_tone(s.tone or NEUTRAL) for word in words for s in word)
