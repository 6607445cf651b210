"""``tones --data``: a page on which to see and hear the most doubtful passages of a corpus."""

import io
from collections.abc import Iterable, Iterator
from html import escape
from typing import NamedTuple

import numpy as np
import soundfile

from tonek2.io.audio import SAMPLE_RATE
from tonek2.io.files import PathLike
from tonek2.pages.contours import Contours, verdict
from tonek2.pages.drawing import PitchDrawing, legend
from tonek2.pages.shell import to_base64, write_page

_HEIGHT = 170
_PITCH_Y = (165, 58)
_LABEL_Y = {"character": 20, "pinyin": 36, "small": 49}  # by CSS class
_LEAD = 0.15  # seconds that are played on each side of a syllable


class ToneSection(NamedTuple):
    """One passage on the page. `contours` is None if there is nothing to show but the `problem`."""

    name: str
    text: str
    problem: str
    contours: Contours | None


def write_tones_page(path: PathLike, summary: str, sections: Iterable[ToneSection]) -> None:
    """Write the page, with each section's audio inside it."""
    summary = f"{summary}. The most doubtful come first."
    write_page(path, "Doubtful tones", summary, _body(sections), script="tones.js")


def _body(sections: Iterable[ToneSection]) -> Iterator[str]:
    yield "<p>A line is the pitch that was said, and a band the tone that was expected. "
    yield "Flagged syllables are shaded. Click one to hear it.</p>"
    yield legend()
    for name, text, problem, contours in sections:
        when = f", from {contours.start:.1f} s" if contours else ""
        yield f'<section lang="zh"><h3>{escape(name)}{when}</h3><p>{escape(text)}</p>'
        if problem:
            yield f'<p lang="en"><mark>{escape(problem)}</mark></p>'
        if contours:
            drawing = PitchDrawing(contours.start, contours.end, contours.limits, _PITCH_Y, _HEIGHT)
            yield drawing.figure(_syllables(drawing, contours))
            yield f'<audio controls preload="none" src="{_data_url(contours.samples)}"></audio>'
        yield "</section>"


def _syllables(drawing: PitchDrawing, run: Contours) -> Iterator[str]:
    """A group for each, which tells the script what to play."""
    for syllable, said, expected in zip(run.syllables, run.said, run.expected, strict=True):
        start, end = syllable.start, syllable.end
        played_from = max(0, start - run.start - _LEAD)
        milliseconds = 1000 * (end - start + 2 * _LEAD)
        flag = ' class="flagged"' if syllable.flagged else ""
        yield f'<g{flag} data-start="{played_from:.2f}" data-ms="{milliseconds:.0f}">'
        if syllable.error_probability is not None:
            yield f"<title>wrong with probability {syllable.error_probability:.2f}</title>"
        yield drawing.box(start, end, 0, _HEIGHT)
        tone = syllable.expected or syllable.heard
        if expected:
            yield drawing.pitch(*expected, tone, "expected")
        yield drawing.pitch(*said, syllable.heard if syllable.flagged else tone)
        labels = (syllable.character, syllable.pinyin, verdict(syllable))
        for (kind, y), label in zip(_LABEL_Y.items(), labels, strict=True):
            if label:
                yield drawing.label(start, end, y, label, kind)
        yield "</g>"


def _data_url(samples: np.ndarray) -> str:
    stream = io.BytesIO()
    peak = max(float(np.abs(samples).max(initial=0)), 1e-4)
    soundfile.write(stream, 0.8 / peak * samples, SAMPLE_RATE, "PCM_16", format="WAV")
    return f"data:audio/wav;base64,{to_base64(stream.getvalue())}"
