"""Recognisers' JSON, as a transcript to edit or as n-best lists to rescore.

A transcript may lie in a log or a wrapping, and what is not understood in it is passed over. An
n-best list is bare results, and one that is not understood is an error, lest an utterance be lost.
What the results mean is the same for both, and is in `json_rivals`.
"""

import itertools
import logging
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import PureWindowsPath
from typing import Any, BinaryIO

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.text import decode_text
from tonek2.transcripts.copies import TextCopy, TimesCopy
from tonek2.transcripts.json_layout import (
    SEGMENT_LISTS,
    Leaf,
    RowTimes,
    inner_times,
    leaves_of,
    own_times,
    spoken_leaves,
    timed_row,
)
from tonek2.transcripts.json_rivals import (
    CUT,
    Result,
    Row,
    alternative_score,
    by_segment,
    finite,
    hypotheses_of,
    hypothesis_of,
    is_rival_list,
    name_in,
    score_of,
    text_of,
)
from tonek2.transcripts.json_source import JsonString, line_at, parse_values, string_runs, style_of
from tonek2.transcripts.lines import is_spaced_out, split_lines, spoken_text
from tonek2.transcripts.segment import Hypothesis, Segment
from tonek2.transcripts.source_text import Run, SourceText, letters_of
from tonek2.transcripts.splicing import SourceSegment

_LEAST_SUMMARY = 8  # letters. Fewer may be said twice
_SLOWEST = 40  # seconds for each letter. Times that seem slower are milliseconds
_JSON_INSIDE = re.compile(r'\[?\{\s*"\w+"\s*:')  # a string, as iFlytek's are. Its Chinese is speech
_ASCII = re.compile(r"[\0-\x7f]+")
_AUDIO_FILE = re.compile(r"\S+\.(?:wav|flac|mp3|ogg|opus|m4a)", re.IGNORECASE)
_UNDECODED = re.compile("[\udc80-\udcff]+")
_CUT_SEQUENCE = re.compile(rb"[\xe0-\xf4][\x80-\xbf]{0,2}|[\x80-\xbf]{1,2}")

logger = logging.getLogger(__name__)


def read_results(source: str, path: PathLike) -> list[SourceSegment]:
    """The segments of one JSON value or several, bare or in sherpa-onnx's log."""
    values = [(log, x, list(leaves_of(x, path))) for log, x in parse_values(source, path)]
    spoken = {id(x) for x in spoken_leaves([leaf for _, _, leaves in values for leaf in leaves])}
    reader = _Reader(source)
    results: list[Result] = []
    name = stream_segment = None
    for log, value, leaves in values:
        lines = [Run(log.start + a, log.start + b, text) for a, b, text, _ in split_lines(log.text)]
        files = [line.text.strip() for line in lines if _AUDIO_FILE.fullmatch(line.text.strip())]
        name = PureWindowsPath(files[-1]).stem if files else name
        found = reader.results(leaves, spoken, name)
        if len(found) == 1 and isinstance(value, dict):
            segment = _source(found[0])
            repeats = [line for line in lines if line.text.strip() == segment.text.text != ""]
            segment.copies += [TextCopy([segment.text], SourceText([x]), "log") for x in repeats]
            goes_on = "segment" in value and (name, value["segment"]) == stream_segment
            if results and goes_on and not found[0].is_listed:
                results.pop()  # a lone stream's later result replaces its earlier one
            stream_segment = (name, value.get("segment"))
        results += found
    if not results and not any(_says_nothing(value) for _, value, _ in values):
        raise InputError(f'{path}: this JSON holds no transcript: no "text", and no Chinese')
    reader.settle_unit()
    segments = []
    for group in by_segment(results):
        answer, *rivals = hypotheses_of(group)
        segments.append(replace(_source(group[0]), score=answer.score, rivals=rivals))
    return reader.without_summary(segments)


def read_nbest(stream: BinaryIO, path: PathLike, stem: str) -> Iterator[tuple[str, list[Segment]]]:
    """Each utterance's id and segments. Its rows may lie anywhere, so the file is held in memory.

    Vosk and sherpa-onnx name no utterance, so their rows belong to `stem`, the file's own name.
    """
    source = _with_cuts_marked(decode_text(stream, path, "surrogateescape"), path)
    utterances: dict[str, list[Segment]] = {}
    for group in by_segment(_bare_results(source, path, stem)):
        segment = Segment(hypotheses_of(group), finite(group[0].row.get("start_time")))
        utterances.setdefault(str(group[0].name), []).append(segment)
    yield from utterances.items()


def _bare_results(source: str, path: PathLike, stem: str) -> Iterator[Result]:
    for before, value in parse_values(source, path, bare=True):
        try:
            for row in value if isinstance(value, list) else [value]:
                if not isinstance(row, dict):
                    raise ValueError('expected an object such as {"id", "text", "score"}')
                if "partial" not in row:  # Vosk's, while it listens
                    yield _bare_result(row, stem)
        except (KeyError, ValueError, TypeError, OverflowError) as error:
            lacks = isinstance(error, KeyError)
            cause = "the hypothesis has no" if lacks else "not an n-best hypothesis:"
            raise InputError.at(path, line_at(source, before.end), f"{cause} {error}") from error


def _bare_result(row: Row, stem: str) -> Result:
    if "segments" in row or "transcription" in row:
        raise ValueError("it is one transcript; give it to 'tonek2 correct'")
    name = str(row["id"]) if "id" in row else name_in(row)
    if key := next(filter(is_rival_list, row), None):  # Vosk and WeNet give one at each pause
        rivals = [
            Hypothesis(text_of(x["sentence" if "sentence" in x else "text"]), alternative_score(x))
            for x in row[key]
        ]
        return Result(row, stem if name is None else name, rivals or [Hypothesis("")], False)
    if name is None:
        name = stem if {"text", "tokens"} <= row.keys() else row["id"]
    hypothesis = hypothesis_of(row)
    # A long list's tokens are not kept twice.
    kept = {key: None if isinstance(item, list) else item for key, item in row.items()}
    return Result(
        kept, name, [hypothesis], _is_listed(row) or "tokens" in row, start=_start_of(row)
    )


def _is_listed(row: Row) -> bool:
    """Segments that follow one another share only a `key` or a log's name, or are Vosk's."""
    return row.get("score") is not None or ("id" in row and "result" not in row)


def _start_of(row: Row) -> float | None:
    return times.start if (times := own_times(row)) else None


def _with_cuts_marked(source: str, path: PathLike) -> str:
    """Byte-level decoders can stop inside a character. Other undecoded bytes are an error."""
    remains = list(_UNDECODED.finditer(source))
    if not remains:
        return source
    are_few = len(remains) < len(re.findall("[\u4e00-\u9fff]", source))
    for found in remains:
        if not (are_few and _CUT_SEQUENCE.fullmatch(found[0].encode(errors="surrogateescape"))):
            cause = "these bytes are no text in the file's encoding; name it with --encoding"
            raise InputError.at(path, line_at(source, found.start()), cause)
    logger.warning(
        "%s: characters cut short: %d; a rival that has one is left out", path, len(remains)
    )
    return _UNDECODED.sub(CUT, source)


class _Reader:
    """Makes segments of a file's spoken strings, and copies of the others."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._style = style_of(source)
        self._unitless: list[SourceSegment] = []
        self._strays: dict[tuple[str, ...], list[Leaf]] = defaultdict(list)  # beside no segment

    def results(self, leaves: list[Leaf], spoken: set[int], name: str | None) -> list[Result]:
        """Those of one value. `spoken` has the `id` of each leaf that is the transcript's own."""
        results = []
        inside: dict[int, list[SourceSegment]] = defaultdict(list)  # of each object
        own = (leaf for leaf in leaves if id(leaf) in spoken)
        for _, group in itertools.groupby(own, lambda leaf: id(timed_row(leaf) or leaf)):
            strings = list(group)
            results.append(self._result(strings, name))
            for row in strings[0].rows:
                inside[id(row)].append(_source(results[-1]))
        # A copy is of the segments in the innermost object that holds both it and some of them.
        columns: dict[tuple[int, tuple[str, ...]], list[Leaf]] = defaultdict(list)
        for leaf in (leaf for leaf in leaves if id(leaf) not in spoken):
            scope = next((id(row) for row in leaf.rows[::-1] if id(row) in inside), None)
            (columns[scope, leaf.path] if scope else self._strays[leaf.path]).append(leaf)
        for (scope, _), column in columns.items():
            self._add_copy(inside[scope], column)
        return results

    def without_summary(self, segments: list[SourceSegment]) -> list[SourceSegment]:
        """A stream of results may open or close with its whole text, which is a copy too."""
        for whole, parts in (segments[-1:], segments[:-1]), (segments[:1], segments[1:]):
            if len(parts) > 1 and _restates(whole[0], parts):
                copy = TextCopy([part.text for part in parts], whole[0].text, "the whole text")
                for part in parts:
                    part.copies.append(copy)
                segments = parts
                break
        for column in self._strays.values():
            if not column[0].is_times:
                self._add_copy(segments, column)
        return segments

    def _add_copy(self, segments: list[SourceSegment], column: list[Leaf]) -> None:
        if copy := self._copy([segment.text for segment in segments], column):
            for segment in segments:
                segment.copies.append(copy)

    def settle_unit(self) -> None:
        """Where the keys name no unit of time, the pace of the speech tells it."""
        timed = [segment for segment in self._unitless if segment.end is not None]
        length = sum((segment.end or 0.0) - (segment.start or 0.0) for segment in timed)
        if length > _SLOWEST * max(1, sum(len(letters_of(x.text.text)) for x in timed)):
            for segment in self._unitless:
                segment.start, segment.end = (t and t / 1000 for t in (segment.start, segment.end))

    def _result(self, strings: list[Leaf], name: str | None) -> Result:
        _, path, rows = leaf = strings[0]
        row = rows[-1]
        timed = timed_row(leaf)
        # Inside a recording's result, a timed segment's own id is only its number.
        named = (x for x in rows[::-1] if x is rows[0] or x is not timed or "id" not in x)
        name = next((found for found in map(name_in, named) if found is not None), name)
        segment = SourceSegment(self._text(strings), name=name)
        self._set_times(segment, own_times(timed) if timed else inner_times(row))
        if len(path) > 1 and is_rival_list(path[-2]) and isinstance(rows[-2][path[-2]], list):
            others = [x for x in rows[-2][path[-2]][1:] if isinstance(x, dict)]
            texts = [(segment.text, row)] + [
                (self._text([leaf._replace(value=other[path[-1]])]), other)
                for other in others
                if isinstance(other.get(path[-1]), JsonString)
            ]
            hypotheses = [Hypothesis(x.text, _usable(alternative_score, own)) for x, own in texts]
            return Result(rows[-2], name, hypotheses, False, segment)
        hypothesis = Hypothesis(segment.text.text, _usable(score_of, row))
        is_listed = name is not None and name == name_in(row) and _is_listed(row)
        return Result(row, name, [hypothesis], is_listed, segment, _start_of(row))

    def _set_times(self, segment: SourceSegment, times: RowTimes | None) -> None:
        if times and times.in_milliseconds:
            segment.start, segment.end = times.start / 1000, times.end and times.end / 1000
        elif times:
            segment.start, segment.end, _ = times
            self._unitless.append(segment)

    def _copy(self, originals: list[SourceText], column: list[Leaf]) -> TextCopy | None:
        first, last = column[0], column[-1]
        name = ".".join(first.path)
        if first.is_times:
            return TimesCopy(originals, self._source, (first.value.start, last.value.end), name)
        own = set(letters_of("".join(str(leaf.value) for leaf in column)))
        if all(own.isdisjoint(original.text) for original in originals):
            return None
        if any(is_spaced_out(str(leaf.value)) for leaf in column):
            runs = (run for leaf in column for run in self._text([leaf]).runs)
            text = SourceText(runs, self._style._replace(gap=" "))
        else:
            text = self._text(column)
        return TextCopy(originals, text, name, is_listed=len(column) > 1)

    def _text(self, leaves: list[Leaf]) -> SourceText:
        strings = [leaf.value for leaf in leaves if isinstance(leaf.value, JsonString)]
        text = SourceText(string_runs(self._source, strings), self._style)
        return spoken_text(text.without(_ASCII) if _JSON_INSIDE.match(text.text) else text)


def _restates(whole: SourceSegment, parts: list[SourceSegment]) -> bool:
    said = letters_of(whole.text.text)
    return len(said) >= _LEAST_SUMMARY and said == letters_of("".join(x.text.text for x in parts))


def _source(result: Result) -> SourceSegment:
    assert result.source
    return result.source


def _usable(score: Callable[[Row], float | None], row: Row) -> float | None:
    """A transcript needs no scores, so one that is no finite number is unknown."""
    try:
        return finite(score(row))
    except (ValueError, TypeError, OverflowError):
        return None


def _says_nothing(value: Any) -> bool:
    """Whether this is what a recogniser writes for silence."""
    if isinstance(value, dict):
        return "partial" in value or any(value.get(key) == [] for key in SEGMENT_LISTS)
    return value == []
