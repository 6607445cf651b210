"""An n-best list: a recogniser's rival texts for one utterance, as a lattice of one path each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from tonek2.lattice.lattice import Lattice

_LAST_TOKEN = 0.3  # seconds allowed for the last token, where only emission times are known
_TIE = 1e-3  # nepers by which a later line costs more than the first, at the least
_START, _FINAL = 0, 1  # states


class Times(NamedTuple):
    """Seconds, for each of `words`. With no `ends`, the starts are a CTC model's spikes."""

    words: list[str]
    starts: list[float]
    ends: list[float] | None


class Hypothesis(NamedTuple):
    """`score` is a natural log, where more is better, and `lm_score` is part of it."""

    text: str
    score: float
    lm_score: float = 0.0
    times: Times | None = None

    @property
    def words(self) -> list[str]:
        return self.times.words if self.times else self.text.split()


@dataclass(frozen=True, kw_only=True)
class NbestList(Lattice):
    """With times, the best score is the recogniser's answer. Without, the first line is."""

    hypotheses: Sequence[Hypothesis]

    def text_of(self, path: np.ndarray) -> str:
        """The hypothesis that a path stands for, as it was written."""
        if not len(self):  # its scores are no numbers
            return self.hypotheses[0].text if self.hypotheses else ""
        assert self.symbols is not None
        words = [self.symbols[word] for word in self.word[path] if word]
        return next(h.text for h in self.hypotheses if list(filter(None, h.words)) == words)


def nbest_list(name: str, hypotheses: Sequence[Hypothesis]) -> NbestList:
    hypotheses = [h._replace(text=" ".join(h.text.strip().splitlines())) for h in hypotheses]
    if all(hypothesis.times for hypothesis in hypotheses):
        lattice = _timed_paths(name, hypotheses)
    else:
        hypotheses = [hypothesis._replace(times=None) for hypothesis in hypotheses]
        lattice = _untimed_paths(name, hypotheses)
    if not math.isfinite(hypotheses[0].score) and lattice.times is None:
        lattice = lattice.emptied("the score of its first hypothesis is not a finite number")
    else:
        lattice = replace(lattice, lm_weight=1.0).connected(_START, _FINAL)
    parts = {item.name: getattr(lattice, item.name) for item in fields(Lattice)}
    return NbestList(**parts, hypotheses=hypotheses)


def _untimed_paths(name: str, hypotheses: Sequence[Hypothesis]) -> Lattice:
    symbols = {"": 0}
    rows: list[tuple[int, int, int, float, float]] = []  # src, dst, word, graph, acoustic
    for rank, hypothesis in enumerate(hypotheses):
        state = _START
        for word in hypothesis.words:
            target = _FINAL + 1 + len(rows)
            rows.append((state, target, symbols.setdefault(word, len(symbols)), 0.0, 0.0))
            state = target
        score = min(hypothesis.score, hypotheses[0].score - _TIE * rank)
        rows.append((state, _FINAL, 0, 0.0, -score if math.isfinite(score) else math.inf))
    return Lattice.from_rows(name, rows, symbols=list(symbols))


def _timed_paths(name: str, hypotheses: Sequence[Hypothesis]) -> Lattice:
    symbols = {"": 0}
    times = [0.0, 0.0]  # of each state
    rows: list[tuple[int, int, int, float, float]] = []  # src, dst, word, graph, acoustic
    spikes = False
    for hypothesis in hypotheses:
        assert hypothesis.times
        words, starts, ends = hypothesis.times
        if ends is None:
            spikes = True
            ends = [*starts[1:], *(time + _LAST_TOKEN for time in starts[-1:])]
        state = _START
        for word, start, end in zip(words, starts, ends, strict=True):
            pause = [("", start)] if start != times[state] else []
            for label, time in [*pause, (word, end)]:
                rows.append((state, len(times), symbols.setdefault(label, len(symbols)), 0.0, 0.0))
                state = len(times)
                times.append(time)
        acoustic = hypothesis.score - hypothesis.lm_score
        rows.append((state, _FINAL, 0, -hypothesis.lm_score, -acoustic))
    times[_FINAL] = max(times)
    return Lattice.from_rows(name, rows, times=np.array(times), symbols=list(symbols), ctc=spikes)
