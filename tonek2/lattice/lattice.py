"""The lattice that every format reads into, and the word lattice that is rescored."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

import numpy as np

from tonek2.lattice import paths
from tonek2.limits import MAX_LATTICE_ARCS
from tonek2.ragged import Ragged
from tonek2.text.pronunciation import Pronunciation, TimedWord

AnyLattice = TypeVar("AnyLattice", bound="Lattice")
_PER_ARC = {"per_arc": True}


@dataclass(frozen=True, kw_only=True)
class Lattice:
    """An acyclic graph in flat arrays. Costs are negated natural logs, as in Kaldi.

    Once `connected`, it starts in state 0, ends in its last state, and has its arcs sorted by
    source in topological order. A lattice with no arcs is empty, and `problem` may say why.

    Attributes:
        word: ids into `symbols`, or else into words.txt; 0 is no word.
        labels: one label a frame on each arc: Kaldi's transition ids, or CTC tokens if `ctc`.
        emits: for CTC, whether an arc begins a token, where the decoder said so.
        times: each state's time in seconds, where known.
        phones: each arc's (phone, seconds) pairs, where the file gave them.
        lm_weight: the weight that the lattice was made with, where known.
    """

    id: str
    src: np.ndarray
    dst: np.ndarray
    word: np.ndarray = field(metadata=_PER_ARC)
    graph: np.ndarray = field(metadata=_PER_ARC)
    acoustic: np.ndarray = field(metadata=_PER_ARC)
    labels: Ragged | None = field(default=None, metadata=_PER_ARC)
    emits: np.ndarray | None = field(default=None, metadata=_PER_ARC)
    phones: np.ndarray | None = field(default=None, metadata=_PER_ARC)
    times: np.ndarray | None = None
    symbols: Sequence[str] | None = None
    ctc: bool = False
    lm_weight: float | None = None
    problem: str = ""

    @staticmethod
    def empty(name: str, problem: str) -> "Lattice":
        return Lattice.from_rows(name, [], problem=problem)

    @classmethod
    def from_rows(cls, name: str, rows: Sequence[Sequence[float]], **rest: Any) -> "Lattice":
        """From (src, dst, word, graph, acoustic) rows; not yet `connected`."""
        table = np.array(rows, np.float64).reshape(-1, 5)
        src, dst, word = table[:, :3].T.astype(np.int64)
        return Lattice(
            id=name, src=src, dst=dst, word=word, graph=table[:, 3], acoustic=table[:, 4], **rest
        )

    def __len__(self) -> int:
        return len(self.src)

    @property
    def final(self) -> int:
        return int(self.dst[-1]) if len(self) else 0

    def cost(self, lm_weight: float) -> np.ndarray:
        return self.graph + self.acoustic / lm_weight

    def best_path(self, cost: np.ndarray) -> np.ndarray:
        return paths.best_path(self.src, self.dst, cost)

    def frames(self) -> np.ndarray:
        """Each state's depth in frames."""
        lengths = self.labels.lengths if self.labels else np.zeros(len(self), np.int64)
        return paths.state_frames(self.src, self.dst, lengths)

    def take(
        self: AnyLattice, arcs: np.ndarray, src: np.ndarray, dst: np.ndarray, **changes: Any
    ) -> AnyLattice:
        """The given arcs, perhaps repeated, between other states."""
        chosen = {
            item.name: getattr(self, item.name)[arcs]
            for item in fields(self)
            if item.metadata and getattr(self, item.name) is not None
        }
        return replace(self, src=src, dst=dst, **(chosen | changes))

    def subdivided(self: AnyLattice, counts: np.ndarray) -> tuple[AnyLattice, np.ndarray]:
        """Turn arc i into a chain of ``counts[i]`` arcs, with its word and costs on the first.

        Returns (the lattice, not yet `connected`; which of its arcs are first in their chain).
        """
        arcs = np.repeat(np.arange(len(self)), counts)
        first, last = np.zeros((2, len(arcs)), bool)
        first[np.cumsum(counts) - counts] = last[np.cumsum(counts) - 1] = True
        between = self.dst.max(initial=0) + 1 + np.arange(len(arcs))
        src, dst = (
            np.where(first, self.src[arcs], between - 1),
            np.where(last, self.dst[arcs], between),
        )
        once = {
            name: np.where(first, getattr(self, name)[arcs], 0)
            for name in ("word", "graph", "acoustic")
        }
        return self.take(arcs, src, dst, times=None, **once), first

    def pruned(self: AnyLattice, cost: np.ndarray, beam: float) -> AnyLattice:
        kept = np.flatnonzero(paths.slack(self.src, self.dst, cost) <= beam + 1e-6)
        return self.take(kept, self.src[kept], self.dst[kept]).connected(0, self.final)

    def connected(self: AnyLattice, start: int, final: int) -> AnyLattice:
        """Keep the arcs on paths from `start` to `final`, renumbered and sorted."""
        if len(self) > MAX_LATTICE_ARCS:
            return self.emptied(f"it has more than the limit of {MAX_LATTICE_ARCS:,} arcs")
        costs = np.concatenate([self.graph, self.acoustic])
        if np.isnan(costs).any() or (costs == -np.inf).any():
            return self.emptied("it has scores that are NaN or infinitely good")
        possible = np.flatnonzero(np.isfinite(self.graph) & np.isfinite(self.acoustic))
        ends = np.concatenate([[start, final], self.src[possible], self.dst[possible]]).astype(
            np.int64
        )
        names = np.arange(min(ends.max(), 2 * len(ends)) + 1)
        if ends.min() < 0 or ends.max() >= len(names):  # sparse numbers must not size our arrays
            names, ends = np.unique(ends, return_inverse=True)
        src, dst = ends[2:].reshape(2, -1)
        arcs, order, cyclic = paths.connected_order(src, dst, len(names), ends[0], ends[1])
        if cyclic:
            return self.emptied("it has a cycle")
        if not len(arcs):
            return self.emptied(self.problem)
        rank = np.empty(len(names), np.int64)
        rank[order] = np.arange(len(order))
        times = None if self.times is None else self.times[names[order]]
        return self.take(possible[arcs], rank[src[arcs]], rank[dst[arcs]], times=times)

    def emptied(self: AnyLattice, problem: str) -> AnyLattice:
        nothing = np.zeros(0, np.int64)
        return self.take(nothing, nothing, nothing, times=None, problem=problem)


@dataclass(frozen=True, kw_only=True)
class WordLattice(Lattice):
    """A lattice in which each arc is one whole word, or a pause, with the times of its phones.

    Attributes:
        pronunciation: indexes into `pronunciations`.
        edges: for each arc, as in `TimedWord`.
    """

    pronunciations: Sequence[Pronunciation]
    pronunciation: np.ndarray = field(metadata=_PER_ARC)
    edges: Ragged = field(metadata=_PER_ARC)

    @classmethod
    def linear(cls, name: str, words: Sequence[TimedWord]) -> "WordLattice":
        """The lattice of one alignment. Gaps between its words become pauses."""
        filled, time = [], 0.0
        for word in words:
            if word.edges[0] > time + 0.015:
                filled.append(TimedWord(Pronunciation(""), (time, word.edges[0])))
            filled.append(word)
            time = word.edges[-1]
        arcs = np.arange(len(filled))
        return cls(
            id=name,
            src=arcs,
            dst=arcs + 1,
            word=(arcs + 1) * np.array([bool(word.pronunciation.word) for word in filled], int),
            graph=np.zeros(len(arcs)),
            acoustic=np.zeros(len(arcs)),
            times=np.array([*(word.edges[0] for word in filled), time]),
            symbols=["", *(word.pronunciation.word for word in filled)],
            pronunciations=[word.pronunciation for word in filled],
            pronunciation=arcs,
            edges=Ragged.from_rows([word.edges for word in filled], np.float64),
        )

    def timed_words(self, arcs: np.ndarray) -> list[TimedWord]:
        return [
            TimedWord(
                self.pronunciations[self.pronunciation[arc]], tuple(self.edges.row(arc).tolist())
            )
            for arc in arcs
        ]
