"""Praat TextGrids, in the long and the short text form."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from tonek2.errors import InputError
from tonek2.io.files import PathLike, write_lines
from tonek2.io.text import read_text

# Praat itself reads only quoted strings and free-standing numbers, so one reader serves both forms.
_VALUE = re.compile(
    r'"((?:[^"]|"")*)"|(?<![^\s=])([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)(?!\S)'
)


class Interval(NamedTuple):
    """A labelled stretch of time, in seconds."""

    start: float
    end: float
    label: str


def read_textgrid(path: PathLike) -> dict[str, list[Interval]]:
    """The labelled intervals of each interval tier that has any, by the tier's name."""
    values = (match[2] or match[1].replace('""', '"') for match in _VALUE.finditer(read_text(path)))
    tiers: dict[str, list[Interval]] = {}
    try:
        if not next(values).startswith("ooTextFile") or next(values) != "TextGrid":
            raise ValueError("its header is wrong")
        _skip_span(values)
        for _ in range(int(next(values))):
            name, intervals = _read_tier(values)
            if intervals:
                tiers.setdefault(name, []).extend(intervals)
    except (StopIteration, ValueError) as error:
        cause = str(error) or "it ends early"
        raise InputError(f"{path}: not a whole TextGrid: {cause}") from error
    return tiers


def write_textgrid(
    path: PathLike, tiers: Mapping[str, Sequence[Interval]], duration: float
) -> None:
    """Write the long form.

    Args:
        path: the file.
        tiers: each tier's intervals, which must be in order and must not overlap.
        duration: of the audio, in seconds.
    """
    duration = max([duration, *(interval.end for tier in tiers.values() for interval in tier)])
    span = ["xmin = 0", f"xmax = {duration:.3f}"]
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *span]
    lines += ["tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, (name, tier) in enumerate(tiers.items(), 1):
        intervals = _without_gaps(tier, duration)
        lines += [f"item [{number}]:", 'class = "IntervalTier"', f"name = {_quoted(name)}", *span]
        lines.append(f"intervals: size = {len(intervals)}")
        for index, (start, end, label) in enumerate(intervals, 1):
            lines += [f"intervals [{index}]:", f"xmin = {start:.3f}", f"xmax = {end:.3f}"]
            lines.append(f"text = {_quoted(label)}")
    write_lines(path, lines)


def _read_tier(values: Iterator[str]) -> tuple[str, list[Interval]]:
    """(name, labelled intervals). A tier of points is read past, and has none."""
    has_intervals = next(values) == "IntervalTier"
    name = next(values)
    _skip_span(values)
    intervals = []
    for _ in range(int(next(values))):
        start = float(next(values))
        end = float(next(values)) if has_intervals else start
        label = next(values).strip()
        if has_intervals and label:
            if not 0 <= start <= end < math.inf:
                raise ValueError(f"'{label}' runs from {start} to {end}")
            intervals.append(Interval(start, end, label))
    return name, intervals


def _skip_span(values: Iterator[str]) -> None:
    """Pass the xmin and xmax of a grid or a tier."""
    float(next(values))
    float(next(values))


def _without_gaps(tier: Sequence[Interval], duration: float) -> list[Interval]:
    """Praat needs every moment to be in an interval, and no interval to be empty of time."""
    filled = []
    time = 0.0
    for interval in tier:
        filled += [Interval(time, interval.start, ""), interval]
        time = interval.end
    filled.append(Interval(time, duration, ""))
    return [interval for interval in filled if round(interval.end, 3) > round(interval.start, 3)]


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'
