"""The report's inline SVG figures. Lengths are pixels, and y runs downwards."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import numpy as np

from tonek2.evaluate.details import F0_STEP
from tonek2.pitch.track import FRAME_SHIFT

# Okabe and Ito's colours, which colour-blind readers can tell apart.
TONE_COLOURS = {1: "#d55e00", 2: "#009e73", 3: "#0072b2", 4: "#cc79a7", 5: "#777777"}
TONE_NAMES = {1: "tone 1", 2: "tone 2", 3: "tone 3", 4: "tone 4", 5: "neutral"}

_BASELINE_DROP = 4  # from the middle of a line of text to its baseline

# A panel of mean contours.
_PANEL_WIDTH = 175
_PANEL_HEIGHT = 170
_TITLE_AT = (95, 14)
_GRID_X = (24, 170)
_CONTOUR_X = (32, 162)
_SEMITONE_RANGE = (-5, 5)  # about the speaker's mean
_SEMITONE_Y = (165, 25)
_GRID_SEMITONES = (-4, 0, 4)

# An utterance: a row of syllables, the pitch, and another row of syllables.
_PIXELS_A_SECOND = 190
_UTTERANCE_HEIGHT = 140
_LEFT_MARGIN = 60
_RIGHT_MARGIN = 15
_LABEL_X = 24
_ROW_TOPS = {"before": 4, "after": 114}
_ROW_HEIGHT = 22
_PITCH_Y = (105, 35)
_PITCH_QUANTILES = (0.02, 0.98)  # the range drawn, before it is widened by a semitone or so
_PITCH_WIDENING = (0.93, 1.07)


def contour_figure(contours: Mapping[tuple[int, int], np.ndarray]) -> str:
    """A panel for each tone, with a line for each tone before it.

    Args:
        contours: semitones at even steps through the final, by (tone, the tone before or 0).
    """
    panels = "".join(_contour_panel(tone, contours) for tone in TONE_NAMES)
    keys = [
        f'<span style="color:{TONE_COLOURS[tone]}">━ after {name}</span>'
        for tone, name in TONE_NAMES.items()
    ]
    legend = " ".join([*keys, "<span>┅ after a pause</span>"])
    return f'<div class="panels">{panels}</div><p class="legend">{legend}</p>'


def utterance_figure(details: Mapping[str, Any]) -> str:
    """The pitch contour, with the first pass's syllables above and the rescored ones below."""
    f0 = np.array(details.get("f0", []), float)
    voiced = f0 > 0
    if not voiced.any():
        return ""
    times = (np.arange(len(f0)) * F0_STEP + 0.5) * FRAME_SHIFT  # the frames' centres
    rows = {name: details[name] for name in _ROW_TOPS}
    first = min([times[voiced][0], *(start for row in rows.values() for start in row["start"])])
    last = max([times[voiced][-1], *(end for row in rows.values() for end in row["end"])])
    parts = [part for name, row in rows.items() for part in _syllable_row(name, row, first)]
    parts += _pitch_curve(_x(times, first), f0)
    width = int(_x(last, first)) + _RIGHT_MARGIN
    figure = _svg(width, _UTTERANCE_HEIGHT, "Pitch contour and syllables", parts)
    return f'<div class="scroll">{figure}</div>'


def _contour_panel(tone: int, contours: Mapping[tuple[int, int], np.ndarray]) -> str:
    parts = [_text(*_TITLE_AT, TONE_NAMES[tone], "title")]
    left_edge, right_edge = _GRID_X
    for semitones in _GRID_SEMITONES:
        y = float(np.interp(semitones, _SEMITONE_RANGE, _SEMITONE_Y))
        label = f"{semitones:+d}" if semitones else "0"
        parts.append(f'<path class="grid" d="M{left_edge} {y:.0f}H{right_edge}"/>')
        parts.append(_text(left_edge / 2, y + _BASELINE_DROP, label))
    for heard, before in sorted(contours):
        if heard == tone:
            heights = np.interp(contours[heard, before], _SEMITONE_RANGE, _SEMITONE_Y)
            points = zip(np.linspace(*_CONTOUR_X, len(heights)), heights, strict=True)
            parts.append(_line(points, TONE_COLOURS.get(before, "currentColor"), dashed=not before))
    return _svg(_PANEL_WIDTH, _PANEL_HEIGHT, f"Mean pitch of {TONE_NAMES[tone]}", parts)


def _syllable_row(name: str, row: Mapping[str, Any], first: float) -> list[str]:
    top = _ROW_TOPS[name]
    baseline = top + _ROW_HEIGHT / 2 + _BASELINE_DROP
    parts = [_text(_LABEL_X, baseline, name)]
    columns = (row["base"], row["tone"], row["start"], row["end"])
    for base, tone, start, end in zip(*columns, strict=True):
        left = _x(start, first)
        right = _x(end, first)
        width = max(1, right - left - 1)  # leaves a pixel between neighbours
        parts.append(
            f'<rect x="{left:.0f}" y="{top}" width="{width:.0f}" height="{_ROW_HEIGHT}" '
            f'fill="{TONE_COLOURS[tone]}" opacity=".25"/>'
        )
        parts.append(_text((left + right) / 2, baseline, f"{base}{tone}", "small"))
    return parts


def _pitch_curve(x: np.ndarray, f0: np.ndarray) -> list[str]:
    """A line for each voiced stretch, on a log scale. `f0` is in Hz, and 0 where unvoiced."""
    voiced = f0 > 0
    low, high = np.quantile(f0[voiced], _PITCH_QUANTILES) * _PITCH_WIDENING
    y = np.interp(np.log(f0.clip(low)), np.log([low, high]), _PITCH_Y)
    bottom, top = _PITCH_Y
    parts = [
        _text(_LABEL_X, top + 2 * _BASELINE_DROP, f"{high:.0f} Hz"),
        _text(_LABEL_X, bottom, f"{low:.0f} Hz"),
    ]
    for run in np.split(np.arange(len(f0)), np.flatnonzero(np.diff(voiced)) + 1):
        if voiced[run[0]]:
            parts.append(_line(zip(x[run], y[run], strict=True), "currentColor"))
    return parts


def _x(seconds: Any, first: float) -> Any:
    return _LEFT_MARGIN + (seconds - first) * _PIXELS_A_SECOND


def _line(points: Iterable[tuple[float, float]], colour: str, dashed: bool = False) -> str:
    dashes = ' stroke-dasharray="4 3"' * dashed
    path = " ".join(f"{x:.0f},{y:.0f}" for x, y in points)
    return f'<polyline points="{path}" stroke="{colour}"{dashes}/>'


def _text(x: float, y: float, text: str, kind: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" class="{kind}">{escape(text)}</text>'


def _svg(width: int, height: int, label: str, parts: list[str]) -> str:
    opening = f'<svg width="{width}" height="{height}" role="img" aria-label="{label}">'
    return "".join([opening, *parts, "</svg>"])
