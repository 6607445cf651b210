"""The one interface that rescoring knows scorers by."""

from abc import ABC, abstractmethod

import numpy as np

from tonek2.features.signal import Signal
from tonek2.io.files import PathLike
from tonek2.text.word_batch import WordBatch


class Scorer(ABC):
    """Gives each word one score a stream: a natural log, where more is better.

    A word without syllables scores as "no evidence", which is 0 for a likelihood ratio.
    """

    tracker: str
    streams: tuple[str, ...]
    default_weights: tuple[float, ...]  # for each stream, where nothing was tuned
    needs_spectrum = False
    by_speaker = False  # whether `statistics` are to be summed over each speaker's utterances

    def statistics(self, signal: Signal, best: WordBatch) -> np.ndarray:
        """What to learn from the first pass's best path before scoring; it must be additive."""
        return np.zeros(0)

    @abstractmethod
    def score(self, signal: Signal, words: WordBatch, statistics: np.ndarray) -> np.ndarray:
        """(words, streams) scores."""

    @abstractmethod
    def tone_posteriors(self, signal: Signal, words: WordBatch) -> np.ndarray:
        """(syllables, tones) from the sound alone: the words give only the times."""

    def heard_posteriors(self, signal: Signal, words: WordBatch) -> np.ndarray:
        """As `tone_posteriors`, but leaning less to the tones that a syllable usually has."""
        return self.tone_posteriors(signal, words)

    def levels(self, words: WordBatch) -> list[str]:
        """For a backoff model, the level that scores each syllable."""
        return []

    @abstractmethod
    def save(self, path: PathLike) -> None: ...
