"""What the search needs from an acoustic model, and loading one."""

from pathlib import Path
from typing import Protocol

import torch

from tonek2.asr.gmm_model import GmmModel
from tonek2.asr.neural_model import NeuralModel
from tonek2.asr.topology import Topology
from tonek2.features.signal import Signal
from tonek2.io.files import PathLike
from tonek2.io.stored import load_arrays, reporting_damage

SHIPPED_ACOUSTIC_MODEL = Path(__file__).parent.parent / "models" / "acoustic.safetensors"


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


def load_acoustic_model(path: PathLike) -> AcousticModel:
    settings, arrays = load_arrays(path, "gmm-acoustic-model", "neural-acoustic-model")
    with reporting_damage(path):
        if settings["format"] == "gmm-acoustic-model":
            return GmmModel.restore(settings, arrays)
        return NeuralModel.restore(settings, arrays)
