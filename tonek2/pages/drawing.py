"""Pitch drawn in inline SVG: over the syllables of some speech, and as each tone's mean contour.

Lengths are pixels, and y runs downwards.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

# Okabe and Ito's colours, which colour-blind readers can tell apart.
TONE_COLOURS = {1: "#d55e00", 2: "#009e73", 3: "#0072b2", 4: "#cc79a7", 5: "#777777"}
TONE_NAMES = {1: "tone 1", 2: "tone 2", 3: "tone 3", 4: "tone 4", 5: "neutral"}
BASELINE_DROP = 4  # from the middle of a line of text to its baseline

_PIXELS_A_SECOND = 220
_LEFT_MARGIN = 60
_RIGHT_MARGIN = 15
_MARGIN_LABEL_X = 24

# A panel of mean contours.
_PANEL_WIDTH = 175
_PANEL_HEIGHT = 170
_TITLE_AT = (95, 14)
_GRID_X = (24, 170)
_CONTOUR_X = (32, 162)
_SEMITONE_RANGE = (-5, 5)  # about the speaker's mean
_SEMITONE_Y = (165, 25)
_GRID_SEMITONES = (-4, 0, 4)


@dataclass(frozen=True)
class PitchDrawing:
    """Axes of time and of log pitch. The methods give SVG elements, for `figure` to hold.

    Attributes:
        start, end: seconds.
        limits: the lowest and the highest Hz. Pitch beyond them is drawn at them.
        limits_y: where those two lie.
        height: of the whole figure, with its labels.
        has_scale: whether it has a margin, in which the limits are named.
    """

    start: float
    end: float
    limits: tuple[float, float]
    limits_y: tuple[int, int]
    height: int
    has_scale: bool = True

    def figure(self, elements: Iterable[str]) -> str:
        """HTML, which scrolls if it is wider than the page."""
        return f'<div class="scroll">{self.piece(elements, _RIGHT_MARGIN)}</div>'

    def piece(self, elements: Iterable[str], margin: int = 0) -> str:
        """SVG, with `margin` on its right."""
        (low, high), (bottom, top) = self.limits, self.limits_y
        scale = [
            self.margin_label(top + 2 * BASELINE_DROP, f"{high:.0f} Hz"),
            self.margin_label(bottom, f"{low:.0f} Hz"),
        ]
        parts = [*(scale if self.has_scale else []), *elements]
        return _svg(
            int(self._x(self.end)) + margin, self.height, "Pitch contour and syllables", parts
        )

    def pitch(
        self, times: np.ndarray, hertz: np.ndarray, tone: int | None = None, kind: str = ""
    ) -> str:
        """A line for each voiced stretch.

        Args:
            times: (frames,) seconds.
            hertz: (frames,), with NaN where there is no voice.
            tone: whose colour the lines have, in place of the text's.
            kind: their CSS class.
        """
        y = np.interp(np.log(hertz), np.log(self.limits), self.limits_y)
        voiced = np.flatnonzero(~np.isnan(y))
        runs = np.split(voiced, np.flatnonzero(np.diff(voiced) > 1) + 1)
        return "".join(_line(self._x(times[run]), y[run], tone, kind) for run in runs if len(run))

    def box(self, start: float, end: float, top: int, height: int, tone: int | None = None) -> str:
        """Around a syllable from `start` to `end`: an outline, or a tint of its `tone`."""
        left, right = self._x(start), self._x(end)
        width = max(1, right - left - 1)  # leaves a pixel between neighbours
        paint = f'fill="{TONE_COLOURS[tone]}" opacity=".25"' if tone else 'class="outline"'
        return f'<rect x="{left:.0f}" y="{top}" width="{width:.0f}" height="{height}" {paint}/>'

    def label(self, start: float, end: float, y: float, text: str, kind: str = "") -> str:
        """Text of the CSS class `kind`, centred between two times."""
        return _text(self._x((start + end) / 2), y, text, kind)

    def margin_label(self, y: float, text: str) -> str:
        return _text(_MARGIN_LABEL_X, y, text)

    def _x(self, seconds: Any) -> Any:
        return _LEFT_MARGIN * self.has_scale + (seconds - self.start) * _PIXELS_A_SECOND


def mean_contours_figure(contours: Mapping[tuple[int, int], np.ndarray]) -> str:
    """A panel for each tone, with a line for each tone before it.

    Args:
        contours: semitones at even steps through the final, by (tone, the tone before or 0).
    """
    panels = "".join(_panel(tone, contours) for tone in TONE_NAMES)
    return f'<div class="panels">{panels}</div>{legend("after ", "┅ after a pause")}'


def legend(prefix: str = "", *others: str) -> str:
    """Each tone's colour and name, with `prefix` before the name, and then any `others`."""
    keys = [
        f'<span style="color:{TONE_COLOURS[tone]}">━ {prefix}{name}</span>'
        for tone, name in TONE_NAMES.items()
    ]
    keys += [f"<span>{other}</span>" for other in others]
    return f'<p class="legend">{" ".join(keys)}</p>'


def _panel(tone: int, contours: Mapping[tuple[int, int], np.ndarray]) -> str:
    elements = [_text(*_TITLE_AT, TONE_NAMES[tone], "title")]
    left_edge, right_edge = _GRID_X
    for semitones in _GRID_SEMITONES:
        y = float(np.interp(semitones, _SEMITONE_RANGE, _SEMITONE_Y))
        label = f"{semitones:+d}" if semitones else "0"
        elements.append(f'<path class="grid" d="M{left_edge} {y:.0f}H{right_edge}"/>')
        elements.append(_text(left_edge / 2, y + BASELINE_DROP, label))
    for heard, before in sorted(contours):
        if heard == tone:
            heights = np.interp(contours[heard, before], _SEMITONE_RANGE, _SEMITONE_Y)
            x = np.linspace(*_CONTOUR_X, len(heights))
            elements.append(_line(x, heights, before, "" if before else "dashed"))
    return _svg(_PANEL_WIDTH, _PANEL_HEIGHT, f"Mean pitch of {TONE_NAMES[tone]}", elements)


def _line(xs: np.ndarray, ys: np.ndarray, tone: int | None, kind: str) -> str:
    points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))
    colour = TONE_COLOURS.get(tone or 0, "currentColor")
    return f'<polyline class="{kind}" stroke="{colour}" points="{points}"/>'


def _text(x: float, y: float, text: str, kind: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" class="{kind}">{escape(text)}</text>'


def _svg(width: int, height: int, label: str, elements: list[str]) -> str:
    opening = f'<svg width="{width}" height="{height}" role="img" aria-label="{label}">'
    return "".join([opening, *elements, "</svg>"])
