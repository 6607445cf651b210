"""Dates, times, prices, per cents, ranges and plain numbers written in digits, as they are said.

No one reading is always right: 120 is an amount or a telephone number. So a phrase gets all of its
ordinary forms, and the audio or the other transcript chooses. A form that would make two different
numbers equal is left out: 35天 is never 三五天, which is how 3-5天 is said.
"""

import re
from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple

from tonek2.text.writing.numerals import (
    CURRENCIES,
    DEGREES,
    MAX_CARDINAL_DIGITS,
    OPERATOR,
    OPERATORS,
    POWER,
    SHARES,
    SIGNS,
    UNITS,
    Forms,
    cardinal,
    decimal,
    digit_by_digit,
    either,
    in_turn,
    on_the_radio,
)

_CONTEXT = 4  # characters on either side that bear on a phrase
_MAX_VARIED = 4  # in a longer row of numbers, each has only its likeliest form
_TELEPHONE_DIGITS = 7  # the fewest in a telephone number
_MOBILE_DIGITS = 11  # from this length on, a number is more likely a code than an amount

# Measure words. A number before one is an amount, so it is not read digit by digit.
_COUNTER = re.compile(
    "[个天元块岁倍人次米斤吨件条张只位名种本家台辆套周秒份颗场层遍句杯瓶双点万亿千百]"
    "|小时|分钟|公[里斤]|美元|星期"
)
_CALENDAR = re.compile("[月日号点时分秒]")  # what a number padded to two digits may come before

_TO = ("到", "至")
_SCALES = {"万亿": 10**12, "千万": 10**7, "百万": 10**6, "亿": 10**8, "万": 10**4, "千": 1000}

_DASH = "[-~−–—〜]"
_MONTH = "(?:1[0-2]|0?[1-9])"
_DAY = "(?:3[01]|[12][0-9]|0?[1-9])"
_CLOCK = "(?:2[0-4]|[01]?[0-9]):[0-5][0-9](?::[0-5][0-9])?(?![0-9])"
_DATE = rf"[12][0-9]{{3}}(?:-{_MONTH}-|/{_MONTH}/|\.{_MONTH}\.){_DAY}(?:(?![0-9])|(?={_CLOCK}))"
_WITH_COMMAS = "[1-9][0-9]{0,2}(?:,[0-9]{3})+(?![0-9])"
_NUMBER = rf"(?:{_WITH_COMMAS}|[0-9]+)(?:\.[0-9]+)?"
_WHOLE_PART = f"{_WITH_COMMAS}|[0-9]{{1,8}}"
_CURRENCY = f"[{''.join(CURRENCIES)}]"
_SUFFIX = "[%‰]|°[CF](?![A-Za-z])|°"
_AMOUNT = f"[-−]?{_CURRENCY}?{_NUMBER}(?:{'|'.join(_SCALES)})?(?:{_SUFFIX})?"
_AMOUNT_PARTS = re.compile(
    f"([-−]?)({_CURRENCY}?)({_NUMBER})({'|'.join(_SCALES)}|)({_SUFFIX}|)",
)


class Context(NamedTuple):
    """The few characters before and after a phrase."""

    before: str
    after: str


class Amount(NamedTuple):
    """The parts of -¥1,200.5万 or 15%, as written. All but `number` may be empty."""

    minus: str
    currency: str
    number: str
    scale: str
    suffix: str

    @classmethod
    def parse(cls, written: str) -> "Amount":
        parts = _AMOUNT_PARTS.fullmatch(written)
        assert parts, "only what _AMOUNT has matched comes here"
        return cls(*parts.groups())


def read_phrase(text: str, start: int) -> tuple[int, list[str]] | None:
    """(end, spoken forms) of the phrase that begins at `start`, or None if none does.

    The forms come likeliest first. They are Han, but for a unit's own letters, and may include "".

    Args:
        text: simplified, in half-width forms, and with no spaces beside symbols.
        start: a position in it.
    """
    for pattern, read in _PHRASES:
        if found := pattern.match(text, start):
            end = found.end()
            context = Context(text[max(0, start - _CONTEXT) : start], text[end : end + _CONTEXT])
            return end, read(found, context)
    return None


def _date(found: re.Match[str], context: Context) -> list[str]:
    year, month, day = re.split("[-/.]", found[0])
    return in_turn(_year(year), "年", _month_and_day(month, day, context))


def _day(found: re.Match[str], context: Context) -> list[str]:
    """The 5日 of 3月5日, which is said as 五号 too."""
    day, ending = found.groups()
    return in_turn(_integer(day, Context("", ending)), either([ending], "日号"))


def _year(digits: str) -> list[str]:
    return either(digit_by_digit(digits)[:1], cardinal(int(digits)), digit_by_digit(digits))


def _month_and_day(month: str, day: str, context: Context) -> list[str]:
    ending = "" if context.after.startswith(("日", "号")) else ("日", "号", "")
    return in_turn(cardinal(int(month))[:1], "月", cardinal(int(day))[:1], ending)


def _as_short_date(first: str, second: str, context: Context) -> list[str]:
    """2019-03 or 3/5, if it can be a date."""
    if re.fullmatch("[12][0-9]{3}", first) and re.fullmatch(_MONTH, second):
        return in_turn(_year(first), "年", cardinal(int(second))[:1], "月")
    if re.fullmatch(_MONTH, first) and re.fullmatch(_DAY, second):
        return _month_and_day(first, second, context)
    return []


def _clock(found: re.Match[str], context: Context) -> list[str]:
    hour, minute, *second = map(int, found[0].split(":"))
    hours = ["两", "二"] if hour == 2 else cardinal(hour)[:1]
    if hour > 12:
        afternoon = ["两"] if hour == 14 else cardinal(hour - 12)[:1]
        hours = either(hours, in_turn(("", "下午", "晚上"), afternoon))
    hours = in_turn(hours, ("点", "时"))
    minutes = _sixtieths(minute)
    if second:
        in_full = in_turn(hours, minutes, "分", _sixtieths(second[0]), ("秒", ""))
        return in_full if second[0] else either(_time_of_day(hours, minute, context), in_full)
    score = in_turn(cardinal(hour), "比", cardinal(minute))
    duration = in_turn(_integer(str(hour), Context("", "分钟")), "分", minutes, "秒")
    return either(_time_of_day(hours, minute, context), score, duration)


def _time_of_day(hours: Forms, minute: int, context: Context) -> list[str]:
    if minute == 0:
        return in_turn(hours, ("", "整", "钟", "零分"))
    ending = "" if context.after.startswith("分") else ("分", "")
    named = {15: ["一刻"], 30: ["半"], 45: ["三刻"]}.get(minute, [])
    minutes = in_turn(_sixtieths(minute), ending)
    return in_turn(hours, either(minutes[:2], named, minutes))


def _sixtieths(value: int) -> list[str]:
    return in_turn(("零", ""), cardinal(value)) if 0 < value < 10 else cardinal(value)[:1]


def _ratio(found: re.Match[str], context: Context) -> list[str]:
    return _joined(found[0].split(":"), "比")


def _dotted(found: re.Match[str], context: Context) -> list[str]:
    """A version or an address, such as 1.2.10."""
    return _joined(found[0].split("."), "点")


def _joined(numbers: list[str], link: str) -> list[str]:
    kept = None if len(numbers) <= _MAX_VARIED else 1
    first, *rest = (_number(number, Context("", ""))[:kept] for number in numbers)
    return in_turn(first, *(in_turn(link, forms) for forms in rest))


def _code(found: re.Match[str], context: Context) -> list[str]:
    """Three or more groups of digits, such as 138-1234-5678."""
    groups = found[0].split("-")
    digits = "".join(groups)
    return either(digit_by_digit(digits), _joined(groups, "杠"), on_the_radio(digits))


def _fraction(found: re.Match[str], context: Context) -> list[str]:
    top, bottom = re.split("[/⁄]", found[0])
    plain = Context("", "")
    forms = in_turn(_integer(bottom, plain), "分之", _integer(top, plain))
    date = _as_short_date(top, bottom, context)
    if date and (len(top) == 4 or "0" in (top[0], bottom[0])):
        return either(date, forms)
    return either(forms, ["一半"] if (top, bottom) == ("1", "2") else [], date)


def _unit_in_place_of_point(found: re.Match[str], context: Context) -> list[str]:
    """¥3.5 is also 三块五, 1.75米 is also 一米七五, and 37.5度 is also 三十七度五."""
    whole, fraction, unit = found.groups()
    whole = whole.replace(",", "")
    units = DEGREES.get(unit, [unit]) if unit else CURRENCIES["¥"]
    forms = in_turn(decimal(whole, fraction), units)
    count = _integer(whole, Context("", "元"))
    tenths, hundredths = (cardinal(int(digit)) for digit in fraction.ljust(2, "0"))
    rest = digit_by_digit(fraction.rstrip("0"))[:1]
    if units[0] in "米度":
        return either(forms, in_turn(count, units[0], rest))
    coins = in_turn(tenths, ("毛", "角")) if tenths != ["零"] else ["零"]
    if hundredths != ["零"]:
        coins = in_turn(coins, hundredths, ("", "分"))
    if whole == "0":
        return either(forms, [said.lstrip("零") for said in coins if said != "零"])
    return either(forms[:1], in_turn(count, ("块", "元"), either(rest, coins)), forms)


def _range(found: re.Match[str], context: Context) -> list[str]:
    low, high = map(Amount.parse, found.groups())
    # In 3-5%, ¥3-5 and 3°C-5°C, what is written at either end may be said once for both.
    shared = low._replace(currency=low.currency or high.currency, suffix=low.suffix or high.suffix)
    prefix, ending = _around(shared, context)
    degrees = Context(context.before, "度") if shared.suffix in DEGREES else context
    bare_low = _amount(low._replace(currency="", suffix=""), degrees)
    bare_high = _amount(high._replace(currency="", suffix=""), degrees._replace(before=""))
    forms = in_turn(prefix, bare_low, _TO, bare_high, ending)
    if shared.currency or shared.suffix:
        return either(forms, in_turn(prefix, bare_low, ending, _TO, prefix, bare_high, ending))
    first, second = found.groups()
    if not (first.isdigit() and second.isdigit()):
        return forms
    if _COUNTER.match(context.after):
        rough = len(first) == len(second) and not (first[1:] + second[1:]).strip("0")
        lowest = _integer(first[0], context)
        return either(forms, in_turn(lowest, bare_high) if rough else [])  # 三五天, 二三十岁
    telephone = digit_by_digit(first + second) if len(first + second) >= _TELEPHONE_DIGITS else []
    date = _as_short_date(first, second, context)
    others = in_turn(bare_low, ("比", "杠", "减"), bare_high)
    if len(first) == 4 and date:
        return either(date, forms, others)
    if telephone and (first.startswith("0") or len(second) > len(first) + 1):
        return either(telephone, forms, others)
    return either(forms[:2], others[:1], telephone, forms, date, others)


def _single_amount(found: re.Match[str], context: Context) -> list[str]:
    amount = Amount.parse(found[0])
    forms = _amount(amount, context)
    if re.fullmatch(rf"(19|20)[0-9]{{2}}\.{_MONTH}", found[0]):
        year, month = found[0].split(".")
        return either(forms[:1], _as_short_date(year, month, context), forms)
    if "," in amount.number:  # some recognisers write a list so: 100,200
        return either(
            forms, _joined(amount.number.split(","), "") if found[0][-1].isdigit() else []
        )
    return forms


def _amount(amount: Amount, context: Context) -> list[str]:
    prefix, ending = _around(amount, context)
    measured = amount.currency or amount.scale or amount.suffix
    number = _number(amount.number, Context(context.before, "个") if measured else context)
    if amount.suffix in SHARES and number[0] == "两":
        number = ["二", "两"]
    if amount.suffix == "%" and amount.number == "100":
        number = ["百", "一百"]
    number = in_turn(number, amount.scale)
    if amount.scale and len(amount.number) <= MAX_CARDINAL_DIGITS // 2:
        value = Decimal(amount.number.replace(",", "")) * _SCALES[amount.scale]
        if value == int(value):  # 1.5万 is also 一万五千
            number = either(number, cardinal(int(value)))
    sign: Forms = [""]
    if amount.minus:
        cold = amount.suffix in DEGREES or context.after.startswith(("度", "摄氏"))
        sign = ("零下", "负") if cold else ("负", "零下", "减")
    forms = in_turn(sign, prefix, number, ending)
    if amount.minus and prefix:
        return either(forms, in_turn(prefix, "负", number))
    if amount.suffix == "°C":
        return either(forms, in_turn("摄氏", sign, number, "度"))
    return forms


def _around(amount: Amount, context: Context) -> tuple[str, Forms]:
    """What an amount's symbols add before its number, and after it."""
    if amount.suffix in SHARES:
        return SHARES[amount.suffix], [""]
    if amount.suffix:
        return "", DEGREES[amount.suffix]
    names = CURRENCIES.get(amount.currency)
    is_named_after = names and context.after.startswith((*names, "元"))
    return "", names if names and not is_named_after else [""]


def _number(written: str, context: Context) -> list[str]:
    whole, _, fraction = written.replace(",", "").partition(".")
    if fraction:
        return decimal(whole, fraction)
    return _integer(whole, context._replace(after="个") if "," in written else context)


def _integer(digits: str, context: Context) -> list[str]:
    code = digit_by_digit(digits)
    if len(digits) > MAX_CARDINAL_DIGITS:
        return code
    value = int(digits)
    amount = cardinal(value)
    counted = bool(_COUNTER.match(context.after))
    if len(digits) > 1 and not counted and not _CALENDAR.match(context.after.replace("号", "-")):
        code = either(code, on_the_radio(digits))
    if digits == "2":
        if context.before.endswith("第"):
            return amount
        return ["两", "二"] if counted or context.after.startswith("年") else ["二", "两"]
    if len(digits) > 1 and digits.startswith("0"):
        if len(digits) > 2 or not _CALENDAR.match(context.after):
            return code
        return either(code, amount) if context.after[0] in "分秒" else either(amount, code)
    if counted and len(digits) < 3:
        return amount
    if context.after.startswith("年") and 1000 < value < 2200 and value != 2000:
        return _year(digits)
    if len(digits) >= _MOBILE_DIGITS and not counted:
        return either(code[:2], amount, code)
    return either(amount[:2], code[:2], amount, code)


def _dash(found: re.Match[str], context: Context) -> list[str]:
    """The dash of 3月-5月, or that of a name such as F-16."""
    if re.search("[0-9]", context.before):
        return [*_TO, "", "负", "零下"]
    return ["", "杠"]


def _unit(found: re.Match[str], context: Context) -> list[str]:
    return list(UNITS[re.sub("[ ^]", "", found[0]).upper()])


def _currency(found: re.Match[str], context: Context) -> list[str]:
    return list(CURRENCIES[found[0]])


def _operator(found: re.Match[str], context: Context) -> list[str]:
    return list(OPERATORS[found[0]])


def _sign(found: re.Match[str], context: Context) -> list[str]:
    return list(SIGNS[found[0]])


def _power(found: re.Match[str], context: Context) -> list[str]:
    exponent = found[0].replace("^", "")
    named = {"2": ["平方"], "3": ["立方"]}.get(exponent, [])
    number = _number(exponent.lstrip("-"), Context("第", ""))[:1]
    in_full = in_turn("负" if exponent[0] == "-" else "", number, ("次方", "次幂"))
    return in_turn(("的", ""), either(named, in_full))


_SPELLED_UNITS = "|".join(re.sub("(?=[23])", r"\\^?", " ?".join(unit)) for unit in UNITS)
# A dash joins what is before it to the next number after 9:00, 3月, 5公里, F or 歼.
_JOINING_DASH = (
    "(?:(?<=[0-9])|(?<=[0-9][^0-9,.。，到至])|(?<=[0-9][^0-9,.。，][^0-9,.。，到至是为])"
    f"|(?<=[A-Za-z歼苏图米运轰直])){_DASH}(?=[0-9])"
)
# The first pattern that matches is taken.
_PATTERNS: list[tuple[str, Callable[[re.Match[str], Context], list[str]]]] = [
    (POWER, _power),
    (_JOINING_DASH, _dash),
    (_DATE, _date),
    (f"(?<=月)({_DAY})([日号])", _day),
    (_CLOCK, _clock),
    (f"{_NUMBER}(?::{_NUMBER}){{1,8}}", _ratio),
    (r"[0-9]+(?:\.[0-9]+){2,8}", _dotted),
    ("[0-9]+(?:-[0-9]+){2,8}", _code),
    ("[0-9]+[/⁄][0-9]+", _fraction),
    (f"({_AMOUNT}){_DASH}(?![0-9]+[:/][0-9])({_AMOUNT})", _range),
    (f"({_NUMBER})[到至]({_NUMBER}[%‰])", _range),
    (rf"¥({_WHOLE_PART})\.([0-9]{{1,2}})(?![0-9万亿千百])([元块]?)", _unit_in_place_of_point),
    (rf"({_WHOLE_PART})\.([0-9]{{1,2}})([元块米度]|°C)", _unit_in_place_of_point),
    (_AMOUNT, _single_amount),
    (f"(?:(?<=[0-9])|(?<=[0-9] ))(?ai:{_SPELLED_UNITS})(?! ?[A-Za-z])(?![0-9])", _unit),
    (f"(?<=[0-9]){_CURRENCY}", _currency),
    (OPERATOR, _operator),
    ("(?<=[0-9])[+=]|[+=](?=[0-9])", _sign),
]
_PHRASES = [(re.compile(pattern), read) for pattern, read in _PATTERNS]
