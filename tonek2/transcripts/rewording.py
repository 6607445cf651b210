"""The smallest edits that make a text say what another says.

Only what is spoken is edited. The text keeps its own punctuation, spacing, digits and script.
"""

import difflib
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from tonek2.text.writing.characters import is_traditional, to_traditional
from tonek2.text.writing.normalise import SpokenSpan, spoken_pieces, units_of
from tonek2.transcripts.segment import Edit

_COMMAS = re.compile(r"[，,、；;\s]+")


class _Unit(NamedTuple):
    """A spoken character or foreign word. The several units of a number share its place."""

    spoken: str
    start: int
    end: int
    piece: SpokenSpan


def edits_between(
    text: str, other: str, first: int = 0, last: int | None = None, traditional: bool | None = None
) -> list[Edit]:
    """The edits after which ``text[first:last]`` says what `other` says.

    Args:
        traditional: whether new characters are to be traditional; by default, as `text`'s are.
    """
    old = _units(text[first:last], first)
    new = _units(other, 0)
    if is_traditional(text) if traditional is None else traditional:
        new = _in_traditional(new)
    edits: list[Edit] = []
    for old_range, new_range in _without_lists(text, old, new, _differing(old, new)):
        if old_range:
            replaced = [old[index] for index in old_range]
            edits += _replacing(text, replaced, [new[index] for index in new_range], new)
        else:
            at = old[old_range.start - 1].end if old_range.start else old[0].start if old else first
            edits.append(Edit(at, at, "", _written([new[index] for index in new_range], new)))
    return _merged(edits)


def without_stray_marks(text: str, edits: Sequence[Edit]) -> list[Edit]:
    """Where the edits delete a whole clause, its comma goes too; and with all words, all marks."""
    deleted = {i for edit in edits if not edit.new for i in range(edit.start, edit.end)}
    if not deleted:
        return list(edits)
    kept = [unit for unit in _units(text, 0) if unit.start not in deleted]
    if not kept and not any(edit.new for edit in edits):
        return [edits[0].covering(text, 0, len(text))]
    tidied: list[Edit] = []
    for edit in edits:
        floor = tidied[-1].end if tidied else 0
        ends_clause = not text[edit.end : edit.end + 1].isalnum()
        if not edit.new and ends_clause:
            if comma := re.search(_COMMAS.pattern + r"\Z", text[floor : edit.start]):
                edit = edit.covering(text, floor + comma.start(), edit.end)
            elif not edit.start and (comma := _COMMAS.match(text, edit.end)):
                edit = edit.covering(text, 0, comma.end())
        tidied.append(edit)
    return tidied


def _units(text: str, offset: int) -> list[_Unit]:
    units = []
    for piece in spoken_pieces(text):
        end = offset + len(piece.written)
        if piece.spoken:
            units += [_Unit(spoken, offset, end, piece) for spoken in units_of(piece.spoken[0])]
        offset = end
    return units


def _in_traditional(units: list[_Unit]) -> list[_Unit]:
    """With each Han piece written so. The whole is converted, since 发 is 發 or 髮 by its word."""
    converted = to_traditional("".join(unit.spoken[0] for unit in units))
    return [
        unit._replace(piece=unit.piece._replace(spoken=(character,)))
        if unit.piece.kind == "han"
        else unit
        for unit, character in zip(units, converted, strict=True)
    ]


def _differing(old: Sequence[_Unit], new: Sequence[_Unit]) -> Iterator[tuple[range, range]]:
    """Pairs of stretches that are said differently. None holds only a part of an old number."""
    a, b = [unit.spoken for unit in old], [unit.spoken for unit in new]
    opcodes = difflib.SequenceMatcher(None, a, b, autojunk=False).get_opcodes()
    if len(a) == len(b) and len({tag for tag, *_ in opcodes} & {"insert", "delete"}) == 2:
        in_place = [i for i in range(len(a)) if a[i] != b[i]]
        if len(in_place) <= sum(max(j - i, n - m) for t, i, j, m, n in opcodes if t != "equal"):
            opcodes = [("replace", i, i + 1, i, i + 1) for i in in_place]

    def inside_number(index: int) -> bool:
        return 0 < index < len(old) and old[index - 1].start == old[index].start

    blocks = [(i, j, m, n) for tag, i, j, m, n in opcodes if tag != "equal"]
    while blocks:
        i, j, m, n = blocks.pop(0)
        while inside_number(i):
            i, m = i - 1, m - 1
        while inside_number(j):
            if blocks and blocks[0][0] == j:
                _, j, _, n = blocks.pop(0)
            else:
                j, n = j + 1, n + 1
        yield range(i, j), range(m, n)


def _without_lists(
    text: str, old: Sequence[_Unit], new: Sequence[_Unit], pairs: Iterable[tuple[range, range]]
) -> Iterator[tuple[range, range]]:
    """Foreign words with marks between them, as SE,ME,EE, are not traded for fewer words.

    Nothing could say where the marks belong then. What lies on each side of them still changes.
    """
    for before, after in pairs:
        own, theirs = (
            [index for index in part if units[index].piece.kind == "word"]
            for part, units in ((before, old), (after, new))
        )
        between = (text[old[a].end : old[b].start] for a, b in itertools.pairwise(own))
        if 0 < len(theirs) < len(own) and any(map(_is_marks, between)):
            sides = [
                (range(before.start, own[0]), range(after.start, theirs[0])),
                (range(own[-1] + 1, before.stop), range(theirs[-1] + 1, after.stop)),
            ]
            yield from filter(any, sides)
        else:
            yield before, after


def _is_marks(text: str) -> bool:
    return bool(text.strip()) and not any(map(str.isalnum, text))


def _replacing(
    text: str, old: Sequence[_Unit], new: Sequence[_Unit], all_new: Sequence[_Unit]
) -> Iterator[Edit]:
    """An edit for each run of `old` that has no mark or space in it, so that those stay."""
    runs: list[list[_Unit]] = []
    for unit in old:
        last = runs[-1][-1] if runs else None
        # The spaces between foreign words go with them.
        are_foreign = last and last.piece.kind == unit.piece.kind == "word"
        if last and not text[last.end : unit.start].strip(" " if are_foreign else ""):
            runs[-1].append(unit)
        else:
            runs.append([unit])
    for run in runs:
        count = len(new) if run is runs[-1] else len(run)
        own, new = new[:count], new[count:]
        written = text[run[0].start : run[-1].end]
        replacement = _with_another_digit(written, own) or _written(own, all_new)
        yield Edit(run[0].start, run[-1].end, written, replacement)


def _with_another_digit(written: str, units: Sequence[_Unit]) -> str | None:
    """A number in digits stays in digits, if changing one of them makes it say `units`."""
    wanted = "".join(unit.spoken for unit in units)
    for found in re.finditer(r"\d", written):
        zero = ord(found[0]) - int(found[0])  # full-width digits stay so
        for digit in range(10):
            changed = written[: found.start()] + chr(zero + digit) + written[found.end() :]
            if "".join(unit.spoken for unit in _units(changed, 0)) == wanted:
                return changed
    return None


def _written(units: Sequence[_Unit], among: Sequence[_Unit]) -> str:
    """A whole number or a foreign word as the other text has it; else the spoken characters."""
    text = ""
    while units:
        piece = units[0].piece
        count = sum(unit.start == units[0].start for unit in among)
        is_whole = len(units) >= count and units[count - 1].start == units[0].start
        if piece.kind == "han" or not is_whole:
            written, count = piece.spoken[0] if piece.kind == "han" else units[0].spoken, 1
        else:
            written = piece.written
        text += " " * (text[-1:] + written[:1]).encode().isalpha() * bool(text) + written
        units = units[count:]
    return text


def _merged(edits: Sequence[Edit]) -> list[Edit]:
    merged: list[Edit] = []
    for edit in edits:
        if merged and merged[-1].end == edit.start:
            last = merged.pop()
            edit = Edit(last.start, edit.end, last.old + edit.old, last.new + edit.new)
        merged.append(edit)
    return [edit for edit in merged if edit.old != edit.new]
