"""N-best lists in JSON: our own lines, an array of them, sherpa-onnx's results and Vosk's."""

import io
import json
import logging
import math
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import numpy as np

from tonek2.errors import InputError
from tonek2.io.files import BROKEN_GZIP, PathLike
from tonek2.io.text import decode_lines, wide_encoding
from tonek2.transcripts.segment import Hypothesis, Segment, Times

Row = dict[str, Any]

_VALUE_START = re.compile(r"\S")
_STREAMING_TEMPERATURE = 2.0  # sherpa-onnx divides the logits behind `ys_probs` by this
_REVISED_TAIL = 2  # characters that a stream's next result may take back
_CUT = "\ufffd"  # what a recogniser, or we, put for a part of a character
_CUT_SEQUENCE = re.compile(rb"[\xe0-\xf4][\x80-\xbf]{0,2}|[\x80-\xbf]{1,2}")

logger = logging.getLogger(__name__)


@dataclass
class _Stretch:
    """A segment, while its rows are gathered.

    Attributes:
        unnormalised: whether only the differences between its scores mean anything.
        is_final: whether a stream has finished with its last hypothesis.
    """

    hypotheses: list[Hypothesis] = field(default_factory=list)
    start: float | None = None
    unnormalised: bool = False
    is_final: bool = False

    def segment(self) -> Segment:
        answer, *rivals = self.hypotheses
        hypotheses = [answer, *(rival for rival in rivals if _CUT not in rival.text)]
        known = [h.score for h in hypotheses if h.score is not None and math.isfinite(h.score)]
        if self.unnormalised and known and (total := float(np.logaddexp.reduce(known))) > 0:
            hypotheses = [
                h if h.score is None else h._replace(score=h.score - total) for h in hypotheses
            ]
        return Segment(tuple(hypotheses), self.start)


def read_nbest(stream: BinaryIO, path: PathLike, stem: str) -> Iterator[tuple[str, list[Segment]]]:
    """Each utterance's id and segments. Its rows may lie anywhere, so the file is held in memory.

    Vosk and sherpa-onnx name no utterance, so their rows belong to `stem`, the file's own name.
    """
    utterances: dict[str, dict[object, _Stretch]] = {}
    for number, row in _rows(decode_lines(_without_cut_characters(stream, path), path), path):
        try:
            if not isinstance(row, dict):
                raise ValueError('expected an object such as {"id", "text", "score"}')
            if "partial" in row:  # Vosk's, while it listens
                continue
            if "segments" in row or "transcription" in row:
                raise ValueError("it is one transcript; give it to 'tonek2 correct'")
            is_foreign = "alternatives" in row or {"text", "tokens"} <= row.keys()
            name = str(row.get("id", stem) if is_foreign else row["id"])
            _add(row, utterances.setdefault(name, {}))
        except KeyError as error:
            raise InputError.at(path, number, f"the hypothesis has no {error}") from error
        except (ValueError, TypeError, OverflowError) as error:
            raise InputError.at(path, number, f"not an n-best hypothesis: {error}") from error
    for name, stretches in utterances.items():
        yield name, [stretch.segment() for stretch in stretches.values()]


def _add(row: Row, stretches: dict[object, _Stretch]) -> None:
    if "alternatives" in row:  # Vosk gives such a result at each pause
        stretches["vosk", len(stretches)] = _Stretch(_vosk_rivals(row), unnormalised=True)
        return
    hypothesis = _hypothesis(row)
    start = None if row.get("start_time") is None else float(row["start_time"])
    key = (row["segment"], start) if "segment" in row else None
    stretch = stretches.setdefault(key, _Stretch(start=start))
    stretch.unnormalised |= "score" not in row
    is_final = bool(row.get("is_final"))
    may_revise = "segment" in row and "tokens" in row and stretch.hypotheses
    if may_revise and not stretch.is_final and (is_final or _continues(hypothesis, stretch)):
        stretch.hypotheses.pop()
    stretch.hypotheses.append(hypothesis)
    stretch.is_final = is_final


def _continues(later: Hypothesis, stretch: _Stretch) -> bool:
    """Whether a result is the stream's last one, grown longer, and not another decoder's rival."""
    earlier = stretch.hypotheses[-1].text
    shared = len(os.path.commonprefix([earlier, later.text]))  # noqa: RUF071
    has_grown = len(later.text) > len(earlier) and shared >= len(earlier) - _REVISED_TAIL
    return has_grown or later.text == earlier


def _without_cut_characters(stream: BinaryIO, path: PathLike) -> BinaryIO:
    """Byte-level decoders can stop inside a character. In UTF-8, such remains become `_CUT`."""
    try:
        data = stream.read()
    except BROKEN_GZIP as error:
        raise InputError(f"{path}: the gzip data is cut short or damaged ({error})") from error
    text = data.decode("utf-8", "surrogateescape")
    remains = [run.encode(errors="surrogateescape") for run in re.findall("[\udc80-\udcff]+", text)]
    whole = len(re.findall("[\u4e00-\u9fff]", text))
    is_utf8 = whole > len(remains) and all(map(_CUT_SEQUENCE.fullmatch, remains))
    if remains and is_utf8 and not wide_encoding(data[:256]):
        logger.warning(
            "%s: characters cut short: %d; a rival that has one is left out", path, len(remains)
        )
        # As an escape, since a file with many U+FFFD would be taken for another encoding.
        data = re.sub("[\udc80-\udcff]+", r"\\ufffd", text).encode()
    return io.BufferedReader(io.BytesIO(data))  # type: ignore[arg-type]


def _rows(lines: Iterable[tuple[int, str]], path: PathLike) -> Iterator[tuple[int, Any]]:
    """Each JSON value, on one line or several, with the line where it starts. Arrays are opened."""
    numbered = list(lines)
    text = "\n".join(line for _, line in numbered)
    decoder = json.JSONDecoder(strict=False)  # sherpa-onnx leaves control characters unescaped
    position = index = 0  # in the text, and in its lines
    while start := _VALUE_START.search(text, position):
        index += text.count("\n", position, start.start())
        number = numbered[index][0]
        try:
            value, position = decoder.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            # A line that is cut short shows only in the next one, so name where the value began.
            whole_file = not index and start[0] == "["
            number = numbered[error.lineno - 1][0] if whole_file else number
            raise InputError.at(path, number, f"not JSON: {error.msg}") from error
        except (RecursionError, ValueError) as error:
            raise InputError.at(
                path, number, "the JSON is nested too deeply, or too long"
            ) from error
        index += text.count("\n", start.start(), position)
        for row in value if isinstance(value, list) else [value]:
            yield number, row


def _hypothesis(row: Row) -> Hypothesis:
    # sherpa-onnx has `tokens`, and its `words` are ids, or empty.
    words = row.get("words")
    if "tokens" in row and not (words and all(isinstance(word, str) for word in words)):
        words = row["tokens"]
    if words is None:
        return Hypothesis(_text(row["text"]), _score(row), float(row.get("lm_score", 0)))
    if not isinstance(words, list):
        raise ValueError("its words or tokens are not a list")
    if words and all(isinstance(word, dict) for word in words):  # Whisper's word timestamps
        row = row | {"starts": [w["start"] for w in words], "ends": [w["end"] for w in words]}
        words = [word["word"] for word in words]
    words = [str(word).replace("▁", "").strip() for word in words]
    text = _text(row.get("text") or " ".join(filter(None, words)))
    return Hypothesis(text, _score(row), float(row.get("lm_score", 0)), _times(row, words))


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f"its text is {json.dumps(value)[:40]}, not a string")
    return value.encode(errors="replace").decode()  # half a surrogate pair cannot be written out


def _score(row: Row) -> float | None:
    """sherpa-onnx gives no total, but its transducers give a log probability for each token."""
    if row.get("score") is None:
        if row.get("ys_log_probs"):
            return sum(map(float, row["ys_log_probs"]))
        if row.get("ys_probs"):
            return _STREAMING_TEMPERATURE * sum(map(float, row["ys_probs"]))
        return None
    try:
        return float(row["score"])
    except OverflowError:  # an integer of hundreds of digits
        return math.inf if row["score"] > 0 else -math.inf
    except (ValueError, TypeError):
        raise ValueError(f"its score is {json.dumps(row['score'])[:40]}, not a number") from None


def _times(row: Row, words: list[str]) -> Times | None:
    given = row.get("starts", row.get("timestamps"))
    if given is None or (words and not given):
        return None
    starts = [float(time) for time in given]
    ends = [float(time) for time in row["ends"]] if "ends" in row else None
    if len(starts) != len(words) or (ends is not None and len(ends) != len(words)):
        raise ValueError("it needs one time for each word")
    latest = ends or [*starts[1:], *starts[-1:]]
    if not all(0 <= start <= end < math.inf for start, end in zip(starts, latest, strict=True)):
        raise ValueError("its times run backwards, or are not finite")
    return Times(words, starts, ends)


def _vosk_rivals(result: Row) -> list[Hypothesis]:
    """Vosk's `confidence` is a log likelihood, with no upper bound."""
    rivals = [
        Hypothesis(_text(row["text"]), _score({"score": row.get("score", row.get("confidence"))}))
        for row in result["alternatives"]
    ]
    return rivals or [Hypothesis("")]
