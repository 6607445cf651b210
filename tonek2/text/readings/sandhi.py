"""Tone sandhi: from the dictionary's citation tones to the surface tones that are spoken."""

import re
from collections.abc import Sequence
from functools import lru_cache

from tonek2.text.readings.pinyin import NEUTRAL, TONES, WEAK_ER, Syllable

_DIGITS = "零〇一二三四五六七八九十"
_MULTIPLIERS = "百千万亿"
_KEEPS_YI_AFTER = _DIGITS + "第初统唯单之其周划专归"
_KEEPS_YI_BEFORE = _DIGITS + "月号日"
# 一 as "first" keeps its tone, though many speakers change it. The second kind more often counts:
# 一层 is "the first floor", or "a layer".
_ORDINAL_YI = re.compile(
    f"一(?:楼|审|年级|季度|等[奖功舱座品兵]|线(?!希望|生机|天)|级|点[{_DIGITS}])"
)
_ORDINAL_OR_COUNTING_YI = re.compile(
    "一(?:[层等线期班组队排连营团区类档册卷章届代路环品流中院厂哥姐]|点钟|把手|单元|年生)"
)


def syllable_characters(word: str, syllables: Sequence[Syllable]) -> list[str]:
    """The character or characters (哪儿) of each syllable.

    Args:
        word: in Han characters.
        syllables: its reading, with any erhua folded in.
    """
    characters = []
    position = 0
    for syllable in syllables:
        width = 1 + (syllable.erhua and word[position + 1 : position + 2] in ("儿", "兒"))
        characters.append(word[position : position + width])
        position += width
    return characters


def by_character(word: str, syllables: Sequence[Syllable]) -> tuple[Syllable, ...]:
    """One syllable for each character: 哪儿 is na3 er5, as the dictionary has it.

    Args:
        word: in Han characters.
        syllables: its reading, with any erhua folded in.
    """
    unfolded: list[Syllable] = []
    for characters, syllable in zip(syllable_characters(word, syllables), syllables, strict=True):
        if len(characters) == 2:
            unfolded += [syllable._replace(erhua=False), WEAK_ER]
        else:
            unfolded.append(syllable)
    return tuple(unfolded)


def citation_tones(word: str, syllables: Sequence[Syllable]) -> tuple[Syllable, ...]:
    """Undo the sandhi of 一 and 不, which dictionaries often write out.

    Args:
        word: in Han characters.
        syllables: its reading, with any erhua folded in.
    """
    citation = {"一": 1, "不": 4}
    return tuple(
        syllable
        if syllable.tone == NEUTRAL
        else syllable.with_tone(citation.get(char, syllable.tone))
        for char, syllable in zip(syllable_characters(word, syllables), syllables, strict=True)
    )


def surface_tones(word: str, syllables: Sequence[Syllable]) -> tuple[Syllable, ...]:
    """Apply sandhi inside a word. Tones that are surface tones already stay as they are.

    Args:
        word: in Han characters.
        syllables: its reading, with any erhua folded in.
    """
    chars = syllable_characters(word, syllables)
    tones = [syllable.tone for syllable in syllables]
    for i in range(len(tones) - 1):
        before = chars[i - 1] if i else ""
        after = chars[i + 1]
        next_tone = syllables[i + 1].tone
        is_yi = chars[i] == "一" and tones[i] == 1
        if is_yi and _yi_changes(before, after) and not _ORDINAL_YI.match("".join(chars[i:])):
            tones[i] = _changed_yi(after, next_tone)
        if chars[i] == "不" and tones[i] == next_tone == 4:
            tones[i] = 2
        if tones[i] == next_tone == 3 and not _pauses_after(i, syllables):
            tones[i] = 2
    return tuple(s.with_tone(tone) for s, tone in zip(syllables, tones, strict=True))


def other_tones_inside(word: str, syllables: Sequence[Syllable]) -> list[int]:
    """For each syllable, another tone that is right too, or else its own: 一线 has yi1 or yi2.

    Args:
        word: its characters.
        syllables: in surface tones.
    """
    tones = [syllable.tone for syllable in syllables]
    if "一" not in word[:-1]:
        return tones
    chars = syllable_characters(word, syllables)
    for i in range(len(tones) - 1):
        rest = "".join(chars[i:])
        may_be_ordinal = _ORDINAL_YI.match(rest) or _ORDINAL_OR_COUNTING_YI.match(rest)
        if may_be_ordinal and _yi_changes(chars[i - 1] if i else "", chars[i + 1]):
            tones[i] = _changed_yi(chars[i + 1], syllables[i + 1].tone) if tones[i] == 1 else 1
    return tones


def tones_before(word: str, last: Syllable, following: int) -> tuple[int, int]:
    """(likeliest tone, other possible tone) of a word's last syllable before the next word.

    Across words, sandhi depends on phrasing and sense that a lattice does not hold, hence the
    second tone.

    Args:
        word: in Han characters.
        last: its last syllable, as it is said alone.
        following: the next word's first tone, or 0 for a pause.
    """
    if word == "一" and last.tone != NEUTRAL:
        return {0: 1, 4: 2, NEUTRAL: 2}.get(following, 4), 1
    if word.endswith("不") and last.tone in (2, 4):
        return (2, 4) if following == 4 else (4, 4)
    if last.tone == 3 and following == 3:
        return 2, 3
    return last.tone, last.tone


def tones_before_each(word: str, last: Syllable) -> tuple[int, ...]:
    """The pairs of `tones_before` for a pause and for each following tone, end to end.

    Args:
        word: in Han characters.
        last: its last syllable, as it is said alone.
    """
    # Only these endings matter above, so all other words share their cached results.
    return _tones_by_ending(word[-2:] if word.endswith(("一", "不")) else "", last)


@lru_cache(maxsize=1 << 12)
def _tones_by_ending(ending: str, last: Syllable) -> tuple[int, ...]:
    return tuple(tone for after in range(TONES + 1) for tone in tones_before(ending, last, after))


def _changed_yi(after: str, next_tone: int) -> int:
    return 2 if next_tone == 4 or after == "个" else 4


def _yi_changes(before: str, after: str) -> bool:
    """一 keeps its first tone where it names a number (第一, 一月), and changes where it counts."""
    if after and after in _MULTIPLIERS:
        return not before or before not in "十第"
    return not (before and before in _KEEPS_YI_AFTER) and after not in _KEEPS_YI_BEFORE


def _pauses_after(index: int, syllables: Sequence[Syllable]) -> bool:
    """Four-syllable words are two feet, and sandhi stays inside a foot (你追我赶, 岂有此理)."""
    return len(syllables) == 4 and index == 1 and syllables[0].tone == 3
