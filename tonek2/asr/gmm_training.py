"""Flat-start training of the HMM-GMM."""

import copy
import logging
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from tonek2.asr.align import Aligner, Occupancy
from tonek2.asr.gmm_features import SPLICED, stream_features
from tonek2.asr.gmm_model import STATES, GmmModel
from tonek2.asr.lda import lda_mllt
from tonek2.corpus.data import Utterance
from tonek2.errors import InputError
from tonek2.features.signal import Signal
from tonek2.io.parallel import Workers
from tonek2.nn.gmm import GaussianMixtures
from tonek2.text.lang import UNKNOWN, Lang

# (Gaussians, share of the utterances) for each alignment. The early ones need little data.
_SCHEDULE = (
    (1, 0.08),
    (1, 0.08),
    (1, 0.08),
    (1, 0.12),
    (2, 0.15),
    (2, 0.2),
    (4, 0.3),
    (8, 0.5),
    (16, 1.0),
)
_LDA_GAUSSIANS = 8  # the round at which projected features take over
_LDA_DIMENSIONS, _LDA_FRAMES = 40, 1_000_000
_MIN_UTTERANCES = 300
_FRAMES_A_GAUSSIAN = 60
_VARIANCE_FLOOR = 0.02  # of the global variance

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class GmmConfig:
    gaussians: int = 16
    baum_welch: bool = False
    lda: bool = False
    max_utterances: int = 15_000  # their features are held in memory; a monophone needs no more


class GmmTrainer:
    def __init__(
        self,
        utterances: Sequence[Utterance],
        lang: Lang,
        tracker: str,
        config: GmmConfig,
        workers: Workers,
    ) -> None:
        self.lang, self.tracker, self.config, self.workers = lang, tracker, config, workers
        self.utterances: list[Utterance] = []
        self.signals: list[Signal] = []
        for utterance in random.Random(0).sample(
            list(utterances), min(len(utterances), config.max_utterances)
        ):
            try:
                self.signals.append(Signal(utterance.signal(tracker).features.astype(np.float16)))
                self.utterances.append(replace(utterance, cut=None, known_signal=self.signals[-1]))
            except InputError as error:
                logger.warning("not training on %s: %s", utterance.id, error)
        if not self.utterances:
            raise InputError("no training utterance has audio that can be read")
        self._offsets = np.cumsum([0, *map(len, self.signals)])
        self._features: dict[str, torch.Tensor] = {}
        self._projection: torch.Tensor | None = None

    def train(self, streams: dict[str, float]) -> Iterator[GmmModel]:
        """Yield the model after each round of alignment and re-estimation."""
        model = self._flat(streams, self.config.gaussians)
        self.estimate(
            model, [self._evenly(model, i) for i in range(self._count(_SCHEDULE[0][1]))], 1
        )
        for gaussians, share in _SCHEDULE:
            aligned = self.align(model, share)
            if self.config.lda and gaussians == _LDA_GAUSSIANS:
                model = self._projected(streams, aligned)
            self.estimate(model, aligned, min(gaussians, self.config.gaussians))
            yield copy.deepcopy(model)

    def retrain(
        self, streams: dict[str, float], gaussians: int, aligned: list[Occupancy | None]
    ) -> GmmModel:
        """A new model on other streams, from another model's alignment."""
        model = self._flat(streams, gaussians)
        self.estimate(model, aligned, gaussians)
        return model

    def align(self, model: GmmModel, share: float = 1.0) -> list[Occupancy | None]:
        aligner = Aligner(model, self.lang, self.config.baum_welch)
        return list(aligner.over(self.utterances[: self._count(share)], self.workers))

    def _count(self, share: float) -> int:
        return min(len(self.utterances), max(_MIN_UTTERANCES, round(share * len(self.utterances))))

    def _stream(self, name: str) -> torch.Tensor:
        if name not in self._features:
            self._features[name] = torch.cat(
                [self._features_of(index, name) for index in range(len(self.signals))]
            )
        return self._features[name]

    def _features_of(self, index: int, name: str) -> torch.Tensor:
        signal = Signal(self.signals[index].features.astype(np.float32))
        return stream_features(signal, name, self._projection)

    def _projected(self, streams: dict[str, float], aligned: list[Occupancy | None]) -> GmmModel:
        """A flat model that has spliced MFCCs, through LDA and MLLT, in place of plain ones."""
        self._features.clear()
        self._projection = None
        labelled = (
            (self._features_of(i, SPLICED).numpy()[item.frame[sure]], (item.label[sure] - 1) >> 1)
            for i, item in enumerate(aligned)
            if item and self._offsets[i] < _LDA_FRAMES
            for sure in [item.weight > 0.5]
        )
        self._projection = torch.from_numpy(lda_mllt(labelled, _LDA_DIMENSIONS))
        renamed = {SPLICED if name == "mfcc" else name: weight for name, weight in streams.items()}
        return replace(self._flat(renamed, self.config.gaussians), projection=self._projection)

    def _flat(self, streams: dict[str, float], gaussians: int) -> GmmModel:
        count = (len(self.lang.phones) - 1) * STATES
        weights = {name: weight for name, weight in streams.items() if weight}
        mixtures = {
            name: GaussianMixtures.flat(count, gaussians, self._stream(name)) for name in weights
        }
        return GmmModel(
            self.lang.phones, self.tracker, weights, mixtures, torch.full((count,), 0.7)
        )

    def _evenly(self, model: GmmModel, index: int) -> Occupancy:
        """Spread the states evenly over the loud frames, with silence on the quiet ones."""
        lang, level = self.lang, self.signals[index].mel.astype(np.float32).mean(axis=1)
        words = Aligner(model, lang).words(self.utterances[index].text or "") or [""]
        spelled = [
            (lang.pronunciations.get(word) or lang.pronunciations[UNKNOWN])[0] for word in words
        ]
        phones = np.array([lang.phone_ids[phone] for phones in spelled for phone in phones])
        states = (STATES * (phones[:, None] - 1) + np.arange(STATES)).ravel()
        near = np.convolve(level > np.quantile(level, [0.05, 0.95]).mean(), np.ones(15))[7:-7]
        loud, frames = np.flatnonzero(near), np.arange(len(level))
        state = frames % STATES  # silence is the first phone
        state[loud] = states[np.arange(len(loud)) * len(states) // max(1, len(loud))]
        label = 2 * state + 1 + (state == np.roll(state, 1))
        return Occupancy(frames, label, np.ones(len(frames), np.float32), frames * 0)

    def estimate(self, model: GmmModel, aligned: list[Occupancy | None], gaussians: int) -> None:
        """Re-estimate `model` in place, splitting up to `gaussians` where the data allow."""
        found = [
            (item.frame + self._offsets[i], item.label, item.weight)
            for i, item in enumerate(aligned)
            if item
        ]
        if not found:
            raise InputError("no training utterance could be aligned with its transcript")
        rows, label, weight = (
            torch.from_numpy(np.concatenate(part)) for part in zip(*found, strict=True)
        )
        state = (label - 1) >> 1
        frames = torch.bincount(state, weight, len(model.stay))
        model.stay = (
            (torch.bincount(state, weight * (label % 2 == 0), len(frames)) + 1) / (frames + 2)
        ).float()
        allowed = (frames / _FRAMES_A_GAUSSIAN).long().clamp(1, gaussians)
        likelihood = 0.0
        for name, mixtures in model.mixtures.items():
            data = self._stream(name)
            floor = _VARIANCE_FLOOR * data[:: 1 + len(data) // 100_000].var(0) + 1e-6
            size = int((mixtures.weights > 0).sum(1).max())
            last = mixtures.update(data, state, floor, weight, rows)
            while size < gaussians:
                size *= 2
                mixtures.split(allowed.clamp(max=size))
                for _ in range(5):
                    last = mixtures.update(data, state, floor, weight, rows)
            likelihood += last
        logger.info(
            "%d Gaussians, %d of %d utterances aligned, log likelihood %.2f a frame",
            gaussians, len(found), len(aligned), likelihood,
        )  # fmt: skip
