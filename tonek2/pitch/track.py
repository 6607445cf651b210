"""The pitch track, and the frame grid that everything shares."""

from dataclasses import dataclass

import numpy as np

from tonek2.errors import InputError

FRAME_SHIFT = 0.01  # seconds
_FRAMES_A_SECOND = 100
MIN_F0 = 60.0
MAX_F0 = 600.0  # women's and children's high tones pass 500 Hz


@dataclass(frozen=True)
class PitchTrack:
    """One value every 10 ms; frame i is centred at (i + 0.5) * 10 ms, as in lhotse.

    Attributes:
        f0: Hz, 0 where unvoiced.
        voicing: from 0 to 1, and above 0.5 just where `f0` is not 0.
    """

    f0: np.ndarray
    voicing: np.ndarray

    def __len__(self) -> int:
        return len(self.f0)

    def __getitem__(self, frames: slice) -> "PitchTrack":
        return PitchTrack(self.f0[frames], self.voicing[frames])

    @property
    def times(self) -> np.ndarray:
        """Frame centres, in seconds."""
        return (np.arange(len(self)) + 0.5) * FRAME_SHIFT


def frame_count(samples: int, rate: int) -> int:
    """The number of frames whose centres lie within the audio.

    Args:
        samples: how many the audio has.
        rate: of the samples, in Hz.
    """
    return (2 * samples * _FRAMES_A_SECOND + rate) // (2 * rate)


def check_range(rate: int, min_f0: float, max_f0: float) -> None:
    """Raise InputError if pitch cannot be tracked with these.

    Args:
        rate: of the samples, in Hz.
        min_f0: the lowest pitch that is looked for, in Hz.
        max_f0: the highest, in Hz.
    """
    if rate < 4000:
        raise InputError(f"a sampling rate of {rate} Hz is too low for pitch tracking")
    if not 20 <= min_f0 < max_f0 <= 1200:
        raise InputError(f"the F0 range {min_f0:g} to {max_f0:g} Hz must rise, within 20 to 1200")
