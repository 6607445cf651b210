"""An HMM-GMM acoustic model with independent, weighted feature streams, after Liu et al. (1998).

Each state has a mixture for each stream, and its score is the weighted sum of theirs. `STREAMS`
lists what a stream can hear: cepstra, or pitch in one of several forms.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from tonek2.features.signal import MEL_FILTERS, Signal
from tonek2.features.spectrum import cepstral_basis, normalise_mel
from tonek2.io.files import PathLike
from tonek2.io.stored import Arrays, save_arrays
from tonek2.models.gmm import GaussianMixtures
from tonek2.models.topology import Topology, is_loop, state_of
from tonek2.pitch import processing
from tonek2.pitch.processing import derivative
from tonek2.pitch.track import FRAME_SHIFT

STATES = 3  # of each phone
SPLICED = "spliced-mfcc"  # the stream that a model's projection applies to

_CONTEXT = 4  # frames spliced on each side
_CEPSTRA = 13
_CEPSTRAL_SCALE = 10  # brings them near 1. Stored models depend on it.
_SEMITONES_AN_OCTAVE = 12
_DERIVATIVE_REACH = 2  # frames on each side


@dataclass
class GmmModel:
    phones: list[str]  # by id, from <eps>
    tracker: str
    weights: dict[str, float]  # by stream
    mixtures: dict[str, GaussianMixtures]  # by stream, with a mixture for each state
    stay: torch.Tensor  # (states,) each one's self-loop probability
    lm_weight: float = 11.0
    projection: torch.Tensor | None = None  # (spliced dimensions, projected dimensions)

    @property
    def topology(self) -> Topology:
        return Topology(len(self.phones) - 1, STATES, FRAME_SHIFT)

    @property
    def gaussians(self) -> int:
        return max(int((bank.weights > 0).sum(1).max()) for bank in self.mixtures.values())

    def scores(self, signal: Signal, labels: torch.Tensor | None = None) -> torch.Tensor:
        """(frames, labels) log likelihoods, with the HMM's transition probabilities in them."""
        labels = torch.arange(self.topology.labels) if labels is None else labels.long()
        state = state_of(labels.clamp(min=1))  # label 0 has a column, but no graph uses it
        needed_states, column = state.unique(return_inverse=True)
        # Equation 1 of Liu et al. (1998), in logs.
        total = sum(
            weight * self._stream_scores(signal, name, needed_states)
            for name, weight in self.weights.items()
        )
        # A state's one exit is paid on entering it.
        transition = torch.where(is_loop(labels), self.stay[state], 1 - self.stay[state]).log()
        return torch.index_select(total, 1, column) + transition

    def _stream_scores(self, signal: Signal, name: str, states: torch.Tensor) -> torch.Tensor:
        features = stream_features(signal, name, self.projection)
        return self.mixtures[name].score_all(features, states)

    def save(self, path: PathLike) -> None:
        arrays = {"stay": self.stay.numpy()}
        if self.projection is not None:
            arrays["projection"] = self.projection.numpy()
        for name, mixtures in self.mixtures.items():
            arrays |= mixtures.arrays(name)
        settings = {"phones": self.phones, "tracker": self.tracker, "weights": self.weights}
        save_arrays(path, "gmm-acoustic-model", settings, arrays)

    @classmethod
    def restore(cls, settings: dict[str, Any], arrays: Arrays) -> "GmmModel":
        mixtures = {
            name: GaussianMixtures.from_arrays(arrays, name) for name in settings["weights"]
        }
        return cls(
            settings["phones"],
            settings["tracker"],
            settings["weights"],
            mixtures,
            torch.tensor(arrays["stay"]),
            projection=torch.tensor(arrays["projection"]) if SPLICED in mixtures else None,
        )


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
