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
from tonek2.models.gmm import GaussianMixtures
from tonek2.models.scorer import Scorer
from tonek2.pitch.processing import SEMITONES, moving_mean
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.ragged import distinct_rows
from tonek2.text.readings.pinyin import TONES
from tonek2.text.word_batch import WordBatch, either_tone

POINTS = 16
# Seconds before and after the final: its tone spills over an aligner's cuts.
_MARGINS = (0.02, 0.03)
_VARIANCE_FLOOR = 0.01
_MIN_IMPROVEMENT = 0.01
_MAX_ITERATIONS = 50
_EXAMPLES_A_GAUSSIAN = 20
_POSTERIOR_FLOOR = 0.01  # keeps one misheard tone from sinking a word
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

    Args:
        starts, ends: (spans,) seconds.
        register: the pitch, in semitones, that the periods are relative to. By default it is the
            mean of the nearby speech.
    """
    semitones = signal.pitch[:, SEMITONES]
    voiced = signal.voiced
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
        if len(frames) > 2:
            contours[row] = resample_contour(periods[frames[0] : frames[-1] + 1])
        else:  # hardly voiced: take the pitch that was interpolated across it
            contours[row] = resample_contour(periods[start : max(end, start + 1)])
    return contours[inverse]


def final_contours(
    signal: Signal, words: WordBatch, margins: tuple[float, float] = _MARGINS
) -> np.ndarray:
    """(syllables, 16) `period_contours` of the finals, and `margins` seconds around them."""
    before, after = margins
    return period_contours(signal, words.middle - before, words.end + after)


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
        """Train as many models as there are tones.

        Args:
            contours: (examples, 16), from `period_contours`.
            durations: (examples,) seconds.
            tones: (examples,), counting from 0.
            gaussians: the most that one mixture may have.
        """
        counts = np.bincount(tones)
        if len(counts) < 2 or counts.min() < 3:
            raise InputError(
                f"every tone needs three examples or more, but their counts are {counts.tolist()}"
            )
        data = torch.from_numpy(contours).float()
        label = torch.from_numpy(tones)
        sizes = np.clip(counts // _EXAMPLES_A_GAUSSIAN, 1, gaussians)
        random = np.random.default_rng(seed)
        lengths = torch.from_numpy(durations).float()[:, None]
        duration = GaussianMixtures.fit(
            lengths, label, torch.ones(len(counts), dtype=torch.long), torch.tensor(1e-4)
        )
        contour = _fit(data, label, sizes, random)
        difference = _fit(data.diff(dim=1), label, sizes, random)
        return cls(contour, difference, duration, np.log(counts / counts.sum()))

    def log_likelihoods(
        self, contours: np.ndarray, durations: np.ndarray, duration_weight: float
    ) -> np.ndarray:
        """(spans, tones): the paper's Q, with its duration term raised to `duration_weight`."""
        data = torch.from_numpy(contours).float()
        lengths = torch.from_numpy(durations).float()[:, None]
        total = self.contour.score_all(data) + self.difference.score_all(data.diff(dim=1))
        return (total + duration_weight * self.duration.score_all(lengths)).double().numpy()

    def posteriors(
        self, contours: np.ndarray, durations: np.ndarray, duration_weight: float
    ) -> np.ndarray:
        """(spans, tones) probabilities."""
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
        self.classifier = classifier
        self.tracker = tracker
        self.duration_weight = duration_weight
        self.margins = margins

    def score(self, signal: Signal, words: WordBatch, statistics: np.ndarray) -> np.ndarray:
        prior = np.zeros(TONES)
        prior[: len(self.classifier.log_prior)] = np.exp(self.classifier.log_prior)
        posteriors = self.tone_posteriors(signal, words)
        ratios = np.log((posteriors + _POSTERIOR_FLOOR) / (prior + _POSTERIOR_FLOOR))
        rows = np.arange(len(ratios))
        by_syllable = either_tone(ratios[rows, words.tone - 1], ratios[rows, words.other_tone - 1])
        return words.word_sums(by_syllable)[:, None]

    def tone_posteriors(self, signal: Signal, words: WordBatch) -> np.ndarray:
        contours = final_contours(signal, words, self.margins)
        posteriors = self.classifier.posteriors(
            contours, words.end - words.middle, self.duration_weight
        )
        return np.pad(posteriors, ((0, 0), (0, TONES - posteriors.shape[1])))

    def tone_contours(self) -> dict[int, np.ndarray]:
        """By tone: (16,) its mean contour, in semitones from the speaker's mean."""
        mixtures = self.classifier.contour
        periods = (mixtures.weights[..., None] * mixtures.means).sum(1).double().numpy()
        return dict(enumerate(12 * np.log2(_MEAN_PERIOD / periods), 1))

    def save(self, path: PathLike) -> None:
        arrays = {"log_prior": self.classifier.log_prior}
        for name in ("contour", "difference", "duration"):
            arrays |= getattr(self.classifier, name).arrays(name)
        settings = {
            "tracker": self.tracker,
            "duration_weight": self.duration_weight,
            "margins": self.margins,
        }
        save_arrays(path, "contour-scorer", settings, arrays)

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
