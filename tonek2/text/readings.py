"""Guessing a word's pinyin, and reading the user's corrections."""

import unicodedata
from functools import lru_cache

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.text import read_fields
from tonek2.text.normalise import is_han, simplify
from tonek2.text.pinyin import NEUTRAL, Reading, Syllable, parse_syllable
from tonek2.text.sandhi import citation_tones, syllable_characters
from tonek2.text.syllabary import SPELLINGS
from tonek2.text.typed_pinyin import parse_typed_pinyin

_DOUBLED_TO_NEUTRAL = "爸妈哥姐弟妹爷奶叔姑舅婶伯婆娃宝星猩太谢"
_ERHUA_AFTER = "哪这那点会块玩事孩伙味劲活门空画片头边面样份角歌曲球圈眼根串棍瓣"
# Words that have a second reading in everyday use.
_SECOND_READINGS = {
    "朝阳": "zhao1 yang2/chao2 yang2", "地方": "di4 fang1/di4 fang5", "东西": "dong1 xi1/dong1 xi5",
    "同行": "tong2 hang2/tong2 xing2", "大意": "da4 yi4/da4 yi5",
    "转动": "zhuan3 dong4/zhuan4 dong4",
    "得": "de2/de5/dei3", "地": "di4/de5", "为": "wei2/wei4", "谁": "shei2/shui2",
    "了": "le5/liao3", "着": "zhe5/zhao2/zhuo2", "的": "de5/di4", "个": "ge4/ge5",
}  # fmt: skip


@lru_cache(maxsize=1 << 17)
def guess_readings(word: str) -> tuple[Reading, ...]:
    """A Han word's readings in citation tones, likeliest first; none if a character is unknown."""
    from pypinyin import Style, lazy_pinyin

    if not is_han(word):
        return ()
    word = simplify(word)
    if word in _SECOND_READINGS:
        return tuple(
            filter(
                None, (parse_reading(text.split()) for text in _SECOND_READINGS[word].split("/"))
            )
        )
    reading = parse_reading(lazy_pinyin(word, Style.TONE3, neutral_tone_with_five=True))
    if reading is None or len(reading) != len(word):
        return ()
    reading = citation_tones(word, reading)
    if len(word) == 2 and word[0] == word[1] and word[0] in _DOUBLED_TO_NEUTRAL:
        reading = (reading[0], reading[1].with_tone(NEUTRAL))
    if len(word) > 1 and word[-1] == "儿" and word[-2] in _ERHUA_AFTER:
        return (*reading[:-2], reading[-2]._replace(erhua=True)), reading
    return (reading,)


@lru_cache(maxsize=1 << 15)
def character_readings(char: str) -> tuple[Syllable, ...]:
    """Every reading that the dictionary lists, however rare."""
    from pypinyin import Style, pinyin

    spellings = pinyin(char, Style.TONE3, heteronym=True, neutral_tone_with_five=True)[0]
    return tuple(filter(None, map(parse_syllable, spellings)))


def mandarin_syllables() -> list[Syllable]:
    """The syllables of standard Mandarin, each in tone 1."""
    return sorted(filter(None, (parse_syllable(f"{spelling}1") for spelling in SPELLINGS)))


def parse_reading(spellings: list[str]) -> Reading | None:
    """One syllable of pinyin a spelling; None if any is not. A missing tone is the neutral one."""
    syllables = tuple(filter(None, map(parse_syllable, spellings)))
    return syllables if syllables and len(syllables) == len(spellings) else None


def fits(word: str, reading: Reading) -> bool:
    """Whether the reading has a syllable for each character, erhua counting for two."""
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
