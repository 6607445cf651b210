"""Tab-separated tables, as Common Voice writes them and as spreadsheets save them again.

Python's csv module cannot read both. Common Voice quotes nothing, and some of its sentences open a
quotation that they never close; a spreadsheet quotes any cell with a quote, a tab or a newline.
So the number of tabs decides where a row ends, and a row whose cells hold both tabs and newlines
is refused.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator

from tonek2.errors import InputError
from tonek2.io.files import PathLike

_CELL = re.compile(r'\t(?:"((?:[^"]|"")*)" *(?=\t|$)|([^\t]*))')
_OPEN_QUOTE = re.compile(r'(?:^|\t)"(?:[^"\t]|"")*$')


def parse_tsv(
    lines: Iterator[tuple[int, str]], columns: list[str], path: PathLike
) -> Iterator[tuple[int, dict[str, str]]]:
    """(line number, row) for each row below the header.

    Args:
        lines: (number, text) for each line.
        columns: those that the header must name.
        path: the file, which messages name.
    """
    number, first = next(lines, (1, ""))
    header = [name.lower() for name in _cells(first)]
    if missing := [name for name in columns if name not in header]:
        raise InputError.at(path, number, f"the tab-separated header lacks {', '.join(missing)}")
    for number, text in _rows(lines, len(header)):
        cells = _cells(text)
        if any(cells[len(header) :]):
            raise InputError.at(path, number, f"{len(cells)} cells, under {len(header)} headings")
        row = dict(zip(header, cells, strict=False))
        if missing := [name for name in columns if name not in row]:
            raise InputError.at(path, number, f"no value for {', '.join(missing)}")
        if text != first:  # files joined with cat repeat their header
            yield number, row


def tsv_row(cells: Iterable[object]) -> bytes:
    """A line that a spreadsheet reads as it is meant: text is quoted, and is never a formula."""
    line = io.StringIO()
    csv.writer(line, "excel-tab", lineterminator="\n").writerow(map(_inert, cells))
    return line.getvalue().encode(errors="backslashreplace")


def _inert(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    text = " ".join(cell.split())
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text


def _rows(lines: Iterator[tuple[int, str]], width: int) -> Iterator[tuple[int, str]]:
    """(first line's number, text) of each row, with the lines that a cell runs on to."""
    row = None
    all_full = True  # where rows may leave out their last cells, being short tells nothing
    for number, line in lines:
        if row and _runs_on(row[1], line, width, all_full):
            row = (row[0], f"{row[1]} {line}")
            continue
        if row:
            all_full = all_full and len(_cells(row[1])) >= width
            yield row
        row = (number, line)
    if row:
        yield row


def _runs_on(text: str, line: str, width: int, all_full: bool) -> bool:
    tabs = text.count("\t") + line.count("\t")
    if _OPEN_QUOTE.search(text):
        return tabs < width
    is_short = text.count("\t") < width - 1
    return all_full and is_short and (tabs == width - 1 or "\t" not in line)


def _cells(text: str) -> list[str]:
    found = _CELL.finditer("\t" + text)
    return [(cell[2] if cell[1] is None else cell[1].replace('""', '"')).strip() for cell in found]
