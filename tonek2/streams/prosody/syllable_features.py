"""The four numbers that describe a syllable to the backoff GMMs, and their normalisation."""

import numpy as np

from tonek2.features.signal import Signal
from tonek2.pitch.processing import NORMALISED
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.text.word_batch import WordBatch

_PITCH_POINTS = 3
FEATURES = 1 + _PITCH_POINTS
_PRIOR_SYLLABLES = 20  # the weight of the global mean and variance in a speaker's
_MIN_VARIANCE = 1e-4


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
