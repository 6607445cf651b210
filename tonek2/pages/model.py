"""The page of ``tonek2 inspect``: the contours that a model has learned, and its tables."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tonek2.evaluate.inspection import Inspection, Table
from tonek2.io.files import PathLike
from tonek2.pages.drawing import BASELINE_DROP, TONE_COLOURS, TONE_NAMES, legend
from tonek2.pages.shell import write_page

_WIDTH, _HEIGHT = 178, 190  # of a panel, in pixels
_LEFT, _TOP, _MARGIN = 26, 24, 6
_INK = "currentColor"
_LEVEL_COLOURS = {
    "word": _INK,
    "l-ts": "#e69f00",
    "ts": "#56b4e9",
    "l-tone": "#8060d0",
    "tone": "#999999",
}


class _Line(NamedTuple):
    semitones: np.ndarray
    colour: str
    width: float = 2.0
    dashed: bool = False


def write_model_page(path: PathLike, model: Inspection) -> None:
    write_page(path, f"What {Path(model.name).name} has learned", model.kind, _body(model))


def _body(model: Inspection) -> Iterator[str]:
    of_word = [x.contour for _, links in model.syllables for x in links if x.contour is not None]
    contours = [*model.tones.values(), *model.bitones.values(), *of_word]
    axes = _Axes(int(np.ceil(max((np.abs(x).max() for x in contours), default=1) + 0.01)))
    if model.tones:
        yield "<h2>Each tone</h2>"
        yield "<p>Pitch through the final, in semitones from the speaker's mean.</p>"
        yield axes.panels(
            (TONE_NAMES[tone], [_Line(contour, TONE_COLOURS[tone], 4)])
            for tone, contour in model.tones.items()
        )
    else:
        yield "<p>It has no contours to draw: only the GMMs of pitch hold any.</p>"
    if model.bitones:
        yield "<h2>Each tone after each other tone</h2>"
        yield "<p>The same, by what came before.</p>"
        yield axes.panels((TONE_NAMES[tone], _after_each(model, tone)) for tone in model.tones)
        yield legend("after ", "┅ after a pause")
    if of_word:
        yield f'<h2 lang="zh">{escape(model.word)}</h2>'
        yield "<p>The models of its chain. The thicker a line, the more its model weighs.</p>"
        yield from _word(model, axes)
    facts = Table("The model", ("", ""), list(model.facts.items()), text_columns=2)
    for table in (*model.tables[::-1], facts):
        yield _table(table)


def _after_each(model: Inspection, tone: int) -> list[_Line]:
    return [
        _Line(contour, TONE_COLOURS.get(before, _INK), dashed=not before)
        for (own, before), contour in model.bitones.items()
        if own == tone
    ]


def _word(model: Inspection, axes: "_Axes") -> Iterator[str]:
    yield axes.panels(
        (
            name,
            [
                _Line(link.contour, _LEVEL_COLOURS[link.level], 1 + 5 * link.weight)
                for link in links[::-1]
                if link.contour is not None
            ],
        )
        for name, links in model.syllables
    )
    levels = (link.level for link in model.syllables[0][1])
    keys = (f'<span style="color:{_LEVEL_COLOURS[level]}">━ {level}</span>' for level in levels)
    yield f'<p class="legend">{" ".join(keys)}</p>'


def _table(table: Table) -> str:
    def row(cells: Iterable[str], tag: str) -> str:
        return "<tr>" + "".join(
            f'<{tag} style="text-align:{"left" if column < table.text_columns else "right"}">'
            + escape(cell)
            for column, cell in enumerate(cells)
        )

    header = row(table.header, "th") if any(table.header) else ""
    body = "".join(row(cells, "td") for cells in table.rows)
    return f'<h2>{escape(table.title)}</h2><div class="scroll"><table>{header}{body}</table></div>'


@dataclass(frozen=True)
class _Axes:
    """Every panel of the page spans `limit` semitones to each side of the speaker's mean."""

    limit: int

    def panels(self, panels: Iterable[tuple[str, list[_Line]]]) -> str:
        return f'<div class="panels">{"".join(self._panel(*panel) for panel in panels)}</div>'

    def _panel(self, title: str, lines: list[_Line]) -> str:
        parts = [f'<text x="{(_LEFT + _WIDTH) // 2}" y="14" class="title">{escape(title)}</text>']
        mark = max(1, round(self.limit * 2 / 3))
        for semitones in (-mark, 0, mark):
            y = self._y(np.array(semitones))
            label = f"{semitones:+d}" if semitones else "0"
            parts.append(f'<path class="grid" d="M{_LEFT} {y:.0f}H{_WIDTH - _MARGIN}"/>')
            parts.append(f'<text x="{_LEFT // 2}" y="{y + BASELINE_DROP:.0f}">{label}</text>')
        for line in lines:
            xs = np.linspace(_LEFT + _MARGIN, _WIDTH - 2 * _MARGIN, len(line.semitones))
            ys = self._y(line.semitones)
            points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))
            parts.append(
                f'<polyline class="{"dashed" * line.dashed}" stroke="{line.colour}" '
                f'style="stroke-width:{line.width:.1f}" points="{points}"/>'
            )
        label = f"Mean pitch of {escape(title)}"
        opening = f'<svg width="{_WIDTH}" height="{_HEIGHT}" role="img" aria-label="{label}">'
        return "".join([opening, *parts, "</svg>"])

    def _y(self, semitones: np.ndarray) -> np.ndarray:
        return np.interp(semitones, (-self.limit, self.limit), (_HEIGHT - _MARGIN, _TOP))
