"""An HMM-GMM acoustic model with independent, weighted feature streams."""

from dataclasses import dataclass
from typing import Any

import torch

from tonek2.acoustic.gmm_features import SPLICED, stream_features
from tonek2.acoustic.topology import Topology, is_loop, state_of
from tonek2.features.signal import Signal
from tonek2.io.files import PathLike
from tonek2.io.stored import Arrays, save_arrays
from tonek2.nn.gmm import GaussianMixtures
from tonek2.pitch.track import FRAME_SHIFT

STATES = 3  # of each phone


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
