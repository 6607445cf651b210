"""Lag-window pitch extraction (Sagayama and Furui), as Takahashi et al. (1990) use it."""

import numpy as np
import scipy.fft
import scipy.special

from tonek2.io.audio import SAMPLE_RATE
from tonek2.pitch.lpc import windows

_WINDOW = 800  # samples
_FFT = 2048
_LAG_WINDOW = 0.0008  # seconds: the Gaussian's deviation, well short of any pitch period
_AUDIBLE = 28.0  # dB below the loudest frame
_BAND = 1200.0  # Hz; higher up, harmonics are too blurred to help


def lag_window_pitch(
    samples: np.ndarray, min_f0: float = 60.0, max_f0: float = 500.0
) -> tuple[np.ndarray, np.ndarray]:
    """Two (frames,) arrays from (n,) samples at 16 kHz: F0 in Hz, and its reliability up to 1.

    There is no voicing decision. Dividing the spectrum by its envelope leaves the harmonics without
    the formants, and the period is the highest peak of that ratio's transform.

    Args:
        samples: (n,) float32, at 16 kHz.
        min_f0: the lowest pitch that is looked for, in Hz.
        max_f0: the highest, in Hz.
    """
    frames = windows(samples, _WINDOW)
    frames = (frames - frames.mean(axis=1, keepdims=True)) * np.hanning(_WINDOW)
    power = np.abs(scipy.fft.rfft(frames, _FFT)) ** 2
    hertz = scipy.fft.rfftfreq(_FFT, 1 / SAMPLE_RATE)
    band = np.cos(np.pi / 2 * np.minimum(hertz / _BAND, 1)) ** 2
    correlation = scipy.fft.irfft(band * power / _envelope(power))
    period, height = _highest_peak(
        correlation, int(SAMPLE_RATE / max_f0), int(SAMPLE_RATE / min_f0)
    )
    # The division hides how loud a frame is, so faint hum would pass for a voice.
    level = 10 * np.log10(power @ band + 1e-12)
    audible = scipy.special.expit((level - level.max(initial=-120) + _AUDIBLE) / 4)
    return SAMPLE_RATE / period, audible * height / np.maximum(correlation[:, 0], 1e-12)


def _envelope(power: np.ndarray) -> np.ndarray:
    """(frames, bins) spectra smoothed by keeping only the short lags of their autocorrelation."""
    lags = np.minimum(np.arange(_FFT), _FFT - np.arange(_FFT)) / SAMPLE_RATE
    lag_window = np.exp(-0.5 * (lags / _LAG_WINDOW) ** 2)
    smoothed = scipy.fft.rfft(scipy.fft.irfft(power) * lag_window).real
    return np.abs(smoothed) + 1e-3 * smoothed.max(axis=1, keepdims=True) + 1e-12


def _highest_peak(
    correlation: np.ndarray, min_lag: int, max_lag: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's (lag, height); a parabola places the lag between samples."""
    rows = np.arange(len(correlation))
    lag = min_lag + correlation[:, min_lag:max_lag].argmax(axis=1)
    before, height, after = (correlation[rows, lag + step] for step in (-1, 0, 1))
    shift = 0.5 * (after - before) / np.maximum(2 * height - before - after, 1e-12)
    return lag + shift.clip(-1, 1), height


def reliability_threshold(reliability: np.ndarray, voiced: np.ndarray) -> float:
    """The threshold that best parts the voiced frames' reliabilities from the others'.

    Args:
        reliability: (frames,) from `lag_window_pitch`.
        voiced: (frames,) another tracker's decision.
    """
    order = np.argsort(reliability)
    # As the threshold passes a frame, a voiced one becomes an error and an unvoiced one ceases to.
    errors = np.cumsum(np.where(voiced[order], 1, -1))
    return float(reliability[order][errors.argmin()])
