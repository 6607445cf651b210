"""The one reader of users' text files: it finds the encoding and tidies the lines."""

import codecs
import io
import json
import math
import os
import re
from collections.abc import Iterator
from typing import Any, BinaryIO

from tonek2.errors import InputError
from tonek2.io.files import BROKEN_GZIP, PathLike, open_binary
from tonek2.io.tsv import parse_tsv
from tonek2.limits import MAX_JSON_DEPTH

ENCODING_VARIABLE = "TONEK2_ENCODING"  # set by --encoding, and so inherited by workers

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Where each legacy code keeps its punctuation, kana and everyday characters.
_EVERYDAY_CODES = {
    "gb18030": [(0xA1A1, 0xA3FE), (0xA8A1, 0xA8BA), (0xB0A1, 0xD7F9)],
    "big5": [(0xA140, 0xC67E)],
    "shift_jis": [(0x8140, 0x8396), (0x889F, 0x9872)],
}
_MIN_EVERYDAY_SHARE = 0.6  # of the characters outside ASCII, for a legacy code to be believed
_MIN_LEAD = 0.15  # of that share over the next code's
_WINDOWS_CODES = {"big5": "cp950", "shift_jis": "cp932"}  # supersets, and what people really have
_MAX_DAMAGED_SHARE = 0.05  # of the characters outside ASCII, in what is still taken for UTF-8
_SAMPLE_BYTES = 1 << 16
_HEAD_BYTES = 256
_COLOUR_CODE = re.compile("\x1b\\[[0-9;]*m")  # left in output that was copied from a terminal


def read_lines(path: PathLike) -> Iterator[tuple[int, str]]:
    """Stream (line number, line) for the lines that are not blank. Tabs are kept."""
    with open_binary(path) as stream:
        yield from decode_lines(stream, path)


def decode_lines(stream: BinaryIO, path: PathLike) -> Iterator[tuple[int, str]]:
    """`read_lines` for a stream that `open_binary` has opened already.

    Args:
        stream: at its start.
        path: the file, which messages name.
    """
    number = 0
    try:
        wide = wide_encoding(stream.peek(_HEAD_BYTES)[:_HEAD_BYTES])  # type: ignore[attr-defined]
        lines = io.TextIOWrapper(stream, encoding=wide) if wide else _narrow_lines(stream, path)
        for number, line in enumerate(lines, 1):
            line = line.lstrip("\ufeff").rstrip("\r\n")
            if "\x1b" in line:
                line = _COLOUR_CODE.sub("", line)
            if "\0" in line:
                raise InputError.at(path, number, "this is binary data, not text")
            if line.strip():
                yield number, line
    except UnicodeError as error:
        raise InputError.at(
            path, number + 1, f"{error}; give --encoding if that is wrong"
        ) from error
    except BROKEN_GZIP as error:
        raise InputError(f"{path}: the gzip data is cut short or damaged ({error})") from error


def read_fields(path: PathLike) -> Iterator[tuple[int, list[str]]]:
    """Stream (line number, fields), split at any white space."""
    for number, line in read_lines(path):
        yield number, line.split()


def read_text(path: PathLike) -> str:
    """The whole file. Blank lines are emptied but kept, so that a parser's line numbers hold."""
    lines = dict(read_lines(path))
    return "\n".join(lines.get(number, "") for number in range(1, max(lines, default=0) + 1))


def read_json(path: PathLike) -> Any:
    return parse_json(read_text(path), path)


def parse_json(text: str, path: PathLike, line: int = 1) -> Any:
    """Parse JSON. Every way to fail is an InputError.

    Args:
        text: all or part of a file.
        path: the file, which messages name.
        line: of the file, on which `text` begins.
    """
    try:
        value = json.loads(text)
    except json.JSONDecodeError as error:
        line += error.lineno - 1
        raise InputError.at(path, line, f"not valid JSON: {error.msg}") from error
    except ValueError as error:  # an integer of thousands of digits
        raise InputError.at(path, line, f"not valid JSON: {error}") from error
    except RecursionError:
        too_deep = True
    else:
        # What only just parses would overflow the stack later, when it is copied or printed.
        too_deep = text.count("[") + text.count("{") > MAX_JSON_DEPTH and _is_too_deep(value)
    if too_deep:
        raise InputError.at(path, line, f"the JSON is nested more than {MAX_JSON_DEPTH} deep")
    return value


def _is_too_deep(value: Any) -> bool:
    level = [value]
    for _ in range(MAX_JSON_DEPTH + 1):
        containers = [item for item in level if isinstance(item, list | dict)]
        if not containers:
            return False
        level = [
            child
            for item in containers
            for child in (item.values() if isinstance(item, dict) else item)
        ]
    return True


def read_table(path: PathLike) -> dict[str, str]:
    """Read Kaldi's ``key value ...`` table. A key may have no value, but not two."""
    table: dict[str, str] = {}
    for number, line in read_lines(path):
        key, *rest = line.split(None, 1)
        value = rest[0].strip() if rest else ""
        if table.setdefault(key, value) != value:
            raise InputError.at(path, number, f"'{key}' appears twice, with different values")
    return table


def read_tsv(path: PathLike, columns: list[str]) -> Iterator[tuple[int, dict[str, str]]]:
    """Stream (line number, row) from a TSV file whose header must name `columns`.

    Args:
        path: may be gzipped, and in any encoding that `read_lines` takes.
        columns: those that must be there.
    """
    return parse_tsv(read_lines(path), columns, path)


def parse_number(text: str, what: str, path: PathLike, line: int) -> float:
    """A field's value, or an InputError that says where it is.

    Args:
        text: the field.
        what: names the field in the message: "the time".
        path: the file, which messages name.
        line: its line's number.
    """
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError.at(path, line, f"{what} '{text}' is not a finite number")
    return value


def wide_encoding(head: bytes) -> str | None:
    """The UTF-16 or UTF-32 codec for a file that begins with `head`, if it is one."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    # With no mark, ASCII in UTF-16 shows as zeros in every other byte.
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > max(1, 5 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    named = os.environ.get(ENCODING_VARIABLE, "")
    return named if b"\0" in head and "16" in named else None


def _narrow_lines(stream: BinaryIO, path: PathLike) -> Iterator[str]:
    encoding = None  # undecided while all is ASCII
    while block := stream.read(_SAMPLE_BYTES) + stream.readline():
        if encoding is None and not block.isascii():
            encoding = narrow_encoding(block, path)
        for line in block.splitlines():
            yield line.decode(encoding or "ascii")


def narrow_encoding(sample: bytes, path: PathLike) -> str:
    """The codec of a file that is not UTF-16 or UTF-32, from a `sample` of its whole lines."""
    as_utf8 = sample.decode("utf-8", "replace")
    # A few bad bytes among good UTF-8 are damage, to be reported with their line.
    outside_ascii = sum(not char.isascii() for char in as_utf8)
    if as_utf8.count("\ufffd") <= _MAX_DAMAGED_SHARE * outside_ascii or b"\0" in sample:
        return "utf-8"
    if named := os.environ.get(ENCODING_VARIABLE):
        return named
    shares = {encoding: _everyday_share(sample, encoding) for encoding in _EVERYDAY_CODES}
    best, second, *_ = sorted(shares, key=lambda encoding: -shares[encoding])
    if shares[best] >= _MIN_EVERYDAY_SHARE and shares[best] - shares[second] >= _MIN_LEAD:
        return _WINDOWS_CODES.get(best, best)
    likely = " or ".join(name for name in shares if shares[name] > 0)
    if not likely:
        return "utf-8"  # and so the first bad line is named
    raise InputError(
        f"{path}: not UTF-8, and its encoding is ambiguous ({likely}). "
        "Name it with --encoding, or save the file as UTF-8."
    )


def _everyday_share(sample: bytes, encoding: str) -> float:
    """The share of everyday characters outside ASCII, if the sample is in `encoding`."""
    codec = _WINDOWS_CODES.get(encoding, encoding)
    try:
        chars = [char for char in sample.decode(codec) if not char.isascii()]
        codes = [char.encode(codec) for char in chars]
    except UnicodeError:
        return 0.0
    everyday = sum(
        any(low <= int.from_bytes(code, "big") <= high for low, high in _EVERYDAY_CODES[encoding])
        and (encoding != "gb18030" or code[-1] > 0xA0)  # lower second bytes are GBK's rarities
        for code in codes
    )
    if encoding == "gb18030":  # traditional text saved as GBK: everyday in Big5 instead
        in_big5 = (char.encode("big5", "ignore") for char in chars)
        everyday = max(everyday, sum(b"\xa1\x40" <= code <= b"\xc6\x7e" for code in in_big5))
    return everyday / len(codes)
