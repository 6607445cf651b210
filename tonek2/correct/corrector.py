"""Correcting a recogniser's one transcript, by listening to its audio again."""

import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tonek2.align.aligner import TextAligner
from tonek2.align.long_recording import locate
from tonek2.align.recording import Recording
from tonek2.corpus.utterance import Utterance, utterance_in_memory
from tonek2.correct.deciding import decide
from tonek2.correct.default_weights import default_weights
from tonek2.correct.proposals import Candidates, candidates_of
from tonek2.errors import InputError
from tonek2.io.audio import SAMPLE_RATE
from tonek2.io.files import PathLike
from tonek2.io.parallel import Workers
from tonek2.lattice.formats.nbest import nbest_lattice
from tonek2.models.pretrained import large_is_installed
from tonek2.rescore.assembly import (
    Models,
    language_model_stream,
    load_scorers,
    transcript_pipeline,
    with_weights,
)
from tonek2.rescore.batch import Task
from tonek2.rescore.hotwords import Terms
from tonek2.rescore.pipeline import Pipeline
from tonek2.rescore.source import Job
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.transcripts.segment import Edit, Segment, apply_edits
from tonek2.weights import Weights, stream_weights

NO_LANGUAGE_MODEL = "none"
_LONGEST_PASSAGE = 40.0  # seconds; a longer recording is cut at its pauses
_NEIGHBOURS = 200  # characters on each side, which show the script and give context
_HOPELESS = -8.0  # log odds below which a change is not kept for the decision

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Correction:
    """A text with fewer errors.

    Attributes:
        text: the text that was given, with the `edits` made and all else as it was.
        edits: in order. Each has `start`, `end`, `old`, `new`, `start_time`, `end_time`,
            `confidence`, `source`, and each of the `streams`' part in it.
        doubts: the likeliest changes that were not made, in the same form.
        problem: why the text was left alone without a hearing; None if it was heard.
    """

    text: str
    edits: list[Edit]
    doubts: list[Edit]
    problem: str | None


class Passage(NamedTuple):
    """A segment, the utterance that holds its audio, and the neighbouring segments' text."""

    segment: Segment
    utterance: Utterance | None
    before: str = ""
    after: str = ""


class Corrector:
    """Loads the models once, and then corrects texts from any number of threads.

    Args:
        model: the scorer that listens: "large", "shipped" or a file. By default the large one,
            where the ``large`` extra is installed.
        language_model: the folder of a Chinese BERT, its name on the Hugging Face hub, or "none".
            By default google-bert/bert-base-chinese, where that extra is installed.
        hotwords: a file of names and terms, one a line with pinyin if wished, or those lines.
        boldness: multiplies the odds of every change. 1 is for unattended use; 3 mends a little
            more and spoils more; 0.3 is more careful; 0 changes nothing.
        weights: from ``tonek2 tune --text``, or their file.
        pinyin_overrides: a file of words with their readings, which replace ours.
        device: where the large models run, such as "cuda".
    """

    def __init__(
        self,
        *,
        model: Models = None,
        language_model: PathLike | None = None,
        hotwords: Terms | None = None,
        boldness: float = 1.0,
        weights: Weights | PathLike | None = None,
        pinyin_overrides: PathLike | None = None,
        device: str = "cpu",
    ) -> None:
        if not isinstance(boldness, int | float) or not 0 <= boldness < math.inf:
            raise InputError(f"the boldness must be a number from 0 up, and not {boldness!r}")
        self._boldness = boldness
        pipeline = correcting_pipeline(model, language_model, hotwords, pinyin_overrides, device)
        self._pipeline = _under_weights(pipeline, weights)
        self._weights = stream_weights(self._pipeline.weights, self._pipeline.streams)
        self._pronouncer = Pronouncer(pinyin_overrides)

    def correct(self, samples: np.ndarray, sampling_rate: int, text: str) -> Correction:
        """Correct the transcript of one recording, of any length.

        Args:
            samples: (n,), (channels, n) or (n, channels); floats from -1 to 1, or integers.
            sampling_rate: in Hz.
            text: as the recogniser wrote it.
        """
        if not isinstance(text, str):
            raise InputError(f"the text must be a string, and not {type(text).__name__}")
        utterance = utterance_in_memory(samples, sampling_rate)
        audio, rate = utterance.samples()
        if len(audio) / rate > _LONGEST_PASSAGE:
            return self._correct_in_stretches(Recording([(audio[None], rate)], utterance.id), text)
        return self._decided([self._heard(Passage(Segment.of_text(text), utterance))], [0.0])[0]

    def correct_passages(
        self, passages: Iterable[Passage], workers: Workers, total: int | None = None
    ) -> list[Correction]:
        """Correct one document or corpus, for the command. Times count from a recording's start."""
        starts: list[float] = []

        def jobs() -> Iterator[Job]:
            for passage in passages:
                starts.append(passage.utterance.start if passage.utterance else 0.0)
                yield _job(passage)

        task = Task(self._pipeline, candidates_of)
        found = workers.map(task, jobs(), "correct", total, on_crash=task.after_crash)
        kept = [item.only(item.gains @ self._weights + item.priors > _HOPELESS) for item in found]
        return self._decided(kept, starts)

    def _correct_in_stretches(self, recording: Recording, text: str) -> Correction:
        aligner = TextAligner(pronouncer=self._pronouncer)
        located = list(locate(recording, [Segment.of_text(text)], aligner))
        stretches = [stretch for stretch in located if not stretch.problem]
        if not stretches:
            return Correction(text, [], [], located[0].problem)
        found = []
        for _, first, last, start, end, _ in stretches:
            utterance = utterance_in_memory(recording.audio(start, end).samples, SAMPLE_RATE)
            segment = Segment.of_text(text[first:last])
            found.append(self._heard(Passage(segment, utterance, text[:first], text[last:])))
        corrections = self._decided(found, [stretch.start for stretch in stretches])
        edits: list[Edit] = []
        doubts: list[Edit] = []
        for stretch, correction in zip(stretches, corrections, strict=True):
            for every, own in (edits, correction.edits), (doubts, correction.doubts):
                every += [
                    e.covering(text, stretch.first + e.start, stretch.first + e.end) for e in own
                ]
        return Correction(apply_edits(text, edits), edits, doubts, None)

    def _heard(self, passage: Passage) -> Candidates:
        return Task(self._pipeline, candidates_of)(_job(passage))

    def _decided(self, found: Sequence[Candidates], starts: Sequence[float]) -> list[Correction]:
        decisions = decide(found, self._pipeline.streams, self._weights, self._boldness)
        corrections = []
        for item, start, decision in zip(found, starts, decisions, strict=True):
            edits, doubts = ([_later(edit, start) for edit in own] for own in decision)
            text = apply_edits(item.text, edits)
            corrections.append(Correction(text, edits, doubts, item.problem))
        return corrections


def correcting_pipeline(
    model: Models = None,
    language_model: PathLike | None = None,
    hotwords: Terms | None = None,
    pinyin_overrides: PathLike | None = None,
    device: str = "cpu",
) -> Pipeline:
    """With the best models that are installed, and their default weights."""
    has_large = large_is_installed()
    if not has_large and not language_model:
        logger.warning(
            "without the 'large' extra there is only a dictionary and the small tone model, which "
            "mend far fewer errors; to add it, in tonek2's source: pip install '.[large]'"
        )
        language_model = NO_LANGUAGE_MODEL
    scorers = load_scorers(model or ("large" if has_large else "shipped"), device)
    context = None
    if language_model != NO_LANGUAGE_MODEL:
        context = language_model_stream(language_model, device)
    pipeline = transcript_pipeline(scorers, context, pinyin_overrides, hotwords, device)
    return replace(pipeline, weights=default_weights(pipeline))


def _under_weights(pipeline: Pipeline, weights: Weights | PathLike | None) -> Pipeline:
    if weights is None:
        return pipeline
    tuned = with_weights(pipeline, weights)
    if tuned.weights.mix.keys() != set(pipeline.streams):
        name = "the weights" if isinstance(weights, Weights) else weights
        raise InputError(
            f"{name}: they are not for correcting with these models; give 'tonek2 tune --text' "
            "the same --model and --language-model"
        )
    return tuned


def _job(passage: Passage) -> Job:
    name = passage.utterance.id if passage.utterance else ""
    lattice = nbest_lattice(name, [passage.segment])
    return Job(
        lattice, passage.utterance, None, passage.before[-_NEIGHBOURS:], passage.after[:_NEIGHBOURS]
    )


def _later(edit: Edit, seconds: float) -> Edit:
    start, end = (round(seconds + time, 3) for time in (edit.start_time, edit.end_time))
    return replace(edit, start_time=start, end_time=end)
