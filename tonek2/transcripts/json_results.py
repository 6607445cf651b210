"""Recognisers' JSON: Whisper's and its kin's, transformers', FunASR's, sherpa-onnx's and Vosk's.

They differ in little but their names for things, so one walk reads them all.
"""

import math
import re
from pathlib import PureWindowsPath
from typing import Any

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.limits import MAX_JSON_DEPTH
from tonek2.transcripts.json_source import JsonString, escape_like, parse_values, string_runs
from tonek2.transcripts.lines import split_lines, spoken_text
from tonek2.transcripts.segment import Hypothesis
from tonek2.transcripts.source_text import Copy, Cue, Run, SourceText

Row = dict[str, Any]

# The lists of a result's segments, each with its unit of time in seconds.
_SEGMENT_LISTS = {"segments": 1.0, "transcription": 1.0, "chunks": 1.0, "sentence_info": 0.001}
_TEXTS = ("text", "sentence", "raw_text", "text_seg", "text_tn")  # any after the first are copies
_WORD_LISTS = ("words", "word_segments", "chars", "tokens", "result")
_WORD_TEXTS = ("word", "char", "text")
_NAMES = ("key", "id", "utt")
_SPECIAL_TOKEN = re.compile(r"\[_\w+\]|<\|[^<>|]*\|>")
_AUDIO_FILE = re.compile(r"\S+\.(?:wav|flac|mp3|ogg|opus|m4a)", re.IGNORECASE)


def read_results(source: str, path: PathLike) -> list[Cue]:
    """The segments of one JSON value or several, bare or in sherpa-onnx's log."""
    walk = _Walk(source, path)
    cues: list[Cue] = []
    name = stream_segment = None
    is_empty = False
    for log, value in parse_values(source, path):
        lines = [Run(log.start + a, log.start + b, text) for a, b, text, _ in split_lines(log.text)]
        files = [line.text.strip() for line in lines if _AUDIO_FILE.fullmatch(line.text.strip())]
        name = PureWindowsPath(files[-1]).stem if files else name
        found = walk.cues(value, name)
        is_empty = is_empty or _says_nothing(value)
        if len(found) == 1 and isinstance(value, dict):
            (cue,) = found
            repeats = [line for line in lines if line.text.strip() == cue.text.text != ""]
            cue.copies += [Copy([cue.text], SourceText([line], str)) for line in repeats]
            if cues and "segment" in value and (name, value["segment"]) == stream_segment:
                cues.pop()  # a stream's later result replaces its earlier one
            stream_segment = (name, value.get("segment"))
        cues += found
    if not cues and not is_empty:
        raise InputError(f'{path}: this JSON holds no transcript: no segment has a "text"')
    return _with_rivals(cues)


class _Walk:
    def __init__(self, source: str, path: PathLike) -> None:
        self._source = source
        self._path = path
        self._escape = escape_like(source)

    def cues(self, value: Any, name: str | None, unit: float = 1.0, depth: int = 0) -> list[Cue]:
        if depth > MAX_JSON_DEPTH:
            raise InputError(f"{self._path}: the JSON is nested more than {MAX_JSON_DEPTH} deep")
        if isinstance(value, list):
            return [cue for item in value for cue in self.cues(item, name, unit, depth + 1)]
        if not isinstance(value, dict):
            return []
        name = next(map(str, _strings(value, _NAMES)), name)
        texts = _strings(value, _TEXTS)
        if alternatives := _rows(value.get("alternatives")):
            return self._alternatives(alternatives, name, depth)
        for key, own_unit in _SEGMENT_LISTS.items():
            if cues := self.cues(value.get(key), name, own_unit, depth + 1):
                return self._with_copies(cues, value, texts)
        if texts:
            start, end = _times(value, unit)
            text = spoken_text(self._text(texts[:1]))
            cue = Cue(text, start, end, name, _number(value.get("score")))
            return self._with_copies([cue], value, texts[1:])
        # A program's own wrapping: the first result in it is the transcript.
        inner = (item for key, item in value.items() if key not in _SEGMENT_LISTS)
        return next(filter(None, (self.cues(item, name, unit, depth + 1) for item in inner)), [])

    def _alternatives(self, rows: list[Row], name: str | None, depth: int) -> list[Cue]:
        """Vosk's, best first. Its `confidence` is a log likelihood."""
        cues = self.cues(rows[0], name, depth=depth + 1)
        for cue in cues[:1]:
            cue.score = _number(rows[0].get("confidence"))
            cue.rivals = [
                Hypothesis(spoken_text(self._text(texts)).text, _number(row.get("confidence")))
                for row in rows[1:]
                if (texts := _strings(row, ("text",)))
            ]
        return cues

    def _with_copies(self, cues: list[Cue], row: Row, texts: list[JsonString]) -> list[Cue]:
        originals = [cue.text for cue in cues]
        repeats = [[text] for text in texts] + [_words(row.get(key)) for key in _WORD_LISTS]
        copies = [Copy(originals, self._text(strings)) for strings in repeats if strings]
        for cue in cues:
            cue.copies += copies
            cue.fixed_length |= bool(_character_times(row))
        return cues

    def _text(self, strings: list[JsonString]) -> SourceText:
        return SourceText(string_runs(self._source, strings), self._escape)


def _with_rivals(cues: list[Cue]) -> list[Cue]:
    """In an n-best list, an utterance's later lines are rivals of its first."""
    kept = []
    answers: dict[str, Cue] = {}
    for cue in cues:
        is_listed = cue.name is not None and cue.score is not None and not cue.rivals
        answer = answers.setdefault(cue.name or "", cue) if is_listed and cue.start is None else cue
        if answer is cue:
            kept.append(cue)
        else:
            answer.rivals.append(Hypothesis(cue.text.text, cue.score))
    return kept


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
    start, end = (time and time * unit for time in map(_number, pair))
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


def _number(value: Any) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None
