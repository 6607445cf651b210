"""How currencies, units and operators are said, likeliest first."""

import re
import unicodedata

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

# Each symbol, its name, and the symbol with which it shares a short name: 块, 度.
_RIVALS = (
    (re.compile(r"\$ ?([0-9][0-9,.]*[万亿千百]*)(?![0-9,.万亿千百]*美[元金])"), r"\1美元", "¥"),
    (re.compile("° ?F(?![A-Za-z])|℉"), "华氏度", "°C"),
)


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
