"""The pipeline: one utterance in, one result out. It proposes, scores and decides."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from tonek2.errors import AudioError
from tonek2.features.signal import Audio
from tonek2.lattice.lattice import Lattice, WordLattice
from tonek2.models.scorer import Scorer
from tonek2.rescore.problems import EMPTY, NO_AUDIO, Problem, Unusable
from tonek2.rescore.source import Job, Source
from tonek2.rescore.tone_context import with_tone_context
from tonek2.rescore.wording import Difference, Wording
from tonek2.streams.listening import ScorerStream
from tonek2.streams.stream import Choices, Stream
from tonek2.text.word_batch import WordBatch, word_facts
from tonek2.transcripts.rewording import without_stray_marks
from tonek2.transcripts.segment import Edit, apply_edits
from tonek2.weights import Weights, stream_weights


@dataclass(frozen=True)
class Scored:
    """A word lattice with scores on its arcs. With a `problem`, it is the input, and they are 0.

    Attributes:
        streams: (arcs, streams) natural logs, where more is better.
        characters: (arcs,) how many times each arc earns the character bonus.
    """

    lattice: Lattice
    wording: Wording
    streams: np.ndarray
    characters: np.ndarray
    first_pass_lm_weight: float
    problem: Problem | None = None
    audio: Audio | None = None

    def first_pass(self) -> np.ndarray:
        """The arcs of the recogniser's own answer."""
        return self.lattice.best_path(self.lattice.cost(self.first_pass_lm_weight))


class Result(NamedTuple):
    """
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
        scorer_streams: those of the models that hear the audio.
        other_streams: their columns come after.
        untuned: whether the weights count for less where a first pass is confident.
    """

    source: Source
    scorer_streams: Sequence[ScorerStream]
    other_streams: Sequence[Stream]
    weights: Weights
    untuned: bool = False

    @property
    def scorers(self) -> list[Scorer]:
        return [stream.scorer for stream in self.scorer_streams]

    @property
    def streams(self) -> list[str]:
        """The name of each column of the scores."""
        return [name for stream in self._all_streams for name in stream.names]

    def __call__(self, job: Job) -> Result:
        return self.decide(self.score(job))

    def score(self, job: Job) -> Scored:
        """Propose, and score each arc. An utterance that cannot be is returned with its problem."""
        try:
            words, wording, first_pass, audio = self._proposed(job)
            lattice, before, after = with_tone_context(words)
            speaker = zip(self.scorer_streams, job.statistics or (), strict=False)
            choices = Choices(
                lattice,
                before,
                after,
                first_pass,
                audio,
                wording.answer,
                wording.changes,
                job.text_before,
                job.text_after,
                {stream: known for stream, known in speaker if stream.scorer.by_speaker},
            )
            scores = np.hstack([stream.score(choices) for stream in self._all_streams])
        except Unusable as unusable:
            return self.unscored(job, Problem(*unusable.args))
        except AudioError as error:
            return self.unscored(job, Problem(NO_AUDIO, str(error)))
        lm_weight = self._lm_weight(job)
        if self.untuned:
            scores *= self.source.untuned_scale(words, lm_weight)
        characters = word_facts(lattice.pronunciations).characters[lattice.pronunciation]
        return Scored(
            lattice, wording, scores.astype(np.float32), characters, lm_weight, None, audio
        )

    def unscored(self, job: Job, problem: Problem) -> Scored:
        arcs = len(job.lattice)
        lm_weight = self._lm_weight(job)
        scores = np.zeros((arcs, len(self.streams)), np.float32)
        wording = self.source.wording(job, lm_weight)
        return Scored(job.lattice, wording, scores, np.zeros(arcs), lm_weight, problem)

    def statistics(self, job: Job) -> list[np.ndarray] | None:
        """What each scorer learns from the utterance's first pass; None if it is unusable."""
        try:
            _, _, first_pass, audio = self._proposed(job)
            return [stream.statistics(audio, first_pass) for stream in self.scorer_streams]
        except (Unusable, AudioError):
            return None

    def weighted(self, scored: Scored) -> Lattice:
        """The lattice with the weighted streams and the bonus folded into its graph costs."""
        lm_weight = scored.first_pass_lm_weight
        if self.weights.lm_weight and not scored.problem:
            lm_weight = self.weights.lm_weight
        reward = scored.streams @ stream_weights(self.weights, self.streams)
        reward += self.weights.char_bonus * scored.characters
        if scored.wording.changes and self.weights.prosody_weight:
            priors = [change.prior for change in scored.wording.changes]
            reward += np.append(priors, 0.0)[scored.lattice.change]  # the last is for no change
        return replace(scored.lattice, graph=scored.lattice.graph - reward, lm_weight=lm_weight)

    def decide(self, scored: Scored) -> Result:
        """Take the best path, and write it as edits to the first pass."""
        lattice = self.weighted(scored)
        cost = lattice.cost(lattice.lm_weight or 1.0)
        first_path, path = scored.first_pass(), lattice.best_path(cost)
        first_text = scored.wording.first_text(lattice, first_path)
        edits = [
            edit
            for difference in scored.wording.differences(lattice, first_path, path)
            for edit in self._explained(difference, scored.streams, cost)
        ]
        if scored.wording.answer:
            edits = without_stray_marks(first_text, edits)
        return Result(apply_edits(first_text, edits), first_text, edits, lattice, first_path, path)

    @property
    def _all_streams(self) -> list[Stream]:
        return [*self.scorer_streams, *self.other_streams]

    def _lm_weight(self, job: Job) -> float:
        chosen = self.weights.first_pass_lm_weight or self.weights.lm_weight
        return chosen or self.source.system.lm_weight(job.lattice)

    def _proposed(self, job: Job) -> tuple[WordLattice, Wording, WordBatch, Audio]:
        if not len(job.lattice):
            raise Unusable(EMPTY, job.lattice.problem or "its lattice is empty")
        if job.utterance is None:
            raise Unusable(NO_AUDIO, "it is not in the data")
        audio = job.utterance.audio()
        for scorer in sorted(self.scorers, key=lambda scorer: not scorer.needs_spectrum):
            # What needs the spectrum comes first, so that pitch is not tracked again for it.
            audio.signal(scorer.tracker, scorer.needs_spectrum or self.source.is_text)
        lattice, wording = self.source.propose(job, audio, self._lm_weight(job))
        # At the lattice's own weight, so that tuning and rescoring give an arc the same scores.
        best = lattice.best_path(lattice.cost(self.source.system.lm_weight(job.lattice)))
        return lattice, wording, WordBatch.of_sequence(lattice.timed_words(best)), audio

    def _explained(
        self, difference: Difference, scores: np.ndarray, cost: np.ndarray
    ) -> list[Edit]:
        """The edits, with each stream's part in them."""
        change, old, new = difference
        gains = (scores[new].sum(0) - scores[old].sum(0)) * stream_weights(
            self.weights, self.streams
        )
        parts = dict(zip(self.streams, gains.round(2).tolist(), strict=True))
        confidence = round(float(expit(cost[old].sum() - cost[new].sum())), 3)
        return [
            replace(edit, streams=parts, confidence=confidence, source=change.source)
            for edit in change.edits
        ]
