"""The one reader of users' text files: it finds the encoding and tidies the lines."""

import codecs
import gzip
import io
import json
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

import chardet

from tonek2.errors import InputError
from tonek2.io.files import BROKEN_GZIP, PathLike, open_binary
from tonek2.io.tsv import parse_tsv
from tonek2.limits import MAX_JSON_DEPTH, MAX_TEXT_BYTES, MAX_TRANSCRIPT_BYTES

ENCODING_VARIABLE = "TONEK2_ENCODING"  # set by --encoding, and so inherited by workers

_UNICODE = ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_WIDE_SAMPLES = (4096, 256, 64, 16)  # bytes
# From chardet's name to the codec. Windows' supersets are what people really have.
_LEGACY = {"gb18030": "gb18030", "big5hkscs": "cp950", "cp932": "cp932"}
# To be believed, chardet's confidence in an encoding is so many times the next, and so much more.
_MIN_RATIO, _MIN_LEAD = 1.5, 0.002
_MAX_DAMAGED_SHARE = 0.2  # of the characters outside ASCII, in what is still taken for UTF-8
SAMPLE_BYTES = 1 << 16  # enough to tell a file's encoding or format
_REPEATS = re.compile("([\x80-\u07ff])\\1+")
_KANA = re.compile("[ぁ-ヶ]{2}")
_HALF_WIDTH_KANA = re.compile("[｡-ﾟ]")
_MAX_PACKING = 100  # bytes for each gzipped one; text has about 3, and manifests 20
_COLOUR_CODE = re.compile("\x1b\\[[0-9;]*m")  # left in output that was copied from a terminal


def read_lines(path: PathLike, limit: int | None = None) -> Iterator[tuple[int, str]]:
    """Stream (line number, line) for the lines that are not blank. Tabs are kept.

    Args:
        path: a file, which may be gzipped, or ``-``.
        limit: in bytes after unpacking. A larger file is refused before its first line.
    """
    with open_binary(path) as stream:
        yield from decode_lines(
            io.BytesIO(read_bytes(stream, path, limit)) if limit else stream, path
        )


def read_bytes(stream: BinaryIO, path: PathLike, limit: int) -> bytes:
    """The rest of a stream from `open_binary`, or an InputError if that is over `limit` bytes."""
    blocks = []
    with _reporting_broken_gzip(path):
        while block := stream.read(SAMPLE_BYTES):
            blocks.append(block)
            if len(blocks) * SAMPLE_BYTES > limit and sum(map(len, blocks)) > limit:
                raise _too_large(path, limit)
    return b"".join(blocks)


def decode_lines(
    stream: BinaryIO, path: PathLike, errors: str = "strict"
) -> Iterator[tuple[int, str]]:
    """`read_lines` for a stream that `open_binary` has opened already.

    Args:
        stream: at its start.
        path: the file, which messages name.
        errors: what becomes of bytes that the encoding lacks, as in `bytes.decode`.
    """
    number = 0
    try:
        for number, line in enumerate(_decoded_lines(stream, path, errors), 1):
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


def read_fields(path: PathLike, limit: int | None = None) -> Iterator[tuple[int, list[str]]]:
    """Stream (line number, fields), split at any white space."""
    for number, line in read_lines(path, limit):
        yield number, line.split()


def read_text(path: PathLike) -> str:
    """The whole file. Blank lines are emptied but kept, so that a parser's line numbers hold."""
    with open_binary(path) as stream:
        return decode_text(stream, path)


def decode_text(stream: BinaryIO, path: PathLike, errors: str = "strict") -> str:
    """`read_text` for an open stream, with the arguments of `decode_lines`."""
    _refuse_bomb(stream, path)
    lines = dict(decode_lines(io.BytesIO(read_bytes(stream, path, MAX_TEXT_BYTES)), path, errors))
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


def likely_encodings(sample: bytes, default: str | None = None) -> list[str]:
    """The codecs that `sample` may be in, the likeliest first: several only where it is unclear.

    Unicode is what it is, whatever --encoding says, since a command reads many files. What is
    in no encoding counts as UTF-8, so that its reader can name the first bad line.

    Args:
        sample: some of a file.
        default: stands for --encoding where that is not given.
    """
    # chardet rules an encoding out for one bad byte, and would take damaged UTF-8 for GB18030.
    # A character that comes over and over counts once: GBK's 谢 is valid UTF-8, for л.
    as_utf8 = _REPEATS.sub(r"\1", sample.decode("utf-8", "replace"))
    outside_ascii = len(as_utf8) - len(as_utf8.encode("ascii", "ignore"))
    if as_utf8.count("\ufffd") <= _MAX_DAMAGED_SHARE * outside_ascii and b"\0" not in sample:
        return ["utf-8"]
    if unicode := _marked_or_wide(sample):
        return [unicode]
    if named := os.environ.get(ENCODING_VARIABLE) or default:
        return [named.removesuffix("-sig")]
    return ["utf-8"] if b"\0" in sample else _likely_legacy(sample) or ["utf-8"]


def _marked_or_wide(sample: bytes) -> str | None:
    """chardet knows UTF-16 with no mark by its ASCII, which a long line has only at its start."""
    for size in _WIDE_SAMPLES:
        guess = chardet.detect(
            sample,
            max_bytes=size,
            include_encodings=_UNICODE,
            no_match_encoding=None,
            compat_names=False,
        )
        if guess["encoding"]:
            return guess["encoding"].removesuffix("-sig")
    return None


def _likely_legacy(sample: bytes) -> list[str]:
    guesses = chardet.detect_all(
        sample,
        ignore_threshold=True,
        include_encodings=_LEGACY,
        no_match_encoding=None,
        compat_names=False,
    )
    found = {_LEGACY.get(guess["encoding"] or ""): guess["confidence"] for guess in guesses}
    # chardet leaves out an encoding in which the characters lie close together, as kana do.
    texts = {codec: _decoded(sample, codec) for codec in _LEGACY.values()}
    confidences = {codec: found.get(codec, 0.0) for codec, text in texts.items() if text}
    if _KANA.search(texts["cp932"]):
        confidences["cp932"] = max(confidences["cp932"], 2 * _MIN_LEAD)
    elif len(confidences) > 1 and _HALF_WIDTH_KANA.search(texts["cp932"]):
        del confidences["cp932"]  # that is what Chinese looks like in it
    if confidences and b"\n" not in sample and len(sample) % 2 == 0:
        confidences["utf-16"] = 0.0  # with no ASCII at all, it has nothing to be known by
    ranked = sorted(confidences, key=lambda codec: -confidences[codec])
    return [x for x in ranked if _MIN_RATIO * confidences[x] + _MIN_LEAD >= confidences[ranked[0]]]


def _decoded(sample: bytes, codec: str) -> str:
    """Empty if it is not valid. The sample may end inside a character."""
    try:
        return codecs.getincrementaldecoder(codec)().decode(sample)
    except UnicodeError:
        return ""


def encoding_of(sample: bytes, path: PathLike) -> str:
    """The codec of the file that `sample` is from, or an InputError if that is unclear."""
    likely = likely_encodings(sample)
    if len(likely) > 1:
        raise InputError(
            f"{path}: not UTF-8, and its encoding is ambiguous ({' or '.join(likely)}). "
            "Name it with --encoding, or save the file as UTF-8."
        )
    return likely[0]


def is_wide(encoding: str) -> bool:
    """Whether even ASCII takes several bytes."""
    return encoding.startswith(("utf-16", "utf-32"))


def _decoded_lines(stream: BinaryIO, path: PathLike, errors: str) -> Iterator[str]:
    _refuse_bomb(stream, path)
    encoding = None  # undecided while all is ASCII
    for block in _whole_lines(stream, path):
        if encoding is None and (not block.isascii() or b"\0" in block):
            encoding = encoding_of(block, path)
        if encoding and is_wide(encoding):  # its lines cannot be found in bytes
            whole = block + read_bytes(stream, path, MAX_TEXT_BYTES)
            yield from io.TextIOWrapper(io.BytesIO(whole), encoding)
        else:
            yield from (line.decode(encoding or "ascii", errors) for line in block.splitlines())


def _whole_lines(stream: BinaryIO, path: PathLike) -> Iterator[bytes]:
    """Blocks that end where a line does."""
    with _reporting_broken_gzip(path):
        while block := stream.read(SAMPLE_BYTES):
            parts = [block]
            while parts[-1] and not parts[-1].endswith(b"\n"):
                parts.append(stream.readline(SAMPLE_BYTES))
                if (len(parts) - 2) * SAMPLE_BYTES > MAX_TEXT_BYTES:
                    raise _too_large(f"{path}, in one line", MAX_TEXT_BYTES)
            yield b"".join(parts)


def _refuse_bomb(stream: BinaryIO, path: PathLike) -> None:
    """Corpora are streamed, and have no limit. But none is a small file that unpacks hugely."""
    packed: Any = stream.fileobj if isinstance(stream, gzip.GzipFile) else None
    if not (packed and packed.seekable()):
        return
    with suppress(*BROKEN_GZIP):  # which is reported once the lines before it have been given
        unpacked = stream.seek(MAX_TRANSCRIPT_BYTES + 1)
        if unpacked > max(MAX_TRANSCRIPT_BYTES, _MAX_PACKING * packed.tell()):
            raise _too_large(path, MAX_TRANSCRIPT_BYTES, f", packed more than {_MAX_PACKING} to 1")
    stream.seek(0)


def _too_large(what: PathLike, limit: int, how: str = "") -> InputError:
    return InputError(f"{what}: over the limit of {limit >> 20} MB of text{how}")


@contextmanager
def _reporting_broken_gzip(path: PathLike) -> Iterator[None]:
    try:
        yield
    except BROKEN_GZIP as error:
        raise InputError(f"{path}: the gzip data is cut short or damaged ({error})") from error
