"""What a recogniser's JSON results mean: their scores, their times, and which are rivals."""

import json
import math
import os
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from tonek2.transcripts.segment import Hypothesis, Times
from tonek2.transcripts.splicing import SourceSegment

Row = dict[str, Any]

CUT = "\ufffd"  # what a recogniser, or we, put for a part of a character

_STREAMING_TEMPERATURE = 2.0  # sherpa-onnx divides the logits behind `ys_probs` by this
_REVISED_TAIL = 2  # characters that a stream's next result may take back
_NAMES = ("id", "key", "utt", "uttid", "utt_id", "wav_name")
_STATUSES = ("mode", "type", "event", "status", "message_type", "name")
_PARTIAL = re.compile("partial|interim|intermediate|online|recognizing|changed", re.IGNORECASE)
_FINAL = re.compile("final|offline", re.IGNORECASE)


class Result(NamedTuple):
    """One JSON object of a recogniser's.

    Attributes:
        name: of its utterance or recording.
        hypotheses: its own, or its list of alternatives.
        is_listed: it is a line of an n-best list, so other lines may be its rivals.
        source: where its text stands, in a file that is to be edited.
        start: its time, in any unit. Lines that start at other times are no rivals.
    """

    row: Row
    name: str | None
    hypotheses: list[Hypothesis]
    is_listed: bool
    source: SourceSegment | None = None
    start: float | None = None


def name_in(row: Row) -> str | None:
    """Of the utterance or recording."""
    return next((str(row[key]) for key in _NAMES if isinstance(row.get(key), str)), None)


def is_rival_list(key: str) -> bool:
    """Whether such a key has one segment's hypotheses, best first."""
    return key.lower() in ("alternatives", "nbest", "n_best")


def by_segment(results: Iterable[Result]) -> list[list[Result]]:
    """Each segment's results, the answer first. An utterance's lines need not lie together."""
    segments: dict[object, list[Result]] = {}
    for number, result in enumerate(_without_partials(list(results))):
        row = result.row
        place = (str(row["segment"]), finite(row.get("start_time"))) if "segment" in row else None
        key = (result.name, place, result.start) if result.is_listed else number
        rivals = segments.setdefault(key, [])
        if rivals and _revises(result, rivals[-1]):
            rivals.pop()
        rivals.append(result)
    return list(segments.values())


def _without_partials(results: list[Result]) -> list[Result]:
    """Less what a stream printed while it listened, and then printed again."""
    kept = []
    finished = set()
    following: dict[object, Result] = {}
    for result in reversed(results):
        stream = (result.name, str(result.row.get("segment")))
        if not _is_partial(result.row):
            finished.add(stream)
        elif stream in finished:
            continue
        elif (later := following.get(stream)) and _has_grown(later, result):
            following[stream] = result
            continue
        following[stream] = result
        kept.append(result)
    return kept[::-1]


def _is_partial(row: Row) -> bool:
    """FunASR's `is_final` is of the whole recording, so a result's kind counts before its flags."""
    status = " ".join(row[key] for key in _STATUSES if isinstance(row.get(key), str))
    if _FINAL.search(status) or _PARTIAL.search(status):
        return not _FINAL.search(status)
    if {"segment", "tokens"} <= row.keys():  # sherpa-onnx's may be rivals, which `_revises` tells
        return False
    is_open = any(row.get(key) is False for key in ("is_final", "isFinal", "final"))
    return is_open or any(row.get(key) is True for key in ("is_partial", "IsPartial"))


def _has_grown(later: Result, earlier: Result) -> bool:
    old, new = earlier.hypotheses[0].text, later.hypotheses[0].text
    shared = len(os.path.commonprefix([old, new]))  # noqa: RUF071
    return shared == len(old) or (
        len(new) > len(old) and shared >= max(1, len(old) - _REVISED_TAIL)
    )


def _revises(later: Result, earlier: Result) -> bool:
    """Whether a result is a stream's last one, grown longer, and not another decoder's rival."""
    if not {"segment", "tokens"} <= later.row.keys() or earlier.row.get("is_final"):
        return False
    is_longer = len(later.hypotheses[0].text) > len(earlier.hypotheses[0].text)
    is_short = len(earlier.hypotheses[0].text) <= _REVISED_TAIL
    return bool(later.row.get("is_final")) or _has_grown(later, earlier) or (is_longer and is_short)


def hypotheses_of(results: list[Result]) -> tuple[Hypothesis, ...]:
    """One segment's answer and rivals. A rival with a cut character is left out."""
    answer, *rivals = (item for result in results for item in result.hypotheses)
    hypotheses = [answer, *(rival for rival in rivals if CUT not in rival.text)]
    # Only a line's `score` is a log probability. Of any other, just the differences count.
    if any("score" not in x.row or any(map(is_rival_list, x.row)) for x in results):
        known = [h.score for h in hypotheses if h.score is not None and math.isfinite(h.score)]
        if known and (total := float(np.logaddexp.reduce(known))) > 0:
            return tuple(
                h if h.score is None else h._replace(score=h.score - total) for h in hypotheses
            )
    return tuple(hypotheses)


def hypothesis_of(row: Row) -> Hypothesis:
    """A line of an n-best list, with its times. Raises ValueError for what it cannot hold."""
    # sherpa-onnx has `tokens`, and its `words` are ids, or empty.
    words = row.get("words")
    if "tokens" in row and not (words and all(isinstance(word, str) for word in words)):
        words = row["tokens"]
    if words is None:
        return Hypothesis(text_of(row["text"]), score_of(row), float(row.get("lm_score", 0)))
    if not isinstance(words, list):
        raise ValueError("its words or tokens are not a list")
    if words and all(isinstance(word, dict) for word in words):  # Whisper's word timestamps
        row = row | {"starts": [w["start"] for w in words], "ends": [w["end"] for w in words]}
        words = [word["word"] for word in words]
    words = [str(word).replace("▁", "").strip() for word in words]
    text = text_of(row.get("text") or " ".join(filter(None, words)))
    return Hypothesis(text, score_of(row), float(row.get("lm_score", 0)), _times(row, words))


def text_of(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f"its text is {json.dumps(value)[:40]}, not a string")
    return value.encode(errors="replace").decode()  # half a surrogate pair cannot be written out


def score_of(row: Row) -> float | None:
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


def alternative_score(row: Row) -> float | None:
    """Vosk's `confidence` is a log likelihood, with no upper bound."""
    return score_of({"score": row.get("score", row.get("confidence"))})


def finite(value: Any) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None
