"""The feature streams that an HMM-GMM can use."""

from collections.abc import Callable

import numpy as np
import torch

from tonek2.features.signal import MEL_FILTERS, Signal
from tonek2.features.spectrum import cepstral_basis, normalise_mel
from tonek2.pitch import processing
from tonek2.pitch.processing import derivative

SPLICED = "spliced-mfcc"
_CONTEXT = 4  # frames spliced on each side
_CEPSTRA = 13
_CEPSTRAL_SCALE = 10  # brings them near 1. Stored models depend on it.
_SEMITONES_AN_OCTAVE = 12
_DERIVATIVE_REACH = 2  # frames on each side


def stream_features(
    signal: Signal, name: str, projection: torch.Tensor | None = None
) -> torch.Tensor:
    """(frames, dimensions). The `projection` applies to the spliced stream alone."""
    features = torch.from_numpy(STREAMS[name](signal).reshape(len(signal), -1).astype(np.float32))
    return features @ projection if name == SPLICED and projection is not None else features


def _cepstra(signal: Signal) -> np.ndarray:
    """(frames, cepstra)."""
    return normalise_mel(signal.mel) @ cepstral_basis(MEL_FILTERS, _CEPSTRA) / _CEPSTRAL_SCALE


def _mfcc(signal: Signal) -> np.ndarray:
    cepstra = _cepstra(signal)
    slope = derivative(cepstra)
    return np.hstack([cepstra, slope, derivative(slope)])


def _spliced(signal: Signal) -> np.ndarray:
    """(frames, neighbours, cepstra). The edge frames stand in for those beyond them."""
    neighbours = np.arange(len(signal))[:, None] + np.arange(-_CONTEXT, _CONTEXT + 1)
    return _cepstra(signal)[neighbours.clip(0, len(signal) - 1)]


def _inside(mask: np.ndarray, frames: int) -> np.ndarray:
    """The mask without its first and last `frames` frames of every run."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(mask, frames), 2 * frames + 1)
    return windows.all(axis=1)


def _f0(signal: Signal, order: int) -> np.ndarray:
    """Liu et al. (1998), section 4.1: Hz, 0 where unvoiced; derivatives 0 at the voicing edges."""
    octaves = signal.pitch[:, processing.SEMITONES] / _SEMITONES_AN_OCTAVE
    values = processing.REFERENCE_HZ * 2**octaves * signal.voiced
    for step in range(1, order + 1):
        values = derivative(values) * _inside(signal.voiced, _DERIVATIVE_REACH * step)
    return values


STREAMS: dict[str, Callable[[Signal], np.ndarray]] = {
    "mfcc": _mfcc,
    SPLICED: _spliced,
    "f0": lambda signal: _f0(signal, 0),
    "f0-delta": lambda signal: _f0(signal, 1),
    "f0-delta2": lambda signal: _f0(signal, 2),
    "normalised-f0": lambda signal: signal.pitch[:, processing.NORMALISED :],
}
