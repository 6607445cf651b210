"""What scorers and acoustic models know of an utterance."""

from dataclasses import dataclass

import numpy as np

from tonek2.features.spectrum import log_mel
from tonek2.io.audio import SAMPLE_RATE, resample, to_mono
from tonek2.pitch.processing import PITCH_COLUMNS, VOICING, pitch_features
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.pitch.trackers import DEFAULT_TRACKER, stored_version, track_pitch

MEL_FILTERS = 64


@dataclass(frozen=True)
class Signal:
    """Features every 10 ms, laid out as the ``tonek2-fbank-pitch`` extractor lays them out.

    Attributes:
        features: (frames, MEL_FILTERS + 5) log mel energies, then `PITCH_COLUMNS`; or those alone.
        name: of the utterance, where known.
    """

    features: np.ndarray
    name: str = ""

    @classmethod
    def from_samples(
        cls, samples: np.ndarray, rate: int, tracker: str = DEFAULT_TRACKER, spectrum: bool = True
    ) -> "Signal":
        """Extract what a model hears, which is the pitch columns alone if `spectrum` is false.

        Caution:
            `tracker` is a name as models store it, where a bare "rapt" is version 1. For a new
            model, take the name from `trackers.current_version`.
        """
        samples = resample(to_mono(samples), rate)
        pitch = pitch_features(track_pitch(samples, SAMPLE_RATE, stored_version(tracker)))
        if not spectrum:
            return cls(pitch)
        features = np.empty((len(pitch), MEL_FILTERS + len(PITCH_COLUMNS)), np.float32)
        log_mel(samples, MEL_FILTERS, out=features[:, :MEL_FILTERS])
        features[:, MEL_FILTERS:] = pitch
        return cls(features)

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
