"""Recognisers' JSON: Whisper's and its kin's, transformers', FunASR's, sherpa-onnx's and Vosk's.

They differ in little but their names for things, so one walk finds the results in them all. A
transcript may lie in a log or a wrapping, and what is not understood in it is passed over. An
n-best list is bare results, and one that is not understood is an error, lest an utterance be lost.
"""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import PureWindowsPath
from typing import Any, BinaryIO

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.text import decode_text
from tonek2.limits import MAX_JSON_DEPTH
from tonek2.transcripts.json_rivals import (
    CUT,
    Result,
    Row,
    alternative_score,
    by_segment,
    finite,
    hypotheses_of,
    hypothesis_of,
    score_of,
    text_of,
)
from tonek2.transcripts.json_source import (
    JsonString,
    escape_like,
    line_at,
    parse_values,
    string_runs,
)
from tonek2.transcripts.lines import split_lines, spoken_text
from tonek2.transcripts.segment import Hypothesis, Segment
from tonek2.transcripts.source_text import Run, SourceSegment, SourceText, TextCopy

# The lists of a result's segments, each with its unit of time in seconds.
_SEGMENT_LISTS = {"segments": 1.0, "transcription": 1.0, "chunks": 1.0, "sentence_info": 0.001}
_TEXTS = ("text", "sentence", "raw_text", "text_seg", "text_tn")  # any after the first are copies
_WORD_LISTS = ("words", "word_segments", "chars", "tokens", "result")
_WORD_TEXTS = ("word", "char", "text")
_NAMES = ("key", "id", "utt")
_SPECIAL_TOKEN = re.compile(r"\[_\w+\]|<\|[^<>|]*\|>")
_AUDIO_FILE = re.compile(r"\S+\.(?:wav|flac|mp3|ogg|opus|m4a)", re.IGNORECASE)
_UNDECODED = re.compile("[\udc80-\udcff]+")
_CUT_SEQUENCE = re.compile(rb"[\xe0-\xf4][\x80-\xbf]{0,2}|[\x80-\xbf]{1,2}")

logger = logging.getLogger(__name__)


def read_results(source: str, path: PathLike) -> list[SourceSegment]:
    """The segments of one JSON value or several, bare or in sherpa-onnx's log."""
    walk = _Walk(source, path)
    results: list[Result] = []
    name = stream_segment = None
    is_empty = False
    for log, value in parse_values(source, path):
        lines = [Run(log.start + a, log.start + b, text) for a, b, text, _ in split_lines(log.text)]
        files = [line.text.strip() for line in lines if _AUDIO_FILE.fullmatch(line.text.strip())]
        name = PureWindowsPath(files[-1]).stem if files else name
        found = walk.results(value, name)
        is_empty = is_empty or _says_nothing(value)
        if len(found) == 1 and isinstance(value, dict):
            segment = _source(found[0])
            repeats = [line for line in lines if line.text.strip() == segment.text.text != ""]
            segment.copies += [TextCopy([segment.text], SourceText([x], str)) for x in repeats]
            goes_on = "segment" in value and (name, value["segment"]) == stream_segment
            if results and goes_on and not found[0].is_listed:
                results.pop()  # a lone stream's later result replaces its earlier one
            stream_segment = (name, value.get("segment"))
        results += found
    if not results and not is_empty:
        raise InputError(f'{path}: this JSON holds no transcript: no segment has a "text"')
    segments = []
    for group in by_segment(results):
        answer, *rivals = hypotheses_of(group)
        segments.append(replace(_source(group[0]), score=answer.score, rivals=rivals))
    return segments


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
    if "alternatives" in row:  # Vosk gives such a result at each pause
        rivals = [Hypothesis(text_of(x["text"]), alternative_score(x)) for x in row["alternatives"]]
        return Result(row, str(row.get("id", stem)), rivals or [Hypothesis("")], is_listed=False)
    name = row.get("id", stem) if {"text", "tokens"} <= row.keys() else row["id"]
    hypothesis = hypothesis_of(row)
    # A long list's tokens are not kept twice.
    kept = {key: None if isinstance(item, list) else item for key, item in row.items()}
    return Result(kept, str(name), [hypothesis], is_listed=True)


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


class _Walk:
    def __init__(self, source: str, path: PathLike) -> None:
        self._source = source
        self._path = path
        self._escape = escape_like(source)

    def results(
        self, value: Any, name: str | None, unit: float = 1.0, depth: int = 0
    ) -> list[Result]:
        if depth > MAX_JSON_DEPTH:
            raise InputError(f"{self._path}: the JSON is nested more than {MAX_JSON_DEPTH} deep")
        if isinstance(value, list):
            return [found for item in value for found in self.results(item, name, unit, depth + 1)]
        if not isinstance(value, dict):
            return []
        name = next(map(str, _strings(value, _NAMES)), name)
        texts = _strings(value, _TEXTS)
        if _rows(value.get("alternatives")):
            return self._alternatives(value, "alternatives", name, depth)
        for key, own_unit in _SEGMENT_LISTS.items():
            if results := self.results(value.get(key), name, own_unit, depth + 1):
                return self._with_copies(results, value, texts)
        if texts:
            segment = SourceSegment(spoken_text(self._text(texts[:1])), *_times(value, unit), name)
            hypothesis = Hypothesis(segment.text.text, _usable(score_of, value))
            # Segments that follow one another have times, or share only a `key` or a log's name.
            looks_listed = bool(_strings(value, ("id",))) or finite(value.get("score")) is not None
            is_listed = looks_listed and name is not None and segment.start is None
            result = Result(value, name, [hypothesis], is_listed, segment)
            return self._with_copies([result], value, texts[1:])
        if _rows(value.get("nbest")):
            return self._alternatives(value, "nbest", name, depth)
        # A program's own wrapping: the first result in it is the transcript.
        inner = (item for key, item in value.items() if key not in _SEGMENT_LISTS)
        return next(filter(None, (self.results(x, name, unit, depth + 1) for x in inner)), [])

    def _alternatives(self, value: Row, key: str, name: str | None, depth: int) -> list[Result]:
        """Vosk's or WeNet's list for one segment, best first."""
        best, *others = _rows(value[key])
        results = self.results(best, name, depth=depth + 1)
        if not results:
            return []
        texts = [(_source(results[0]).text, best)] + [
            (spoken_text(self._text(strings[:1])), row)
            for row in others
            if (strings := _strings(row, _TEXTS))
        ]
        hypotheses = [Hypothesis(text.text, _usable(alternative_score, row)) for text, row in texts]
        results[0] = results[0]._replace(row=value, hypotheses=hypotheses, is_listed=False)
        return results

    def _with_copies(
        self, results: list[Result], row: Row, texts: list[JsonString]
    ) -> list[Result]:
        segments = list(map(_source, results))
        originals = [segment.text for segment in segments]
        repeats = [[text] for text in texts] + [_words(row.get(key)) for key in _WORD_LISTS]
        copies = [TextCopy(originals, self._text(strings)) for strings in repeats if strings]
        for segment in segments:
            segment.copies += copies
            segment.fixed_length |= bool(_character_times(row))
        return results

    def _text(self, strings: list[JsonString]) -> SourceText:
        return SourceText(string_runs(self._source, strings), self._escape)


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
        return "partial" in value or any(value.get(key) == [] for key in _SEGMENT_LISTS)
    return value == []


def _times(row: Row, unit: float) -> tuple[float | None, float | None]:
    pair = (row.get("start"), row.get("end"))
    words = _rows(row.get("result") or row.get("words"))
    if times := _character_times(row):
        pair, unit = (row.get("start", times[0][0]), row.get("end", times[-1][1])), 0.001
    elif isinstance(offsets := row.get("offsets"), dict):  # whisper.cpp
        pair, unit = (offsets.get("from"), offsets.get("to")), 0.001
    elif isinstance(stamp := row.get("timestamp"), list) and len(stamp) == 2:  # transformers
        pair = (stamp[0], stamp[1])
    elif words and pair == (None, None):  # Vosk
        pair = (words[0].get("start"), words[-1].get("end"))
    start, end = (time and time * unit for time in map(finite, pair))
    return start, end


def _character_times(row: Row) -> list[list[Any]]:
    """FunASR's milliseconds, from and to, for each character."""
    times = row.get("timestamp")
    is_pairs = isinstance(times, list) and all(isinstance(t, list) and len(t) == 2 for t in times)
    return list(times or []) if is_pairs else []


def _words(items: Any) -> list[JsonString]:
    """The texts in a list of words or tokens. Token ids have none."""
    words: list[Any] = []
    for item in items if isinstance(items, list) else []:
        words += _strings(item, _WORD_TEXTS)[:1] if isinstance(item, dict) else [item]
    return [w for w in words if isinstance(w, JsonString) and not _SPECIAL_TOKEN.fullmatch(w)]


def _strings(row: Row, keys: tuple[str, ...]) -> list[JsonString]:
    return [row[key] for key in keys if isinstance(row.get(key), JsonString)]


def _rows(items: Any) -> list[Row]:
    return [item for item in items if isinstance(item, dict)] if isinstance(items, list) else []
