"""N-best lists with times, as JSON lines: one hypothesis a line, an utterance's lines together."""

import itertools
import json
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.lattice.lattice import Lattice

_LAST_TOKEN = 0.3  # seconds allowed for the last token, where only emission times are known


class _Hypothesis(NamedTuple):
    id: str
    graph: float
    acoustic: float
    words: list[str]
    starts: list[float]
    ends: list[float] | None


def read_nbest(lines: Iterable[tuple[int, str]], path: PathLike) -> Iterator[Lattice]:
    hypotheses = (_parsed(line, path, number) for number, line in lines)
    for name, group in itertools.groupby(hypotheses, lambda hypothesis: hypothesis.id):
        yield _as_lattice(name, list(group))


def _parsed(line: str, path: PathLike, number: int) -> _Hypothesis:
    try:
        row = json.loads(line)
        words = [
            str(word).replace("▁", "") for word in row["words" if "words" in row else "tokens"]
        ]
        starts = [float(time) for time in row["starts" if "starts" in row else "timestamps"]]
        ends = [float(time) for time in row["ends"]] if "ends" in row else None
        if not len(words) == len(starts) == len(starts if ends is None else ends):
            raise ValueError("it needs one time for each word")
        if not all(
            0 <= a <= b < np.inf
            for a, b in zip(starts, ends or [*starts[1:], *starts[-1:]], strict=True)
        ):
            raise ValueError("its times run backwards, or are not finite")
        language = float(row.get("lm_score", 0))
        return _Hypothesis(
            str(row["id"]), -language, language - float(row["score"]), words, starts, ends
        )
    except KeyError as error:
        raise InputError.at(path, number, f"the hypothesis has no {error}") from error
    except (ValueError, TypeError) as error:
        raise InputError.at(path, number, f"not an n-best hypothesis: {error}") from error


def _as_lattice(name: str, hypotheses: list[_Hypothesis]) -> Lattice:
    symbols, times, rows = {"": 0}, [0.0, 0.0], []  # state 1 is final
    for hypothesis in hypotheses:
        starts = hypothesis.starts
        ends = hypothesis.ends or [*starts[1:], *(time + _LAST_TOKEN for time in starts[-1:])]
        state = 0
        for word, start, end in zip(hypothesis.words, starts, ends, strict=True):
            for label, time in [("", start)] * (start != times[state]) + [(word, end)]:
                rows.append((state, len(times), symbols.setdefault(label, len(symbols)), 0.0, 0.0))
                state = len(times)
                times.append(time)
        rows.append((state, 1, 0, hypothesis.graph, hypothesis.acoustic))
    times[1] = max(times)
    return Lattice.from_rows(
        name,
        rows,
        times=np.array(times),
        symbols=list(symbols),
        ctc=any(hypothesis.ends is None for hypothesis in hypotheses),
        lm_weight=1.0,
    ).connected(0, 1)
