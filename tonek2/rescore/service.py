"""Rescoring n-best lists in memory, inside a service."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from tonek2.corpus.utterance import utterance_in_memory
from tonek2.correct.hotwords import Terms
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.lattice.formats.nbest import nbest_lattice
from tonek2.lattice.system import System
from tonek2.rescore.nbest import list_pipeline
from tonek2.rescore.pipeline import Job
from tonek2.scorers import Models, load_scorers
from tonek2.text.transcript import said
from tonek2.transcripts.segment import Edit, Hypothesis, Segment, apply_edits
from tonek2.weights import Weights


@dataclass(frozen=True)
class RescoredText:
    """The best text for one utterance: the answer as it was written, with the `edits` made.

    Attributes:
        index: the place of the first text given that says the same; None if it joins the words
            of several.
        problem: why the first text was kept without a hearing; None if it was rescored.
    """

    text: str
    index: int | None
    problem: str | None
    edits: Sequence[Edit] = field(default=(), compare=False)


class Rescorer:
    """Loads the models once, and then rescores n-best lists from any number of threads.

    Args:
        model: one or more scorers: a file, "shipped" (the default), "shipped-backoff" or "large".
        weights: from `tune_weights`, or their file.
        prosody_weight: the factor on all streams. 0 gives back the answer.
        pinyin_overrides: a file of words with their readings, which replace ours.
        hotwords: a file of names and terms, one a line, or those lines.
        device: where the large models run, such as "cuda".
    """

    def __init__(
        self,
        *,
        model: Models = None,
        weights: Weights | PathLike | None = None,
        prosody_weight: float | None = None,
        pinyin_overrides: PathLike | None = None,
        hotwords: Terms | None = None,
        device: str = "cpu",
    ) -> None:
        scorers = load_scorers(model, device)
        pipeline = list_pipeline(System(), scorers, pinyin_overrides, hotwords, device)
        self._pipeline = pipeline.with_weights(weights, prosody_weight=prosody_weight)
        # Dictionaries and compiled code load on first use, which no request should wait for.
        self.rescore(np.zeros(16_000, np.float32), 16_000, ["银行", "很长"], [-1.0, -2.0])

    def rescore(
        self,
        samples: np.ndarray,
        sampling_rate: int,
        texts: Sequence[str],
        scores: Sequence[float | None] | None = None,
    ) -> RescoredText:
        """Choose the best text for one utterance.

        Args:
            samples: (n,), (channels, n) or (n, channels); floats from -1 to 1, or integers.
            sampling_rate: in Hz.
            texts: the recogniser's answer, and then its rivals.
            scores: a natural log probability for each text; None where it is unknown.
        """
        hypotheses = _hypotheses(texts, scores)
        lattice = nbest_lattice("the utterance", [Segment(hypotheses)])
        job = Job(lattice, utterance_in_memory(samples, sampling_rate))
        scored = self._pipeline.score(job)
        answer = hypotheses[0].text
        if scored.problem:
            return RescoredText(answer, 0, scored.problem.message)
        edits = self._pipeline.decide(scored).edits
        text = apply_edits(answer, edits)
        sayings = [said(hypothesis.text) for hypothesis in hypotheses]
        index = sayings.index(said(text)) if said(text) in sayings else None
        return RescoredText(text, index, None, edits)


def _hypotheses(
    texts: Sequence[str], scores: Sequence[float | None] | None
) -> tuple[Hypothesis, ...]:
    advice = "give a list of one or more texts, and one score for each"
    if isinstance(texts, str | bytes) or isinstance(scores, str | bytes):
        raise InputError(advice)
    try:
        texts = list(texts)
        known = [None] * len(texts) if scores is None else list(map(_score, scores))
    except (TypeError, ValueError) as error:
        raise InputError(f"{advice}: {error}") from error
    if not texts or len(texts) != len(known):
        raise InputError(advice)
    for text in texts:
        if not isinstance(text, str):
            raise InputError(f"each text must be a string, and not {type(text).__name__}")
    return tuple(map(Hypothesis, texts, known))


def _score(score: float | None) -> float | None:
    if isinstance(score, numbers.Integral):  # which may be too large for a float
        return float(max(-(10**300), min(int(score), 10**300)))
    return None if score is None else float(score)
