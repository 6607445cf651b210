"""Log mel spectra and cepstra on the pitch track's frame grid."""

from functools import lru_cache

import numpy as np
import scipy.fft

from tonek2.io.audio import SAMPLE_RATE
from tonek2.pitch.track import frame_count

MFCC_FILTERS = 23

# The filter bank is lhotse's `Fbank` at its default settings, which are Kaldi's with no dither.
_HOP = 160  # samples
_WINDOW = 400
_FFT = 512
_PREEMPHASIS = 0.97
_POVEY_WINDOW = (np.hanning(_WINDOW) ** 0.85).astype(np.float32)
_BAND = (20.0, 7600.0)  # Hz
_MEL_BREAK = 700.0  # Hz; a mel is in proportion to log(1 + Hz / this)
_FRAMES_A_BLOCK = 128  # so that a block's windows stay in the cache

_LIFTER = 22
_LOUD_RANGE = 4.0  # in natural log of power: 17 dB
_DYNAMIC_RANGE = 15.0  # the same: 65 dB
_FRAMES_TO_TRUST = 30


def log_mel(samples: np.ndarray, filters: int, out: np.ndarray | None = None) -> np.ndarray:
    """(frames, filters) float32 log mel energies of (n,) samples at 16 kHz, in `out` if given.

    These are lhotse's numbers, to within rounding, with no need to import lhotse and torch.
    """
    count = frame_count(len(samples), SAMPLE_RATE)
    mel = np.empty((count, filters), np.float32) if out is None else out
    samples = np.asarray(samples, np.float32)
    if len(samples) < 3 * _HOP:  # too short to mirror at the ends
        samples = np.pad(samples, (0, 3 * _HOP - len(samples)))
    windows = np.zeros((_FRAMES_A_BLOCK, _FFT), np.float32)
    for first in range(0, count, _FRAMES_A_BLOCK):
        frames = min(_FRAMES_A_BLOCK, count - first)
        _fill_windows(_under_frames(samples, first, frames), windows[:frames, :_WINDOW])
        parts = scipy.fft.rfft(windows[:frames]).view(np.float32)  # real, imaginary, real...
        parts *= parts
        power = parts[:, 0::2] + parts[:, 1::2]
        energies = np.maximum(power @ _mel_bank(filters), np.finfo(np.float32).eps)
        mel[first : first + frames] = np.log(energies)
    return mel


def _under_frames(samples: np.ndarray, first: int, frames: int) -> np.ndarray:
    """The samples under some frames' windows, mirrored where those pass the signal's ends."""
    start = first * _HOP - (_WINDOW - _HOP) // 2
    end = start + (frames - 1) * _HOP + _WINDOW
    if start >= 0 and end <= len(samples):
        return samples[start:end]
    before = samples[: max(0, -start)][::-1]
    after = samples[::-1][: max(0, end - len(samples))]
    return np.concatenate([before, samples[max(0, start) : end], after])


def _fill_windows(samples: np.ndarray, windows: np.ndarray) -> None:
    """Fill (frames, _WINDOW) with each frame less its mean, pre-emphasised and windowed."""
    # A frame's first sample has no predecessor in Kaldi, but the window is 0 there anyway. So the
    # pre-emphasis can be done once for all frames, and leaves a known share of each one's mean.
    emphasised = samples.copy()
    emphasised[1:] -= _PREEMPHASIS * samples[:-1]
    offsets = _framed(samples) @ np.full(_WINDOW, (1 - _PREEMPHASIS) / _WINDOW, np.float32)
    np.subtract(_framed(emphasised), offsets[:, None], out=windows)
    windows *= _POVEY_WINDOW


def _framed(samples: np.ndarray) -> np.ndarray:
    return np.lib.stride_tricks.sliding_window_view(samples, _WINDOW)[::_HOP]


@lru_cache
def _mel_bank(filters: int) -> np.ndarray:
    """(FFT bins, filters) triangles, evenly spaced and half overlapping on the mel scale."""
    bins = np.log1p(np.fft.rfftfreq(_FFT, 1 / SAMPLE_RATE) / _MEL_BREAK)
    low, high = np.log1p(np.array(_BAND) / _MEL_BREAK)
    edges, spacing = np.linspace(low, high, filters + 2, retstep=True)
    return np.maximum(1 - abs(bins[:, None] - edges[1:-1]) / spacing, 0).astype(np.float32)


@lru_cache
def cepstral_basis(filters: int, ceps: int) -> np.ndarray:
    """The (filters, ceps) liftered DCT of HTK and Kaldi."""
    order = np.arange(ceps)
    basis = np.cos(np.pi / filters * np.outer(np.arange(filters) + 0.5, order))
    lifter = 1 + _LIFTER / 2 * np.sin(np.pi * order / _LIFTER)
    return (basis / np.linalg.norm(basis, axis=0) * lifter).astype(np.float32)


def normalise_mel(mel: np.ndarray) -> np.ndarray:
    """(frames, filters) log mel, less the gain and the channel as measured on the loud frames.

    The mean spectrum of a syllable or two is their vowel, not the channel, so the less speech
    there is, the less of it is removed.
    """
    level = mel.mean(axis=1)
    loud = mel[level >= np.quantile(level, 0.95) - _LOUD_RANGE]
    # Digital silence and an empty band should look like any other quiet.
    floor = np.quantile(loud.max(axis=1), 0.9) - _DYNAMIC_RANGE
    channel = np.maximum(loud, floor).mean(axis=0)
    trust = len(loud) / (len(loud) + _FRAMES_TO_TRUST)
    normalised = np.maximum(mel, floor)
    normalised -= trust * channel
    normalised -= (1 - trust) * channel.mean()
    return normalised.astype(np.float32, copy=False)
