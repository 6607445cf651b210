"""The syllables of standard Mandarin: their pinyin, and their initials, finals and tones.

The initials and finals are those of AISHELL's lexicon. Other conventions are read into them.
"""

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
TONE_MARKS = {"\u0304": 1, "\u0301": 2, "\u030c": 3, "\u0306": 3, "\u0300": 4}

# Every syllable that the language has, without its tone.
SPELLINGS = frozenset((
    "a ai an ang ao ba bai ban bang bao bei ben beng bi bian biao bie bin bing bo bu ca cai can "
    "cang cao ce cen ceng cha chai chan chang chao che chen cheng chi chong chou chu chua chuai "
    "chuan chuang chui chun chuo ci cong cou cu cuan cui cun cuo da dai dan dang dao de dei den "
    "deng di dia dian diao die ding diu dong dou du duan dui dun duo e ei en eng er fa fan fang "
    "fei fen feng fo fou fu ga gai gan gang gao ge gei gen geng gong gou gu gua guai guan guang "
    "gui gun guo ha hai han hang hao he hei hen heng hong hou hu hua huai huan huang hui hun huo "
    "ji jia jian jiang jiao jie jin jing jiong jiu ju juan jue jun ka kai kan kang kao ke kei ken "
    "keng kong kou ku kua kuai kuan kuang kui kun kuo la lai lan lang lao le lei leng li lia lian "
    "liang liao lie lin ling liu lo long lou lu luan lun luo lv lve ma mai man mang mao me mei "
    "men meng mi mian miao mie min ming miu mo mou mu na nai nan nang nao ne nei nen neng ni nian "
    "niang niao nie nin ning niu nong nou nu nuan nun nuo nv nve o ou pa pai pan pang pao pei pen "
    "peng pi pian piao pie pin ping po pou pu qi qia qian qiang qiao qie qin qing qiong qiu qu "
    "quan que qun ran rang rao re ren reng ri rong rou ru rua ruan rui run ruo sa sai san sang "
    "sao se sen seng sha shai shan shang shao she shei shen sheng shi shou shu shua shuai shuan "
    "shuang shui shun shuo si song sou su suan sui sun suo ta tai tan tang tao te tei teng ti "
    "tian tiao tie ting tong tou tu tuan tui tun tuo wa wai wan wang wei wen weng wo wu xi xia "
    "xian xiang xiao xie xin xing xiong xiu xu xuan xue xun ya yan yang yao ye yi yin ying yong "
    "you yu yuan yue yun za zai zan zang zao ze zei zen zeng zha zhai zhan zhang zhao zhe zhei "
    "zhen zheng zhi zhong zhou zhu zhua zhuai zhuan zhuang zhui zhun zhuo zi zong zou zu zuan zui "
    "zun zuo "
).split())  # fmt: skip

_APICAL_VOWELS = {"zh": "ix", "ch": "ix", "sh": "ix", "z": "iy", "c": "iy", "s": "iy", "r": "iz"}

# Syllables with no initial consonant, and their finals.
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
# How other phone sets write our finals.
_FINAL_VARIANTS = {
    "iou": "iu",
    "uei": "ui",
    "uen": "un",
    "ue": "ve",
    "ii": "i",
    "iii": "i",
    "ih": "i",
}
# Chao's pitch levels, from 1 (low) to 5 (high). Any other contour is a neutral tone's.
_TONE_BARS = str.maketrans("˩˨˧˦˥", "12345")
_CONTOURS = {"5": 1, "55": 1, "35": 2, "214": 3, "213": 3, "211": 3, "21": 3, "51": 4, "53": 4}


class Syllable(NamedTuple):
    """A toned syllable. One with no initial consonant has one of `ZERO_INITIALS`."""

    initial: str
    final: str
    tone: int  # 1 to 4, or 5 for the neutral tone
    erhua: bool = False  # whether it ends in the r of 儿, as nar3 does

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
WEAK_ER = Syllable("ee", "er", NEUTRAL)  # the 儿 of erhua, where it is counted as a syllable


def parse_syllable(text: str) -> Syllable | None:
    """Read ``lv4``, ``lü4``, ``lu:4``, ``LǛ``, ``ma5``, ``ma0``, ``ma`` or ``nar3``; else None."""
    letters, tone = split_tone(text)
    return _spelled(letters, tone or NEUTRAL)


def join_phones(initial: str, final: str, tone: int) -> Syllable | None:
    """The syllable of an initial and a final, in any common convention.

    Args:
        initial: a phone, or "".
        final: a phone, without its tone.
        tone: 1 to 5, or 0 if unknown.
    """
    final = _FINAL_VARIANTS.get(final, final)
    if initial in ("y", "w"):
        return _spelled(initial + final.replace("v", "u"), tone) or join_phones("", final, tone)
    if final in ("ix", "iy", "iz"):
        final = "i"
    if initial in ("b", "p", "m", "f") and final == "uo":
        final = "o"
    if initial in CONSONANTS:
        return _spelled(initial + final, tone)
    if initial and initial not in ZERO_INITIALS:
        return None
    if not final.startswith(tuple("aeiouv")):
        return None
    return _spelled(_SPELLING_OF_FINAL.get(final, final), tone)


@lru_cache(maxsize=1 << 14)
def strip_tone(symbol: str) -> tuple[str, int]:
    """(letters in Unicode's NFKD form, tone) of a syllable or phone; 0 if no tone is written.

    The tone may be a digit (``a3``, ``a_3``), a mark (``ǎ``), or a contour (``a˨˩˦``, ``a214``).
    """
    text = unicodedata.normalize("NFKD", symbol)
    if text == "$0":  # the empty initial of Kaldi's aishell2 recipe
        return text, 0
    if contour := re.search("[˥-˩]+|(?<=\\D)(?:55|35|214|21|51)$", text):
        levels = contour[0].translate(_TONE_BARS)
        return text.replace(contour[0], ""), _CONTOURS.get(levels, NEUTRAL)
    if digit := re.fullmatch(r"(\D*?)_?([0-5])", text):
        return digit[1], int(digit[2]) or NEUTRAL
    for mark, tone in TONE_MARKS.items():
        if mark in text:
            return text.replace(mark, ""), tone
    return text, 0


@lru_cache(maxsize=1 << 14)
def split_tone(symbol: str) -> tuple[str, int]:
    """As `strip_tone`, with the letters as we spell pinyin: in lower case, and with v for ü."""
    letters, tone = strip_tone(symbol)
    letters = letters.lower().replace("u\u0308", "v").replace("u:", "v")
    return letters.replace("\u0302", "").replace("ɡ", "g"), tone


@lru_cache(maxsize=1 << 14)
def _spelled(letters: str, tone: int) -> Syllable | None:
    """Any initial may go with any final here; `SPELLINGS` has the pairs that Mandarin has."""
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
        final = _APICAL_VOWELS.get(initial, "i")
    return Syllable(initial, final, tone) if final in FINALS else None
