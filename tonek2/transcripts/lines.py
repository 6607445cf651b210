"""Transcripts with a segment on each line: plain, named, timed, or in a table."""

import re
from collections.abc import Iterator

from tonek2.text.writing.normalise import HAN
from tonek2.transcripts.source_text import Escape, Run, SourceSegment, SourceText, refusing

CLOCK = r"(?:\d{1,4}[:：]){1,2}\d{1,2}(?:[.,:]\d{1,9})?"

_LINE = re.compile(r"\ufeff*([^\r\n]*)(?:\r{0,2}\n|\r|\Z)")
# Never spoken: a speaker's label, SenseVoice's <|zh|>, and a terminal's colours.
_LABELS = re.compile(
    r"^\s*(?:[\[(]{1,2}speaker[ _]?[\w?]{1,4}[\])]{1,2}:?|(?:speaker|说话人|发言人) ?\d{1,3}[:：])"
    r"|<\|[^<>|]{0,40}\|>|\x1b\[[0-9;]{0,20}m",
    re.IGNORECASE,
)
_MARGINS = re.compile(r"^\s+|(?<!\s)\s+$")
_SPACED_OUT = re.compile(r"\S(?: +\S){3,}")
_SPACES = re.compile(" +")
_ANY_HAN = re.compile(f"[{HAN}]")
_SECONDS = r"\d{1,9}(?:\.\d{1,20})?"
_TIME = rf"({CLOCK}|{_SECONDS})s?"
# As Whisper, whisper.cpp and faster-whisper print them, and Audacity's labels.
_TIMED = re.compile(rf" *\[ *{_TIME} *--?> *{_TIME} *\]|({_SECONDS})\t({_SECONDS})\t")
_NAME = re.compile(r"\s*(\S+)")
_ASCII_NAME = re.compile(r"[!-~]+")
_NUMBERED_NAME = re.compile(r"[^，。？！、]*(?:_[^，。？！、_]*|\d)")
_MOST = 0.9
_HEADER_WITHIN = 5  # lines, as a title may stand above it
_BRIEFEST_SEGMENT = 0.1  # seconds. If none lasts so long, whole numbers were seconds after all
_PLAIN = refusing("")


def split_lines(source: str) -> list[Run]:
    """Every line, blank ones too, without its end."""
    return [Run(*found.span(1), found[1]) for found in _LINE.finditer(source)]


def rest_of(line: Run, skipped: int) -> Run:
    return Run(line.start + skipped, line.end, line.text[skipped:])


def spoken_text(text: SourceText) -> SourceText:
    """Without labels and margins, and without the spaces that some put after every character."""
    text = text.without(_LABELS).without(_MARGINS)
    if _SPACED_OUT.fullmatch(text.text) and has_han(text.text):
        return SourceText(text.without(_SPACES).runs, text.escape, gap=" ")
    return text


def has_han(text: str) -> bool:
    return bool(_ANY_HAN.search(text))


def parse_time(text: str) -> float | None:
    """Seconds from 1:02:03,5, 02:03.5 or 3.5. None if it is no time."""
    text = text.strip()
    if not re.fullmatch(f"{CLOCK}|{_SECONDS}", text):
        return None
    fields = re.split("[:：]", text.replace(",", "."))
    if len(fields) == 4:  # a colon before the milliseconds
        fields[2:] = [".".join(fields[2:])]
    return sum(float(field) * 60**power for power, field in enumerate(reversed(fields)))


def read_plain(lines: list[Run]) -> list[SourceSegment]:
    return [SourceSegment(_text_of(line)) for line in lines if line.text.strip()]


def read_named(lines: list[Run]) -> list[SourceSegment]:
    """Kaldi's ``utterance text``."""
    names = ((line, _NAME.match(line.text)) for line in lines)
    return [
        SourceSegment(_text_of(rest_of(line, name.end())), name=name[1])
        for line, name in names
        if name
    ]


def has_names(lines: list[Run]) -> bool:
    """Whether the lines begin with what looks like an utterance's name, and not with speech."""
    rows = [fields for line in lines if (fields := line.text.split(None, 1))]
    named = sum(
        bool(_ASCII_NAME.fullmatch(name) or (text and _NUMBERED_NAME.fullmatch(name[-80:])))
        for name, *text in rows
    )
    return named >= _MOST * len(rows)


def read_timed(lines: list[Run]) -> list[SourceSegment]:
    """The lines that begin with two times. Any others are the recogniser's log."""
    segments = []
    for line in lines:
        if found := _TIMED.match(line.text):
            start, end = map(parse_time, filter(None, found.groups()))
            segments.append(SourceSegment(_text_of(rest_of(line, found.end())), start, end))
    return segments


def read_columns(lines: list[Run]) -> list[SourceSegment] | None:
    """Whisper's TSV and whisper.cpp's CSV. None if there is no such header."""
    lines = [line for line in lines if line.text.strip()]
    for number, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in "\t,;":
            header = [name.strip(' "').lower() for name in line.text.split(delimiter)]
            if {"start", "end", "text"} <= set(header):
                return _read_rows(lines[number + 1 :], header, delimiter)
    return None


def _read_rows(lines: list[Run], header: list[str], delimiter: str) -> list[SourceSegment]:
    rows = [dict(zip(header, _cells(line, delimiter, len(header)), strict=False)) for line in lines]
    rows = [row for row in rows if "text" in row and row["text"].text.lower() != "text"]
    cells = [
        row[key].text.strip() if key in row else "" for row in rows for key in ("start", "end")
    ]
    # Whole numbers are milliseconds, as both programs write them.
    times = list(map(_whole_milliseconds, cells))
    lengths = [b - a for a, b in zip(times[::2], times[1::2], strict=True) if a is not None and b]
    if 2 * len(lengths) < len(rows) or max(lengths, default=0) < _BRIEFEST_SEGMENT:
        times = list(map(parse_time, cells))
    escape = refusing(delimiter + '"')
    return [
        SourceSegment(_text_of(row["text"], escape), start, end)
        for row, start, end in zip(rows, times[::2], times[1::2], strict=True)
        if row["text"].text or start is not None
    ]


def _whole_milliseconds(cell: str) -> float | None:
    """In seconds. A spreadsheet may have saved 2000 as 2,000 or 2000.0."""
    try:
        number = float(re.sub(r"(?<=\d)[,\s](?=\d{3}\b)", "", cell))
    except ValueError:
        return None
    return number / 1000 if number.is_integer() else None


def _cells(line: Run, delimiter: str, width: int) -> Iterator[Run]:
    """Without their quotes. An unquoted last cell runs to the end of the line."""
    position = 0
    for column in range(width):
        bare = f".*[^{delimiter}]|" if column == width - 1 else f"[^{delimiter}]*"
        quoted = rf' *"((?:[^"\\]|""|\\.)*)" *(?={delimiter}|$)'
        found = re.compile(f"{quoted}|({bare})").match(line.text, position)
        assert found and found.lastindex
        first, last = found.span(found.lastindex)
        yield Run(line.start + first, line.start + last, line.text[first:last])
        position = found.end() + 1
        if position > len(line.text):
            return


def _text_of(run: Run, escape: Escape = _PLAIN) -> SourceText:
    return spoken_text(SourceText([run], escape))
