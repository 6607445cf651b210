"""Rescoring one lattice: give its arcs words and times, score them, and take the best path."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import expit

from tonek2.corpus.utterance import Utterance
from tonek2.correct.context import ContextStream
from tonek2.errors import AudioError
from tonek2.features.signal import Audio
from tonek2.io.files import PathLike
from tonek2.lattice.lattice import Lattice, WordLattice
from tonek2.lattice.phone_starts import LatticeMismatch
from tonek2.lattice.system import System
from tonek2.models.scorer import Scorer, WordsInContext, score_words, signal_for, stream_names
from tonek2.rescore.confidence import trust_by_sample, trust_on_record, untuned_scale
from tonek2.rescore.differences import Difference, path_differences, path_text
from tonek2.rescore.lattice_context import LatticeContext
from tonek2.rescore.problems import EMPTY, MISMATCH, NO_AUDIO, UNALIGNED, Problem, Unusable
from tonek2.rescore.readings import with_chosen_readings
from tonek2.rescore.spikes import with_spans
from tonek2.rescore.tone_context import with_tone_context
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.word_batch import WordBatch, word_facts
from tonek2.transcripts.segment import Edit, apply_edits
from tonek2.weights import (
    Weights,
    as_weights,
    check_streams,
    lattice_weights,
    overridden,
    stream_weights,
)

AnyPipeline = TypeVar("AnyPipeline", bound="Pipeline")


class Job(NamedTuple):
    """One utterance's work.

    Attributes:
        lattice: as it was read.
        utterance: None if the data does not have it.
        statistics: the speaker's, for each scorer.
    """

    lattice: Lattice
    utterance: Utterance | None
    statistics: Sequence[np.ndarray] | None = None


@dataclass(frozen=True)
class Scored:
    """A word lattice with scores on its arcs. With a `problem`, it is the input, and they are 0.

    Attributes:
        streams: (arcs, streams) natural logs, where more is better.
        characters: (arcs,) how many times each arc earns the character bonus.
    """

    lattice: Lattice
    streams: np.ndarray
    characters: np.ndarray
    first_pass_lm_weight: float
    problem: Problem | None = None
    audio: Audio | None = None

    def first_pass(self) -> np.ndarray:
        """The arcs of the recogniser's own 1-best."""
        return self.lattice.best_path(self.lattice.cost(self.first_pass_lm_weight))


class Result(NamedTuple):
    """The best path of a scored lattice.

    Attributes:
        text: `first_text`, with the `edits` made.
        lattice: with the weighted streams and the bonus folded into its graph costs.
        first_path, path: the arcs of the first pass and of the result.
    """

    text: str
    first_text: str
    edits: list[Edit]
    lattice: Lattice
    first_path: np.ndarray
    path: np.ndarray


@dataclass(frozen=True)
class Pipeline:
    """It holds no state between utterances, and pickles, so it can go to threads and workers.

    Attributes:
        scorers: each gives its columns of scores.
        aligning_scorer: places a CTC model's syllables, and chooses among a word's readings.
        untuned: whether the weights count for less where a first pass is confident.
        trust: the most that they then count for, as a share.
        context: a masked language model, whose columns come after the scorers'.
    """

    system: System
    scorers: Sequence[Scorer]
    aligning_scorer: Scorer
    pronouncer: Pronouncer
    weights: Weights
    untuned: bool = False
    trust: float = 1.0
    context: ContextStream | None = None

    @property
    def streams(self) -> list[str]:
        """The name of each column of the scores."""
        return [*stream_names(self.scorers), *self._other_names()]

    def with_weights(
        self: AnyPipeline,
        weights: Weights | PathLike | None,
        lm_weight: float | None = None,
        prosody_weight: float | None = None,
        char_bonus: float | None = None,
    ) -> AnyPipeline:
        """Under a user's weights, or else its untuned defaults; and any single ones over those."""
        chosen = self.weights if weights is None else as_weights(weights)
        check_streams(chosen, self.streams, needed=self._needed_streams())
        chosen = overridden(chosen, lm_weight, prosody_weight, char_bonus)
        return replace(self, weights=chosen, untuned=weights is None)

    def score(self, job: Job) -> Scored:
        """Score each arc. An utterance that cannot be is returned with its problem."""
        try:
            audio = self._audio(job)
            words = self._word_lattice(job, audio)
            lattice, before, after = with_tone_context(words)
            arcs = WordsInContext(
                lattice.pronunciations, lattice.pronunciation, lattice.edges, before, after
            )
            first_pass = self._first_pass_words(job, words)
            speaker = job.statistics or itertools.repeat(None)
            columns = [
                score_words(scorer, audio, arcs, first_pass, statistics)
                for scorer, statistics in zip(self.scorers, speaker, strict=False)
            ]
        except Unusable as unusable:
            return self.unscored(job, Problem(*unusable.args))
        except AudioError as error:
            return self.unscored(job, Problem(NO_AUDIO, str(error)))
        heard = np.hstack(columns)
        others = self._other_columns(job, lattice, audio, heard)
        lm_weight = self._lm_weight(job)
        if self.untuned:
            heard *= self._untuned_scale(words, lm_weight)
        scores = np.hstack([heard, *others])
        characters = word_facts(lattice.pronunciations).characters[lattice.pronunciation]
        return Scored(lattice, scores.astype(np.float32), characters, lm_weight, None, audio)

    def unscored(self, job: Job, problem: Problem) -> Scored:
        arcs = len(job.lattice)
        scores = np.zeros((arcs, len(self.streams)), np.float32)
        return Scored(job.lattice, scores, np.zeros(arcs), self._lm_weight(job), problem)

    def statistics(self, job: Job) -> list[np.ndarray] | None:
        """What each scorer learns from the utterance's first pass; None if it is unusable."""
        try:
            audio = self._audio(job)
            words = self._first_pass_words(job, self._word_lattice(job, audio))
            return [scorer.statistics(signal_for(scorer, audio), words) for scorer in self.scorers]
        except (Unusable, AudioError):
            return None

    def weighted(self, scored: Scored) -> Lattice:
        """The lattice with the weighted streams and the bonus folded into its graph costs."""
        lm_weight = scored.first_pass_lm_weight
        if self.weights.lm_weight and not scored.problem:
            lm_weight = self.weights.lm_weight
        graph = scored.lattice.graph - self._rewards(scored)
        return replace(scored.lattice, graph=graph, lm_weight=lm_weight)

    def decide(self, scored: Scored) -> Result:
        """Take the best path, and write it as edits to the first pass."""
        lattice = self.weighted(scored)
        cost = lattice.cost(lattice.lm_weight or 1.0)
        first_path, path = scored.first_pass(), lattice.best_path(cost)
        first_text, differences = self._compared(scored, first_path, path)
        factors = stream_weights(self.weights, self.streams)
        edits = []
        for own, old, new in differences:
            gains = (scored.streams[new].sum(0) - scored.streams[old].sum(0)) * factors
            streams = dict(zip(self.streams, gains.round(2).tolist(), strict=True))
            confidence = round(float(expit(cost[old].sum() - cost[new].sum())), 3)
            edits += [replace(edit, streams=streams, confidence=confidence) for edit in own]
        return Result(apply_edits(first_text, edits), first_text, edits, lattice, first_path, path)

    def _audio(self, job: Job) -> Audio:
        if not len(job.lattice):
            raise Unusable(EMPTY, job.lattice.problem or "its lattice is empty")
        if job.utterance is None:
            raise Unusable(NO_AUDIO, "it is not in the data")
        audio = job.utterance.audio()
        # What needs the spectrum comes first, so that pitch is not tracked again for it.
        for scorer in sorted(self.scorers, key=lambda scorer: not scorer.needs_spectrum):
            signal_for(scorer, audio)
        return audio

    def _word_lattice(self, job: Job, audio: Audio) -> WordLattice:
        """One arc a word, with its times and its reading. Raises `Unusable`."""
        scorer = self.aligning_scorer
        signal = signal_for(scorer, audio)
        try:
            words = self.system.word_lattice(job.lattice, signal.duration, self._lm_weight(job))
        except LatticeMismatch as mismatch:
            raise Unusable(MISMATCH if mismatch.certain else UNALIGNED, str(mismatch)) from None
        cost = self._own_cost(job, words)
        if words.ctc:
            words = with_spans(words, words.best_path(cost), signal, scorer)
        return with_chosen_readings(words, cost, signal, scorer, self.pronouncer)

    def _other_names(self) -> Sequence[str]:
        return LatticeContext.names if self.context else ()

    def _needed_streams(self) -> list[str]:
        """Those that the user asked for, and so that their weights must name."""
        return self.streams

    def _other_columns(
        self, job: Job, lattice: WordLattice, audio: Audio, heard: np.ndarray
    ) -> list[np.ndarray]:
        """Blocks of (arcs, columns), to come after what the scorers `heard`.

        The path that is read is the best under the default weights, whatever the user's are, so
        that tuning and rescoring give an arc the same scores.
        """
        if self.context is None:
            return []
        factors = stream_weights(lattice_weights(self.scorers), stream_names(self.scorers))
        scale = self._untuned_scale(lattice, self.system.lm_weight(job.lattice))
        cost = self._own_cost(job, lattice) - scale * heard @ factors
        return [LatticeContext(self.context).scores(lattice, cost, audio)]

    def _untuned_scale(self, lattice: WordLattice, lm_weight: float) -> float:
        return min(self.trust, untuned_scale(lattice, lattice.cost(lm_weight)))

    def _rewards(self, scored: Scored) -> np.ndarray:
        streams = scored.streams @ stream_weights(self.weights, self.streams)
        return streams + self.weights.char_bonus * scored.characters

    def _compared(
        self, scored: Scored, first_path: np.ndarray, path: np.ndarray
    ) -> tuple[str, list[Difference]]:
        """The first pass's text, and where `path` departs from it."""
        symbols = self.system.symbols(scored.lattice)
        differences = path_differences(scored.lattice, symbols, first_path, path)
        return path_text(scored.lattice, first_path, symbols), list(differences)

    def _first_pass_words(self, job: Job, lattice: WordLattice) -> WordBatch:
        best = lattice.best_path(self._own_cost(job, lattice))
        return WordBatch.of_sequence(lattice.timed_words(best))

    def _own_cost(self, job: Job, lattice: Lattice) -> np.ndarray:
        """At the lattice's own weight, so that tuning and rescoring give an arc the same scores."""
        return lattice.cost(self.system.lm_weight(job.lattice))

    def _lm_weight(self, job: Job) -> float:
        chosen = self.weights.first_pass_lm_weight or self.weights.lm_weight
        return chosen or self.system.lm_weight(job.lattice)


def lattice_pipeline(
    system: System,
    scorers: Sequence[Scorer],
    pinyin_overrides: PathLike | None = None,
    context: ContextStream | None = None,
    sample: Iterable[Lattice] = (),
) -> Pipeline:
    """For a recogniser's lattices, with every stream at its default weight.

    A `sample` of the lattices shows whether it is too good for those to count in full.
    """
    pronouncer = Pronouncer(pinyin_overrides)
    weights = lattice_weights(scorers, with_context=context is not None)
    trust = min(trust_on_record(system), trust_by_sample(system, sample))
    return Pipeline(system, scorers, scorers[0], pronouncer, weights, trust=trust, context=context)


def speaker_totals(
    found: Iterable[tuple[str, list[np.ndarray] | None]],
) -> dict[str, list[np.ndarray]]:
    """Add up each speaker's `Pipeline.statistics`, given those of their utterances."""
    totals: dict[str, list[np.ndarray]] = {}
    for speaker, statistics in found:
        if statistics:
            earlier = totals.get(speaker) or [np.zeros_like(each) for each in statistics]
            totals[speaker] = [a + b for a, b in zip(earlier, statistics, strict=True)]
    return totals
