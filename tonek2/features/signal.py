"""What scorers and acoustic models know of an utterance."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from tonek2.errors import AudioError, InputError
from tonek2.features.spectrum import log_mel
from tonek2.io.audio import SAMPLE_RATE, resample, to_mono
from tonek2.pitch.processing import PITCH_COLUMNS, VOICING, pitch_features
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.pitch.trackers import DEFAULT_TRACKER, stored_version, track_pitch

MEL_FILTERS = 64

Value = TypeVar("Value")


@dataclass(frozen=True)
class Signal:
    """Features every 10 ms, laid out as the ``tonek2-fbank-pitch`` extractor lays them out.

    Attributes:
        features: (frames, MEL_FILTERS + 5) log mel energies, then `PITCH_COLUMNS`; or those alone.
        name: of the utterance, where known.
        audio: what it was made from, for the models that hear the samples themselves.
    """

    features: np.ndarray
    name: str = ""
    audio: "Audio | None" = field(default=None, compare=False, repr=False)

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


class Audio:
    """One utterance's samples, and whatever has been computed from them. Each is computed once.

    Args:
        read: gives (samples, sampling rate) when they are first needed, or raises `InputError`.
    """

    def __init__(self, read: Callable[[], tuple[np.ndarray, int]], name: str = "") -> None:
        self.name = name
        self._read = read
        self._computed: dict[Hashable, Any] = {}

    @classmethod
    def of(cls, samples: np.ndarray, rate: int, name: str = "") -> "Audio":
        return cls(lambda: (samples, rate), name)

    @property
    def samples(self) -> np.ndarray:
        """(n,) float32, at 16 kHz."""

        def resampled() -> np.ndarray:
            try:
                samples, rate = self._read()
                return resample(to_mono(samples), rate)
            except InputError as error:
                raise AudioError(str(error)) from None

        return self.computed("samples", resampled)

    def computed(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """What `compute` gives; it is called only the first time that `key` is asked for."""
        if key not in self._computed:
            self._computed[key] = compute()
        return self._computed[key]

    def signal(self, tracker: str, spectrum: bool = True) -> Signal:
        """The frames that a model hears. The arguments are those of `Signal.from_samples`."""
        spectrum = spectrum or (tracker, True) in self._computed
        features = self.computed((tracker, spectrum), lambda: self._features(tracker, spectrum))
        return Signal(features, self.name, self)

    def _features(self, tracker: str, spectrum: bool) -> np.ndarray:
        signal = Signal.from_samples(self.samples, SAMPLE_RATE, tracker, spectrum)
        if not len(signal):
            raise AudioError(
                f"the audio of {self.name or 'the utterance'} is shorter than one frame"
            )
        return signal.features
