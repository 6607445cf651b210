"""Whisper's TSV, whisper.cpp's CSV, and what spreadsheets make of them."""

import itertools
import re
from collections.abc import Iterator

from tonek2.transcripts.lines import parse_time, split_lines, text_of
from tonek2.transcripts.source_text import Run, SourceText, Style, joined
from tonek2.transcripts.splicing import SourceSegment

_HEADER_WITHIN = 5  # lines, as a title may stand above it
_BRIEFEST_SEGMENT = 0.1  # seconds. If none lasts so long, whole numbers were seconds after all
_THOUSANDS = re.compile(r"(?<=\d)[,.'\s](?=\d{3}\b)")
_ROW_END = re.compile(r"[\r\n]+|\Z")
_QUOTED = r' *"((?:[^"\\]|""|\\.){0,100000}?)" *'


def read_table(lines: list[Run], source: str) -> list[SourceSegment] | None:
    """None if there is no header with the columns start, end and text."""
    filled = (line for line in lines if line.text.strip())
    for line in itertools.islice(filled, _HEADER_WITHIN):
        for delimiter in "\t,;":
            header = [name.strip(' "').lower() for name in line.text.split(delimiter)]
            if {"start", "end", "text"} <= set(header):
                rows = _rows(source, line.end, header, delimiter)
                return _segments(list(rows), Style(reserved=delimiter + '"'))
    return None


def _rows(
    source: str, position: int, header: list[str], delimiter: str
) -> Iterator[dict[str, Run]]:
    """Cells without their quotes, inside which lines may break.

    Whisper quotes nothing, so a bare last cell runs to the end of its line, and a quotation mark
    opens a cell only if no other row begins before it is closed.
    """
    quoted = re.compile(rf"{_QUOTED}(?=[{delimiter}\r\n]|\Z)")
    another_row = re.compile(rf"[\r\n][\d:.]+{delimiter}[\d:.]+{delimiter}")
    inner = re.compile(rf"([^{delimiter}\r\n]*)")
    last = re.compile(rf"([^\r\n]*[^{delimiter}\r\n]|)")
    while (end := _ROW_END.search(source, position)) and end.end() < len(source):
        position = end.end()
        row = {}
        for column, name in enumerate(header, 1):
            found = quoted.match(source, position)
            if not found or another_row.search(found[1]):
                found = (last if column == len(header) else inner).match(source, position)
            assert found
            row[name] = Run(*found.span(1), found[1])
            position = found.end()
            if source[position : position + 1] != delimiter:
                break
            position += 1
        if "text" in row and row["text"].text.lower() != "text":
            yield row


def _segments(rows: list[dict[str, Run]], style: Style) -> list[SourceSegment]:
    times = _times(
        [row[key].text.strip() if key in row else "" for row in rows for key in ("start", "end")]
    )
    return [
        SourceSegment(_cell_text(row["text"], style), start, end)
        for row, start, end in zip(rows, times[::2], times[1::2], strict=True)
        if row["text"].text or start is not None
    ]


def _cell_text(cell: Run, style: Style) -> SourceText:
    lines = (Run(cell.start + a, cell.start + b, text) for a, b, text, _ in split_lines(cell.text))
    return joined([text_of(line, style) for line in lines])


def _times(cells: list[str]) -> list[float | None]:
    """Seconds. Whole numbers are milliseconds, as both programs write them, unless that is absurd.

    A spreadsheet may have saved 2000 as 2,000, 2.000 or 2000.0.
    """
    has_decimals = any(re.search(r"\.(?!\d{3}\b)", cell) for cell in cells)
    milliseconds = [_whole_milliseconds(cell, has_decimals) for cell in cells]
    seconds = list(map(parse_time, cells))
    pairs = zip(milliseconds[::2], milliseconds[1::2], strict=True)
    lengths = [end - start for start, end in pairs if start is not None and end]
    if 4 * len(lengths) < len(cells) or max(lengths, default=0) < _BRIEFEST_SEGMENT:
        return seconds
    return (
        seconds
        if None not in seconds and _backwards(seconds) < _backwards(milliseconds)
        else milliseconds
    )


def _whole_milliseconds(cell: str, has_decimals: bool) -> float | None:
    """In seconds."""
    try:
        number = float(cell if has_decimals and "," not in cell else _THOUSANDS.sub("", cell))
    except ValueError:
        return None
    return number / 1000 if number.is_integer() else None


def _backwards(times: list[float | None]) -> int:
    known = (time for time in times if time is not None)
    return sum(later < earlier for earlier, later in itertools.pairwise(known))
