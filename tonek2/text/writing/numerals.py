"""The ways to say a number in Mandarin, and the currency, unit or operator that goes with it.

Every table and function gives its forms likeliest first.
"""

import itertools
import re
import unicodedata
from collections.abc import Sequence

Forms = Sequence[str]

MAX_FORMS = 400  # of one expression; those past it are far from ordinary
MAX_CARDINAL_DIGITS = 16  # 万亿 is the largest everyday scale

CURRENCIES = {
    "¥": ("元", "块", "块钱", "元人民币", "日元"),
    "$": ("美元", "美金", "刀", "块"),
    "€": ("欧元", "欧"),
    "£": ("英镑", "镑"),
    "¢": ("美分", "分"),
    "₩": ("韩元",),
    "₽": ("卢布",),
    "₹": ("卢比",),
    "฿": ("泰铢",),
}
SHARES = {"%": "百分之", "‰": "千分之"}
DEGREES = {"°C": ("度", "摄氏度"), "°F": ("华氏度", "度"), "°": ("度",)}
# After a number. The letters themselves are a form too: they may be spelled out, or mean 5G.
UNITS = {
    "KM/H": ("公里每小时", "千米每小时"),
    "KM/S": ("公里每秒", "千米每秒"),
    "KM2": ("平方公里", "平方千米"),
    "KM": ("公里", "千米", "KM"),
    "KG": ("公斤", "千克", "KG"),
    "CM2": ("平方厘米",),
    "CM3": ("立方厘米",),
    "CM": ("厘米", "公分", "CM"),
    "MM2": ("平方毫米",),
    "MM": ("毫米", "MM"),
    "MG": ("毫克", "MG"),
    "ML": ("毫升", "ML"),
    "M/S": ("米每秒",),
    "M2": ("平方米", "平米", "平方"),
    "M3": ("立方米", "立方"),
    "M": ("M", "米", "兆"),
    "G": ("G", "克"),
    "L": ("L", "升"),
}
# These are always said, or 3×4 would be 34.
OPERATORS = {
    "+": ("加", "加上"),
    "×": ("乘", "乘以"),
    "*": ("乘", "乘以"),
    "÷": ("除以", "除"),
    "=": ("等于",),
    "≠": ("不等于",),
    "≈": ("约等于", "约"),
    "<": ("小于",),
    ">": ("大于",),
    "≤": ("小于等于", "小于或等于"),
    "<=": ("小于等于", "小于或等于"),
    "≥": ("大于等于", "大于或等于"),
    ">=": ("大于等于", "大于或等于"),
    "±": ("正负", "加减"),
    "√": ("根号",),
}
SIGNS = {"+": ("加", "正", ""), "=": ("等于", "")}  # with a number on one side only: +5, 18+

_OPERAND_BEFORE = "(?<=[0-9A-Za-z%)])"
_OPERAND_AFTER = "(?=[0-9A-Za-z(√¥$]|-[0-9])"
OPERATOR = "|".join(
    [
        f"{_OPERAND_BEFORE}[+×÷=≠≈≤≥±]{_OPERAND_AFTER}",
        r"(?<=[0-9)])\*(?=[0-9(])",
        "(?<=[0-9])[×÷]|[×÷≠≈≤≥±√](?=[0-9])",
        # Not the >> that marks a new speaker, an arrow, or <1>.
        "(?<![<>=-])[<>]=?(?=-?[0-9]+(?![0-9>]))",
    ]
)
POWER = r"(?<=[0-9A-Za-z)])(?:\^-)?\^?(?<=[-^])[0-9]{1,4}(?:\^[0-9]){0,3}"

_DIGIT_NAMES = str.maketrans("0123456789", "零一二三四五六七八九")
_SCALES = ((10**8, "亿"), (10**4, "万"), (1000, "千"), (100, "百"), (10, "十"))
_MAX_MIXED_ONES = 6  # with more ones than this, a code has 一 throughout or 幺 throughout

# Each symbol, its name, and the symbol with which it shares a short name: 块, 度.
_RIVALS = (
    (re.compile(r"\$ ?([0-9][0-9,.]*[万亿千百]*)(?![0-9,.万亿千百]*美[元金])"), r"\1美元", "¥"),
    (re.compile("° ?F(?![A-Za-z])|℉"), "华氏度", "°C"),
)


def cardinal(value: int) -> list[str]:
    """As amounts are said: 1200 is 一千二百, 一千两百 or 一千二. A bare 2 is 二."""
    forms = _in_full(value, leading=True)
    significant = str(value).rstrip("0")
    if value > 100 and value % 10 == 0 and len(significant) > 1 and significant[-2] != "0":
        # The last scale may go unsaid when it is the next one down from the scale before it.
        short = [form[:-1] for form in forms if form[-1] in "十百千" and form[-2] != "两"]
        return either(forms, [form for form in short if form[-2] in "百千万"])
    return forms


def decimal(whole: str, fraction: str) -> list[str]:
    """The number whole.fraction: 2.50 is 二点五零, 两点五零 or 二点五.

    Args:
        whole: the digits before the point.
        fraction: those after it.
    """
    before = cardinal(int(whole)) if len(whole) <= MAX_CARDINAL_DIGITS else digit_by_digit(whole)
    if before == ["二"]:
        before = ["二", "两"]
    forms = in_turn(before, "点", digit_by_digit(fraction))
    trimmed = fraction.rstrip("0")
    if trimmed == fraction:
        return forms
    return either(forms, in_turn(before, "点", digit_by_digit(trimmed)) if trimmed else before)


def digit_by_digit(digits: str) -> list[str]:
    """As years and codes are said: 120 is 一二零 or 幺二零."""
    plain = digits.translate(_DIGIT_NAMES)
    forms = [plain, plain.replace("一", "幺")]
    if plain.count("一") > _MAX_MIXED_ONES:
        return forms
    first, *rest = plain.split("一")
    return either(forms, in_turn(first, *(["一" + after, "幺" + after] for after in rest)))


def on_the_radio(digits: str) -> list[str]:
    """As pilots and soldiers say them: 07 is 洞拐. Speakers take up some of the names, or all."""
    forms = digit_by_digit(digits)[:1]
    for plain, name in zip("零一二七九", "洞幺两拐勾", strict=True):
        forms = either([form.replace(plain, name) for form in forms], forms)
    return [form for form in forms if not set(form).isdisjoint("洞幺拐勾")]


def in_turn(*parts: Forms | str) -> list[str]:
    """Every way to say one part after another. A plain string is a part with one form."""
    ranked = [(0, "")]
    for part in parts:
        forms = [part] if isinstance(part, str) else part
        longer = [
            (rank + extra, said + form) for rank, said in ranked for extra, form in enumerate(forms)
        ]
        ranked = sorted(longer, key=lambda item: item[0])[:MAX_FORMS]
    return either([said for _, said in ranked])


def either(*alternatives: Forms) -> list[str]:
    """The forms of all the alternatives, in order, each once."""
    return list(dict.fromkeys(itertools.chain(*alternatives)))


def spell_out_rivals(text: str, other: str) -> str:
    """Name $ or ℉ in full where the other text has ¥ or ℃ instead, so that they cannot agree.

    Args:
        text: the transcript to rewrite.
        other: the transcript that it is compared with.
    """
    if not any(symbol in text for symbol in "$＄°℉"):
        return text
    text = text.replace("＄", "$")
    other = unicodedata.normalize("NFKC", other)
    for symbol, name, rival in _RIVALS:
        if other.count(rival) > unicodedata.normalize("NFKC", text).count(rival):
            text = symbol.sub(name, text)
    return text


def _in_full(value: int, leading: bool) -> list[str]:
    """`leading` is true of the part that opens the number, where 一十 is 十 and 二百 is 两百."""
    if value < 10:
        return [str(value).translate(_DIGIT_NAMES)]
    size, scale = next((size, scale) for size, scale in _SCALES if value >= size)
    count, rest = divmod(value, size)
    if count == 1 and scale == "十":
        head = ["", "一"] if leading else ["一", ""]
    elif count == 2 and scale != "十":
        head = ["两", "二"] if leading or scale != "百" else ["二", "两"]
    else:
        head = _in_full(count, leading)
    if not rest:
        return in_turn(head, scale)
    if rest < size // 10:
        gap = ["零"]
    elif count % 10 == 0:  # 十万五千 or 十万零五千
        gap = ["", "零"]
    else:
        gap = [""]
    return in_turn(head, scale, gap, _in_full(rest, leading=False))
