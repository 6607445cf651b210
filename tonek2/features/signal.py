"""What scorers and acoustic models know of an utterance."""

from dataclasses import dataclass

import numpy as np

from tonek2.features.spectrum import log_mel
from tonek2.io.audio import resample
from tonek2.pitch.processing import PITCH_COLUMNS, VOICING, pitch_features
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.pitch.trackers import DEFAULT_TRACKER, track_pitch

MEL_FILTERS = 64


@dataclass(frozen=True)
class Signal:
    """Features every 10 ms, laid out as the ``tonek2-fbank-pitch`` extractor lays them out."""

    features: np.ndarray
    name: str = ""  # of the utterance, where known

    @classmethod
    def from_samples(
        cls, samples: np.ndarray, rate: int, tracker: str = DEFAULT_TRACKER, spectrum: bool = True
    ) -> "Signal":
        samples = resample(samples, rate)
        pitch = pitch_features(track_pitch(samples, 16_000, tracker))
        return cls(np.hstack([log_mel(samples, MEL_FILTERS), pitch]) if spectrum else pitch)

    def __len__(self) -> int:
        return len(self.features)

    @property
    def duration(self) -> float:
        return len(self) * FRAME_SHIFT

    @property
    def mel(self) -> np.ndarray:
        return self.features[:, : -len(PITCH_COLUMNS)]

    @property
    def pitch(self) -> np.ndarray:
        return self.features[:, -len(PITCH_COLUMNS) :]

    @property
    def voiced(self) -> np.ndarray:
        return self.pitch[:, VOICING] > 0.5
