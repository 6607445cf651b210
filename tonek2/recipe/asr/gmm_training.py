"""Flat-start training of the HMM-GMM."""

import copy
import logging
import random
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from tonek2.corpus.data import Utterance
from tonek2.errors import InputError
from tonek2.features.signal import Signal
from tonek2.io.parallel import Workers, progress
from tonek2.models.gmm import GaussianMixtures
from tonek2.models.hmm_gmm import SPLICED, STATES, GmmModel, stream_features
from tonek2.models.topology import entry_label, is_loop, loop_label, state_of
from tonek2.recipe.asr.k2_alignment import Aligner, Occupancy
from tonek2.recipe.asr.lda import lda_mllt
from tonek2.text.lexicons.lang import UNKNOWN, Lang

Streams = dict[str, float]  # the weight of each of gmm_features.STREAMS that a model hears
Alignments = list[Occupancy | None]  # of the trainer's first utterances, in order


class _Round(NamedTuple):
    gaussians: int
    share: float  # of the utterances; the early rounds need few


_SCHEDULE = (
    _Round(1, 0.08),
    _Round(1, 0.08),
    _Round(1, 0.08),
    _Round(1, 0.12),
    _Round(2, 0.15),
    _Round(2, 0.2),
    _Round(4, 0.3),
    _Round(8, 0.5),
    _Round(16, 1.0),
)
_MIN_UTTERANCES = 300  # in any round
_LDA_GAUSSIANS = 8  # the round at which projected features take over
_LDA_DIMENSIONS = 40
_LDA_FRAMES = 1_000_000
_FRAMES_A_GAUSSIAN = 60
_UPDATES_AFTER_SPLIT = 5
_VARIANCE_FLOOR = 0.02  # of the global variance
_VARIANCE_FRAMES = 100_000  # enough to estimate that from
_FIRST_SELF_LOOP = 0.7
_LOUD_MARGIN = 7  # frames this near a loud one start out as speech too

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class GmmConfig:
    gaussians: int = 16
    baum_welch: bool = False
    lda: bool = False
    max_utterances: int = 15_000  # their features are held in memory; a monophone needs no more


class GmmTrainer:
    """Holds a shuffled sample of the training data, on which it can train several models."""

    def __init__(
        self,
        utterances: Sequence[Utterance],
        lang: Lang,
        tracker: str,
        config: GmmConfig,
        workers: Workers,
    ) -> None:
        self.lang = lang
        self.tracker = tracker
        self.config = config
        self.workers = workers
        self.utterances: list[Utterance] = []
        self.signals: list[Signal] = []
        count = min(len(utterances), config.max_utterances)
        sample = random.Random(0).sample(list(utterances), count)
        for utterance in progress(sample, "read features", count):
            try:
                signal = Signal(utterance.signal(tracker).features.astype(np.float16))
            except InputError as error:
                logger.warning("not training on %s: %s", utterance.id, error)
                continue
            self.signals.append(signal)
            self.utterances.append(replace(utterance, cut=None, known_signal=signal))
        if not self.utterances:
            raise InputError("no training utterance has audio that can be read")
        self._first_rows = np.cumsum([0, *map(len, self.signals)])  # of each utterance, in a stream
        self._streams: dict[str, torch.Tensor] = {}
        self._projection: torch.Tensor | None = None

    def train(self, streams: Streams) -> GmmModel:
        return deque(self.rounds(streams), maxlen=1).pop()

    def rounds(self, streams: Streams) -> Iterator[GmmModel]:
        """Yield the model after each round of alignment and re-estimation."""
        model = self._flat_model(streams, self.config.gaussians)
        first = range(self._utterances_in(_SCHEDULE[0].share))
        self.estimate(model, [self._equal_alignment(model, index) for index in first], 1)
        for number, (gaussians, share) in enumerate(_SCHEDULE, 1):
            aligned = self.align(model, share)
            if self.config.lda and gaussians == _LDA_GAUSSIANS:
                model = self._projected_model(streams, aligned)
            likelihood = self.estimate(model, aligned, min(gaussians, self.config.gaussians))
            logger.info(
                "round %d of %d: %d of %d utterances aligned, log likelihood %.2f a frame",
                number,
                len(_SCHEDULE),
                sum(item is not None for item in aligned),
                len(aligned),
                likelihood,
            )
            yield copy.deepcopy(model)

    def retrain(self, streams: Streams, gaussians: int, aligned: Alignments) -> GmmModel:
        """A new model on other streams, from another model's alignment."""
        model = self._flat_model(streams, gaussians)
        self.estimate(model, aligned, gaussians)
        return model

    def align(self, model: GmmModel, share: float = 1.0) -> Alignments:
        aligner = Aligner(model, self.lang, soft=self.config.baum_welch)
        return list(aligner.over(self.utterances[: self._utterances_in(share)], self.workers))

    def estimate(self, model: GmmModel, aligned: Alignments, gaussians: int) -> float:
        """Re-estimate `model` in place, splitting up to `gaussians` where the data allow.

        Returns the log likelihood of a frame.
        """
        found = [
            (item.frame + self._first_rows[index], item.label, item.weight)
            for index, item in enumerate(aligned)
            if item
        ]
        if not found:
            raise InputError("no training utterance could be aligned with its transcript")
        rows, label, weight = (
            torch.from_numpy(np.concatenate(part)) for part in zip(*found, strict=True)
        )
        state = state_of(label)
        frames = torch.bincount(state, weight, len(model.stay))
        loops = torch.bincount(state, weight * is_loop(label), len(model.stay))
        model.stay = ((loops + 1) / (frames + 2)).float()  # one more of each, so that neither is 0
        allowed = (frames / _FRAMES_A_GAUSSIAN).long().clamp(1, gaussians)
        total = 0.0
        for name, mixtures in model.mixtures.items():
            data = self._stream(name)
            floor = _VARIANCE_FLOOR * data[:: 1 + len(data) // _VARIANCE_FRAMES].var(0) + 1e-6
            size = int((mixtures.weights > 0).sum(1).max())
            likelihood = mixtures.update(data, state, floor, weight, rows)
            while size < gaussians:
                size *= 2
                mixtures.split(allowed.clamp(max=size))
                for _ in range(_UPDATES_AFTER_SPLIT):
                    likelihood = mixtures.update(data, state, floor, weight, rows)
            total += likelihood
        return total

    def _utterances_in(self, share: float) -> int:
        return min(len(self.utterances), max(_MIN_UTTERANCES, round(share * len(self.utterances))))

    def _stream(self, name: str) -> torch.Tensor:
        """(frames of all utterances, dimensions)."""
        if name not in self._streams:
            parts = [self._features(index, name) for index in range(len(self.signals))]
            self._streams[name] = torch.cat(parts)
        return self._streams[name]

    def _features(self, index: int, name: str) -> torch.Tensor:
        signal = Signal(self.signals[index].features.astype(np.float32))
        return stream_features(signal, name, self._projection)

    def _flat_model(self, streams: Streams, gaussians: int) -> GmmModel:
        """Every state has the mean and variance of all the data, and room for `gaussians`."""
        states = (len(self.lang.phones) - 1) * STATES
        weights = {name: weight for name, weight in streams.items() if weight}
        mixtures = {
            name: GaussianMixtures.flat(states, gaussians, self._stream(name)) for name in weights
        }
        stay = torch.full((states,), _FIRST_SELF_LOOP)
        return GmmModel(self.lang.phones, self.tracker, weights, mixtures, stay)

    def _projected_model(self, streams: Streams, aligned: Alignments) -> GmmModel:
        """A flat model that has spliced MFCCs, through LDA and MLLT, in place of plain ones."""
        self._streams.clear()
        self._projection = None
        matrix = lda_mllt(self._frames_with_states(aligned), _LDA_DIMENSIONS)
        self._projection = torch.from_numpy(matrix)
        renamed = {SPLICED if name == "mfcc" else name: weight for name, weight in streams.items()}
        model = self._flat_model(renamed, self.config.gaussians)
        return replace(model, projection=self._projection)

    def _frames_with_states(self, aligned: Alignments) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for index, item in enumerate(aligned):
            if item and self._first_rows[index] < _LDA_FRAMES:
                sure = item.weight > 0.5
                frames = self._features(index, SPLICED).numpy()
                yield frames[item.frame[sure]], state_of(item.label[sure])

    def _equal_alignment(self, model: GmmModel, index: int) -> Occupancy:
        """Spread the transcript's states evenly over the loud frames, with silence on the rest."""
        lexicon = self.lang.pronunciations
        words = Aligner(model, self.lang).words(self.utterances[index].text or "") or [""]
        spelled = [phone for word in words for phone in (lexicon.get(word) or lexicon[UNKNOWN])[0]]
        phones = np.array([self.lang.phone_ids[phone] for phone in spelled])
        spoken_states = (STATES * (phones[:, None] - 1) + np.arange(STATES)).ravel()

        level = self.signals[index].mel.astype(np.float32).mean(axis=1)
        is_loud = level > np.quantile(level, [0.05, 0.95]).mean()
        near_loud = np.convolve(is_loud, np.ones(2 * _LOUD_MARGIN + 1))[_LOUD_MARGIN:-_LOUD_MARGIN]
        speech = np.flatnonzero(near_loud)
        frames = np.arange(len(level))
        state = frames % STATES  # silence is the first phone, and takes its states in turn
        spread = np.arange(len(speech)) * len(spoken_states) // max(1, len(speech))
        state[speech] = spoken_states[spread]
        label = np.where(state == np.roll(state, 1), loop_label(state), entry_label(state))
        return Occupancy(frames, label, np.ones(len(frames), np.float32), np.zeros_like(frames))
