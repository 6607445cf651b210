"""The Gaussian mixture tone classifier of Liu, He, Mo and Yu (1999), for any number of tones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
import torch

from tonek2.errors import InputError
from tonek2.features.signal import Signal
from tonek2.io.files import PathLike
from tonek2.io.stored import Arrays, save_arrays
from tonek2.nn.gmm import GaussianMixtures
from tonek2.pitch.processing import SEMITONES, moving_mean
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.prosody.scorer import Scorer
from tonek2.ragged import distinct_rows
from tonek2.text.pinyin import TONES
from tonek2.text.word_batch import WordBatch, either_tone

POINTS = 16
# Seconds before and after the final: its tone spills over an aligner's cuts.
_MARGINS = (0.02, 0.03)
_VARIANCE_FLOOR = 0.01
_MIN_IMPROVEMENT = 0.01
_MAX_ITERATIONS = 50
_TEMPERATURE = 4.0  # sixteen smooth points are far from independent, so Q is too sure of itself
# The speaker's mean period counts as that of a 125 Hz voice in milliseconds, the scale on which
# the paper's variance floor and unit starting variances make sense.
_MEAN_PERIOD = 8.0


def resample_contour(values: np.ndarray, points: int = POINTS) -> np.ndarray:
    """Average `values` under `points` triangular windows, each of which sums to one."""
    spacing = len(values) / points
    distance = np.abs(np.arange(len(values)) + 0.5 - (np.arange(points)[:, None] + 0.5) * spacing)
    windows = np.maximum(0, 1 - distance / max(1.0, spacing))
    return windows @ values / windows.sum(axis=1)


def period_contours(
    signal: Signal, starts: np.ndarray, ends: np.ndarray, register: float | None = None
) -> np.ndarray:
    """(spans, 16) pitch periods of each span's voiced part.

    They are relative to `register`, in semitones: by default, the mean of the nearby speech.
    """
    semitones, voiced = signal.pitch[:, SEMITONES], signal.voiced
    level = moving_mean(semitones, voiced + 1e-3, 2.5) if register is None else register
    periods = _MEAN_PERIOD * 2 ** ((level - semitones) / 12)
    spans = (
        np.rint(np.column_stack([starts, ends]) / FRAME_SHIFT)
        .astype(np.int64)
        .clip(0, len(signal) - 1)
    )
    first, inverse = distinct_rows(spans)
    contours = np.empty((len(first), POINTS))
    for row, (start, end) in enumerate(spans[first]):
        frames = start + np.flatnonzero(voiced[start:end])
        start, end = (
            (frames[0], frames[-1] + 1) if len(frames) > 2 else (start, max(end, start + 1))
        )
        contours[row] = resample_contour(periods[start:end])
    return contours[inverse]


def final_contours(
    signal: Signal, words: WordBatch, margins: tuple[float, float] = _MARGINS
) -> np.ndarray:
    return period_contours(signal, words.middle - margins[0], words.end + margins[1])


@dataclass
class ContourClassifier:
    """For each tone: a GMM of the contour, one of its differences, and a Gaussian of duration."""

    contour: GaussianMixtures
    difference: GaussianMixtures
    duration: GaussianMixtures
    log_prior: np.ndarray

    @classmethod
    def train(
        cls,
        contours: np.ndarray,
        durations: np.ndarray,
        tones: np.ndarray,
        gaussians: int = 32,
        seed: int = 0,
    ) -> "ContourClassifier":
        """`tones` count from 0; there are as many models as tones."""
        counts = np.bincount(tones)
        if len(counts) < 2 or counts.min() < 3:
            raise InputError(
                f"every tone needs three examples or more, but their counts are {counts.tolist()}"
            )
        data, label = torch.from_numpy(contours).float(), torch.from_numpy(tones)
        sizes, random = np.clip(counts // 20, 1, gaussians), np.random.default_rng(seed)
        lengths = torch.from_numpy(durations).float()[:, None]
        duration = GaussianMixtures.fit(
            lengths, label, torch.ones(len(counts), dtype=torch.long), torch.tensor(1e-4)
        )
        contour, difference = (
            _fit(part, label, sizes, random) for part in (data, data.diff(dim=1))
        )
        return cls(contour, difference, duration, np.log(counts / counts.sum()))

    def log_likelihoods(
        self, contours: np.ndarray, durations: np.ndarray, duration_weight: float
    ) -> np.ndarray:
        """(spans, tones): the paper's Q, with its duration term raised to `duration_weight`."""
        data, lengths = (
            torch.from_numpy(contours).float(),
            torch.from_numpy(durations).float()[:, None],
        )
        total = self.contour.score_all(data) + self.difference.score_all(data.diff(dim=1))
        return (total + duration_weight * self.duration.score_all(lengths)).double().numpy()

    def posteriors(
        self, contours: np.ndarray, durations: np.ndarray, duration_weight: float
    ) -> np.ndarray:
        scores = self.log_likelihoods(contours, durations, duration_weight)
        return scipy.special.softmax(scores / _TEMPERATURE + self.log_prior, axis=1)


class ContourScorer(Scorer):
    """The classifier as a lattice scorer: a tone's log posterior less its log prior."""

    streams = ("contour",)
    default_weights = (1.0,)

    def __init__(
        self,
        classifier: ContourClassifier,
        tracker: str,
        duration_weight: float = 3.0,
        margins: tuple[float, float] = _MARGINS,
    ) -> None:
        self.margins = margins
        self.classifier, self.tracker, self.duration_weight = classifier, tracker, duration_weight

    def score(self, signal: Signal, words: WordBatch, statistics: np.ndarray) -> np.ndarray:
        prior = np.zeros(TONES)
        prior[: len(self.classifier.log_prior)] = np.exp(self.classifier.log_prior)
        ratios = np.log((self.tone_posteriors(signal, words) + 0.01) / (prior + 0.01))
        rows = np.arange(len(ratios))
        return words.word_sums(
            either_tone(ratios[rows, words.tone - 1], ratios[rows, words.other_tone - 1])
        )[:, None]

    def tone_posteriors(self, signal: Signal, words: WordBatch) -> np.ndarray:
        contours = final_contours(signal, words, self.margins)
        posteriors = self.classifier.posteriors(
            contours, words.end - words.middle, self.duration_weight
        )
        return np.pad(posteriors, ((0, 0), (0, TONES - posteriors.shape[1])))

    def save(self, path: PathLike) -> None:
        arrays = {"log_prior": self.classifier.log_prior}
        for name in ("contour", "difference", "duration"):
            arrays |= getattr(self.classifier, name).arrays(name)
        save_arrays(
            path,
            "contour-scorer",
            {
                "tracker": self.tracker,
                "duration_weight": self.duration_weight,
                "margins": self.margins,
            },
            arrays,
        )

    @classmethod
    def restore(cls, settings: dict[str, Any], arrays: Arrays) -> "ContourScorer":
        contour, difference, duration = (
            GaussianMixtures.from_arrays(arrays, n) for n in ("contour", "difference", "duration")
        )
        classifier = ContourClassifier(contour, difference, duration, arrays["log_prior"])
        before, after = map(float, settings["margins"] if settings["version"] > 1 else (0, 0))
        return cls(classifier, settings["tracker"], settings["duration_weight"], (before, after))


def _fit(
    data: torch.Tensor, tones: torch.Tensor, sizes: np.ndarray, random: np.random.Generator
) -> GaussianMixtures:
    """Random means, one k-means step, unit variances and equal weights; then EM."""
    bank = GaussianMixtures.flat(len(sizes), int(sizes.max()), data)
    bank.variances.fill_(1.0)
    for tone, size in enumerate(sizes):
        own = data[tones == tone]
        means = own[random.choice(len(own), size, replace=False)]
        members = torch.nn.functional.one_hot(torch.cdist(own, means).argmin(1), int(size)).float()
        bank.means[tone, :size] = members.T @ own / members.sum(0).clamp(min=1)[:, None]
        bank.weights[tone, :size] = 1 / size
    previous = -np.inf
    for _ in range(_MAX_ITERATIONS):
        likelihood = bank.update(data, tones, torch.tensor(_VARIANCE_FLOOR))
        if likelihood - previous < _MIN_IMPROVEMENT:  # a difference of logs is a relative change
            break
        previous = likelihood
    return bank
