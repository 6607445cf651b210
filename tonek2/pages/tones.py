"""``tones --data``: a page on which to see and hear the most doubtful passages of a corpus."""

import io
import itertools
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import NamedTuple

import numpy as np
import soundfile

from tonek2.io.audio import SAMPLE_RATE
from tonek2.io.files import PathLike
from tonek2.pages.contours import Contours, verdict
from tonek2.pages.drawing import PitchDrawing, legend
from tonek2.pages.shell import to_base64, write_page
from tonek2.text.writing.characters import simplify
from tonek2.transcripts.agreement import agreeing_runs

_HEIGHT = 170
_PITCH_Y = (165, 58)
_LABEL_Y = {"character": 20, "pinyin": 36, "small": 49}  # by CSS class
_LEAD = 0.15  # seconds that are played on each side of a syllable
_LONGEST_PIECE = 1.0  # seconds of a figure, which fit a phone. The pieces wrap as words do


class ToneSection(NamedTuple):
    """One passage on the page. `contours` is None if there is nothing to show but the `problem`.

    Attributes:
        unwritten: (when it starts, its samples at 16 kHz) of any speech that has no text.
    """

    name: str
    text: str
    problem: str
    contours: Contours | None
    unwritten: Sequence[tuple[float, np.ndarray]] = ()


def write_tones_page(
    path: PathLike, summary: str, sections: Iterable[ToneSection], left_out: int = 0
) -> None:
    """Write the page, with each section's audio inside it.

    Args:
        left_out: how many passages with a flag or a problem it has no room for.
    """
    summary = f"{summary}. The most doubtful come first."
    if left_out:
        summary += (
            f" Passages with a flag or a problem that are not shown: {left_out:,}. "
            "utterances.tsv has them all."
        )
    write_page(path, "Doubtful tones", summary, _body(sections), script="tones.js")


def _body(sections: Iterable[ToneSection]) -> Iterator[str]:
    yield "<p>A line is the pitch that was said, and a band the tone that was expected. "
    yield "Flagged syllables are shaded. Click one to hear it.</p>"
    yield legend()
    for name, text, problem, contours, unwritten in sections:
        when = f", from {contours.start:.1f} s" if contours else ""
        marked = _with_flags_marked(text, contours) if contours else escape(text)
        yield f'<section lang="zh"><h3>{escape(name)}{when}</h3><p>{marked}</p>'
        if problem:
            yield f'<p lang="en"><mark>{escape(problem)}</mark></p>'
        if contours:
            yield f'<div class="pieces">{"".join(_pieces(contours))}</div>'
            yield _player(contours.samples)
        for start, samples in unwritten:
            yield f'<p lang="en">Speech with no text, from {start:.1f} s</p>{_player(samples)}'
        yield "</section>"


def _with_flags_marked(text: str, run: Contours) -> str:
    """The text as it is written; and its syllables too, if the flags cannot be found in it."""
    labels = [syllable.character or f"{syllable.pinyin} " for syllable in run.syllables]
    places = {
        first + step: second + step
        for first, second, length in agreeing_runs(simplify("".join(labels)), simplify(text))
        for step in range(length)
    }
    edges = itertools.pairwise(itertools.accumulate(map(len, labels), initial=0))
    flagged = [
        i for edge, x in zip(edges, run.syllables, strict=True) if x.flagged for i in range(*edge)
    ]
    if all(index in places for index in flagged):
        return _marked(text, {places[index] for index in flagged})
    return f"{escape(text)}<br>{_marked(''.join(labels), set(flagged))}"


def _marked(text: str, places: set[int]) -> str:
    return "".join(
        f"<mark>{escape(char)}</mark>" if index in places else escape(char)
        for index, char in enumerate(text)
    )


def _pieces(run: Contours) -> Iterator[str]:
    """A figure for each few syllables. Side by side they are one, with its scale in the first."""
    first, start = 0, run.start
    for last, syllable in enumerate([*run.syllables[1:], None], 1):
        if syllable is None or syllable.end - run.syllables[first].start > _LONGEST_PIECE:
            end = syllable.start if syllable else run.end
            end = min(end, run.syllables[last - 1].end + 2 * _LEAD)  # a long pause is shortened
            drawing = PitchDrawing(start, end, run.limits, _PITCH_Y, _HEIGHT, has_scale=not first)
            yield drawing.piece(_syllables(drawing, run, slice(first, last)))
            first, start = last, syllable.start if syllable else end


def _syllables(drawing: PitchDrawing, run: Contours, own: slice) -> Iterator[str]:
    """A group for each, which tells the script what to play."""
    for syllable, said, expected in zip(
        run.syllables[own], run.said[own], run.expected[own], strict=True
    ):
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


def _player(samples: np.ndarray) -> str:
    stream = io.BytesIO()
    peak = max(float(np.abs(samples).max(initial=0)), 1e-4)
    soundfile.write(stream, 0.8 / peak * samples, SAMPLE_RATE, "PCM_16", format="WAV")
    source = f"data:audio/wav;base64,{to_base64(stream.getvalue())}"
    return f'<audio controls preload="none" src="{source}"></audio>'
