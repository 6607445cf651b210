"""Linear prediction gain, and three cues to voicing, every 10 ms."""

import numpy as np
import scipy.fft

from tonek2.io.audio import SAMPLE_RATE
from tonek2.pitch.track import frame_count

_WINDOW, _FFT, _ORDER = 320, 512, 14
_LOW_BAND = 400  # Hz


def windows(samples: np.ndarray, size: int) -> np.ndarray:
    """(frames, size) views of 16 kHz samples, centred on the pitch track's frames."""
    hop = SAMPLE_RATE // 100
    padded = np.pad(samples, ((size - hop) // 2, size))
    return np.lib.stride_tricks.sliding_window_view(padded, size)[::hop][
        : frame_count(len(samples), SAMPLE_RATE)
    ]


def gain_and_voicing_cues(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(gain in dB; rows of zero-crossing rate, low-band energy, first reflection coefficient)."""
    frames = windows(samples, _WINDOW)
    frames = frames - frames.mean(axis=1, keepdims=True)
    power = np.abs(scipy.fft.rfft(frames * np.hamming(_WINDOW).astype(np.float32), _FFT)) ** 2
    correlation = scipy.fft.irfft(power)[:, : _ORDER + 1].astype(np.float64)
    correlation[:, 0] = correlation[:, 0] * 1.0001 + 1e-10
    low_band = 10 * np.log10(power[:, 1 : _LOW_BAND * _FFT // SAMPLE_RATE + 1].sum(axis=1) + 1e-10)
    crossings = np.diff(frames > 0, axis=1).mean(axis=1)
    loudness = np.maximum(low_band - np.quantile(low_band, 0.95), -60) / 15 + 1
    cues = np.column_stack([5 * crossings - 1, loudness, correlation[:, 1] / correlation[:, 0]])
    return 10 * np.log10(_residual_energy(correlation)), cues.astype(np.float32)


def _residual_energy(correlation: np.ndarray) -> np.ndarray:
    """Levinson's recursion, on all frames at once."""
    error, coefficients = correlation[:, 0].copy(), np.zeros((len(correlation), _ORDER))
    for order in range(_ORDER):
        predicted = (coefficients[:, :order] * correlation[:, order:0:-1]).sum(axis=1)
        reflection = ((correlation[:, order + 1] - predicted) / error).clip(-0.9999, 0.9999)
        coefficients[:, :order] -= reflection[:, None] * coefficients[:, :order][:, ::-1]
        coefficients[:, order] = reflection
        error *= 1 - reflection**2
    return error
