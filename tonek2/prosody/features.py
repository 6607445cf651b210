"""The numbers that describe a syllable to the backoff GMMs, and their normalisation.

The paper has four: its duration, and its pitch at three points. `SyllableVectors` puts a few
dimensions of a network's vector in their place.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tonek2.features.signal import Signal
from tonek2.models.lda import discriminants
from tonek2.models.neural import SpanScorer
from tonek2.pitch.processing import NORMALISED
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.text.readings.pinyin import TONES
from tonek2.text.word_batch import WordBatch

_PITCH_POINTS = 3
FEATURES = 1 + _PITCH_POINTS
_PRIOR_SYLLABLES = 20  # the weight of the global mean and variance in a speaker's
_MIN_VARIANCE = 1e-4

DIMENSIONS = 6  # that are kept of a network's vector
_SHRINKAGE = 0.01  # of those vectors' covariance


def syllable_features(signal: Signal, words: WordBatch) -> np.ndarray:
    """(syllables, 4): log seconds, and the mean normalised F0 over each third of the final."""
    # The mean over any stretch is a difference of running sums, even between frames.
    sums = np.append(0, np.cumsum(signal.pitch[:, NORMALISED], dtype=np.float64))
    final_frames = np.maximum(words.end - words.middle, FRAME_SHIFT)[:, None] / FRAME_SHIFT
    third = final_frames / _PITCH_POINTS
    edges = words.middle[:, None] / FRAME_SHIFT + third * np.arange(_PITCH_POINTS + 1)
    means = np.diff(np.interp(edges, np.arange(len(sums)), sums)) / third
    return np.column_stack([np.log(words.duration), means])


def feature_statistics(features: np.ndarray) -> np.ndarray:
    """(syllables, n) -> (1 + 2n,): the count, and each column's sum and sum of squares."""
    return np.concatenate([[len(features)], features.sum(0), (features**2).sum(0)])


def normalised(features: np.ndarray, statistics: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Give (syllables, n) `features` zero mean and unit variance.

    Args:
        statistics: `feature_statistics` of the utterance or speaker, or zeros to use `prior` alone.
        prior: those of all the training data. They steady the estimate from a short utterance.
    """
    prior_count = prior[0]
    total = statistics + prior * _PRIOR_SYLLABLES / prior_count
    mean, mean_square = total[1:].reshape(2, -1) / total[0]
    return (features - mean) / np.sqrt(np.maximum(mean_square - mean**2, _MIN_VARIANCE))


@dataclass(frozen=True)
class SyllableVectors:
    """Called like `syllable_features`. `projection` is (hidden, dimensions)."""

    scorer: SpanScorer
    projection: np.ndarray

    def __call__(self, signal: Signal, words: WordBatch) -> np.ndarray:
        return (self.scorer.syllable_vectors(signal, words) @ self.projection).astype(np.float64)


def tone_projection(utterances: Sequence[tuple[WordBatch, np.ndarray]]) -> np.ndarray:
    """The directions that best tell bitones apart, from each utterance's (words, vectors).

    The classes know nothing of initials and finals, so that the models stay models of tone.
    """
    size = utterances[0][1].shape[1]
    sums = np.zeros(((1 + TONES) * TONES, size))
    counts = np.zeros(len(sums))
    scatter = np.zeros((size, size))
    for words, vectors in utterances:
        bitone = words.left_tone * TONES + words.tone - 1
        np.add.at(sums, bitone, vectors)
        np.add.at(counts, bitone, 1)
        scatter += vectors.T @ vectors
    mean = sums.sum(0) / counts.sum()
    total = scatter / counts.sum() - np.outer(mean, mean)
    total += (_SHRINKAGE * total.diagonal().mean() + 1e-9) * np.eye(size)
    _, directions = discriminants(sums, counts, total)
    return directions[:, :DIMENSIONS].astype(np.float32)
