"""Praat TextGrids, in the long and the short text form."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from tonek2.errors import InputError
from tonek2.io.files import PathLike, write_lines
from tonek2.io.text import read_text

# Praat itself reads only quoted strings and free-standing numbers, so one reader serves both forms.
_VALUE = re.compile(r'"((?:[^"]|"")*)"|(?<![^\s=])([-+]?\d+\.?\d*(?:[eE][-+]?\d+)?)(?!\S)')


class Interval(NamedTuple):
    start: float
    end: float
    label: str


def read_textgrid(path: PathLike) -> dict[str, list[Interval]]:
    """The labelled intervals of each interval tier, by the tier's name."""
    values = (match[2] or match[1].replace('""', '"') for match in _VALUE.finditer(read_text(path)))
    tiers: dict[str, list[Interval]] = {}
    try:
        if not next(values).startswith("ooTextFile") or next(values) != "TextGrid":
            raise ValueError("its header is wrong")
        _, _, count = next(values), next(values), int(next(values))
        for _ in range(count):
            kind, name, _, _, size = (next(values, "") for _ in range(5))
            for _ in range(int(size)):
                start = float(next(values))
                end = float(next(values)) if kind == "IntervalTier" else None
                label = next(values).strip()
                if end is not None and label:
                    if not 0 <= start <= end < float("inf"):
                        raise ValueError(f"'{label}' runs from {start} to {end}")
                    tiers.setdefault(name, []).append(Interval(start, end, label))
    except (StopIteration, ValueError) as error:
        raise InputError(
            f"{path}: not a whole TextGrid: {str(error) or 'it ends early'}"
        ) from error
    return tiers


def write_textgrid(
    path: PathLike, tiers: Mapping[str, Sequence[Interval]], duration: float
) -> None:
    duration = max([duration, *(interval.end for tier in tiers.values() for interval in tier)])
    span = ["xmin = 0", f"xmax = {duration:.3f}"]
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *span]
    lines += ["tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, (name, tier) in enumerate(tiers.items(), 1):
        filled, time = [], 0.0
        for interval in [*tier, Interval(duration, duration, "")]:
            filled += [Interval(time, interval.start, ""), interval]
            time = interval.end
        filled = [
            interval for interval in filled if round(interval.end, 3) > round(interval.start, 3)
        ]
        lines += [f"item [{number}]:", 'class = "IntervalTier"', f'name = "{name}"', *span]
        lines.append(f"intervals: size = {len(filled)}")
        for index, (start, end, label) in enumerate(filled, 1):
            quoted = label.replace('"', '""')
            lines += [
                f"intervals [{index}]:",
                f"xmin = {start:.3f}",
                f"xmax = {end:.3f}",
                f'text = "{quoted}"',
            ]
    write_lines(path, lines)
