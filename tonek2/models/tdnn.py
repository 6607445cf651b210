"""A small TDNN acoustic model at 30 ms a frame: hybrid with one-state HMMs, or CTC."""

from dataclasses import asdict
from typing import Any

import torch
from torch import nn

from tonek2.features.signal import Signal
from tonek2.io.files import PathLike
from tonek2.io.stored import Arrays, save_arrays
from tonek2.models.encoder import (
    Encoder,
    EncoderConfig,
    encoder_inputs,
    load_module,
    module_arrays,
)
from tonek2.models.topology import Topology, label_parts
from tonek2.pitch.track import FRAME_SHIFT

_PRIOR_SCALE = 0.8  # how far posteriors are turned into likelihoods
_HYBRID_LM_WEIGHT = 2.5
_CTC_LM_WEIGHT = 0.8


class NeuralModel(nn.Module):
    def __init__(self, phones: list[str], tracker: str, config: EncoderConfig, ctc: bool) -> None:
        super().__init__()
        self.phones = phones  # by id, from <eps>
        self.tracker = tracker
        self.ctc = ctc
        self.topology = Topology(len(phones) - 1, 0 if ctc else 1, FRAME_SHIFT * config.stride)
        self.lm_weight = _CTC_LM_WEIGHT if ctc else _HYBRID_LM_WEIGHT
        self.encoder = Encoder(config)
        parts = label_parts(phones, labels_a_phone=1 if ctc else 2)
        self.register_buffer("parts", parts, persistent=False)
        # A row for each part: its bias, and then its weights.
        self.output = nn.Parameter(0.01 * torch.randn(int(parts.max()) + 1, 1 + config.width))
        self.register_buffer("log_prior", torch.zeros(self.topology.labels))

    def logits(self, hidden: torch.Tensor) -> torch.Tensor:
        """(..., width) encoder outputs -> (..., labels)."""
        # Plain indexing would add up its gradient in an order that varies between runs.
        rows = nn.functional.embedding(self.parts, self.output).sum(1)
        return nn.functional.linear(hidden, weight=rows[:, 1:], bias=rows[:, 0]).float()

    @torch.no_grad()
    def scores(self, signal: Signal, labels: torch.Tensor | None = None) -> torch.Tensor:
        """(frames, labels) scaled log likelihoods, at the topology's frame shift."""
        posterior = self.logits(self.encoder.encode(encoder_inputs(signal))).log_softmax(1)
        scores = (posterior - _PRIOR_SCALE * self.log_prior).cpu()
        return scores if labels is None else scores[:, labels.long()]

    def save(self, path: PathLike) -> None:
        settings = {"phones": self.phones, "tracker": self.tracker, "ctc": self.ctc}
        save_arrays(
            path,
            "neural-acoustic-model",
            settings | {"encoder": asdict(self.encoder.config)},
            module_arrays(self),
        )

    @classmethod
    def restore(cls, settings: dict[str, Any], arrays: Arrays) -> "NeuralModel":
        model = cls(
            settings["phones"],
            settings["tracker"],
            EncoderConfig(**settings["encoder"]),
            settings["ctc"],
        )
        load_module(model, arrays)
        return model
