"""The one interface that scorers are known by, and asking one about many words at once."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tonek2.features.signal import Audio, Signal
from tonek2.io.files import PathLike
from tonek2.ragged import Ragged, distinct_rows
from tonek2.text.readings.pronunciation import Pronunciation
from tonek2.text.word_batch import WordBatch

TONE_STREAMS = ("tone", "backoff", "contour")  # those that hear nothing but tone

_WORDS_AT_ONCE = 20_000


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
        default_weights: each stream's weight on lattices, where nothing was tuned.
        weight_set: names the default weights for text that were fitted beside it; see weights.py.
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
    weight_set = "small"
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


class WordsInContext(NamedTuple):
    """Word hypotheses, each with one tone before and after it, as `WordBatch.build` takes them."""

    pronunciations: Sequence[Pronunciation]
    pronunciation: np.ndarray
    edges: Ragged
    before: np.ndarray
    after: np.ndarray


def score_words(
    scorer: Scorer,
    audio: Audio,
    words: WordsInContext,
    first_pass: WordBatch,
    speaker_statistics: np.ndarray | None = None,
) -> np.ndarray:
    """(words, streams). The scorer is asked once about each distinct word."""
    signal = signal_for(scorer, audio)
    statistics = speaker_statistics if scorer.by_speaker else None
    if statistics is None:
        statistics = scorer.statistics(signal, first_pass)
    pronunciations, pronunciation, edges, before, after = words
    # Many of a lattice's arcs differ only in language model history, which a scorer does not see.
    seen = np.column_stack([_timing_ids(edges), pronunciation, before, after])
    distinct, copy_of = distinct_rows(seen)
    # In order of time, so that each block needs only a stretch of a long recording.
    in_time = np.argsort(edges[distinct].first(), kind="stable")
    blocks = []
    for i in np.array_split(distinct[in_time], 1 + len(distinct) // _WORDS_AT_ONCE):
        batch = WordBatch.build(pronunciations, pronunciation[i], edges[i], before[i], after[i])
        blocks.append(scorer.score(signal, batch, statistics))
    row_of_distinct = np.argsort(in_time)
    scores = np.vstack(blocks)[row_of_distinct[copy_of]]
    return scores + reading_log_priors(pronunciations, scorer)[pronunciation, None]


def reading_log_priors(pronunciations: Sequence[Pronunciation], scorer: Scorer) -> np.ndarray:
    """(pronunciations,) what to add to each of a scorer's columns for that choice of reading.

    Without it, a word would gain merely by having more readings to choose from. At their default
    weights, the columns together count it once.
    """
    return np.array([item.log_prior for item in pronunciations]) / sum(scorer.default_weights)


def signal_for(scorer: Scorer, audio: Audio) -> Signal:
    return audio.signal(scorer.tracker, scorer.needs_spectrum)


def stream_names(scorers: Sequence[Scorer]) -> list[str]:
    """Those of all their columns. A name that comes again gets a number, as in ``tone-2``."""
    seen: Counter[str] = Counter()
    names = []
    for name in (name for scorer in scorers for name in scorer.streams):
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name}-{seen[name]}")
    return names


def _timing_ids(edges: Ragged) -> np.ndarray:
    """(words,) numbers that are equal where the words' phone times are, to the millisecond.

    Rows of unequal length cannot be sorted together, so each is hashed: its times are scrambled
    into 64 bits by two rounds of SplitMix64, and summed.
    """
    scrambled = np.rint(edges.values * 1000).astype(np.uint64) + np.uint64(1)
    scrambled *= np.uint64(0x9E3779B97F4A7C15)
    scrambled = (scrambled ^ (scrambled >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    sum_before = np.append(np.uint64(0), np.cumsum(scrambled))
    sums = sum_before[edges.starts + edges.lengths] - sum_before[edges.starts]
    return np.unique(sums, return_inverse=True)[1]
