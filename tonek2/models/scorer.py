"""The one interface that rescoring knows scorers by."""

from abc import ABC, abstractmethod

import numpy as np

from tonek2.features.signal import Signal
from tonek2.io.files import PathLike
from tonek2.text.word_batch import WordBatch


class Scorer(ABC):
    """Says how well the audio supports each word hypothesis, in one or more *streams* of scores.

    For each utterance, rescoring calls `statistics` with the first pass's best path, and then
    `score` with the lattice's words, in one batch or several. Tuning gives each stream a weight.

    To write a scorer:

    1. Subclass this, and set `tracker`, `streams` and `default_weights`.
    2. Write `score`, `tone_posteriors` and `save`. The other methods have defaults.
    3. To make it open with ``--model``, name its file format in `FORMAT_VERSIONS` (io/stored.py),
       and restore it in scorers.py.

    This one knows only that a syllable is seldom far from a quarter of a second long::

        class DurationScorer(Scorer):
            tracker = "rapt"
            streams = ("duration",)
            default_weights = (1.0,)

            def score(self, signal, words, statistics):
                by_syllable = -np.log(words.duration / 0.25) ** 2
                return words.word_sums(by_syllable)[:, None]

            def tone_posteriors(self, signal, words):
                return np.full((len(words.tone), 5), 1 / 5)

            def save(self, path):
                save_arrays(path, "duration-scorer", {}, {})

    Attributes:
        tracker: the pitch tracker that the `Signal` must come from: the one it was trained on.
        streams: the name of each column of `score`. Weights files know the streams by these names.
        default_weights: each stream's weight where nothing was tuned.
        needs_spectrum: whether it reads `Signal.mel`, which may be empty otherwise.
        by_speaker: whether `score` is to get the sum of `statistics` over all of the speaker's
            utterances. That takes one more pass over the lattices and the audio.
        acoustic_model: the model that is best to align text with beside it, as
            `load_acoustic_model` takes it. None is the small shipped one.
        worker_memory: the bytes that a process needs to rescore with it.

    Caution:
        A scorer is pickled to reach other processes, and may be called from several threads at
        once. What it keeps between calls must be private to a thread, and left out of the pickle.
    """

    tracker: str
    streams: tuple[str, ...]
    default_weights: tuple[float, ...]
    needs_spectrum = False
    by_speaker = False
    acoustic_model: PathLike | None = None
    worker_memory = 0.7e9

    def statistics(self, signal: Signal, best: WordBatch) -> np.ndarray:
        """What to learn from the first pass's `best` path before scoring, such as the mean pitch.

        Returns:
            A vector of counts and sums, not means: those of several utterances may be added up.
        """
        return np.zeros(0)

    @abstractmethod
    def score(self, signal: Signal, words: WordBatch, statistics: np.ndarray) -> np.ndarray:
        """Score each word on its own.

        Args:
            signal: the whole utterance.
            words: hypotheses, which may overlap, run a little past the signal's end, and have no
                syllable at all among them.
            statistics: from the method of that name, for this utterance or for its speaker.

        Returns:
            (words, streams) finite natural logs, where more is better.

        Caution:
            Paths differ in how many words and syllables they have. A word without syllables must
            therefore score as "no evidence either way". That is 0 for a likelihood ratio; among
            plain log likelihoods, which are negative, 0 would be a reward.
        """

    @abstractmethod
    def tone_posteriors(self, signal: Signal, words: WordBatch) -> np.ndarray:
        """(syllables, 5) probabilities of tones 1 to 5. The words' own tones have no say."""

    def heard_posteriors(self, signal: Signal, words: WordBatch) -> np.ndarray:
        """As `tone_posteriors`, but leaning less to the tones that a syllable usually has."""
        return self.tone_posteriors(signal, words)

    def levels(self, words: WordBatch) -> list[str]:
        """For a backoff model, the level that scores each syllable. The report counts them."""
        return []

    @abstractmethod
    def save(self, path: PathLike) -> None:
        """Write one file with `save_arrays`, from which `load_scorer` gives an equal scorer."""
