"""Linear prediction gain, and three cues to voicing, every 10 ms."""

import numpy as np
import scipy.fft

from tonek2.io.audio import SAMPLE_RATE
from tonek2.pitch.track import frame_count

_HOP = SAMPLE_RATE // 100  # samples, as are the next two
_WINDOW = 320
_FFT = 512
_ORDER = 14
_LOW_BAND = 400  # Hz
_WHITE_NOISE = 1e-4  # added as a share of the power, which keeps the prediction stable


def windows(samples: np.ndarray, size: int) -> np.ndarray:
    """(frames, size) views, centred on the pitch track's frames.

    Args:
        samples: (n,) float32, at 16 kHz.
        size: in samples.
    """
    padded = np.pad(samples, ((size - _HOP) // 2, size))
    every_hop = np.lib.stride_tricks.sliding_window_view(padded, size)[::_HOP]
    return every_hop[: frame_count(len(samples), SAMPLE_RATE)]


def gain_and_voicing_cues(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Analyse (n,) samples at 16 kHz.

    Returns:
        gain: (frames,) dB of the energy that linear prediction leaves.
        cues: (frames, 3) the zero-crossing rate, the energy of the low band and the first
            reflection coefficient, each scaled to lie roughly between -1 and 1.
    """
    frames = windows(samples, _WINDOW)
    frames = frames - frames.mean(axis=1, keepdims=True)
    power = np.abs(scipy.fft.rfft(frames * np.hamming(_WINDOW).astype(np.float32), _FFT)) ** 2
    correlation = scipy.fft.irfft(power)[:, : _ORDER + 1].astype(np.float64)
    correlation[:, 0] = correlation[:, 0] * (1 + _WHITE_NOISE) + 1e-10

    crossings = np.diff(frames > 0, axis=1).mean(axis=1)
    top_bin = _LOW_BAND * _FFT // SAMPLE_RATE
    low_band = 10 * np.log10(power[:, 1 : top_bin + 1].sum(axis=1) + 1e-10)
    below_loud = np.maximum(low_band - np.quantile(low_band, 0.95), -60)  # dB
    reflection = correlation[:, 1] / correlation[:, 0]
    cues = np.column_stack([5 * crossings - 1, below_loud / 15 + 1, reflection])
    return 10 * np.log10(_residual_energy(correlation)), cues.astype(np.float32)


def _residual_energy(correlation: np.ndarray) -> np.ndarray:
    """(frames,) from (frames, _ORDER + 1) autocorrelations, by Levinson's recursion."""
    error = correlation[:, 0].copy()
    coefficients = np.zeros((len(correlation), _ORDER))
    for order in range(_ORDER):
        predicted = (coefficients[:, :order] * correlation[:, order:0:-1]).sum(axis=1)
        reflection = ((correlation[:, order + 1] - predicted) / error).clip(-0.9999, 0.9999)
        coefficients[:, :order] -= reflection[:, None] * coefficients[:, :order][:, ::-1]
        coefficients[:, order] = reflection
        error *= 1 - reflection**2
    return error
