"""A few dimensions of a network's syllable vector, in place of the paper's four numbers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from tonek2.features.signal import Signal
from tonek2.streams.neural import SpanScorer
from tonek2.text.readings.pinyin import TONES
from tonek2.text.word_batch import WordBatch

DIMENSIONS = 6
_SHRINKAGE = 0.01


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
    means = (sums - counts[:, None] * mean) / np.sqrt(counts.clip(1))[:, None]
    _, directions = scipy.linalg.eigh(means.T @ means / counts.sum(), total)
    return directions[:, ::-1][:, :DIMENSIONS].astype(np.float32)
