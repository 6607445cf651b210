"""The notations that lexicons write Mandarin's phones in, and how near phones are to a syllable.

To match phones with a reading, both are respelled as *sounds*, one letter each. The letters are
pinyin's, with Z, C and S for zh, ch and sh, N for ng, and v for ü. The glides y and w count as the
vowels i and u.
"""

import re
import unicodedata
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import accumulate

from tonek2.text.readings.pinyin import ZERO_INITIALS, Syllable

# What phone sets put before a syllable that has no initial consonant.
EMPTY_ONSETS = frozenset((*ZERO_INITIALS, "$0", "ʔ", "^", "'", "_"))
GLIDES = frozenset("y w j ɥ Y W H".split())

_VOWELS = "aeiouv"
_VOWEL_COST = 0.5  # notations differ most in their vowels; any other edit costs 1
# Finals whose sounds pinyin abbreviates. Some notations write no vowel in zhi, zi and ri.
_FULL_FINALS = {
    "iu": "iou", "ui": "uei", "un": "uen", "ao": "au", "iao": "iau", "ong": "ung", "iong": "iung",
    "ian": "ien", "van": "ven", "ix": "", "iy": "", "iz": "",
}  # fmt: skip


class Notation:
    """A way to write sounds, as ``symbol=sounds`` pairs. Other letters stand for themselves."""

    def __init__(self, pairs: str, ignore_case: bool = False) -> None:
        self._sounds = dict(pair.split("=") for pair in pairs.split())
        self._sounds |= dict.fromkeys(EMPTY_ONSETS - set(ZERO_INITIALS), "")
        longest_first = sorted(self._sounds, key=len, reverse=True)
        self._symbol = re.compile("|".join(map(re.escape, longest_first)))
        self._ignore_case = ignore_case
        self.sounds = lru_cache(maxsize=1 << 15)(self._respell)

    def _respell(self, letters: str) -> str:
        """The sounds of a run of phones, written without tones or spaces."""
        letters = letters.lower() if self._ignore_case else letters
        sounds = self._symbol.sub(lambda symbol: self._sounds[symbol[0]], letters)
        sounds = "".join(sound for sound in sounds if not unicodedata.combining(sound))
        return re.sub(r"(.)\1+", r"\1", sounds)  # a glide and its own vowel, as in yi, are one


# Symbols are in Unicode's NFKD form, in which ʰ, ʷ and ʲ are plain h, w and j.
PINYIN = Notation(
    "zh=Z ch=C sh=S ng=N y=i w=u yu=v yv=v u\u0308=v u:=v ix=i iy=i iz=i ih=i uh=e",
    ignore_case=True,
)
IPA = Notation(  # as in MFA's dictionaries
    "p=b ph=p t=d th=t k=g kh=k x=h ts=z tsh=c ʈʂ=Z tʂ=Z ʈʂh=C tʂh=C ʂ=S ʐ=r ɻ=r ɹ=r "
    "tɕ=j ʨ=j tɕh=q ʨh=q ɕ=x tɕw=jv tɕhw=qv ɕw=xv ŋ=N ɲ=n ʎ=l j=i w=u ɥ=v y=v "
    "o=e wo=uo ow=ou ou=ou "
    "ʐ\u0329=i z\u0329=i ɻ\u0329=i ɹ\u0329=i ɿ=i ʅ=i ɨ=i ɪ=i ə=e ɤ=e ɛ=e æ=e ɚ=er ɑ=a ɔ=o ʊ=u ː="
)
SAMPA = Notation(  # X-SAMPA, and the variant of it in Kaldi's formosa recipe
    "p=b p_h=p t=d t_h=t k=g k_h=k x=h ts=z ts_h=c ttss=Z ttss_h=C ss=S zz=r ts6=j ts6_h=q s6=x "
    "ts`=Z ts`_h=C s`=S z`=r ts\\=j ts\\_h=q s\\=x j=i w=u H=v y=v "
    "jaxn=in jaxN=iN Haxn=vn HaxN=iuN A=a ax=e @=e 7=e E=e I=i O=o U=u :="
)
ARPABET = Notation(  # as in Kaldi's hkust, gale_mandarin and multi_cn recipes
    "aa=a ae=a ah=e ao=o aw=au ay=ai eh=e er=e ey=ei ih=i iy=i ow=ou uh=u uw=u "
    "yuw=v iyuw=v hh=h jh=Z ch=C sh=S ts=c ng=N y=i w=u",
    ignore_case=True,
)


def possible_notations(phones: Sequence[str]) -> tuple[Notation, ...]:
    """The notations that a word's phones may be in, by the look of them."""
    text = "".join(phones)
    if re.search("[\u0250-\u02ff\u014b]", text.replace("ɡ", "g")):  # IPA's letters and tone bars
        return (IPA,)
    if text.isupper():
        return (ARPABET, PINYIN, SAMPA)
    if ":" in text or "_h" in text or not text.islower():
        return (SAMPA, PINYIN)
    return (PINYIN, SAMPA)


def distance(sounds: str, syllable: Syllable) -> float:
    """The cost of the edits that turn `sounds` into the syllable's.

    Args:
        sounds: from `Notation.sounds`.
        syllable: the one that they may spell.
    """
    return min(_edit_distance(sounds, target) for target in _spellings(syllable))


@cache
def _spellings(syllable: Syllable) -> set[str]:
    initial = "" if syllable.initial in ZERO_INITIALS else syllable.initial
    finals = (syllable.final, _FULL_FINALS.get(syllable.final, syllable.final))
    return {PINYIN.sounds(text) for text in (syllable.base, *(initial + f for f in finals))}


@lru_cache(maxsize=1 << 17)
def _edit_distance(first: str, second: str) -> float:
    costs = {sound: _VOWEL_COST if sound in _VOWELS else 1.0 for sound in first + second}
    row = list(accumulate((costs[b] for b in second), initial=0.0))
    for a in first:
        above = row
        row = [above[0] + costs[a]]
        for column, b in enumerate(second):
            substituted = above[column] + (a != b) * max(costs[a], costs[b])
            row.append(min(substituted, above[column + 1] + costs[a], row[column] + costs[b]))
    return row[-1]
