"""Finding a transcript in JSON of any layout, by its content.

The strings under one path of keys, such as ``segments.words.word``, are a column. The column that
looks most like timed sentences is the transcript, and every other is tried as a copy of it.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.limits import MAX_JSON_DEPTH
from tonek2.transcripts.copies import TIME_PAIRS
from tonek2.transcripts.json_rivals import Row, finite, is_rival_list
from tonek2.transcripts.json_source import JsonList, JsonString
from tonek2.transcripts.lines import han_count, is_spaced_out, parse_time
from tonek2.transcripts.source_text import letters_of

# Names only settle what the content leaves open.
SEGMENT_LISTS = ("segments", "transcription", "chunks", "sentence_info")
_TEXTS = ("pred_text", "text", "sentence", "transcript", "display", "content", "raw_text")
_WORDS = re.compile(r"(?:word|char|token)s?|word_segments", re.IGNORECASE)
# These may have the very characters of the transcript, and yet are not what the recogniser heard.
_NOT_SPEECH = re.compile(
    r"(?:^|_)(?:refs?|references?|labels?|targets?|truth|gold|prompts?|hotwords?|partials?|delta"
    r"|translations?|speaker|spk|role|title|name|filename|file|path|url|key|id|uttid|utt)(?:_|$)"
)
_SPECIAL_TOKEN = re.compile(r"\[_\w+\]|<\|[^<>|]*\|>")
_TIME_KEY = re.compile(
    r"(?:[td]|speech|sentence)?(?:(?P<start>start|begin|from|bg)|(?P<end>end|stop|to|ed)"
    r"|(?P<length>duration|dur))(?:time)?(?:(?P<milli>ms|millis(?:econds)?)|s|secs?|seconds)?"
)
WORD_LETTERS = 2.5  # on average, at the most
_FULL = 0.5  # of the Han characters in the fullest column


class Leaf(NamedTuple):
    """A string or a list of times, with the keys and the objects that lead to it."""

    value: JsonString | JsonList
    path: tuple[str, ...]
    rows: tuple[Row, ...]

    @property
    def is_times(self) -> bool:
        return isinstance(self.value, list) or bool(TIME_PAIRS.fullmatch(self.value))


class RowTimes(NamedTuple):
    """In milliseconds if the keys say so, and else in a unit that is yet to be told."""

    start: float
    end: float | None
    in_milliseconds: bool = False


def leaves_of(value: Any, file: PathLike) -> Iterator[Leaf]:
    """All that may be a transcript or a copy, in order. Of a list of rivals, only the first is."""

    def walk(item: Any, path: tuple[str, ...], rows: tuple[Row, ...], depth: int) -> Iterator[Leaf]:
        if isinstance(item, JsonString):
            if not rows:
                yield Leaf(item, ("text",), ({},))
            elif not _SPECIAL_TOKEN.fullmatch(item) and not _is_not_speech(path[-1]):
                yield Leaf(item, path, rows)
        elif isinstance(item, list | dict) and depth >= MAX_JSON_DEPTH:
            raise InputError(f"{file}: the JSON is nested more than {MAX_JSON_DEPTH} deep")
        elif isinstance(item, dict) and _is_map(item):
            for key, child in item.items():
                row = child if isinstance(child, dict) else {"text": child}
                yield from walk(
                    row if key.isdecimal() else row | {"key": key}, path, rows, depth + 1
                )
        elif isinstance(item, dict):
            for key, child in item.items():
                is_reference = key == "text" and "pred_text" in item  # as NeMo has them
                found = walk(child, (*path, key), (*rows, item), depth + 1)
                yield from () if is_reference or _hides(key, child) else found
        elif isinstance(item, JsonList):
            if rows and _are_pairs(item):
                if not any(_is_word_list(other, len(item)) for other in rows[-1].values()):
                    yield Leaf(item, path, rows)
            else:
                for child in item[:1] if path and is_rival_list(path[-1]) else item:
                    yield from walk(child, path, rows, depth + 1)

    return walk(value, (), (), 0)


def spoken_leaves(leaves: list[Leaf]) -> list[Leaf]:
    """The transcript's own strings. Each outermost object gives the best column that it has."""
    columns: dict[tuple[str, ...], list[Leaf]] = defaultdict(list)
    for leaf in leaves:
        if not leaf.is_times:
            columns[leaf.path].append(leaf)
    amounts = {path: sum(han_count(str(x.value)) for x in own) for path, own in columns.items()}
    named = [path for path in columns if path[-1].lower() in _TEXTS]
    likely = [p for p, own in columns.items() if amounts[p] and timed_row(own[0]) is not None]
    likely = [*named, *likely] or [path for path in columns if amounts[path]]
    enough = _FULL * max((amounts[path] for path in likely), default=0)
    merits = {
        path: (amounts[path] >= enough, *_merits(path, columns[path]))
        for path in likely
        if path in named or amounts[path] >= enough
    }
    best: dict[int, tuple[str, ...]] = {}
    for path in sorted(merits, key=merits.__getitem__, reverse=True):
        for leaf in columns[path]:
            best.setdefault(id(leaf.rows[0]), path)
    return [x for x in leaves if best.get(id(x.rows[0])) == x.path and not x.is_times]


def timed_row(leaf: Leaf) -> Row | None:
    """The object that says when a string is spoken: its own, or that of the cue that it is in."""
    rows = [leaf.rows[-1], *leaf.rows[1:-1][-1:]]
    return next((row for row in rows if own_times(row)), None)


def own_times(row: Row) -> RowTimes | None:
    if isinstance(offsets := row.get("offsets"), dict) and (times := own_times(offsets)):
        return times._replace(in_milliseconds=True)  # whisper.cpp
    stamp = row.get("timestamp")
    if isinstance(stamp, list) and len(stamp) == 2 and (first := finite(stamp[0])) is not None:
        return RowTimes(first, finite(stamp[1]))  # transformers
    found: dict[tuple[str, bool], float] = {}
    for key, item in row.items():
        if (kind := _time_kind(key)) and (time := _number(item)) is not None:
            found.setdefault(kind, time)
    for milli in (True, False):
        if (start := found.get(("start", milli))) is not None:
            length = found.get(("length", milli))
            end = found.get(("end", milli), None if length is None else start + length)
            if end is not None or "start_time" not in row:  # which, alone, is a stream's
                return RowTimes(start, end, milli)
    return None


def inner_times(row: Row) -> RowTimes | None:
    """From the first of a row's words or characters to the last."""
    for items in row.values():
        if isinstance(items, list) and _are_pairs(items):
            return RowTimes(finite(items[0][0]) or 0.0, finite(items[-1][1]))
        if isinstance(items, list) and items and all(isinstance(item, dict) for item in items):
            first, last = own_times(items[0]), own_times(items[-1])
            if first and last:
                return first._replace(end=last.end)
    return None


def _merits(path: tuple[str, ...], column: list[Leaf]) -> tuple[int, ...]:
    """The weightiest first: timed sentences beat the whole text, and that beats single words."""
    texts = [str(leaf.value) for leaf in column if leaf.value] or [""]
    is_short = sum(len(letters_of(text)) for text in texts) <= WORD_LETTERS * len(texts)
    is_timed = timed_row(column[0]) is not None
    key, parent = path[-1].lower(), path[-2] if len(path) > 1 else ""
    return (
        parent in SEGMENT_LISTS and key in _TEXTS,
        not any(map(_WORDS.fullmatch, path)),
        not is_short,
        2 * sum(map(is_spaced_out, texts)) <= len(texts),
        len(column) if is_timed and not is_short else 0,
        is_rival_list(parent),
        -_TEXTS.index(key) if key in _TEXTS else -len(_TEXTS),
        -len(path),
    )


@lru_cache(maxsize=1024)
def _is_not_speech(key: str) -> bool:
    return bool(_NOT_SPEECH.search(re.sub("(?<=[a-z])(?=[A-Z])|-", "_", key).lower()))


def _is_map(row: Row) -> bool:
    """Whether its keys are the names or numbers of utterances, and not those of fields."""
    is_uniform = len(row) > 1 and len(set(map(type, row.values()))) == 1
    return is_uniform and all(re.search(r"[\d.]", key) for key in row)


def _hides(key: str, child: Any) -> bool:
    """Whether all that lies under a key is another text: a reference's own words, say."""
    return isinstance(child, list | dict) and bool(
        re.match("(?i)ref|target|translation|partial|prompt|hotword", key)
    )


@lru_cache(maxsize=1024)
def _time_kind(key: str) -> tuple[str, bool] | None:
    found = _TIME_KEY.fullmatch(re.sub("[_-]", "", key).lower())
    if not found:
        return None
    return next(kind for kind in ("start", "end", "length") if found[kind]), bool(found["milli"])


def _number(item: Any) -> float | None:
    return parse_time(item.removesuffix("s")) if isinstance(item, str) else finite(item)


def _are_pairs(items: list[Any]) -> bool:
    return bool(items) and all(
        isinstance(pair, list) and len(pair) == 2 and all(type(x) in (int, float) for x in pair)
        for pair in items
    )


def _is_word_list(items: Any, length: int) -> bool:
    """A list of times goes with such a list, whose length never changes, and not with the text."""
    return isinstance(items, list) and len(items) == length and isinstance(items[0], str)
