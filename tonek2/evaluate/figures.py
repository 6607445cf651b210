"""The report's inline SVG figures."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import numpy as np

from tonek2.evaluate.details import F0_STEP
from tonek2.pitch.track import FRAME_SHIFT

# Okabe and Ito's colours, which colour-blind readers can tell apart.
TONE_COLOURS = {1: "#d55e00", 2: "#009e73", 3: "#0072b2", 4: "#cc79a7", 5: "#777777"}
TONE_NAMES = {1: "tone 1", 2: "tone 2", 3: "tone 3", 4: "tone 4", 5: "neutral"}
_MIN_EXAMPLES = 5
_SEMITONES = 5  # either side of the speaker's mean
_PIXELS_A_SECOND = 190


def contour_figure(contours: Mapping[tuple[int, int], np.ndarray]) -> str:
    """A panel for each tone, with a line for each tone before it."""
    panels = []
    for tone, name in TONE_NAMES.items():
        parts = [_text(95, 14, name, "title")]
        for level in (-4, 0, 4):
            parts += [
                f'<path class="grid" d="M24 {_height(level)}H170"/>',
                _text(12, _height(level) + 4, f"{level:+d}" if level else "0"),
            ]
        for (heard, left), (count, *sums) in sorted(contours.items()):
            if heard == tone and count >= _MIN_EXAMPLES:
                points = zip(
                    np.linspace(32, 162, len(sums)),
                    (_height(total / count) for total in sums),
                    strict=True,
                )
                parts.append(_line(points, TONE_COLOURS.get(left, "currentColor"), dashed=not left))
        panels.append(_svg(175, 170, f"Mean pitch of {name}", parts))
    keys = [
        f'<span style="color:{TONE_COLOURS[tone]}">━ after {name}</span>'
        for tone, name in TONE_NAMES.items()
    ]
    legend = " ".join([*keys, "<span>┅ after a pause</span>"])
    return f'<div class="panels">{"".join(panels)}</div><p class="legend">{legend}</p>'


def utterance_figure(details: Mapping[str, Any]) -> str:
    """The pitch contour, with the first pass's syllables above and the rescored ones below."""
    f0 = np.array(details.get("f0", []), float)
    if not f0.any():
        return ""
    times = (np.arange(len(f0)) * F0_STEP + 0.5) * FRAME_SHIFT
    rows = details["before"], details["after"]
    first = min([*rows[0]["start"], *rows[1]["start"], times[f0 > 0][0]])
    x = 60 + (times - first) * _PIXELS_A_SECOND
    low, high = np.log(np.quantile(f0[f0 > 0], [0.02, 0.98]) * [0.93, 1.07])
    y = 105 - 70 * ((np.log(f0.clip(1)) - low) / (high - low)).clip(0, 1)
    parts = [
        _text(24, 18, "before"),
        _text(24, 130, "after"),
        _text(24, 44, f"{np.exp(high):.0f} Hz"),
        _text(24, 104, f"{np.exp(low):.0f} Hz"),
    ]
    width = x[f0 > 0][-1]
    for row, top in zip(rows, (0, 110), strict=True):
        for base, tone, start, end in zip(
            row["base"], row["tone"], row["start"], row["end"], strict=True
        ):
            left, right = (60 + (time - first) * _PIXELS_A_SECOND for time in (start, end))
            parts.append(
                f'<rect x="{left:.0f}" y="{top + 4}" width="{max(1, right - left - 1):.0f}" '
                f'height="22" fill="{TONE_COLOURS[tone]}" opacity=".25"/>'
            )
            parts.append(_text((left + right) / 2, top + 19, f"{base}{tone}", "small"))
            width = max(width, right)
    for run in np.split(np.arange(len(f0)), np.flatnonzero(np.diff(f0 > 0)) + 1):
        if f0[run[0]]:
            parts.append(_line(zip(x[run], y[run], strict=True), "currentColor"))
    figure = _svg(int(width) + 15, 140, "Pitch contour and syllables", parts)
    return f'<div class="scroll">{figure}</div>'


def _height(semitones: float) -> int:
    return round(95 - 70 * np.clip(semitones / _SEMITONES, -1, 1))


def _line(points: Iterable[tuple[float, float]], colour: str, dashed: bool = False) -> str:
    dashes = ' stroke-dasharray="4 3"' * dashed
    path = " ".join(f"{x:.0f},{y:.0f}" for x, y in points)
    return f'<polyline points="{path}" stroke="{colour}"{dashes}/>'


def _text(x: float, y: float, text: str, kind: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" class="{kind}">{escape(text)}</text>'


def _svg(width: int, height: int, label: str, parts: list[str]) -> str:
    opening = f'<svg width="{width}" height="{height}" role="img" aria-label="{label}">'
    return "".join([opening, *parts, "</svg>"])
