"""SRT, WebVTT, ASS and TTML.

Subtitle libraries write a file anew from what they parsed, which renumbers cues, rounds times and
drops tags. Here a cue's text is only found, and the rest of the file is never written.
"""

import html
import itertools
import re
from typing import NamedTuple

from tonek2.transcripts.copies import TextCopy
from tonek2.transcripts.lines import (
    CLOCK,
    han_count,
    has_han,
    parse_time,
    rest_of,
    split_lines,
    spoken_text,
)
from tonek2.transcripts.source_text import Run, SourceText, Style, joined
from tonek2.transcripts.splicing import SourceSegment

_TIMING = re.compile(rf"\s*({CLOCK})\s*-{{1,3}} ?>\s*({CLOCK})|\s*-?\d[\d:,. -]{{4,20}}-->")
_TAGS = re.compile(
    r"<r[tp]\b[^<>]{0,50}>.{0,100}?(?:</r[tp]>|(?=</ruby>)|$)"  # a reading, shown above its word
    r"|</?[A-Za-z][^<>]{0,200}>|<\d[\d:.]{3,15}>|\{\\[^{}]{0,2000}\}"
)
_ENTITY = re.compile(r"&(?:[A-Za-z][A-Za-z0-9]{1,31}|#\d{2,6}|#[xX][0-9a-fA-F]{2,5});")
_XML = re.compile(r"[\s\ufeff]*<(?:\?xml|tt\b|timedtext\b|transcript\b)")
_XML_CUE = re.compile(r"<(p|text)\b([^<>]*)(?<!/)>(.{0,10000}?)</\1>", re.DOTALL)
_XML_TIME = re.compile(r"""\b(begin|start|end)=["']([\d:.]+)s?["']""")
_ASS_OVERRIDES = re.compile(r"\{[^{}]*\}|\\h")
_ASS_BREAK = re.compile(r"\\[Nn]")
_ASS_DRAWING = re.compile(r"\\p[1-9]")
_ASS_FIELDS = "layer start end style name marginl marginr marginv effect text".split()
_STYLE = Style(reserved="<>{}\\")
_TOUCHING = 0.05  # seconds between two cues, of which one takes over from the other
_UNREADABLE = 0.1  # seconds. So brief a cue only holds the last one's text while it scrolls
_LEAST_CARRIED = 4  # characters that a cue carries over, unless they are whole lines
_LONGEST_CARRIED = 300
_ROLLING_SHARE = 1 / 3  # of the cues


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
    has_notes = is_vtt(lines)
    if not has_notes and not _are_cues(lines, timings):
        return []
    cues = []
    stops = [*(number for number, _ in timings[1:]), len(lines)]
    for (number, timing), stop in zip(timings, stops, strict=False):
        body = lines[number + 1 : stop]
        if stop < len(lines) and _ends_in_identifier(body):
            body.pop()
        if has_notes:  # after an empty line come notes and styles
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
        texts = [spoken_text(SourceText([part], _STYLE).without(_ASS_OVERRIDES)) for part in parts]
        start, end = (parse_time(row.get(key, "")) for key in ("start", "end"))
        cues.append(_Cue(start, end, texts))
    return _segments(sorted(cues, key=lambda cue: cue.start or 0.0))


def read_xml(source: str) -> list[SourceSegment]:
    """TTML, and YouTube's like formats."""
    cues = []
    for cue in _XML_CUE.finditer(source) if _XML.match(source) else ():
        times = {name: parse_time(time) for name, time in _XML_TIME.findall(cue[2])}
        lines = (
            Run(cue.start(3) + a, cue.start(3) + b, text) for a, b, text, _ in split_lines(cue[3])
        )
        texts = [
            spoken_text(_with_entities(line, Style(reserved="<>&")).without(_TAGS))
            for line in lines
        ]
        cues.append(_Cue(times.get("begin", times.get("start")), times.get("end"), texts))
    return _segments(cues)


def _are_cues(lines: list[Run], timings: list[tuple[int, re.Match[str]]]) -> bool:
    """An arrow may stand in any text. Subtitles have real times, above most of what they say."""
    if not any(timing[1] for _, timing in timings):
        return False
    counts = [han_count(line.text) for line in lines]
    return 2 * sum(counts[: timings[0][0]]) <= sum(counts) or len(timings) > 1


def _ends_in_identifier(body: list[Run]) -> bool:
    """Whether the last line before a cue's times is that cue's number or name."""
    if not body or not (last := body[-1].text.strip()):
        return False
    return last.isdecimal() or (len(body) > 1 and not body[-2].text.strip())


def _with_entities(line: Run, style: Style = _STYLE) -> SourceText:
    runs = []
    done = 0
    for entity in _ENTITY.finditer(line.text):
        if len(char := html.unescape(entity[0])) != 1:
            continue
        first, last = entity.span()
        runs.append(Run(line.start + done, line.start + first, line.text[done:first]))
        runs.append(Run(line.start + first, line.start + last, char))
        done = last
    return SourceText([*runs, rest_of(line, done)], style)


def _segments(cues: list[_Cue]) -> list[SourceSegment]:
    """What each cue adds is its segment. What it shows again is a copy."""
    cues = _without_translations(cues)
    texts = [joined(cue.lines) for cue in cues]
    segments: list[SourceSegment] = []
    shown: list[tuple[Run, SourceSegment]] = []  # each character of the last cue, as first written
    for cue, text, carried in zip(cues, texts, _carried_over(cues, texts), strict=True):
        shown = shown[len(shown) - carried :]
        if carried:
            first_written = SourceText(run for run, _ in shown)
            copy = TextCopy([first_written], text.part(0, carried), "a later cue")
            for segment in {id(segment): segment for _, segment in shown}.values():
                segment.copies.append(copy)
        if carried and carried == len(text.text):
            shown[-1][1].end = cue.end
            continue
        added = text.part(carried, len(text.text))
        segments.append(SourceSegment(added, cue.start, cue.end))
        shown += ((added.character(index), segments[-1]) for index in range(len(added.text)))
    return segments


def _without_translations(cues: list[_Cue]) -> list[_Cue]:
    in_two_scripts = sum(
        len({has_han(line.text) for line in cue.lines if line.text}) == 2 for cue in cues
    )
    if in_two_scripts <= max(1, len(cues) / 2):
        return cues
    return [
        cue._replace(lines=[line for line in cue.lines if has_han(line.text)] or cue.lines)
        for cue in cues
    ]


def _carried_over(cues: list[_Cue], texts: list[SourceText]) -> list[int]:
    """How many characters at the start of each cue were at the end of the one before.

    Captions may roll up, grow word by word or highlight one word after another, and ASS draws a
    line in layers. But people repeat themselves, and so does a recogniser in a loop. So a file is
    taken to roll only if many of its cues do more than repeat.
    """
    overlaps, layers = [0] * len(cues), [0] * len(cues)
    rolling = 0
    for n, (last, cue) in enumerate(itertools.pairwise(cues), 1):
        old, new = texts[n - 1].text, texts[n].text
        if last.end is None or cue.start is None or cue.end is None:
            continue
        if (last.start, last.end, old) == (cue.start, cue.end, new):
            overlaps[n] = layers[n] = len(new)
        elif cue.start - last.end <= _TOUCHING:
            last_line = next((line.text for line in reversed(last.lines) if line.text), "")
            least = max(1, min(_LEAST_CARRIED, len(last_line)))
            sizes = range(min(len(old), len(new), _LONGEST_CARRIED), least - 1, -1)
            overlaps[n] = next((size for size in sizes if old.endswith(new[:size])), 0)
            rolling += bool(overlaps[n]) and (old != new or cue.end - cue.start < _UNREADABLE)
            layers[n] = len(new) if old == new and (last.highlights or cue.highlights) else 0
    return overlaps if rolling >= max(2, _ROLLING_SHARE * len(cues)) else layers
