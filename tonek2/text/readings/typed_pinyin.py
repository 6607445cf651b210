"""Pinyin as people type it, in a transcript, a corpus or a file of overrides.

Tones may be marks or digits, and syllables may run together: ``Zhōngguó``, ``Xī'ān``, ``ni3hao3``,
``nu:3 ren2``, ``yìdiǎnr``.
"""

import re
import unicodedata
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.text import read_fields
from tonek2.limits import MAX_TRANSCRIPT_BYTES
from tonek2.text.readings.pinyin import (
    NEUTRAL,
    SPELLINGS,
    TONE_MARKS,
    Reading,
    Syllable,
    parse_syllable,
)
from tonek2.text.readings.sandhi import syllable_characters
from tonek2.text.writing.normalise import is_han, simplify

_WORD = re.compile(r"[\w\u0300-\u036f]+(?:['’‘`ʼ·-][\w\u0300-\u036f]+)*")
_CHUNK = re.compile(r"([a-z\u0300-\u036f]+)([0-6]?)")  # letters that a digit or a break ends
_BREAKS = re.compile(r"['’‘`ʼ·_-]")
_LONGEST_SYLLABLE = len("zhuangr")
_LONGEST_WRITTEN = len("zhuangr3r5'")
_DIGIT_TONES = {"0": NEUTRAL, "6": 2}  # TTS corpora write 6 for a third tone that sandhi has raised
# In a transcript: phones between slashes, such as / B IY1 /, or else a word.
_TOKEN = re.compile(
    r"/\s*[A-Z]{1,2}[0-2]?(?:[\s.]+[A-Z]{1,2}[0-2]?)*\s*/"
    r"|(?:(?i:[ln]u:|[jqxy]u:(?=\w))|[\w\u0300-\u036f]|(?<=\w)['’‘`ʼ·-](?=\w))+"
)
_TONELESS_SHARE = 2 / 3  # of the words, which must be pinyin where no tone shows that it is meant

# The cost of a way to cut a word is its number of syllables, plus these.
_VOWEL_WITHOUT_APOSTROPHE = 2.0  # by the spelling rules, fangan is fan-gan and fang'an is fang-an
_MISPLACED_MARK = 4.0  # xiān has its mark on the a, so xīan is two syllables
_ERHUA = 0.25


class Typed(NamedTuple):
    """``text[start:end]`` is a syllable, or else a foreign word."""

    start: int
    end: int
    syllable: Syllable | None


def parse_typed_pinyin(text: str) -> list[Reading] | None:
    """One reading for each written word, or None if any word is not pinyin.

    A syllable with no tone is neutral if the text marks tones elsewhere. If it marks none, every
    tone is 0: unknown.
    """
    words = [_parse_word(word) for word in _WORD.findall(_folded(text))]
    if not words or not all(words):
        return None
    if not any(syllable.tone for word in words for syllable in word):
        return words
    return [tuple(s.with_tone(s.tone or NEUTRAL) for s in word) for word in words]


def scan_typed_pinyin(text: str) -> list[Typed] | None:
    """As `parse_typed_pinyin`, for a transcript, which may have foreign words among its pinyin."""
    tokens = [(token, _parse_word(_folded(token[0]))) for token in _TOKEN.finditer(text)]
    has_tones = any(syllable.tone for _, reading in tokens for syllable in reading)
    readings = [reading for _, reading in tokens if reading]
    if not has_tones and len(readings) <= _TONELESS_SHARE * len(tokens):
        return None
    found = []
    for token, reading in tokens:
        # Among toned syllables, neither A nor "like" is pinyin, though "ma" is.
        is_bare = has_tones and not any(syllable.tone for syllable in reading)
        is_capitals = token[0].isupper() and not text.isupper()
        if not reading or (is_bare and (len(reading) > 1 or is_capitals)):
            found.append(Typed(*token.span(), None))
            continue
        for start, end, syllable in _places(token, reading):
            tone = syllable.tone or NEUTRAL * has_tones
            found.append(Typed(start, end, syllable.with_tone(tone)))
    return found


def parse_reading(spellings: list[str]) -> Reading | None:
    """One syllable of pinyin a spelling; None if any is not. A missing tone is the neutral one."""
    syllables = tuple(filter(None, map(parse_syllable, spellings)))
    return syllables if syllables and len(syllables) == len(spellings) else None


def read_overrides(path: PathLike) -> dict[str, list[Reading]]:
    """Read ``word pinyin ...`` lines. A word's lines replace all its other readings."""
    overrides: dict[str, list[Reading]] = {}
    for number, (written, *spellings) in read_fields(path, MAX_TRANSCRIPT_BYTES):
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


def fits(word: str, reading: Reading) -> bool:
    """Whether the reading has a syllable for each character, erhua counting for two.

    Args:
        word: as the user wrote it.
        reading: with any erhua folded in.
    """
    characters = syllable_characters(word, reading)
    return all(characters) and "".join(characters) == word


def _places(token: re.Match[str], reading: Reading) -> Iterator[tuple[int, int, Syllable]]:
    """Where each of a word's syllables is written."""
    start = token.start()
    for syllable in reading[:-1]:
        ends = range(min(start + _LONGEST_WRITTEN, token.end()), start, -1)
        fits = (end for end in ends if _parse_word(_folded(token.string[start:end])) == (syllable,))
        end = next(fits, start)
        yield start, end, syllable
        start = end
    yield start, token.end(), reading[-1]


def _folded(text: str) -> str:
    text = unicodedata.normalize("NFKD", text).lower()
    text = text.replace("u\u0308", "v").replace("ɡ", "g").replace("ɑ", "a").replace("ı", "i")
    return re.sub(r"(?<=[ln])u:|(?<=[jqxy])u:(?=\w)", "v", text)  # any other colon is punctuation


def _parse_word(word: str) -> Reading:
    """Nothing if it is not pinyin."""
    syllables: list[Syllable] = []
    for part in _BREAKS.split(word):
        if _CHUNK.sub("", part):
            return ()
        for letters, digit in _CHUNK.findall(part):
            if letters == "r" and syllables:  # dian3r, dian3r5
                syllables[-1] = syllables[-1]._replace(erhua=True)
                continue
            chunk = _cut(letters)
            if not chunk:
                return ()
            if digit:
                chunk[-1] = chunk[-1].with_tone(_DIGIT_TONES.get(digit, int(digit)))
            syllables += chunk
    return tuple(syllables)


def _cut(marked: str) -> list[Syllable]:
    """The cheapest way to cut letters with tone marks into syllables; nothing if there is none."""
    letters = ""
    tones: list[int] = []  # of each letter; 0 if it has no mark
    for char in marked:
        if char in TONE_MARKS and tones:
            tones[-1] = TONE_MARKS[char]
        elif not unicodedata.combining(char):
            letters += char
            tones.append(0)

    best: dict[int, tuple[float, list[Syllable]]] = {0: (0.0, [])}  # by letters used
    for end in range(1, len(letters) + 1):
        for start in range(max(0, end - _LONGEST_SYLLABLE), end):
            marks = [tone for tone in tones[start:end] if tone]
            syllable = _syllable(letters[start:end])
            if start not in best or syllable is None or len(marks) > 1:
                continue
            cost = best[start][0] + 1 + _ERHUA * syllable.erhua
            cost += _VOWEL_WITHOUT_APOSTROPHE * (start > 0 and letters[start] in "aeo")
            cost += _MISPLACED_MARK * _is_misplaced(letters[start:end], tones[start:end])
            if end not in best or cost < best[end][0]:
                best[end] = (cost, [*best[start][1], syllable.with_tone(max(marks, default=0))])
    return best.get(len(letters), (0.0, []))[1]


def _is_misplaced(letters: str, tones: list[int]) -> bool:
    """A syllable's mark belongs on its a or e, if it has one."""
    return any(tones) and any(
        c in "ae" and not tone for c, tone in zip(letters, tones, strict=True)
    )


@cache
def _syllable(letters: str) -> Syllable | None:
    syllable = parse_syllable(letters)
    if syllable is None or not any(vowel in letters for vowel in "aeiouv"):
        return None
    if letters == "nver":  # 女儿, and not nüe with erhua
        return None
    return syllable if syllable._replace(erhua=False).base in SPELLINGS else None


def _joined_reading(pinyin: str) -> Reading:
    words = parse_typed_pinyin(pinyin) or []
    return tuple(s.with_tone(s.tone or NEUTRAL) for word in words for s in word)
