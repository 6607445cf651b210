"""``tonek2 tune --text``: the weights with which `correct` best tells right changes from wrong."""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from tonek2.corpus.data import read_data
from tonek2.correct.conflicts import Conflicts
from tonek2.correct.deciding import USUAL_ERROR_ODDS, decide
from tonek2.correct.pipeline import ScoredText, SpokenSegment, TextPipeline
from tonek2.errors import InputError
from tonek2.evaluate.cer import count_errors, read_texts
from tonek2.io.files import PathLike
from tonek2.io.parallel import Workers
from tonek2.transcripts.segment import Segment, apply_edits
from tonek2.weights import Weights, stream_weights

_FEWEST_RIGHT = 30  # changes, from which a fit says something
# How far a weight may stray from its default, in standard deviations of the log odds that it moves.
_TRUST_IN_DEFAULTS = 2.0
_CERTAIN = 40.0  # log odds

logger = logging.getLogger(__name__)


class Labelled(NamedTuple):
    """One text's candidates, its reference, and (candidates,) how many errors each would mend."""

    scored: ScoredText
    reference: str
    mended: np.ndarray

    @classmethod
    def of(cls, scored: ScoredText, reference: str) -> "Labelled":
        errors = count_errors(reference, scored.text).errors
        after = [
            count_errors(reference, apply_edits(scored.text, c.edits)) for c in scored.candidates
        ]
        return cls(scored, reference, errors - np.array([count.errors for count in after], int))


def tune_correcting(
    pipeline: TextPipeline, data: PathLike, text: PathLike, workers: Workers
) -> Weights:
    """Fit the weights to the recogniser whose `text` this is, and log what they gain."""
    examples = labelled_candidates(pipeline, data, text, workers)
    streams = pipeline.streams
    defaults = stream_weights(pipeline.weights, streams)
    halves = examples[::2], examples[1::2]
    errors = {
        "the recogniser": sum(count_errors(x.reference, x.scored.text).errors for x in examples),
        "default weights": errors_after(examples, streams, defaults),
        "tuned on the other half": sum(
            errors_after(own, streams, fit_weights([other], streams, defaults))
            for own, other in (halves, halves[::-1])
        ),
    }
    for name, count in errors.items():
        logger.info("%-24s %6d errors", name, count)
    if sum(int((example.mended > 0).any()) for example in examples) < _FEWEST_RIGHT:
        logger.warning("too few of these errors can be mended to tune on; use the default weights")
    fitted = fit_weights([examples], streams, defaults).round(3)
    return Weights(mix=dict(zip(streams, fitted.tolist(), strict=True)))


def labelled_candidates(
    pipeline: TextPipeline, data: PathLike, text: PathLike, workers: Workers
) -> list[Labelled]:
    utterances = read_data(data)
    spoken = [
        SpokenSegment(Segment.of_text(one_best), utterances[name])
        for name, one_best in read_texts(text).items()
        if name in utterances and utterances[name].text is not None
    ]
    if not spoken:
        raise InputError(f"{text}: none of its utterances has a reference transcript in {data}")
    scored = workers.map(pipeline, spoken, "propose", on_crash=pipeline.after_crash)
    return list(map(Labelled.of, scored, (item.utterance.text or "" for item in spoken)))


def errors_after(
    examples: Sequence[Labelled], streams: Sequence[str], weights: np.ndarray, boldness: float = 1.0
) -> int:
    decisions = decide([example.scored for example in examples], streams, weights, boldness)
    return sum(
        count_errors(example.reference, apply_edits(example.scored.text, decision.edits)).errors
        for example, decision in zip(examples, decisions, strict=True)
    )


def fit_weights(
    groups: Sequence[Sequence[Labelled]], streams: Sequence[str], defaults: np.ndarray
) -> np.ndarray:
    """(streams,) weights under which the right changes are likeliest.

    Each of the `groups` is one recogniser's. How often it errs is taken out of the fit, because
    correcting estimates that afresh from whatever it is given.
    """
    scored = [example.scored for group in groups for example in group]
    candidates = [candidate for item in scored for candidate in item.candidates]
    if not candidates:
        return defaults
    gains = np.vstack([item.gains for item in scored]).astype(np.float64)
    conflicts = Conflicts.among(scored)
    mended = np.concatenate([example.mended for group in groups for example in group])
    is_right = mended >= [
        sum(max(len(edit.old), len(edit.new)) for edit in x.edits) for x in candidates
    ]
    truth, _ = conflicts.probabilities(np.where(is_right, _CERTAIN * mended, -np.inf))

    sizes = [sum(len(example.scored.candidates) for example in group) for group in groups]
    offsets = np.concatenate([item.priors for item in scored]).astype(np.float64)
    for group, rows in zip(groups, np.split(np.arange(len(gains)), np.cumsum(sizes)), strict=False):
        syllables = sum(example.scored.syllables for example in group)
        offsets[rows] += math.log((truth[rows].sum() + 1) / (syllables + 1) / USUAL_ERROR_ODDS)
    scale = np.maximum(np.sqrt((gains**2).mean(0)), 1e-3)

    def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
        log_odds = gains @ (defaults + step / scale) + offsets
        probabilities, total = conflicts.probabilities(log_odds)
        pull = step / _TRUST_IN_DEFAULTS**2
        gradient = gains.T @ (probabilities - truth) / scale + pull
        return total - truth @ log_odds + step @ pull / 2, gradient

    step = minimize(loss, np.zeros(len(streams)), jac=True, method="L-BFGS-B").x
    return defaults + step / scale
