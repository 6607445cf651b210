"""Lag-window pitch extraction (Sagayama and Furui), as Takahashi et al. (1990) use it."""

import numpy as np
import scipy.fft
import scipy.special

from tonek2.io.audio import SAMPLE_RATE
from tonek2.pitch.lpc import windows

_WINDOW, _FFT = 800, 2048
_LAG_WINDOW = 0.0008  # seconds: the Gaussian's deviation, well short of any pitch period
_AUDIBLE = 28.0  # dB below the loudest frame
_BAND = 1200.0  # Hz; higher up, harmonics are too blurred to help


def lag_window_pitch(
    samples: np.ndarray, min_f0: float = 60.0, max_f0: float = 500.0
) -> tuple[np.ndarray, np.ndarray]:
    """(F0, its reliability) every 10 ms of 16 kHz samples; there is no voicing decision.

    Dividing the spectrum by its own smoothed form leaves the harmonics without the formants.
    """
    frames = windows(samples, _WINDOW)
    power = (
        np.abs(
            scipy.fft.rfft(
                (frames - frames.mean(axis=1, keepdims=True)) * np.hanning(_WINDOW), _FFT
            )
        )
        ** 2
    )
    lags = np.minimum(np.arange(_FFT), _FFT - np.arange(_FFT)) / SAMPLE_RATE
    smoothed = scipy.fft.rfft(
        scipy.fft.irfft(power) * np.exp(-0.5 * (lags / _LAG_WINDOW) ** 2)
    ).real
    band = np.cos(np.pi / 2 * np.minimum(scipy.fft.rfftfreq(_FFT, 1 / SAMPLE_RATE) / _BAND, 1)) ** 2
    correlation = scipy.fft.irfft(
        band * power / (np.abs(smoothed) + 1e-3 * smoothed.max(axis=1, keepdims=True) + 1e-12)
    )
    low, high = int(SAMPLE_RATE / max_f0), int(SAMPLE_RATE / min_f0)
    best, rows = low + correlation[:, low:high].argmax(axis=1), np.arange(len(frames))
    before, peak, after = (correlation[rows, best + step] for step in (-1, 0, 1))
    shift = (0.5 * (after - before) / np.maximum(2 * peak - before - after, 1e-12)).clip(-1, 1)
    # The division hides how loud a frame is, so faint hum would pass for a voice.
    level = 10 * np.log10(power @ band + 1e-12)
    audible = scipy.special.expit((level - level.max(initial=-120) + _AUDIBLE) / 4)
    return SAMPLE_RATE / (best + shift), audible * peak / np.maximum(correlation[:, 0], 1e-12)


def reliability_threshold(reliability: np.ndarray, voiced: np.ndarray) -> float:
    """The threshold that best parts the voiced frames' reliabilities from the others'."""
    order = np.argsort(reliability)
    return float(reliability[order][np.cumsum(np.where(voiced[order], 1, -1)).argmin()])
