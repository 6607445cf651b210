"""Holding speech out of training, and measuring on it how many tones a scorer hears."""

import heapq
import math
from dataclasses import dataclass, field

import numpy as np

from tonek2.corpus.alignments import Aligned
from tonek2.corpus.data import Data
from tonek2.io.parallel import Workers
from tonek2.models.scorer import Scorer
from tonek2.text.word_batch import WordBatch
from tonek2.train.alignments import Subset, describe_left_out, extract_features
from tonek2.train.training_cache import seeded

HELD_OUT_SHARE = 0.1
_MAX_HELD_OUT = 300  # utterances: about 5,000 syllables, which measure to half a point


@dataclass(frozen=True)
class ToneAccuracy:
    right: int
    syllables: int

    @property
    def percent(self) -> float:
        return 100 * self.right / max(1, self.syllables)


@dataclass(frozen=True)
class TrainingReport:
    """What `train_scorer` did. It prints as ``tonek2 train`` shows it.

    Attributes:
        utterances: in the data.
        left_out: how many of them have no alignment, by reason.
        held_out: how many were kept from training to measure `before` and `after`.
        before: of the model that was fine-tuned, or else of the shipped one. None if no syllable
            was held out.
        after: likewise, of the new model.
        levels: for a backoff model, how many models each level of its chain has, finest first.
    """

    utterances: int
    left_out: dict[str, int]
    held_out: int
    before: ToneAccuracy | None
    after: ToneAccuracy | None
    levels: dict[str, int] = field(default_factory=dict)

    @property
    def worse(self) -> bool:
        return bool(self.before and self.after and self.after.percent < self.before.percent)

    def __str__(self) -> str:
        aligned = self.utterances - sum(self.left_out.values())
        lines = [f"{aligned} of {self.utterances} utterances aligned, {self.held_out} held out"]
        if self.left_out:
            lines.append(f"left out {describe_left_out(self.left_out)}")
        if self.before and self.after:
            lines.append(
                f"tone accuracy on {self.after.syllables} held-out syllables: "
                f"{self.before.percent:.1f}% before, {self.after.percent:.1f}% after"
            )
        else:
            lines.append("tone accuracy was not measured, as no syllable was held out")
        if self.levels:
            counts = ", ".join(f"{level} {count}" for level, count in self.levels.items())
            lines.append(f"models at each level: {counts}")
        return "\n".join(lines)


def split_held_out(aligned: Aligned, share: float) -> tuple[Aligned, Aligned]:
    """(the utterances to train on, those held out).

    The choice depends on the ids alone, so that runs with other options can be compared.
    """
    count = min(math.ceil(share * len(aligned)), _MAX_HELD_OUT, len(aligned) - 1)
    held_out = set(heapq.nsmallest(count, aligned, key=lambda name: seeded(0, name).random()))
    return (
        Subset(aligned, (name for name in aligned if name not in held_out)),
        Subset(aligned, (name for name in aligned if name in held_out)),
    )


def tone_accuracy(
    scorer: Scorer, data: Data, aligned: Aligned, workers: Workers
) -> ToneAccuracy | None:
    """Five-way, as ``tonek2 tones`` hears them. None if there is no syllable to hear."""
    right = 0
    syllables = 0
    for _, words, posteriors in extract_features(
        data, aligned, scorer.heard_posteriors, scorer.tracker, workers, scorer.needs_spectrum
    ):
        right += int(heard_right(posteriors, words).sum())
        syllables += len(posteriors)
    return ToneAccuracy(right, syllables) if syllables else None


def heard_right(posteriors: np.ndarray, words: WordBatch) -> np.ndarray:
    """(syllables, 5) -> (syllables,) booleans. Where sandhi is optional, either tone is right."""
    heard = posteriors.argmax(1) + 1
    return (heard == words.tone) | (heard == words.other_tone)
