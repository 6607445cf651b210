"""lhotse extractors. Importing this module registers them; the last five columns are pitch."""

from dataclasses import asdict, dataclass, fields
from typing import Any, TypeVar

import numpy as np
from lhotse.features.base import FeatureExtractor, register_extractor
from lhotse.utils import LOG_EPSILON

from tonek2.errors import InputError
from tonek2.features.signal import MEL_FILTERS
from tonek2.features.spectrum import MFCC_FILTERS, cepstral_basis, log_mel
from tonek2.io.audio import resample, to_mono
from tonek2.pitch.processing import PITCH_COLUMNS, VOICING, pitch_features
from tonek2.pitch.track import FRAME_SHIFT, MAX_F0, MIN_F0
from tonek2.pitch.trackers import DEFAULT_TRACKER, track_pitch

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
_VERSION = 1
_Config = TypeVar("_Config", bound="PitchConfig")


@dataclass
class PitchConfig:
    tracker: str = DEFAULT_TRACKER
    frame_shift: float = FRAME_SHIFT
    min_f0: float = MIN_F0
    max_f0: float = MAX_F0
    correct_octaves: bool = True
    normalisation_window: float = 1.5  # seconds
    smoothing_window: float = 0.0  # seconds; 0 for none
    version: int = _VERSION  # of the column layout

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls: type[_Config], data: dict[str, Any]) -> _Config:
        if data.get("version", _VERSION) > _VERSION:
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
        """(frames, columns) from (n,) or (channels, n) samples; a tensor gives a tensor."""
        if hasattr(samples, "detach"):
            import torch

            features = self.extract(samples.detach().cpu().numpy(), sampling_rate)
            return torch.from_numpy(features).to(samples.device)
        config, samples = self.config, to_mono(samples)
        hop = round(config.frame_shift * sampling_rate)
        count = (len(samples) + hop // 2) // hop
        samples = np.pad(samples, (0, max(0, sampling_rate // 50 - len(samples))))
        pitch = pitch_features(
            track_pitch(
                samples, sampling_rate, config.tracker, min_f0=config.min_f0, max_f0=config.max_f0
            ),
            correct_octaves=config.correct_octaves,
            window=config.normalisation_window,
            smoothing=config.smoothing_window,
        )
        # lhotse's hop is a whole number of samples, so at 22.05 kHz its frames drift from 10 ms.
        centres = (np.arange(count) + 0.5) * hop / sampling_rate / FRAME_SHIFT - 0.5
        parts = [_at(centres, self._spectrum(samples, sampling_rate)), _at(centres, pitch)]
        return np.hstack(parts).astype(np.float32)

    def _spectrum(self, samples: np.ndarray, sampling_rate: int) -> np.ndarray:
        return np.zeros((1, 0))

    @staticmethod
    def _to_mel(spectrum: np.ndarray) -> np.ndarray:
        return spectrum

    @staticmethod
    def _from_mel(mel: np.ndarray, width: int) -> np.ndarray:
        return mel

    @classmethod
    def _power(cls, features: np.ndarray) -> np.ndarray:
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
        a, b, gain = features_a, features_b, energy_scaling_factor_b
        voice_a, voice_b = (
            np.where(
                _is_padding(x), -1.0, scale * cls._frame_energy(x) * (x[:, VOICING - _WIDTH] + 0.05)
            )
            for x, scale in ((a, 1.0), (b, gain))
        )
        pitch = np.where((voice_b > voice_a)[:, None], b[:, -_WIDTH:], a[:, -_WIDTH:])
        spectrum = cls._from_mel(np.log(cls._power(a) + gain * cls._power(b)), a.shape[1] - _WIDTH)
        return clear_padding(np.hstack([spectrum, pitch]).astype(np.float32))

    @classmethod
    def scale(cls, features: np.ndarray, energy_scaling_factor: float) -> np.ndarray:
        return cls.mix(np.full_like(features, LOG_EPSILON), features, energy_scaling_factor)


@register_extractor
class FbankPitch(Pitch):
    """lhotse's log mel filter bank at 16 kHz, then pitch."""

    name = "tonek2-fbank-pitch"
    config_type = FbankPitchConfig

    def _spectrum(self, samples: np.ndarray, sampling_rate: int) -> np.ndarray:
        return log_mel(resample(samples, sampling_rate), self.config.num_filters)


@register_extractor
class MfccPitch(Pitch):
    """MFCCs from 23 mel filters at 16 kHz, then pitch."""

    name = "tonek2-mfcc-pitch"
    config_type = MfccPitchConfig

    def _spectrum(self, samples: np.ndarray, sampling_rate: int) -> np.ndarray:
        if not 1 <= self.config.num_ceps <= MFCC_FILTERS:
            raise InputError(f"num_ceps must lie between 1 and {MFCC_FILTERS}")
        mel = log_mel(resample(samples, sampling_rate), MFCC_FILTERS)
        return self._from_mel(mel, self.config.num_ceps)

    @staticmethod
    def _to_mel(spectrum: np.ndarray) -> np.ndarray:
        return spectrum @ np.linalg.pinv(cepstral_basis(MFCC_FILTERS, spectrum.shape[1]))

    @staticmethod
    def _from_mel(mel: np.ndarray, width: int) -> np.ndarray:
        return mel @ cepstral_basis(MFCC_FILTERS, width)


def signal_extractor(tracker: str) -> FbankPitch:
    """The extractor whose features are those of ``Signal.from_samples(samples, rate, tracker)``."""
    return FbankPitch(FbankPitchConfig(tracker=tracker, num_filters=MEL_FILTERS))


def clear_padding(features: Any) -> Any:
    """Zero the pitch columns of frames that lhotse padded, in an array or tensor of any shape.

    lhotse pads every column with log(1e-10), which is silence in a spectrum but nonsense as pitch.
    """
    cleared = features * 1
    cleared[..., -_WIDTH:][_is_padding(features)] = 0
    return cleared


def _is_padding(features: Any) -> Any:
    return features[..., VOICING - _WIDTH] < -0.5


def _at(positions: np.ndarray, frames: np.ndarray) -> np.ndarray:
    positions = np.round(positions, 6).clip(0, len(frames) - 1)
    low = positions.astype(int)
    share = (positions - low)[:, None]
    return frames[low] * (1 - share) + frames[np.minimum(low + 1, len(frames) - 1)] * share
