"""N-best lists as lattices: a path for each hypothesis, and one segment after another."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tonek2.lattice.lattice import PER_ARC, Lattice
from tonek2.transcripts.segment import Hypothesis, Segment

_LAST_TOKEN = 0.3  # seconds allowed for the last token, where only emission times are known
_TIE = 1e-3  # by which a later line costs more than the first, at the least
_START, _FINAL = 0, 1  # states


@dataclass(frozen=True, kw_only=True)
class NbestLattice(Lattice):
    """What a file of lists gives, among lattices.

    Attributes:
        segments: what the recogniser wrote, each with its 1-best first.
        rival: (arcs,) in a list with times, each rival's last arc has its place among the rivals.
            The other arcs have -1.
    """

    segments: tuple[Segment, ...] = ()
    rival: np.ndarray | None = field(default=None, metadata=PER_ARC)


def nbest_lattice(name: str, segments: Sequence[Segment]) -> NbestLattice:
    segments = [replace(item, hypotheses=ranked(item.hypotheses)) for item in segments]
    hypotheses = segments[0].hypotheses
    if len(segments) == 1 and has_times_and_scores(hypotheses):
        lattice = timed_paths(name, hypotheses)
    elif all(math.isfinite(item.hypotheses[0].score or 0.0) for item in segments):
        lattice = _untimed_paths(name, segments)
    else:
        lattice = NbestLattice.empty(
            name, "the score of its first hypothesis is not a finite number"
        )
    return replace(lattice, segments=tuple(segments), lm_weight=1.0)


def has_times_and_scores(hypotheses: Sequence[Hypothesis]) -> bool:
    return all(item.times and item.score is not None for item in hypotheses)


def ranked(hypotheses: Sequence[Hypothesis], lm_weight: float = 1.0) -> tuple[Hypothesis, ...]:
    """With times and scores the best is the 1-best; otherwise the first is."""
    ordered = list(hypotheses)
    if has_times_and_scores(ordered):
        ordered.sort(key=lambda item: -np.nan_to_num(item.weighted(lm_weight) or 0.0, nan=-np.inf))
    return tuple(ordered)


def timed_paths(name: str, hypotheses: Sequence[Hypothesis]) -> NbestLattice:
    symbols = {"": 0}
    times = [0.0, 0.0]  # of each state
    rows: list[tuple[int, int, int, float, float]] = []  # src, dst, word, graph, acoustic
    last_arcs = []
    spikes = False
    for hypothesis in hypotheses:
        assert hypothesis.times
        assert hypothesis.score is not None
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
        last_arcs.append(len(rows))
        rows.append((state, _FINAL, 0, -hypothesis.lm_score, -acoustic))
    times[_FINAL] = max(times)
    rival = np.full(len(rows), -1)
    rival[last_arcs[1:]] = range(len(last_arcs) - 1)
    return NbestLattice.from_rows(
        name, rows, times=np.array(times), symbols=list(symbols), ctc=spikes, rival=rival
    ).connected(_START, _FINAL)


def _untimed_paths(name: str, segments: Sequence[Segment]) -> NbestLattice:
    symbols = {"": 0}
    rows: list[tuple[int, int, int, float, float]] = []  # src, dst, word, graph, acoustic
    for number, segment in enumerate(segments):  # which runs from state `number` to the next
        best = segment.hypotheses[0].score or 0.0
        for rank, hypothesis in enumerate(segment.hypotheses):
            state = number
            for word in hypothesis.text.split():
                target = len(segments) + 1 + len(rows)
                rows.append((state, target, symbols.setdefault(word, len(symbols)), 0.0, 0.0))
                state = target
            score = best if hypothesis.score is None else hypothesis.score
            score = min(score, best - _TIE * rank)
            rows.append((state, number + 1, 0, 0.0, -score if math.isfinite(score) else math.inf))
    return NbestLattice.from_rows(name, rows, symbols=list(symbols)).connected(0, len(segments))
