"""A page on which to see and hear the most doubtful passages of a corpus."""

import base64
import io
from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from tonek2.io.audio import SAMPLE_RATE
from tonek2.io.files import PathLike, write_lines
from tonek2.pages.contours import Contours, Line, verdict
from tonek2.pages.figures import TONE_COLOURS, TONE_NAMES

_STYLE = Path(__file__).with_name("report.css")
_OWN_STYLE = """
svg g { cursor: pointer; }
svg rect { fill: transparent; stroke: #8884; }
svg .flagged rect { fill: #d0202028; }
svg .expected { stroke-width: 9; stroke-linecap: round; opacity: .25; }
svg .character { font-size: 19px; }
audio { height: 2rem; }
"""
_SCRIPT = """
let timer;
document.addEventListener("click", event => {
  const syllable = event.target.closest("g[data-start]");
  if (!syllable) return;
  const audio = syllable.closest("section").querySelector("audio");
  clearTimeout(timer);
  document.querySelectorAll("audio").forEach(other => other.pause());
  audio.currentTime = syllable.dataset.start;
  audio.play().then(() => { timer = setTimeout(() => audio.pause(), syllable.dataset.ms); });
});
"""
_PIXELS_A_SECOND = 220
_HEIGHT = 170
_PITCH_Y = (165, 58)
_LEAD = 0.15  # seconds that are played on each side of a syllable


class Passage(NamedTuple):
    """`contours` is None if there is nothing to show but the `problem`."""

    name: str
    text: str
    problem: str
    contours: Contours | None


def write_page(path: PathLike, summary: str, passages: Iterable[Passage]) -> None:
    """Write HTML, with each passage's audio inside it."""
    write_lines(path, _page(summary, passages))


def _page(summary: str, passages: Iterable[Passage]) -> Iterator[str]:
    yield '<!doctype html><html lang="en"><meta charset="utf-8"><title>Doubtful tones</title>'
    yield '<meta name="viewport" content="width=device-width">'
    yield f"<style>{_STYLE.read_text('utf-8')}{_OWN_STYLE}</style>"
    yield f"<h1>Doubtful tones</h1><p>{escape(summary)}. The most doubtful come first.</p>"
    yield "<p>A line is the pitch that was said, and a band the tone that was expected. "
    yield 'Flagged syllables are shaded. Click one to hear it.</p><p class="legend">'
    for tone, colour in TONE_COLOURS.items():
        yield f'<span style="color: {colour}">&#9644; {TONE_NAMES[tone]}</span>'
    yield "</p>"
    for name, text, problem, contours in passages:
        when = f", from {contours.start:.1f} s" if contours else ""
        yield f'<section><h3>{escape(name)}{when}</h3><p lang="zh">{escape(text)}</p>'
        if problem:
            yield f"<p><mark>{escape(problem)}</mark></p>"
        if contours:
            yield from _figure(contours)
            yield f'<audio controls preload="none" src="{_as_address(contours.samples)}"></audio>'
        yield "</section>"
    yield f"<script>{_SCRIPT}</script></html>"


def _figure(run: Contours) -> Iterator[str]:
    width = (run.end - run.start) * _PIXELS_A_SECOND
    yield f'<div class="scroll"><svg lang="zh" width="{width:.0f}" height="{_HEIGHT}">'
    for s, said, expected in zip(run.syllables, run.said, run.expected, strict=True):
        left, right = ((time - run.start) * _PIXELS_A_SECOND for time in (s.start, s.end))
        start, length = max(0, s.start - run.start - _LEAD), s.end - s.start + 2 * _LEAD
        kind = ' class="flagged"' if s.flagged else ""
        yield f'<g{kind} data-start="{start:.2f}" data-ms="{1000 * length:.0f}">'
        if s.error_probability is not None:
            yield f"<title>wrong with probability {s.error_probability:.2f}</title>"
        yield f'<rect x="{left:.0f}" width="{right - left:.0f}" height="{_HEIGHT}"/>'
        tone = s.expected or s.heard
        if expected:
            yield from _lines(expected, run, tone, "expected")
        yield from _lines(said, run, s.heard if s.flagged else tone, "said")
        labels = [
            ("character", 20, s.character),
            ("pinyin", 36, s.pinyin),
            ("small", 49, verdict(s)),
        ]
        for kind, y, label in labels:
            if label:
                middle = (left + right) / 2
                yield f'<text class="{kind}" x="{middle:.0f}" y="{y}">{escape(label)}</text>'
        yield "</g>"
    yield "</svg></div>"


def _lines(line: Line, run: Contours, tone: int, kind: str) -> Iterator[str]:
    """A polyline for each voiced part."""
    times, hertz = line
    y = np.interp(np.log(hertz), np.log(run.limits), _PITCH_Y)
    points = np.column_stack([(times - run.start) * _PIXELS_A_SECOND, y])
    for part in np.split(points, np.flatnonzero(np.isnan(y))):
        if drawn := " ".join(f"{x:.1f},{y:.1f}" for x, y in part if not np.isnan(y)):
            yield f'<polyline class="{kind}" stroke="{TONE_COLOURS[tone]}" points="{drawn}"/>'


def _as_address(samples: np.ndarray) -> str:
    stream = io.BytesIO()
    peak = max(float(np.abs(samples).max(initial=0)), 1e-4)
    soundfile.write(stream, 0.8 / peak * samples, SAMPLE_RATE, "PCM_16", format="WAV")
    return f"data:audio/wav;base64,{base64.b64encode(stream.getvalue()).decode()}"
