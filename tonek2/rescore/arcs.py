"""Putting prosody scores on one lattice's arcs."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tonek2.corpus.data import Utterance
from tonek2.errors import InputError
from tonek2.features.signal import Signal
from tonek2.lattice.lattice import Lattice, WordLattice
from tonek2.lattice.phone_starts import Mismatch
from tonek2.lattice.system import System
from tonek2.prosody.scorer import Scorer
from tonek2.ragged import distinct_rows
from tonek2.rescore.context import with_tone_context
from tonek2.rescore.spikes import with_spans
from tonek2.rescore.weights import Weights
from tonek2.text.word_batch import WordBatch, word_facts

EMPTY, NO_AUDIO, MISMATCH, UNALIGNED = "empty_lattice", "missing_audio", "mismatch", "unalignable"
_ARCS_AT_ONCE = 200_000


class Problem(NamedTuple):
    """Why an utterance keeps its first-pass result."""

    kind: str
    message: str


class Job(NamedTuple):
    lattice: Lattice
    utterance: Utterance | None
    statistics: list[np.ndarray] | None = None  # the speaker's, for each scorer


@dataclass(frozen=True)
class Scored:
    """A row of `streams` for each arc. With a `problem`: the input lattice, and zeros."""

    lattice: Lattice
    streams: np.ndarray
    characters: np.ndarray
    first_pass_lm_weight: float
    problem: Problem | None = None
    signal: Signal | None = None

    def first_pass(self) -> np.ndarray:
        return self.lattice.best_path(self.lattice.cost(self.first_pass_lm_weight))

    def rescored(self, weights: Weights, mix: np.ndarray) -> tuple[Lattice, np.ndarray]:
        """(the lattice with prosody and bonus folded into its graph costs, its prosody scores)."""
        prosody = self.streams @ mix
        lm_weight = (
            self.first_pass_lm_weight
            if self.problem
            else weights.lm_weight or self.first_pass_lm_weight
        )
        graph = (
            self.lattice.graph
            - weights.prosody_weight * prosody
            - weights.char_bonus * self.characters
        )
        return replace(self.lattice, graph=graph, lm_weight=lm_weight), prosody


class _Unusable(Exception):
    pass


@dataclass
class ArcScorer:
    system: System
    scorers: Sequence[Scorer]
    first_pass_lm_weight: float | None = None

    @property
    def streams(self) -> list[str]:
        """The scorers' streams; a name that comes again gets a number."""
        seen: Counter[str] = Counter()
        names = []
        for name in (name for scorer in self.scorers for name in scorer.streams):
            seen[name] += 1
            names.append(name if seen[name] == 1 else f"{name}-{seen[name]}")
        return names

    def default_weights(self) -> Weights:
        """Several scorers share the say equally."""
        shares = [w / len(self.scorers) for scorer in self.scorers for w in scorer.default_weights]
        return Weights(mix=dict(zip(self.streams, shares, strict=True)))

    def __call__(self, job: Job) -> Scored:
        lm_weight = self.first_pass_lm_weight or self.system.lm_weight(job.lattice)
        try:
            lattice, best, signals = self._prepared(job)
        except _Unusable as unusable:
            zeros = np.zeros((len(job.lattice), len(self.streams)), np.float32)
            return Scored(
                job.lattice, zeros, np.zeros(len(zeros)), lm_weight, Problem(*unusable.args)
            )
        statistics = [
            job.statistics[i]
            if scorer.by_speaker and job.statistics
            else scorer.statistics(signals[i], best)
            for i, scorer in enumerate(self.scorers)
        ]
        lattice, before, after = with_tone_context(lattice)
        first, inverse = _distinct_words(lattice, before, after)
        blocks = []
        for arcs in np.array_split(first, 1 + len(first) // _ARCS_AT_ONCE):
            words = WordBatch.build(
                lattice.pronunciations,
                lattice.pronunciation[arcs],
                lattice.edges[arcs],
                before[arcs],
                after[arcs],
            )
            blocks.append(
                np.hstack(
                    [
                        s.score(x, words, known)
                        for s, x, known in zip(self.scorers, signals, statistics, strict=True)
                    ]
                )
            )
        characters = word_facts(lattice.pronunciations).characters[lattice.pronunciation]
        return Scored(
            lattice,
            np.vstack(blocks).astype(np.float32)[inverse],
            characters,
            lm_weight,
            signal=signals[0],
        )

    def statistics(self, job: Job) -> list[np.ndarray] | None:
        try:
            _, best, signals = self._prepared(job)
        except _Unusable:
            return None
        return [
            scorer.statistics(signal, best)
            for scorer, signal in zip(self.scorers, signals, strict=True)
        ]

    def _prepared(self, job: Job) -> tuple[WordLattice, WordBatch, list[Signal]]:
        """(the word lattice, its first-pass words, each scorer's signal)."""
        if not len(job.lattice):
            raise _Unusable(EMPTY, job.lattice.problem or "its lattice is empty")
        if job.utterance is None:
            raise _Unusable(NO_AUDIO, "it is not in the data")
        spectrum = any(scorer.needs_spectrum for scorer in self.scorers)
        try:
            tracked = {
                name: job.utterance.signal(name, spectrum)
                for name in {s.tracker for s in self.scorers}
            }
        except InputError as error:
            raise _Unusable(NO_AUDIO, str(error)) from None
        signals = [tracked[scorer.tracker] for scorer in self.scorers]
        lm_weight = self.first_pass_lm_weight or self.system.lm_weight(job.lattice)
        try:
            lattice = self.system.word_lattice(job.lattice, signals[0].duration, lm_weight)
        except Mismatch as mismatch:
            raise _Unusable(MISMATCH if mismatch.certain else UNALIGNED, str(mismatch)) from None
        # At the lattice's own weight, so that tuning and rescoring give an arc the same scores.
        best = lattice.best_path(lattice.cost(self.system.lm_weight(job.lattice)))
        if lattice.ctc:
            lattice = with_spans(lattice, best, signals[0], self.scorers[0])
        return lattice, WordBatch.of_sequence(lattice.timed_words(best)), signals


def _distinct_words(
    lattice: WordLattice, before: np.ndarray, after: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Many arcs differ only in their language model history, which prosody does not see."""
    edges = lattice.edges
    # Sums of random integers, one for each millisecond, tell sets of times apart.
    ticks = np.rint(edges.values * 1000).astype(np.uint64) + np.uint64(1)
    ticks *= np.uint64(0x9E3779B97F4A7C15)
    sums = np.append(
        np.uint64(0), np.cumsum((ticks ^ (ticks >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9))
    )
    timing = np.unique(
        sums[edges.starts + edges.lengths] - sums[edges.starts], return_inverse=True
    )[1]
    return distinct_rows(np.column_stack([timing, lattice.pronunciation, before, after]))
