"""The lattice that every format reads into, and the word lattice that is rescored."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

import numpy as np

from tonek2.lattice import paths
from tonek2.limits import MAX_LATTICE_ARCS
from tonek2.ragged import Ragged
from tonek2.text.readings.pronunciation import Pronunciation, TimedWord

AnyLattice = TypeVar("AnyLattice", bound="Lattice")
PER_ARC = {"per_arc": True}  # marks the fields that `take` chooses from

_MIN_PAUSE = 0.015  # seconds


@dataclass(frozen=True, kw_only=True)
class Lattice:
    """An acyclic graph in flat arrays. A lattice with no arcs is empty.

    Caution:
        Costs are negated natural logs, as in Kaldi, so they have the opposite sign to k2's scores.

        Most methods need a lattice that is `connected`, as every reader returns it: it starts in
        state 0, ends in its last state, and has its arcs sorted by source in topological order.

    Attributes:
        id: the utterance's.
        src, dst: (arcs,) the states that each arc leaves and enters.
        word: (arcs,) ids into `symbols`, or else into words.txt; 0 is no word.
        graph, acoustic: (arcs,) costs. Only their sums over whole paths mean anything.
        labels: a row an arc, with one label a frame: Kaldi's transition ids, or tokens if `ctc`.
        emits: (arcs,) whether an arc of one frame begins a token, where the decoder said so.
        phones: (arcs,) objects: each arc's (phone, seconds) pairs, where the file gave them.
        times: (states,) seconds, where known.
        symbols: the words by id, where the lattice brings its own.
        ctc: whether it comes from a CTC or transducer model. Label 0 is then blank, and a token
            marks an instant, not a span.
        lm_weight: the weight that the lattice was made with, where known.
        frame_shift: seconds a frame, where known.
        problem: why it is empty, where known.
    """

    id: str
    src: np.ndarray
    dst: np.ndarray
    word: np.ndarray = field(metadata=PER_ARC)
    graph: np.ndarray = field(metadata=PER_ARC)
    acoustic: np.ndarray = field(metadata=PER_ARC)
    labels: Ragged | None = field(default=None, metadata=PER_ARC)
    emits: np.ndarray | None = field(default=None, metadata=PER_ARC)
    phones: np.ndarray | None = field(default=None, metadata=PER_ARC)
    times: np.ndarray | None = None
    symbols: Sequence[str] | None = None
    ctc: bool = False
    lm_weight: float | None = None
    frame_shift: float | None = None
    problem: str = ""

    @classmethod
    def empty(cls: type[AnyLattice], name: str, problem: str) -> AnyLattice:
        return cls.from_rows(name, [], problem=problem)

    @classmethod
    def from_rows(
        cls: type[AnyLattice], name: str, rows: Sequence[Sequence[float]], **rest: Any
    ) -> AnyLattice:
        """From (src, dst, word, graph, acoustic) rows; not yet `connected`."""
        table = np.array(rows, np.float64).reshape(-1, 5)
        src, dst, word = table[:, :3].T.astype(np.int64)
        return cls(
            id=name, src=src, dst=dst, word=word, graph=table[:, 3], acoustic=table[:, 4], **rest
        )

    def __len__(self) -> int:
        return len(self.src)

    @property
    def final(self) -> int:
        return int(self.dst[-1]) if len(self) else 0

    @property
    def words_are_tokens(self) -> bool:
        """Whether each word label just repeats the token that it sits on.

        That is what decoding with no lexicon gives: ``k2.ctc_topo`` or ``k2.trivial_graph``.
        """
        if not self.ctc or self.labels is None or self.symbols is not None:
            return False
        labelled = np.flatnonzero(self.word)
        if not len(labelled):
            return not self.labels.flat().any()  # nothing but blanks
        return np.array_equal(self.labels[labelled].first(), self.word[labelled])

    def cost(self, lm_weight: float) -> np.ndarray:
        """(arcs,) total costs, in the language model's units."""
        return self.graph + self.acoustic / lm_weight

    def best_path(self, cost: np.ndarray) -> np.ndarray:
        """The indexes of the arcs of the cheapest path under (arcs,) `cost`, in order."""
        return paths.best_path(self.src, self.dst, cost)

    def frames(self) -> np.ndarray:
        """(states,) each state's depth in frames."""
        lengths = self.labels.lengths if self.labels else np.zeros(len(self), np.int64)
        return paths.state_frames(self.src, self.dst, lengths)

    def paths_agree_in_length(self) -> bool:
        """Whether all paths to a state have as many frames, so that the state has one time."""
        frames = self.frames()
        return not self.labels or np.array_equal(
            frames[self.dst] - frames[self.src], self.labels.lengths
        )

    def take(
        self: AnyLattice, arcs: np.ndarray, src: np.ndarray, dst: np.ndarray, **changes: Any
    ) -> AnyLattice:
        """The `arcs` with these indexes, perhaps repeated, between the states `src` and `dst`.

        Every field with a value an arc follows them, a subclass's too. `times` does not follow the
        states: give it among the `changes` if they are renumbered.
        """
        chosen = {
            item.name: getattr(self, item.name)[arcs]
            for item in fields(self)
            if item.metadata and getattr(self, item.name) is not None
        }
        return replace(self, src=src, dst=dst, **(chosen | changes))

    def subdivided(self: AnyLattice, counts: np.ndarray) -> tuple[AnyLattice, np.ndarray]:
        """Turn arc i into a chain of ``counts[i]`` arcs, with its word and costs on the first.

        Caution:
            The other fields, `labels` among them, are repeated along the chain.

        Returns:
            The lattice, not yet `connected`, and (its arcs,) whether each is first in its chain.
        """
        arcs = np.repeat(np.arange(len(self)), counts)
        first = np.diff(arcs, prepend=-1) > 0
        src, dst = paths.chains(self.src, self.dst, counts)
        once = {
            name: np.where(first, getattr(self, name)[arcs], 0)
            for name in ("word", "graph", "acoustic")
        }
        return self.take(arcs, src, dst, times=None, **once), first

    def pruned(self: AnyLattice, cost: np.ndarray, beam: float) -> AnyLattice:
        """Keep the arcs on paths within `beam` of the best, under (arcs,) `cost`."""
        kept = np.flatnonzero(paths.slack(self.src, self.dst, cost) <= beam + 1e-6)
        return self.take(kept, self.src[kept], self.dst[kept]).connected(0, self.final)

    def connected(self: AnyLattice, start: int, final: int) -> AnyLattice:
        """Keep the arcs on paths from `start` to `final`, renumbered and sorted.

        States may have any numbers beforehand. A lattice that cannot be used comes back empty.
        """
        if len(self) > MAX_LATTICE_ARCS:
            return self.emptied(f"it has more than the limit of {MAX_LATTICE_ARCS:,} arcs")
        costs = np.concatenate([self.graph, self.acoustic])
        if np.isnan(costs).any() or (costs == -np.inf).any():
            return self.emptied("it has scores that are NaN or infinitely good")
        possible = np.flatnonzero(np.isfinite(self.graph) & np.isfinite(self.acoustic))
        mentioned = np.concatenate([[start, final], self.src[possible], self.dst[possible]])
        old_numbers, dense = _numbered_from_zero(mentioned.astype(np.int64))
        src, dst = dense[2:].reshape(2, -1)
        kept = paths.connected_order(src, dst, len(old_numbers), start=dense[0], final=dense[1])
        if kept.cyclic:
            return self.emptied("it has a cycle")
        if not len(kept.arcs):
            return self.emptied(self.problem)
        times = None if self.times is None else self.times[old_numbers[kept.states]]
        return self.take(possible[kept.arcs], kept.src, kept.dst, times=times)

    def emptied(self: AnyLattice, problem: str) -> AnyLattice:
        nothing = np.zeros(0, np.int64)
        return self.take(nothing, nothing, nothing, times=None, problem=problem)


@dataclass(frozen=True, kw_only=True)
class WordLattice(Lattice):
    """A lattice in which each arc is one whole word, or a pause, with the times of its phones.

    Attributes:
        pronunciation: (arcs,) indexes into `pronunciations`.
        edges: a row an arc: the seconds of its start, of its phones' joins, and of its end.
        tokens: a row an arc: the ids of its tokens, if it was aligned from frames of tokens.
        pause_after: (arcs,) whether an arc ends in a pause, where pauses have no arcs of their own.
        ends_mid_word: whether some paths do. Their last word has no syllables.
    """

    pronunciations: Sequence[Pronunciation]
    pronunciation: np.ndarray = field(metadata=PER_ARC)
    edges: Ragged = field(metadata=PER_ARC)
    tokens: Ragged | None = field(default=None, metadata=PER_ARC)
    pause_after: np.ndarray | None = field(default=None, metadata=PER_ARC)
    ends_mid_word: bool = False

    @classmethod
    def linear(cls, name: str, words: Sequence[TimedWord]) -> "WordLattice":
        """The lattice of one alignment. Gaps between its words become pauses."""
        filled = []
        time = 0.0
        for word in words:
            if word.edges[0] > time + _MIN_PAUSE:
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


@dataclass(frozen=True, kw_only=True)
class TokenLattice(WordLattice):
    """The word lattice of a decoder that had no lexicon.

    Each arc holds the fewest `tokens` that make whole characters, and `symbols` is their text.

    Attributes:
        token_frames: a row an arc: how many of its frames each of its tokens has.
        attached: (arcs,) whether no space comes before an arc's text.
    """

    token_frames: Ragged = field(metadata=PER_ARC)
    attached: np.ndarray = field(metadata=PER_ARC)

    def as_tokens(self) -> Lattice:
        """The same paths as the decoder had them, with one token an arc and its id as the word."""
        assert self.tokens is not None
        assert self.labels is not None
        plain = Lattice(**{item.name: getattr(self, item.name) for item in fields(Lattice)})
        chains, _ = plain.subdivided(self.tokens.lengths)
        labels = Ragged.packed(self.labels.flat(), self.token_frames.flat())
        chains = replace(chains, word=self.tokens.flat(), labels=labels, symbols=None)
        return chains.connected(0, self.final)


def _numbered_from_zero(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(the old number of each new one, `states` in new numbers).

    Numbers that are small already stay as they are, to save a sort. A file's sparse numbers must
    not decide the size of our arrays.
    """
    if states.min() >= 0 and states.max() <= 2 * len(states):
        return np.arange(states.max() + 1), states
    return np.unique(states, return_inverse=True)
