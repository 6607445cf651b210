"""Correcting a recogniser's one transcript, by listening to its audio again."""

import math
from collections.abc import Iterable

import numpy as np

from tonek2.align.aligner import TextAligner
from tonek2.align.long_recording import NO_WORDS, stretches_of
from tonek2.corpus.utterance import utterance_in_memory
from tonek2.correct.deciding import decide
from tonek2.correct.document_files import Files
from tonek2.correct.hotwords import Terms
from tonek2.correct.pipeline import ScoredText, SpokenSegment, correcting_pipeline
from tonek2.correct.stretches import Correction, correct_stretches
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.parallel import Workers
from tonek2.scorers import Models
from tonek2.transcripts.segment import Segment, apply_edits
from tonek2.weights import Weights, stream_weights

_HOPELESS = -8.0  # log odds below which a candidate is not kept for the decision


class Corrector:
    """Loads the models once, and then corrects texts from any number of threads.

    Args:
        model: the scorer that listens: "large", "shipped" or a file. By default the large one,
            where the ``large`` extra is installed.
        language_model: the folder of a Chinese BERT, its name on the Hugging Face hub, or "none".
            By default google-bert/bert-base-chinese, where that extra is installed.
        hotwords: a file of names and terms, one a line with pinyin if wished, or those lines.
        context: the speaker's script, slides or earlier transcripts: text, Markdown, subtitle or
            docx files. What they have is proposed where the speech sounds like it.
        any_length: let a change add or drop characters, so that offsets into the text may move.
            Any `context` implies it.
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
        context: Files | None = None,
        any_length: bool = False,
        boldness: float = 1.0,
        weights: Weights | PathLike | None = None,
        pinyin_overrides: PathLike | None = None,
        device: str = "cpu",
    ) -> None:
        if not isinstance(boldness, int | float) or not 0 <= boldness < math.inf:
            raise InputError(f"the boldness must be a number from 0 up, and not {boldness!r}")
        self._boldness = boldness
        pipeline = correcting_pipeline(
            model, language_model, hotwords, pinyin_overrides, device, context, any_length
        )
        self._pipeline = pipeline if weights is None else pipeline.with_weights(weights)
        self._weights = stream_weights(self._pipeline.weights, self._pipeline.streams)
        # The small model finds text in a long recording as well as the large one, and far sooner.
        self.locator = TextAligner(pronouncer=pipeline.proposers.aligner.pronouncer)

    def correct(self, samples: np.ndarray, sampling_rate: int, text: str) -> Correction:
        """Correct the transcript of one recording, of any length.

        Args:
            samples: (n,), (channels, n) or (n, channels); floats from -1 to 1, or integers.
            sampling_rate: in Hz.
            text: as the recogniser wrote it.
        """
        if not isinstance(text, str):
            raise InputError(f"the text must be a string, and not {type(text).__name__}")
        segments = [Segment.of_text(text)]
        utterance = utterance_in_memory(samples, sampling_rate)
        stretches = stretches_of(utterance, segments, self.locator)
        corrections = correct_stretches(self.correct_passages, segments, stretches)
        problems = [correction.problem for correction in corrections] or [NO_WORDS]
        edits = [edit for correction in corrections for edit in correction.edits]
        doubts = [edit for correction in corrections for edit in correction.doubts]
        problem = problems[0] if all(problems) else None
        return Correction(apply_edits(text, edits), edits, doubts, problem)

    def correct_passages(
        self, passages: Iterable[SpokenSegment], workers: Workers | None, total: int | None = None
    ) -> list[Correction]:
        """For the command: hear the segments of a document or corpus, and decide them together."""
        pipeline = self._pipeline
        scored: Iterable[ScoredText] = map(pipeline, passages)
        if workers:
            scored = workers.map(
                pipeline, passages, "correct", total, on_crash=pipeline.after_crash
            )
        kept = [text.only(text.gains @ self._weights + text.priors > _HOPELESS) for text in scored]
        decisions = decide(kept, pipeline.streams, self._weights, self._boldness)
        return [
            Correction(apply_edits(heard.text, edits), edits, doubts, heard.problem)
            for heard, (edits, doubts) in zip(kept, decisions, strict=True)
        ]
