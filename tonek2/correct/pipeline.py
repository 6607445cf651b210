"""One segment and its audio in; its candidates out, with a matrix of their gains in each stream."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tonek2.corpus.utterance import Utterance
from tonek2.correct.candidates import Candidate, Proposer, Stream
from tonek2.correct.context import NO_LANGUAGE_MODEL, ContextStream, RereadingStream
from tonek2.correct.document_files import Files
from tonek2.correct.documents import Documents
from tonek2.correct.gaps import Gaps
from tonek2.correct.hotwords import Terms
from tonek2.correct.listening import listen
from tonek2.correct.proposing import Proposers, TextDoesNotFit
from tonek2.correct.sound_alikes import SoundAlikes
from tonek2.correct.streams import AlignmentStream, DictionaryStream, LikenessStream
from tonek2.errors import AudioError, InputError
from tonek2.io.files import PathLike
from tonek2.models.pretrained import large_is_installed
from tonek2.models.scorer import Scorer, stream_names
from tonek2.scorers import Models, load_scorers
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.word_batch import word_facts
from tonek2.transcripts.segment import Segment
from tonek2.weights import Weights, as_weights, correcting_weights

logger = logging.getLogger(__name__)


class SpokenSegment(NamedTuple):
    """A segment, the utterance that holds its audio, and the neighbouring segments' text."""

    segment: Segment
    utterance: Utterance
    text_before: str = ""
    text_after: str = ""


class ScoredText(NamedTuple):
    """What is kept of a segment once it is heard: little, as a whole corpus may wait.

    Attributes:
        candidates: without their aligned words.
        gains: (candidates, streams) by how much each stream prefers a candidate to the 1-best.
        syllables: how many the 1-best has.
        tone_score: its own, in the `tone` stream, which shows how well our models hear this audio.
            None where there is no such stream.
        problem: why nothing was proposed.
        reach: that of the `Hotwords`.
    """

    text: str
    candidates: Sequence[Candidate]
    gains: np.ndarray
    syllables: int = 0
    tone_score: float | None = None
    problem: str | None = None
    reach: float = 1.0

    @property
    def priors(self) -> np.ndarray:
        """(candidates,) their log odds before any stream has spoken."""
        return np.array([candidate.prior - candidate.cost for candidate in self.candidates])

    def only(self, kept: np.ndarray) -> "ScoredText":
        """With the candidates for which (candidates,) `kept` is true."""
        candidates = [self.candidates[index] for index in np.flatnonzero(kept).tolist()]
        return self._replace(candidates=candidates, gains=self.gains[kept])


@dataclass(frozen=True)
class TextPipeline:
    """It holds no state between segments, and pickles, so it can go to threads and workers.

    Attributes:
        scorers: the models that hear the audio. Their columns come first.
    """

    proposers: Proposers
    scorers: Sequence[Scorer]
    other_streams: Sequence[Stream]
    weights: Weights

    @property
    def streams(self) -> list[str]:
        """The name of each column of the gains."""
        return [*stream_names(self.scorers), *(x for s in self.other_streams for x in s.names)]

    def __call__(self, spoken: SpokenSegment) -> ScoredText:
        """A segment that cannot be heard comes back with its problem."""
        segment, utterance, text_before, text_after = spoken
        lm_weight = self.weights.first_pass_lm_weight or self.weights.lm_weight or 1.0
        try:
            audio = utterance.audio()
            one_best = self.proposers.one_best(segment, audio, text_before, text_after, lm_weight)
            candidates = self.proposers.candidates(one_best)
            heard = listen(self.scorers, one_best, candidates)
        except (TextDoesNotFit, AudioError) as problem:
            return self._unheard(spoken, str(problem))
        read = [stream.gains(one_best, candidates) for stream in self.other_streams]
        facts = word_facts([word.timed.pronunciation for word in one_best.words])
        return ScoredText(
            segment.text,
            [candidate._replace(words=()) for candidate in candidates],
            np.hstack([heard.gains, *read]).astype(np.float32),
            int(facts.characters.sum()),
            dict(zip(self.streams, heard.one_best.tolist(), strict=False)).get("tone"),
            reach=self.proposers.hotwords.reach if self.proposers.hotwords else 1.0,
        )

    def after_crash(self, spoken: SpokenSegment) -> ScoredText:
        return self._unheard(spoken, "it killed its worker, perhaps for want of memory")

    def with_weights(self, weights: Weights | PathLike) -> "TextPipeline":
        """Under weights that were tuned for these streams. Those that get 0 do not run.

        The streams of documents and of gaps are not tuned, and keep their defaults.
        """
        tuned = as_weights(weights)
        optional = {*Documents.names, *Gaps.names}
        if tuned.mix.keys() - optional != set(self.streams) - optional:
            name = "the weights" if isinstance(weights, Weights) else weights
            raise InputError(
                f"{name}: they are not for correcting with these models; give 'tonek2 tune --text' "
                "the same --model and --language-model"
            )
        tuned = replace(tuned, mix=self.weights.mix | tuned.mix)
        running = [stream for stream in self.other_streams if any(map(tuned.mix.get, stream.names))]
        return replace(self, other_streams=running, weights=tuned)

    def _unheard(self, spoken: SpokenSegment, problem: str) -> ScoredText:
        gains = np.zeros((0, len(self.streams)), np.float32)
        return ScoredText(spoken.segment.text, [], gains, problem=problem)


def correcting_pipeline(
    model: Models = None,
    language_model: PathLike | None = None,
    hotwords: Terms | None = None,
    pinyin_overrides: PathLike | None = None,
    device: str = "cpu",
    documents: Files | None = None,
    any_length: bool = False,
) -> TextPipeline:
    """With the best models that are installed, and their default weights."""
    has_large = large_is_installed()
    if not has_large and not language_model:
        logger.warning(
            "without the 'large' extra there is only a dictionary and the small tone model, which "
            "mend far fewer errors; to add it, in tonek2's source: pip install '.[large]'"
        )
        language_model = NO_LANGUAGE_MODEL
    scorers = load_scorers(model or ("large" if has_large else "shipped"), device)
    streams: list[Stream] = [AlignmentStream(), LikenessStream(), DictionaryStream()]
    context = None
    if language_model != NO_LANGUAGE_MODEL:
        context = ContextStream.fetched(language_model, device)
        streams += [context, RereadingStream(context)]
    pronouncer = Pronouncer(pinyin_overrides)
    any_length = any_length or bool(documents)
    proposers = Proposers.for_scorer(scorers[0], pronouncer, hotwords, device, context, any_length)
    ours: list[Proposer] = [SoundAlikes(scorers[0], pronouncer, context)]
    if any_length and context:
        gaps = Gaps(scorers[0], proposers.aligner, context)
        ours.append(gaps)
        streams.append(gaps)
    if documents:
        theirs = Documents(documents, scorers[0], proposers.aligner)
        ours.append(theirs)
        streams.append(theirs)
    proposers = replace(proposers, proposers=[*proposers.proposers, *ours], skip_unmatched=True)
    names = [name for stream in streams for name in stream.names]
    return TextPipeline(proposers, scorers, streams, correcting_weights(scorers, names))
