"""N-best lists in JSON: our own lines, an array of them, sherpa-onnx's results and Vosk's."""

import functools
import json
import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.lattice.formats.nbest import Hypothesis, NbestList, Times, nbest_list

Row = dict[str, Any]

_VALUE_START = re.compile(r"\S")
# sherpa-onnx gives no total, but a log probability for each token: offline, and streaming.
_TOKEN_SCORES = ("ys_log_probs", "ys_probs")


def read_nbest(lines: Iterable[tuple[int, str]], path: PathLike, stem: str) -> Iterator[NbestList]:
    """An utterance's rows may lie anywhere in the file, which is therefore held in memory.

    Vosk and sherpa-onnx name no utterance, so their rows belong to `stem`, the file's own name.
    """
    lists: dict[str, list[Hypothesis]] = {}
    segments: dict[int, list[Hypothesis]] = {}
    for number, row in _rows(lines, path):
        try:
            if not isinstance(row, dict):
                raise ValueError('expected an object such as {"id", "text", "score"}')
            if "partial" in row:  # Vosk's, while it listens
                continue
            is_foreign = "alternatives" in row or {"text", "tokens"} <= row.keys()
            name = str(row.get("id", stem) if is_foreign else row["id"])
            if "alternatives" in row:
                lists[name] = _continued(lists.get(name, []), _vosk_rivals(row))
            elif "segment" in row and "id" not in row:  # a stream's; a later result replaces it
                segments[row["segment"]] = [_hypothesis(row)]
                lists[name] = functools.reduce(_continued, segments.values())
            else:
                lists.setdefault(name, []).append(_hypothesis(row))
        except KeyError as error:
            raise InputError.at(path, number, f"the hypothesis has no {error}") from error
        except (ValueError, TypeError, OverflowError) as error:
            raise InputError.at(path, number, f"not an n-best hypothesis: {error}") from error
    for name, hypotheses in lists.items():
        yield nbest_list(name, hypotheses)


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


def _score(row: Row) -> float:
    if "score" not in row and {"text", "tokens"} <= row.keys():
        return sum(float(score) for key in _TOKEN_SCORES for score in row.get(key, []))
    try:
        return float(row["score"])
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
    """Vosk's `confidence` is a log likelihood."""
    rivals = [
        Hypothesis(_text(row["text"]), float(row["score" if "score" in row else "confidence"]))
        for row in result["alternatives"]
    ]
    return rivals or [Hypothesis("", 0.0)]


def _continued(so_far: list[Hypothesis], stretch: list[Hypothesis]) -> list[Hypothesis]:
    """A stream gives a result at each pause. A rival of the whole has one stretch's rival in it."""
    if not so_far:
        return stretch
    pairs = [(head, stretch[0]) for head in so_far] + [(so_far[0], tail) for tail in stretch[1:]]
    return [Hypothesis(f"{a.text} {b.text}".strip(), a.score + b.score) for a, b in pairs]
