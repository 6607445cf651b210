"""JSON whose strings remember where they stand in the file."""

import codecs
import json
import json.decoder
import json.scanner
import re
from collections.abc import Iterator
from typing import Any

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.transcripts.source_text import Run, Style

_OPENING = re.compile(r"""[\s\ufeff]*(?:\[\s*)*(?:\{\s*["'}]|\[\s*\]\s*$)""")
_BARE_LIST = re.compile(
    r'[\s\ufeff]*\[\s*(?:\[[\s\d.,]*)?"[^"]*"\s*[,\]]'
)  # of texts, or [from, to, text]
_RESULT_IN_A_LOG = re.compile(r'(?<![^\r\n])(?:\[\s{0,20})?\{\s{0,20}"\w{1,40}" ?:')
_NEXT_VALUE = re.compile(
    r'[\s\ufeff,]*(?=\{|\[\s*[\[{\]"])|.*?(?<=[\r\n])(?=(?:\[\s*)?\{\s*")', re.DOTALL
)
_NEXT_BARE_VALUE = re.compile(r"\s*(?=\S)")
_ONE_TO_A_LINE = re.compile(r"\{[^\r\n]*(?<![\[,])[\r\n]+\{")
_PIECE = re.compile(
    r"\\u[dD][89abAB]..\\u[dD][c-fC-F]..|\\u....|\\.|[\udc80-\udcff]|[^\\\udc80-\udcff]+", re.DOTALL
)
_ESCAPED_HAN = re.compile(r"\\u[3-9][0-9a-fA-F]{3}")


class JsonString(str):
    """A string, which is ``source[start:end]`` between its quotes."""

    start: int
    end: int


class JsonList(list[Any]):
    """A list, which is ``source[start:end]`` with its brackets."""

    start: int
    end: int


def is_json(source: str) -> bool:
    return bool(
        _OPENING.match(source[:1000]) or _BARE_LIST.match(source) or _RESULT_IN_A_LOG.search(source)
    )


def parse_values(source: str, path: PathLike, bare: bool = False) -> Iterator[tuple[Run, Any]]:
    """Each JSON value, after the text before it: a recogniser's log may stand between them.

    Args:
        source: the whole file.
        path: which messages name.
        bare: allow no log, and give plain strings, which is much quicker.
    """
    decoder: Any = json.JSONDecoder(strict=False)  # sherpa-onnx leaves control characters bare
    if not bare:
        decoder.parse_string, decoder.parse_array = _parse_string, _parse_list
        decoder.scan_once = json.scanner.py_make_scanner(decoder)  # type: ignore[attr-defined]
    position = 0
    while before := (_NEXT_BARE_VALUE if bare else _NEXT_VALUE).match(source, position):
        start = before.end()
        try:
            value, position = decoder.raw_decode(source, start)
        except json.JSONDecodeError as error:
            is_python = source[error.pos : error.pos + 1] == "'"
            cause = "this is Python's print-out; save it with json.dump" if is_python else error.msg
            # A line that is cut short shows only in the next one, so name where it began.
            line = line_at(source, start if _ONE_TO_A_LINE.match(source, start) else error.pos)
            raise InputError.at(path, line, f"not valid JSON: {cause}") from error
        except (RecursionError, ValueError) as error:
            cause = "the JSON is nested too deeply, or too long"
            raise InputError.at(path, line_at(source, start), cause) from error
        yield Run(*before.span(), before[0]), value


def line_at(source: str, position: int) -> int:
    return source.count("\n", 0, position) + 1


def _parse_string(source: str, start: int, strict: bool) -> tuple[str, int]:
    text, end = json.decoder.scanstring(source, start, strict)  # type: ignore[attr-defined]
    string = JsonString(text)
    string.start, string.end = start, end - 1
    return string, end


def _parse_list(position: tuple[str, int], scan: Any) -> tuple[JsonList, int]:
    items, end = json.decoder.JSONArray(position, scan)  # type: ignore[attr-defined]
    located = JsonList(items)
    located.start, located.end = position[1] - 1, end
    return located, end


def string_runs(source: str, strings: list[JsonString]) -> Iterator[Run]:
    """The characters of `strings`. whisper.cpp's tokens may each hold a part of one's bytes."""
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    spans = []
    for string in strings:
        for piece in _PIECE.finditer(source, string.start, string.end):
            text = piece[0]
            if "\udc80" <= text[0] <= "\udcff":
                spans.append(piece.span())
                if char := decoder.decode(text.encode(errors="surrogateescape")):
                    yield Run(*spans[0], char[0], tuple(spans[1:]))
                if char or len(spans) > 3:
                    spans = []
                    decoder.reset()
            else:
                spans = []
                decoder.reset()
                yield Run(*piece.span(), json.loads(f'"{text}"') if text[0] == "\\" else text)


def style_of(source: str) -> Style:
    """New characters are bare, or \\u escapes in either case, as those of `source` are."""
    escapes = _ESCAPED_HAN.findall(source)
    is_upper = any(not escape[2:].islower() and not escape[2:].isdigit() for escape in escapes)
    return Style(json="upper" if is_upper else "lower" if escapes else "bare")
