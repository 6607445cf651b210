"""Han characters, and their simplified and traditional forms."""

import re
import unicodedata
from collections import Counter
from functools import cache
from typing import Any

# Inside a regex's [ ]. The radicals come first: text from PDFs has them in place of characters.
HAN = "\u2e80-\u2fd5\u3007\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\U00020000-\U0003347f"
_HAN_RUN = re.compile(f"[{HAN}]+")
_KANA = re.compile("[ぁ-ゖァ-ヺ]")
_KANA_SHARE, _JAPANESE_SHARE = 0.25, 0.04  # of the Han characters, in Japanese at the least

# Variants that OpenCC leaves alone, each followed by its standard form.
_VARIANT_PAIRS = (
    "〇零 妳你 牠它 祂他 衞卫 粧妆 衹只 砲炮 搾榨 揹背 甦苏 碁棋 谘咨 姉姊 "
    "畧略 敎教 靑青 淸清 眞真 硏研 卽即 旣既 値值 凈净 踫碰 躭耽 毎每"
)
# The supplement's radicals that look like whole characters. Unicode itself maps only Kangxi's.
_RADICAL_PAIRS = (
    "⺁厂 ⺄乙 ⺇几 ⺈刀 ⺊卜 ⺌小 ⺍小 ⺎兀 ⺐尢 ⺒巳 ⺓幺 ⺗心 ⺛旡 ⺜日 ⺝月 ⺞歹 ⺟母 "
    "⺠民 ⺧牛 ⺩王 ⺪疋 ⺫目 ⺬示 ⺮竹 ⺶羊 ⺻聿 ⺼月 ⺽臼 ⻁虎 ⻃西 ⻄西 ⻅见 ⻆角 ⻉贝 "
    "⻊足 ⻋车 ⻑长 ⻒长 ⻓长 ⻔门 ⻗雨 ⻘青 ⻙韦 ⻚页 ⻛风 ⻜飞 ⻝食 ⻡首 ⻢马 ⻣骨 ⻤鬼 "
    "⻥鱼 ⻦鸟 ⻧卤 ⻨麦 ⻩黄 ⻪黾 ⻫齐 ⻬齐 ⻭齿 ⻮齿 ⻯龙 ⻰龙 ⻱龟 ⻲龟 ⻳龟 "
)
_VARIANTS = {ord(pair[0]): pair[1] for pair in f"{_VARIANT_PAIRS} {_RADICAL_PAIRS}".split()}
_VARIANTS |= {
    kangxi: unicodedata.normalize("NFKC", chr(kangxi)).translate(_VARIANTS)
    for kangxi in range(0x2F00, 0x2FD6)
}

# Characters of simplified text that traditional text uses for another, each followed by that one.
_BOTH_SCRIPTS_PAIRS = (
    "著着 乾干 後后 於于 麽么 徵征 夥伙 菸烟 拚拼 捱挨 摺折 藉借 瞭了 麴曲 醣糖 甚什 覆复 沈沉"
)
_BOTH_SCRIPTS = {pair[0]: pair[1] for pair in _BOTH_SCRIPTS_PAIRS.split()}

# Taiwan writes 著 for both 着 and 著. These are the words in which it is zhù, and so stays.
_ZHU = re.compile("(?<=[显土名原编巨专卓昭论所合译遗拙撰新])著|著(?=[名作称述有者书录文])")
# Traditional spellings made only of characters that simplified text has too.
_LOOKALIKES = re.compile(
    "[後麽]|於(?=是)|(?<=[由至等位在用处属对关终])於|乾(?=[杯脆燥旱枯爹])"
    "|(?<=[看笑哭跟接拿坐站躺想等活睡穿沿朝向有抱望])著"
)


def is_han(text: str) -> bool:
    return bool(_HAN_RUN.fullmatch(text))


def simplify(text: str) -> str:
    """Convert traditional and variant characters, one for one.

    Caution: some characters belong to both scripts (乾 is 干 in 乾燥, and itself in 乾隆), so the
    result depends on the neighbours. Simplified text stays as it is.
    """
    text = text.translate(_VARIANTS)
    if _looks_simplified(text):
        return _LOOKALIKES.sub(lambda found: _convert_one(text, found.start()), text)
    converted = _convert(text, "t2s")
    return re.sub("著", lambda found: _convert_one(converted, found.start()), converted)


def simplified_forms(text: str) -> list[tuple[str, ...]]:
    """For each character, what it may stand for in simplified text, `simplify`'s choice first."""
    text = text.translate(_VARIANTS)
    chosen = simplify(text)
    forms: list[tuple[str, ...]] = [(character,) for character in chosen]
    if _BOTH_SCRIPTS.keys().isdisjoint(text):
        return forms
    traditional = not _looks_simplified(text)
    converted = _convert(text, "t2s")
    for index, written in enumerate(text):
        if other := _BOTH_SCRIPTS.get(written):
            # In simplified text, a word such as 乾隆 or 著名 settles the matter.
            settled = _ZHU.match(text, index) if written == "著" else converted[index] != other
            if chosen[index] != written:
                forms[index] = (chosen[index], written)
            elif traditional or not settled:
                forms[index] = (written, other)
    return forms


def _looks_simplified(text: str) -> bool:
    try:
        "".join(_HAN_RUN.findall(text)).encode("gb2312")
    except UnicodeEncodeError:
        return False
    return True


def _convert_one(text: str, index: int) -> str:
    return "著" if _ZHU.match(text, index) else _BOTH_SCRIPTS[text[index]]


def is_traditional(text: str) -> bool:
    """Whether more of its characters belong to the traditional script alone than to the other."""
    simple = simplify(text)
    traditional_only = sum(a != b for a, b in zip(text, simple, strict=True))
    if not traditional_only:
        return False
    converted = to_traditional(simple)
    simplified_only = sum(a == b != c for a, b, c in zip(text, simple, converted, strict=True))
    return traditional_only > simplified_only


def is_japanese(text: str) -> bool:
    """By its kana, or by characters such as 駅 and 気, which no Chinese script has."""
    han = Counter("".join(_HAN_RUN.findall(text)))
    if len(_KANA.findall(text)) > max(1, _KANA_SHARE * han.total()):
        return True
    own = [
        count
        for char, count in han.items()
        if not (char.encode("gb2312", "ignore") or char.encode("big5", "ignore"))
        and char.encode("shift_jis", "ignore")
        and simplify(char) == char
    ]
    return len(own) > 2 and sum(own) > _JAPANESE_SHARE * han.total()


def to_traditional(text: str) -> str:
    """Simplified text in Taiwan's standard characters, one for one."""
    return _convert(text, "s2tw")


def in_script(text: str, traditional: bool) -> str:
    """Text for people to read, one for one. What is in that script already stays as it is."""
    simple = simplify(text)
    if not traditional:
        pairs = zip(text, simple, strict=True)
        return "".join(old if old == "〇" else new for old, new in pairs)
    # 里, 台 and 后 belong to both scripts, and are taken for simplified only among simplified text.
    is_already = is_traditional(text)
    return "".join(
        old if old != plain or (is_already and old.encode("big5", "ignore")) else new
        for old, plain, new in zip(text, simple, to_traditional(simple), strict=True)
    )


def _convert(text: str, direction: str) -> str:
    """`direction` names a configuration of OpenCC. A run whose length would change stays."""

    def converted(run: re.Match[str]) -> str:
        new = _converter(direction).convert(run[0])
        return new if len(new) == len(run[0]) else run[0]

    return _HAN_RUN.sub(converted, text)


@cache
def _converter(direction: str) -> Any:
    import opencc

    return opencc.OpenCC(direction)
