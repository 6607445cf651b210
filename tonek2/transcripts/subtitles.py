"""SRT, WebVTT and ASS.

Subtitle libraries write a file anew from what they parsed, which renumbers cues, rounds times and
drops tags. Here a cue's text is only found, and the rest of the file is never written.
"""

import html
import itertools
import re
from typing import NamedTuple

from tonek2.transcripts.lines import CLOCK, has_han, parse_time, rest_of, spoken_text
from tonek2.transcripts.source_text import (
    Run,
    SourceSegment,
    SourceText,
    TextCopy,
    joined,
    refusing,
)

_TIMING = re.compile(rf"\s*({CLOCK})\s*-{{1,3}} ?>\s*({CLOCK})|\s*-?\d[\d:,. -]{{4,20}}-->")
_TAGS = re.compile(
    r"<rt>.{0,100}?</rt>|</?[A-Za-z][^<>]{0,200}>|<\d[\d:.]{3,15}>|\{\\[^{}]{0,2000}\}"
)
_ENTITY = re.compile(r"&(?:amp|lt|gt|quot|apos|nbsp|lrm|rlm|#\d{2,6}|#[xX][0-9a-fA-F]{2,5});")
_ASS_OVERRIDES = re.compile(r"\{[^{}]*\}|\\h")
_ASS_BREAK = re.compile(r"\\[Nn]")
_ASS_DRAWING = re.compile(r"\\p[1-9]")
_ASS_FIELDS = "layer start end style name marginl marginr marginv effect text".split()
_ESCAPE = refusing("<>{}\\")
_TOUCHING = 0.05  # seconds between two cues, of which one takes over from the other


class _Cue(NamedTuple):
    start: float | None
    end: float | None
    lines: list[SourceText]
    highlights: bool = False


def is_vtt(lines: list[Run]) -> bool:
    return next((line.text for line in lines if line.text.strip()), "").startswith("WEBVTT")


def read_srt(lines: list[Run]) -> list[SourceSegment]:
    """SRT or WebVTT. A cue whose times are damaged has none."""
    timings = [(n, found) for n, line in enumerate(lines) if (found := _TIMING.match(line.text))]
    cues = []
    stops = [*(number for number, _ in timings[1:]), len(lines)]
    for (number, timing), stop in zip(timings, stops, strict=False):
        body = lines[number + 1 : stop]
        if stop < len(lines) and _ends_in_identifier(body):
            body.pop()
        if is_vtt(lines):  # after an empty line come notes and styles
            body = list(itertools.takewhile(lambda line: line.text, body))
        texts = [spoken_text(_with_entities(line).without(_TAGS)) for line in body]
        start, end = (parse_time(time or "") for time in timing.groups())
        cues.append(_Cue(start, end, texts, any("<u>" in line.text for line in body)))
    return _segments(cues)


def is_ass(lines: list[Run]) -> bool:
    return any(line.text.strip().lower() == "[events]" for line in lines)


def read_ass(lines: list[Run]) -> list[SourceSegment]:
    """ASS or SSA, in order of time. Comments and drawings are not speech."""
    fields = _ASS_FIELDS
    cues = []
    for line in lines:
        kind, _, rest = line.text.partition(":")
        kind = kind.strip().lower()
        if kind == "format" and rest.strip().lower().endswith("text"):
            fields = [name.strip().lower() for name in rest.split(",")]
        if kind != "dialogue":
            continue
        row = dict(zip(fields, rest.split(",", len(fields) - 1), strict=False))
        if "text" not in row or _ASS_DRAWING.search(row["text"]):
            continue
        text = rest_of(line, len(line.text) - len(row["text"]))
        parts = (
            Run(text.start + part.start(), text.start + part.end(), part[0])
            for part in re.finditer(".+", _ASS_BREAK.sub("\n\n", text.text))
        )
        texts = [spoken_text(SourceText([part], _ESCAPE).without(_ASS_OVERRIDES)) for part in parts]
        start, end = (parse_time(row.get(key, "")) for key in ("start", "end"))
        cues.append(_Cue(start, end, texts))
    return _segments(sorted(cues, key=lambda cue: cue.start or 0.0))


def _ends_in_identifier(body: list[Run]) -> bool:
    """Whether the last line before a cue's times is that cue's number or name."""
    if not body or not (last := body[-1].text.strip()):
        return False
    return last.isdecimal() or (len(body) > 1 and not body[-2].text.strip())


def _with_entities(line: Run) -> SourceText:
    runs = []
    done = 0
    for entity in _ENTITY.finditer(line.text):
        first, last = entity.span()
        runs.append(Run(line.start + done, line.start + first, line.text[done:first]))
        runs.append(Run(line.start + first, line.start + last, html.unescape(entity[0])))
        done = last
    return SourceText([*runs, rest_of(line, done)], _ESCAPE)


def _segments(cues: list[_Cue]) -> list[SourceSegment]:
    """Leave out a bilingual file's translations, and take a text that is shown again as a copy."""
    in_two_scripts = sum(
        len({has_han(line.text) for line in cue.lines if line.text}) == 2 for cue in cues
    )
    is_bilingual = in_two_scripts > max(1, len(cues) / 2)
    highlights = any(cue.highlights for cue in cues)
    segments: list[SourceSegment] = []
    for start, end, lines, _ in cues:
        chinese = [line for line in lines if has_han(line.text)]
        lines = chinese if is_bilingual and chinese else lines
        text = joined(lines) if lines else SourceText([], _ESCAPE)
        last = segments[-1] if segments else None
        if last and start is not None and last.end is not None and last.text.text == text.text:
            # Whisper highlights one word after another, and ASS draws a line in layers.
            carries_on = highlights and abs(start - last.end) <= _TOUCHING
            if carries_on or (start, end) == (last.start, last.end):
                last.copies.append(TextCopy([last.text], text))
                last.end = end
                continue
        segments.append(SourceSegment(text, start, end))
    return segments
