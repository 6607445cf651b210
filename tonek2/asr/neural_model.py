"""A small TDNN acoustic model at 30 ms a frame: hybrid with one-state HMMs, or CTC."""

from dataclasses import asdict
from typing import Any

import torch
from torch import nn

from tonek2.asr.topology import Topology
from tonek2.features.signal import Signal
from tonek2.io.files import PathLike
from tonek2.io.stored import Arrays, save_arrays
from tonek2.nn.encoder import (
    Encoder,
    EncoderConfig,
    encoder_inputs,
    load_module,
    module_arrays,
)
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.text.pinyin import split_tone

_PRIOR_SCALE = 0.8


class NeuralModel(nn.Module):
    def __init__(self, phones: list[str], tracker: str, config: EncoderConfig, ctc: bool) -> None:
        super().__init__()
        self.phones, self.tracker, self.ctc = phones, tracker, ctc
        self.topology = Topology(len(phones) - 1, 0 if ctc else 1, FRAME_SHIFT * config.stride)
        self.lm_weight = 0.8 if ctc else 2.5
        self.encoder = Encoder(config)
        # A label's weights are the sum of its own, its toneless phone's and its tone's, so that
        # rare tonal finals learn from common ones.
        kinds = [(0, "")] + [(i, phone) for phone in phones[1:] for i in range(1 if ctc else 2)]
        parts = [
            [
                ("label", i, phone),
                ("base", i, split_tone(phone)[0]),
                ("tone", i, split_tone(phone)[1]),
            ]
            for i, phone in kinds
        ]
        numbers: dict[tuple[Any, ...], int] = {}
        self.register_buffer(
            "parts",
            torch.tensor([[numbers.setdefault(p, len(numbers)) for p in row] for row in parts]),
            False,
        )
        self.output = nn.Parameter(0.01 * torch.randn(len(numbers), config.width + 1))
        self.register_buffer("log_prior", torch.zeros(self.topology.labels))

    def logits(self, hidden: torch.Tensor) -> torch.Tensor:
        weights = self.output[self.parts].sum(1)
        return nn.functional.linear(hidden, weights[:, 1:], weights[:, 0]).float()

    @torch.no_grad()
    def scores(self, signal: Signal, labels: torch.Tensor | None = None) -> torch.Tensor:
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
