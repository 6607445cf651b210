"""Putting prosody scores on one lattice's arcs."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from tonek2.corpus.data import Utterance
from tonek2.errors import InputError
from tonek2.features.signal import Signal
from tonek2.lattice.lattice import Lattice, WordLattice
from tonek2.lattice.phone_starts import Mismatch
from tonek2.lattice.system import System
from tonek2.prosody.scorer import Scorer
from tonek2.ragged import Ragged, distinct_rows
from tonek2.rescore.confidence import untuned_say
from tonek2.rescore.context import with_tone_context
from tonek2.rescore.readings import reading_log_priors, with_chosen_readings
from tonek2.rescore.spikes import with_spans
from tonek2.rescore.weights import Weights
from tonek2.text.pronouncer import Pronouncer
from tonek2.text.word_batch import WordBatch, word_facts

# The kinds of `Problem`, as summary.json counts them.
EMPTY = "empty_lattice"
NO_AUDIO = "missing_audio"
MISMATCH = "mismatch"  # the lattice is certainly not of this system or this audio
UNALIGNED = "unalignable"
CRASHED = "worker_died"

_ARCS_AT_ONCE = 20_000

Signals = Callable[[str], Signal]  # an utterance's signal, by the name of the pitch tracker


class Problem(NamedTuple):
    """Why an utterance keeps its first-pass result."""

    kind: str
    message: str


class Unusable(Exception):
    """Raised with the fields of a `Problem`. It ends the work on one utterance, never a batch."""


class Job(NamedTuple):
    lattice: Lattice
    utterance: Utterance | None
    statistics: list[np.ndarray] | None = None  # the speaker's, for each scorer


@dataclass(frozen=True)
class Scored:
    """A lattice with scores on its arcs. With a `problem`, it is the input, and they are all 0.

    Attributes:
        streams: (arcs, streams) natural logs, where more is better.
        characters: (arcs,) how many times each arc earns the character bonus.
    """

    lattice: Lattice
    streams: np.ndarray
    characters: np.ndarray
    first_pass_lm_weight: float
    problem: Problem | None = None
    signal: Signal | None = None

    def first_pass(self) -> np.ndarray:
        """The arcs of the recogniser's own answer."""
        return self.lattice.best_path(self.lattice.cost(self.first_pass_lm_weight))

    def rescored(self, weights: Weights, mix: np.ndarray) -> tuple[Lattice, np.ndarray]:
        """(the lattice with prosody and bonus folded into its graph costs, its prosody scores).

        `mix` is each stream's share of the (arcs,) prosody scores.
        """
        prosody = self.streams @ mix
        lm_weight = self.first_pass_lm_weight
        if weights.lm_weight and not self.problem:
            lm_weight = weights.lm_weight
        reward = weights.prosody_weight * prosody + weights.char_bonus * self.characters
        return replace(
            self.lattice, graph=self.lattice.graph - reward, lm_weight=lm_weight
        ), prosody


class _Prepared(NamedTuple):
    lattice: WordLattice
    first_pass: WordBatch
    signals: list[Signal]  # one for each scorer


@dataclass
class ArcScorer:
    """Turns a `Job` into a `Scored` word lattice. It pickles, and so can go to a worker.

    Attributes:
        untuned: whether the default weights will be used. The scores of a lattice whose first
            pass is confident are then scaled down.
    """

    system: System
    scorers: Sequence[Scorer]
    first_pass_lm_weight: float | None = None
    pronouncer: Pronouncer = field(default_factory=Pronouncer)
    untuned: bool = False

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
        try:
            prepared = self._prepared(job)
        except Unusable as unusable:
            return self.unscored(job, Problem(*unusable.args))
        statistics = self._statistics(prepared)
        for index, scorer in enumerate(self.scorers):
            if scorer.by_speaker and job.statistics:
                statistics[index] = job.statistics[index]
        lattice, before, after = with_tone_context(prepared.lattice)
        streams = self._scores(lattice, before, after, prepared.signals, statistics)
        streams += reading_log_priors(lattice, self.scorers)
        streams *= self.say(prepared.lattice, self._lm_weight(job.lattice))
        return Scored(
            lattice,
            np.hstack([streams, self.extra_scores(lattice)]).astype(np.float32),
            word_facts(lattice.pronunciations).characters[lattice.pronunciation],
            self._lm_weight(job.lattice),
            signal=prepared.signals[0],
        )

    def unscored(self, job: Job, problem: Problem) -> Scored:
        arcs = len(job.lattice)
        streams = np.zeros((arcs, len(self.streams)), np.float32)
        return Scored(job.lattice, streams, np.zeros(arcs), self._lm_weight(job.lattice), problem)

    def statistics(self, job: Job) -> list[np.ndarray] | None:
        """What each scorer learns from the utterance's first pass; None if it is unusable."""
        try:
            return self._statistics(self._prepared(job))
        except Unusable:
            return None

    def needs_spectrum(self) -> bool:
        return any(scorer.needs_spectrum for scorer in self.scorers)

    def word_lattice(self, lattice: Lattice, signals: Signals) -> WordLattice:
        """The lattice with one arc a word, and the times of its phones. Raises `Unusable`."""
        signal = signals(self.scorers[0].tracker)
        try:
            words = self.system.word_lattice(lattice, signal.duration, self._lm_weight(lattice))
        except Mismatch as mismatch:
            raise Unusable(MISMATCH if mismatch.certain else UNALIGNED, str(mismatch)) from None
        if words.ctc:
            words = with_spans(words, self._best_path(words, lattice), signal, self.scorers[0])
        cost = words.cost(self.system.lm_weight(lattice))
        return with_chosen_readings(words, cost, signal, self.scorers[0], self.pronouncer)

    def say(self, lattice: WordLattice, lm_weight: float) -> float:
        """The factor on all of a lattice's scores."""
        return untuned_say(lattice, lattice.cost(lm_weight)) if self.untuned else 1.0

    def extra_scores(self, lattice: WordLattice) -> np.ndarray:
        """(arcs, streams) for the streams that a subclass puts after the scorers'."""
        return np.zeros((len(lattice), 0))

    def _lm_weight(self, lattice: Lattice) -> float:
        return self.first_pass_lm_weight or self.system.lm_weight(lattice)

    def _best_path(self, words: WordLattice, original: Lattice) -> np.ndarray:
        """At the lattice's own weight, so that tuning and rescoring give an arc the same scores."""
        return words.best_path(words.cost(self.system.lm_weight(original)))

    def _prepared(self, job: Job) -> _Prepared:
        utterance = job.utterance
        if not len(job.lattice):
            raise Unusable(EMPTY, job.lattice.problem or "its lattice is empty")
        if utterance is None:
            raise Unusable(NO_AUDIO, "it is not in the data")

        @cache
        def signal_of(tracker: str) -> Signal:
            try:
                return utterance.signal(tracker, self.needs_spectrum())
            except InputError as error:
                raise Unusable(NO_AUDIO, str(error)) from None

        signals = [signal_of(scorer.tracker) for scorer in self.scorers]
        lattice = self.word_lattice(job.lattice, signal_of)
        first_pass = lattice.timed_words(self._best_path(lattice, job.lattice))
        return _Prepared(lattice, WordBatch.of_sequence(first_pass), signals)

    def _statistics(self, prepared: _Prepared) -> list[np.ndarray]:
        return [
            scorer.statistics(signal, prepared.first_pass)
            for scorer, signal in zip(self.scorers, prepared.signals, strict=True)
        ]

    def _scores(
        self,
        lattice: WordLattice,
        before: np.ndarray,
        after: np.ndarray,
        signals: Sequence[Signal],
        statistics: Sequence[np.ndarray],
    ) -> np.ndarray:
        """(arcs, the scorers' streams), given the (arcs,) tones before and after each arc."""
        # Many arcs differ only in their language model history, which prosody does not see.
        seen = np.column_stack([_timing_ids(lattice.edges), lattice.pronunciation, before, after])
        distinct, copy_of = distinct_rows(seen)
        # In order of time, so that each block needs only a stretch of a long recording.
        order = np.argsort(lattice.edges[distinct].first(), kind="stable")
        blocks = []
        for arcs in np.array_split(distinct[order], 1 + len(distinct) // _ARCS_AT_ONCE):
            words = WordBatch.build(
                lattice.pronunciations,
                lattice.pronunciation[arcs],
                lattice.edges[arcs],
                before[arcs],
                after[arcs],
            )
            inputs = zip(self.scorers, signals, statistics, strict=True)
            blocks.append(np.hstack([scorer.score(x, words, known) for scorer, x, known in inputs]))
        return np.vstack(blocks)[np.argsort(order)[copy_of]]


def _timing_ids(edges: Ragged) -> np.ndarray:
    """(arcs,) numbers that are equal where the arcs' phone times are, to the millisecond.

    Each time is scrambled into 64 bits by two rounds of SplitMix64, and an arc's are summed.
    """
    scrambled = np.rint(edges.values * 1000).astype(np.uint64) + np.uint64(1)
    scrambled *= np.uint64(0x9E3779B97F4A7C15)
    scrambled = (scrambled ^ (scrambled >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    sum_before = np.append(np.uint64(0), np.cumsum(scrambled))
    sums = sum_before[edges.starts + edges.lengths] - sum_before[edges.starts]
    return np.unique(sums, return_inverse=True)[1]
