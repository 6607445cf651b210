"""Log mel spectra and cepstra on the pitch track's frame grid."""

from functools import lru_cache
from typing import Any

import numpy as np

from tonek2.io.audio import SAMPLE_RATE
from tonek2.pitch.track import frame_count

MFCC_FILTERS = 23
_LIFTER = 22
_HOP = 160
_BLOCK = 6000 * _HOP  # an hour's windows at once would take gigabytes
_OVERLAP = 2 * _HOP
_LOUD_RANGE = 4.0  # nepers of power: 17 dB
_DYNAMIC_RANGE = 15.0
_FRAMES_TO_TRUST = 30


def log_mel(samples: np.ndarray, filters: int) -> np.ndarray:
    """lhotse's (frames, filters) Kaldi-style filter bank of 16 kHz samples, of any length."""
    count = frame_count(len(samples), SAMPLE_RATE)
    samples = np.pad(samples, (0, max(0, 3 * _HOP - len(samples))))  # lhotse needs a whole window
    blocks = []
    for start in range(0, max(1, count * _HOP), _BLOCK):
        first = max(0, start - _OVERLAP)
        mel = _fbank(filters).extract(samples[first : start + _BLOCK + _OVERLAP], SAMPLE_RATE)
        blocks.append(mel[(start - first) // _HOP :][: _BLOCK // _HOP])
    return np.concatenate(blocks)[:count]


@lru_cache
def cepstral_basis(filters: int, ceps: int) -> np.ndarray:
    """The (filters, ceps) liftered DCT of HTK and Kaldi."""
    order = np.arange(ceps)
    basis = np.cos(np.pi / filters * np.outer(np.arange(filters) + 0.5, order))
    lifter = 1 + _LIFTER / 2 * np.sin(np.pi * order / _LIFTER)
    return (basis / np.linalg.norm(basis, axis=0) * lifter).astype(np.float32)


@lru_cache
def _fbank(filters: int) -> Any:
    from lhotse import Fbank, FbankConfig

    return Fbank(FbankConfig(num_filters=filters))


def normalise_mel(mel: np.ndarray) -> np.ndarray:
    """Remove the gain and the channel, as measured on the loud frames.

    The mean spectrum of a syllable or two is their vowel, not the channel, so the less speech
    there is, the less of it is removed.
    """
    level = mel.mean(axis=1)
    loud = mel[level >= np.quantile(level, 0.95) - _LOUD_RANGE]
    # Digital silence and an empty band should look like any other quiet.
    floor = np.quantile(loud.max(axis=1), 0.9) - _DYNAMIC_RANGE
    channel = np.maximum(loud, floor).mean(axis=0)
    trust = len(loud) / (len(loud) + _FRAMES_TO_TRUST)
    return (np.maximum(mel, floor) - trust * channel - (1 - trust) * channel.mean()).astype(
        np.float32
    )
