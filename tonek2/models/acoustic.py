"""What the search needs from an acoustic model, and loading one."""

from pathlib import Path
from typing import Protocol

import torch

from tonek2.features.signal import Signal
from tonek2.io.files import PathLike
from tonek2.io.stored import load_arrays, reporting_damage
from tonek2.models.frame_network import SHIPPED_LARGE
from tonek2.models.hmm_gmm import GmmModel
from tonek2.models.large import LargeAcousticModel
from tonek2.models.tdnn import NeuralModel
from tonek2.models.topology import Topology

SHIPPED_ACOUSTIC_MODEL = Path(__file__).parent / "acoustic.safetensors"

_LARGE_KINDS = ("large-model", "large-acoustic-model")


class AcousticModel(Protocol):
    phones: list[str]
    tracker: str

    @property
    def topology(self) -> Topology: ...

    @property
    def lm_weight(self) -> float:
        """What its log likelihoods are divided by, against a language model."""

    def scores(self, signal: Signal, labels: torch.Tensor | None = None) -> torch.Tensor:
        """(frames, labels) log likelihoods, for all labels or for those asked for."""


def load_acoustic_model(path: PathLike, device: str = "cpu") -> AcousticModel:
    """Open a model's file, or the package's ``large``.

    Args:
        device: where a large model's encoder runs. The others always run on the CPU.
    """
    kinds = ("gmm-acoustic-model", "neural-acoustic-model", *_LARGE_KINDS)
    settings, arrays = load_arrays(SHIPPED_LARGE if path == "large" else path, *kinds)
    with reporting_damage(path):
        if settings["format"] in _LARGE_KINDS:
            return LargeAcousticModel.restore(settings, arrays, device)
        if settings["format"] == "gmm-acoustic-model":
            return GmmModel.restore(settings, arrays)
        return NeuralModel.restore(settings, arrays)
