"""Where a character is a surname, which some are read otherwise as: 单 is shan4 in 单先生."""

import re
from collections.abc import Sequence
from functools import lru_cache

from tonek2.text.readings.dictionary import Candidate, look_up, surname_readings
from tonek2.text.writing.segmentation import is_personal_name

_FORM_OF_ADDRESS = re.compile(
    "先生|女士|小姐|太太|夫人|同学|同志|师傅|阿姨|大[爷妈哥姐叔夫]|爷爷|奶奶|叔叔|伯伯|某|氏|姓"
)
_POST = re.compile(
    "老师|教授|博士|院士|医生|律师|警官|教练|导演|老板|经理|主任|书记|主席|将军|总"
    "|[局处科部校院厂市县省村队所社行班组]长|董事长"
)
# These come before a person for other reasons too: 任经理 is "to serve as manager".
_FUNCTION_WORDS = "任都能过那种会和为应相长行重句"

_SURE_SHARE = 0.85
_LIKELY_SHARE = 0.65
_POSSIBLE_SHARE = 0.1
_UNKNOWN_NAME_SHARE = 0.03  # enough for the audio to choose it


@lru_cache(maxsize=1 << 15)
def is_read_otherwise_as_surname(char: str) -> bool:
    usual = [reading for reading, _ in look_up(char)[:1]]
    return any(reading not in usual for reading, _ in surname_readings(char))


def surname_shares(words: list[str], start: int) -> dict[int, float]:
    """By position, how often a character that is read otherwise as a surname is one.

    Args:
        words: a run of characters, as the segmenter cut it.
        start: the position of the first in its sentence.
    """
    shares = {}
    for index, word in enumerate(words):
        if is_read_otherwise_as_surname(word[0]):
            before = words[index - 1] if index else ""
            shares[start] = _surname_share(before, word, "".join(words[index + 1 : index + 4]))
        start += len(word)
    return shares


def as_name(word: str, candidates: Sequence[Candidate]) -> list[Candidate]:
    """The word's readings if its first character is a surname.

    Args:
        word: in simplified characters.
        candidates: its ordinary readings.
    """
    return [
        Candidate(surname + reading[1:], share * prior)
        for surname, share in surname_readings(word[0])
        for reading, prior in candidates
    ]


def _surname_share(before: str, word: str, rest: str) -> float:
    if len(word) > 1:
        if len(word) <= 3 and not look_up(word) and is_personal_name(word):
            return _LIKELY_SHARE if len(word) == 3 else _POSSIBLE_SHARE
        title = _POST.match(word[1:] + rest)
        is_cut_through = title and title.end() > len(word) - 1  # 曾经理, as 曾经 and 理
        return _POSSIBLE_SHARE if is_cut_through else 0.0
    if before.endswith("姓") and not before.endswith("百姓"):
        return _SURE_SHARE
    if word in _FUNCTION_WORDS and not (word == "任" and _FORM_OF_ADDRESS.match(rest)):
        return _POSSIBLE_SHARE if _FORM_OF_ADDRESS.match(rest) or _POST.match(rest) else 0.0
    if _FORM_OF_ADDRESS.match(rest):
        return _SURE_SHARE
    if _POST.match(rest) or before in ("老", "小"):
        return _LIKELY_SHARE
    return _UNKNOWN_NAME_SHARE
