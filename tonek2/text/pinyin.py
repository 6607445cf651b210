"""Pinyin syllables: their spellings, and their initials and finals as in AISHELL's lexicon."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

NEUTRAL = 5
TONES = 5

CONSONANTS = tuple("b p m f d t n l g k h j q x zh ch sh r z c s".split())
ZERO_INITIALS = ("aa", "ee", "oo", "ii", "uu", "vv")
INITIALS = CONSONANTS + ZERO_INITIALS
# ix, iy and iz are the vowels of zhi, zi and ri.
FINALS = tuple(
    "a ai an ang ao e ei en eng er i ia ian iang iao ie in ing iong iu ix iy iz "
    "o ong ou u ua uai uan uang ueng ui un uo v van ve vn".split()
)

_GLIDE_SPELLINGS = {
    "yi": "i", "ya": "ia", "yan": "ian", "yang": "iang", "yao": "iao", "ye": "ie", "yin": "in",
    "ying": "ing", "yong": "iong", "you": "iu", "wu": "u", "wa": "ua", "wai": "uai", "wan": "uan",
    "wang": "uang", "weng": "ueng", "wei": "ui", "wen": "un", "wo": "uo", "yu": "v",
    "yuan": "van", "yue": "ve", "yun": "vn",
}  # fmt: skip
_SPELLING_OF_FINAL = {final: spelling for spelling, final in _GLIDE_SPELLINGS.items()}
# Interjections outside the inventory, and the nearest syllable inside it.
_INTERJECTIONS = {
    "n": "en",
    "ng": "en",
    "m": "mu",
    "hm": "hen",
    "hng": "heng",
    "yo": "you",
    "yai": "ya",
}
_FINAL_VARIANTS = {
    "iou": "iu",
    "uei": "ui",
    "uen": "un",
    "ue": "ve",
    "ii": "i",
    "iii": "i",
    "ih": "i",
}
TONE_MARKS = {"\u0304": 1, "\u0301": 2, "\u030c": 3, "\u0306": 3, "\u0300": 4}
_CHAO_LETTERS = {"˥": 1, "˥˥": 1, "˧˥": 2, "˨˩˦": 3, "˨˩": 3, "˥˩": 4}


class Syllable(NamedTuple):
    initial: str
    final: str
    tone: int  # 1 to 4, or 5 for the neutral tone
    erhua: bool = False

    @property
    def base(self) -> str:
        """The usual spelling, with v for ü and no tone."""
        if self.initial in ZERO_INITIALS:
            spelling = _SPELLING_OF_FINAL.get(self.final, self.final)
        elif self.final in ("ix", "iy", "iz"):
            spelling = self.initial + "i"
        else:
            palatal = self.initial in ("j", "q", "x")
            spelling = self.initial + (self.final.replace("v", "u") if palatal else self.final)
        return spelling + "r" * self.erhua

    def __str__(self) -> str:
        return f"{self.base}{self.tone}"

    def with_tone(self, tone: int) -> "Syllable":
        return self._replace(tone=tone)


Reading = tuple[Syllable, ...]


@lru_cache(maxsize=1 << 14)
def split_tone(symbol: str) -> tuple[str, int]:
    """(lower-case letters, tone) of a syllable or phone. The tone is 0 if none is written."""
    text = unicodedata.normalize("NFKD", symbol).lower()
    text = text.replace("u\u0308", "v").replace("u:", "v").replace("\u0302", "").replace("ɡ", "g")
    if digit := re.fullmatch(r"(\D+?)_?([0-5])", text):
        return digit[1], int(digit[2]) or NEUTRAL
    if chao := re.search("[˥-˩]+", text):
        return text.replace(chao[0], ""), _CHAO_LETTERS.get(chao[0], NEUTRAL)
    for mark, tone in TONE_MARKS.items():
        if mark in text:
            return text.replace(mark, ""), tone
    return text, 0


def parse_syllable(text: str) -> Syllable | None:
    """Read ``lv4``, ``lü4``, ``lu:4``, ``LǛ``, ``ma5``, ``ma0``, ``ma`` or ``nar3``; else None."""
    letters, tone = split_tone(text)
    return _spelled(letters, tone or NEUTRAL)


def join_phones(initial: str, final: str, tone: int) -> Syllable | None:
    """The syllable of an initial (perhaps empty) and a final, in any common convention."""
    final = _FINAL_VARIANTS.get(final, final)
    if initial in ("y", "w"):
        return _spelled(initial + final.replace("v", "u"), tone) or join_phones("", final, tone)
    if final in ("ix", "iy", "iz"):
        final = "i"
    if initial in CONSONANTS:
        return _spelled(initial + final, tone)
    if initial and initial not in ZERO_INITIALS:
        return None
    return _spelled(_SPELLING_OF_FINAL.get(final, final), tone) if final[:1] in "aeiouv" else None


@lru_cache(maxsize=1 << 14)
def _spelled(letters: str, tone: int) -> Syllable | None:
    letters = _INTERJECTIONS.get(letters, letters)
    if letters.endswith("r") and letters not in ("er", "r"):
        plain = _spelled(letters[:-1], tone)
        return plain._replace(erhua=True) if plain and not plain.erhua else None
    if final := _GLIDE_SPELLINGS.get(letters.replace("yv", "yu")):
        return Syllable(final[0] * 2, final, tone)
    if letters in FINALS and letters[0] in "aeo":
        return Syllable(letters[0] * 2, letters, tone)
    initial = letters[:2] if letters[:2] in CONSONANTS else letters[:1]
    final = letters[len(initial) :]
    if initial not in CONSONANTS or final in ("ix", "iy", "iz"):
        return None
    if initial in ("j", "q", "x") and final.startswith("u"):
        final = "v" + final[1:]
    elif final == "ue":
        final = "ve"
    elif final == "i":
        final = {
            "zh": "ix",
            "ch": "ix",
            "sh": "ix",
            "z": "iy",
            "c": "iy",
            "s": "iy",
            "r": "iz",
        }.get(initial, "i")
    return Syllable(initial, final, tone) if final in FINALS else None
