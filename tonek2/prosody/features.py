"""The four numbers that describe a syllable to the backoff GMMs, and their normalisation."""

import numpy as np

from tonek2.features.signal import Signal
from tonek2.pitch.processing import NORMALISED
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.text.word_batch import WordBatch

FEATURES = 4
_PRIOR_SYLLABLES = 20  # the weight of the global mean and variance in a speaker's


def syllable_features(signal: Signal, words: WordBatch) -> np.ndarray:
    """(syllables, 4): log duration, and normalised F0 over each third of the final."""
    sums = np.append(0, np.cumsum(signal.pitch[:, NORMALISED], dtype=np.float64))
    third = np.maximum(words.end - words.middle, FRAME_SHIFT)[:, None] / FRAME_SHIFT / 3
    edges = words.middle[:, None] / FRAME_SHIFT + third * np.arange(4)
    return np.column_stack(
        [np.log(words.duration), np.diff(np.interp(edges, np.arange(len(sums)), sums)) / third]
    )


def feature_statistics(features: np.ndarray) -> np.ndarray:
    return np.concatenate([[len(features)], features.sum(0), (features**2).sum(0)])


def normalised(features: np.ndarray, statistics: np.ndarray, prior: np.ndarray) -> np.ndarray:
    total = statistics + prior * _PRIOR_SYLLABLES / prior[0]
    mean, squares = total[1:].reshape(2, -1) / total[0]
    return (features - mean) / np.sqrt(np.maximum(squares - mean**2, 1e-4))
