"""lhotse extractors. Importing this module registers them; the last five columns are pitch."""

from dataclasses import asdict, dataclass, fields
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from lhotse import Fbank, FbankConfig
from lhotse.features.base import FeatureExtractor, register_extractor
from lhotse.utils import LOG_EPSILON

from tonek2.errors import InputError
from tonek2.features.signal import MEL_FILTERS
from tonek2.features.spectrum import MFCC_FILTERS, cepstral_basis
from tonek2.io.audio import SAMPLE_RATE, resample, to_mono
from tonek2.pitch.processing import PITCH_COLUMNS, VOICING, pitch_features
from tonek2.pitch.track import FRAME_SHIFT, MAX_F0, MIN_F0, frame_count
from tonek2.pitch.trackers import (
    CURRENT_VERSION,
    DEFAULT_TRACKER,
    parse_tracker,
    track_pitch,
    with_version,
)

__all__ = [
    "FbankPitch",
    "FbankPitchConfig",
    "MfccPitch",
    "MfccPitchConfig",
    "Pitch",
    "PitchConfig",
    "clear_padding",
]

_WIDTH = len(PITCH_COLUMNS)
_VOICING_COLUMN = VOICING - _WIDTH  # counted from the end
_UNVOICED_WEIGHT = 0.05  # in a mix, the weight of a frame that has no voicing at all
_HOP = 160  # samples at 16 kHz
_BLOCK = 6000 * _HOP  # an hour's windows at once would take gigabytes
_OVERLAP = 2 * _HOP  # more than half a window
_Config = TypeVar("_Config", bound="PitchConfig")


@dataclass
class PitchConfig:
    """docs/lhotse.md explains each setting.

    `version` is the tracker's, unless its name has one. A stored config holds the version that it
    was written with, and so gives the same features in every later release.
    """

    tracker: str = DEFAULT_TRACKER
    frame_shift: float = FRAME_SHIFT
    min_f0: float = MIN_F0
    max_f0: float = MAX_F0
    correct_octaves: bool = True
    normalisation_window: float = 1.5  # seconds
    smoothing_window: float = 0.0  # seconds; 0 for none
    version: int = CURRENT_VERSION

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls: type[_Config], data: dict[str, Any]) -> _Config:
        if data.get("version", CURRENT_VERSION) > CURRENT_VERSION:
            raise InputError(f"feature version {data['version']} is newer than this tonek2 reads")
        known = [field.name for field in fields(cls)]
        if unknown := sorted(set(data) - set(known)):
            raise InputError(f"unknown extractor settings {unknown}; the known ones are {known}")
        return cls(**data)


@dataclass
class FbankPitchConfig(PitchConfig):
    num_filters: int = 80


@dataclass
class MfccPitchConfig(PitchConfig):
    num_ceps: int = 13


@register_extractor
class Pitch(FeatureExtractor):
    """Voicing, F0 in semitones, F0 less its moving mean, and two derivatives."""

    name = "tonek2-pitch"
    config_type: type[PitchConfig] = PitchConfig

    @property
    def frame_shift(self) -> float:
        return self.config.frame_shift

    def feature_dim(self, sampling_rate: int) -> int:
        return self._spectrum(np.zeros(0, np.float32), sampling_rate).shape[1] + _WIDTH

    def extract(self, samples: Any, sampling_rate: int) -> Any:
        """(frames, columns) from (n,), (channels, n) or (n, channels); tensors give tensors."""
        if hasattr(samples, "detach"):
            import torch

            features = self.extract(samples.detach().cpu().numpy(), sampling_rate)
            return torch.from_numpy(features).to(samples.device)
        config = self.config
        samples = to_mono(samples)
        hop = round(config.frame_shift * sampling_rate)
        count = (len(samples) + hop // 2) // hop
        two_frames = sampling_rate // 50
        if len(samples) < two_frames:  # there must be something to interpolate between
            samples = np.pad(samples, (0, two_frames - len(samples)))
        tracker = with_version(config.tracker, config.version)
        pitch = pitch_features(
            track_pitch(
                samples, sampling_rate, tracker, min_f0=config.min_f0, max_f0=config.max_f0
            ),
            correct_octaves=config.correct_octaves,
            window=config.normalisation_window,
            smoothing=config.smoothing_window,
        )
        # lhotse's hop is a whole number of samples, so at 22.05 kHz its frames drift from 10 ms.
        centres = (np.arange(count) + 0.5) * hop / sampling_rate / FRAME_SHIFT - 0.5
        spectrum = self._spectrum(samples, sampling_rate)
        return np.hstack([_interpolated(spectrum, centres), _interpolated(pitch, centres)])

    def _spectrum(self, samples: np.ndarray, sampling_rate: int) -> np.ndarray:
        """(frames, columns) every 10 ms. A subclass that is not log mel converts to and from it."""
        return np.zeros((1, 0))

    @staticmethod
    def _to_mel(spectrum: np.ndarray) -> np.ndarray:
        return spectrum

    @staticmethod
    def _from_mel(mel: np.ndarray, width: int) -> np.ndarray:
        return mel

    @classmethod
    def _power(cls, features: np.ndarray) -> np.ndarray:
        """(frames, filters) mel energies, which add when signals are mixed."""
        power = np.exp(cls._to_mel(features[:, :-_WIDTH].astype(np.float64)))
        return np.where(_is_padding(features)[:, None], np.exp(LOG_EPSILON), power)

    @classmethod
    def _frame_energy(cls, features: np.ndarray) -> np.ndarray:
        if features.shape[1] == _WIDTH:  # no spectrum: voicing is all that hints at loudness
            return features[:, VOICING].clip(0) + 1e-6
        return cls._power(features).sum(axis=1)

    @classmethod
    def compute_energy(cls, features: np.ndarray) -> float:
        return float(cls._frame_energy(features).sum())

    @classmethod
    def mix(
        cls, features_a: np.ndarray, features_b: np.ndarray, energy_scaling_factor_b: float
    ) -> np.ndarray:
        """Add the spectra. Pitches do not add: each frame keeps that of the louder voice."""
        gain = energy_scaling_factor_b
        b_is_louder = cls._voice_energy(features_b, gain) > cls._voice_energy(features_a, 1.0)
        pitch = np.where(b_is_louder[:, None], features_b[:, -_WIDTH:], features_a[:, -_WIDTH:])
        mel = np.log(cls._power(features_a) + gain * cls._power(features_b))
        spectrum = cls._from_mel(mel, features_a.shape[1] - _WIDTH)
        return clear_padding(np.hstack([spectrum, pitch]).astype(np.float32))

    @classmethod
    def _voice_energy(cls, features: np.ndarray, gain: float) -> np.ndarray:
        """(frames,) energy times voicing; -1 for padding, which must lose to anything."""
        voicing = features[:, _VOICING_COLUMN] + _UNVOICED_WEIGHT
        return np.where(_is_padding(features), -1.0, gain * cls._frame_energy(features) * voicing)

    @classmethod
    def scale(cls, features: np.ndarray, energy_scaling_factor: float) -> np.ndarray:
        return cls.mix(np.full_like(features, LOG_EPSILON), features, energy_scaling_factor)


@register_extractor
class FbankPitch(Pitch):
    """lhotse's log mel filter bank at 16 kHz, then pitch."""

    name = "tonek2-fbank-pitch"
    config_type = FbankPitchConfig

    def _spectrum(self, samples: np.ndarray, sampling_rate: int) -> np.ndarray:
        return _lhotse_log_mel(resample(samples, sampling_rate), self.config.num_filters)


@register_extractor
class MfccPitch(Pitch):
    """MFCCs from 23 mel filters at 16 kHz, then pitch."""

    name = "tonek2-mfcc-pitch"
    config_type = MfccPitchConfig

    def _spectrum(self, samples: np.ndarray, sampling_rate: int) -> np.ndarray:
        if not 1 <= self.config.num_ceps <= MFCC_FILTERS:
            raise InputError(f"num_ceps must lie between 1 and {MFCC_FILTERS}")
        mel = _lhotse_log_mel(resample(samples, sampling_rate), MFCC_FILTERS)
        return self._from_mel(mel, self.config.num_ceps)

    @staticmethod
    def _to_mel(spectrum: np.ndarray) -> np.ndarray:
        return spectrum @ np.linalg.pinv(cepstral_basis(MFCC_FILTERS, spectrum.shape[1]))

    @staticmethod
    def _from_mel(mel: np.ndarray, width: int) -> np.ndarray:
        return mel @ cepstral_basis(MFCC_FILTERS, width)


def signal_extractor(tracker: str) -> FbankPitch:
    """The extractor whose features match ``Signal.from_samples(samples, rate, tracker)``."""
    name, version = parse_tracker(tracker, version_if_bare=1)
    return FbankPitch(FbankPitchConfig(tracker=name, version=version, num_filters=MEL_FILTERS))


def clear_padding(features: Any, supervision_segments: Any = None) -> Any:
    """Zero the pitch columns of frames that lhotse padded, in an array or tensor of any shape.

    lhotse pads every column with log(1e-10), which is silence in a spectrum but nonsense as pitch.
    As one of a dataset's ``input_transforms``, it may come before or after `GlobalMVN`.

    Args:
        supervision_segments: a dataset passes them to every transform. They are not needed.
    """
    cleared = features * 1  # a copy, of an array or a tensor alike
    cleared[..., -_WIDTH:][_is_padding(features)] = 0
    return cleared


def _lhotse_log_mel(samples: np.ndarray, filters: int) -> np.ndarray:
    """(frames, filters) from lhotse's own code, so that the columns equal its `Fbank`'s."""
    count = frame_count(len(samples), SAMPLE_RATE)
    if len(samples) < 3 * _HOP:  # lhotse needs a whole window
        samples = np.pad(samples, (0, 3 * _HOP - len(samples)))
    blocks = []
    for start in range(0, max(1, count * _HOP), _BLOCK):
        first = max(0, start - _OVERLAP)
        mel = _fbank(filters).extract(samples[first : start + _BLOCK + _OVERLAP], SAMPLE_RATE)
        blocks.append(mel[(start - first) // _HOP :][: _BLOCK // _HOP])
    return np.concatenate(blocks)[:count]


@lru_cache
def _fbank(filters: int) -> Fbank:
    return Fbank(FbankConfig(num_filters=filters))


def _is_padding(features: Any) -> Any:
    """Real voicing is never below 0, nor ten deviations below its mean once it is normalised."""
    return features[..., _VOICING_COLUMN] < LOG_EPSILON / 2


def _interpolated(frames: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """(positions, columns) float32 from (frames, columns), at fractional frame numbers."""
    positions = np.round(positions, 6).clip(0, len(frames) - 1)
    before = positions.astype(int)
    values = frames[before].astype(np.float32, copy=False)
    share = (positions - before).astype(np.float32)[:, None]
    if share.any():
        values += share * (frames[np.minimum(before + 1, len(frames) - 1)] - values)
    return values
