"""The streams that hear the audio: a scorer's, and the aligner's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tonek2.features.signal import Audio, Signal
from tonek2.lattice.lattice import WordLattice
from tonek2.models.scorer import Scorer
from tonek2.ragged import Ragged, distinct_rows
from tonek2.streams.stream import Choices, Stream
from tonek2.text.word_batch import WordBatch

TONE_STREAMS = ("tone", "backoff", "contour")  # those that hear nothing but tone

_ARCS_AT_ONCE = 20_000
# For n-best lists, chosen on the dev lists of three corpora together.
_LIST_WEIGHTS = {"tone": 1.0, "span": 0.3, "syllable": 0.22}
_OTHER_LIST_WEIGHT = 0.7


@dataclass(frozen=True, eq=False)
class ScorerStream(Stream):
    """A `Scorer`, asked once about each distinct word of a lattice.

    Attributes:
        share: of the default weights, where several scorers divide them.
    """

    scorer: Scorer
    names: tuple[str, ...]
    share: float = 1.0

    def default_weights(self, for_text: bool) -> Sequence[float]:
        weights: Sequence[float] = self.scorer.default_weights
        if for_text:
            weights = [_LIST_WEIGHTS.get(name, _OTHER_LIST_WEIGHT) for name in self.names]
        return [self.share * weight for weight in weights]

    def statistics(self, audio: Audio, first_pass: WordBatch) -> np.ndarray:
        return self.scorer.statistics(signal_for(self.scorer, audio), first_pass)

    def score(self, choices: Choices) -> np.ndarray:
        statistics = choices.speaker_statistics.get(self)
        if statistics is None:
            statistics = self.statistics(choices.audio, choices.first_pass)
        signal = signal_for(self.scorer, choices.audio)
        lattice = choices.lattice
        before, after = choices.tone_before, choices.tone_after

        # Many arcs differ only in their language model history, which a scorer does not see.
        seen = np.column_stack([_timing_ids(lattice.edges), lattice.pronunciation, before, after])
        distinct, copy_of = distinct_rows(seen)
        # In order of time, so that each block needs only a stretch of a long recording.
        in_time = np.argsort(lattice.edges[distinct].first(), kind="stable")
        blocks = []
        for arcs in np.array_split(distinct[in_time], 1 + len(distinct) // _ARCS_AT_ONCE):
            words = WordBatch.build(
                lattice.pronunciations,
                lattice.pronunciation[arcs],
                lattice.edges[arcs],
                before[arcs],
                after[arcs],
            )
            blocks.append(self.scorer.score(signal, words, statistics))
        row_of_distinct = np.argsort(in_time)
        scores = np.vstack(blocks)[row_of_distinct[copy_of]]
        return scores + reading_log_priors(lattice, self.scorer)[:, None]


class AlignmentStream(Stream):
    """How well each arc's sounds fit its frames. It is 0 where we did not align the words."""

    names = ("alignment",)

    def default_weights(self, for_text: bool) -> Sequence[float]:
        return [0.2]

    def score(self, choices: Choices) -> np.ndarray:
        fit = choices.lattice.fit
        return np.zeros((len(choices.lattice), 1)) if fit is None else fit[:, None]


def reading_log_priors(lattice: WordLattice, scorer: Scorer) -> np.ndarray:
    """(arcs,) what to add to each of a scorer's columns for the arc's choice of reading.

    Without it, a word would gain merely by having more readings to choose from. At their default
    weights, the columns together count it once.
    """
    log_priors = np.array([item.log_prior for item in lattice.pronunciations])
    return log_priors[lattice.pronunciation] / sum(scorer.default_weights)


def signal_for(scorer: Scorer, audio: Audio) -> Signal:
    return audio.signal(scorer.tracker, scorer.needs_spectrum)


def _timing_ids(edges: Ragged) -> np.ndarray:
    """(arcs,) numbers that are equal where the arcs' phone times are, to the millisecond.

    Rows of unequal length cannot be sorted together, so each is hashed: its times are scrambled
    into 64 bits by two rounds of SplitMix64, and summed.
    """
    scrambled = np.rint(edges.values * 1000).astype(np.uint64) + np.uint64(1)
    scrambled *= np.uint64(0x9E3779B97F4A7C15)
    scrambled = (scrambled ^ (scrambled >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    sum_before = np.append(np.uint64(0), np.cumsum(scrambled))
    sums = sum_before[edges.starts + edges.lengths] - sum_before[edges.starts]
    return np.unique(sums, return_inverse=True)[1]
