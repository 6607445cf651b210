"""The part of the large model that works frame by frame, for its scorer and its aligner alike."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from tonek2.features.signal import Signal
from tonek2.models.encoder import PITCH_INPUTS, EncoderConfig, encoder_inputs
from tonek2.models.pretrained import torch_device
from tonek2.models.topology import label_parts
from tonek2.models.whisper import STRIDE, WhisperLayers
from tonek2.text.lexicons.units import inventory

SHIPPED_LARGE = Path(__file__).parent / "large.safetensors"
PHONES = ["<eps>", *inventory("initial-final")]

_BLOCK = 3000  # frames that are turned to float32 at a time
_PITCH_SCALE = 3.0  # so that ten numbers count among hundreds
_KERNEL = 7  # frames that a block mixes


class FrameNetwork(nn.Module):
    """Whisper's frames and our pitch features, made into one vector every 20 ms.

        audio -> `whisper` -> `projection` --+
                                             +-> `features` -> `forward` -> `phone_logits`
        pitch -------------------------------+

    All up to `features` is fixed before training, so that it is computed once.

    Caution:
        The names of the layers and buffers are the keys of stored models.
    """

    def __init__(self, whisper: WhisperLayers, projected: int, width: int, blocks: int) -> None:
        super().__init__()
        if not (0 < projected <= 4096 >= width > 0 and 0 <= blocks < 100):
            raise ValueError("no sensible network has this shape")
        self.whisper = whisper
        self.config = EncoderConfig(STRIDE, width, (1,) * blocks)
        self.projection = nn.Linear(len(whisper.layers) * whisper.width, projected)
        self.projection.requires_grad_(False)
        self.stem = nn.Linear(projected + STRIDE * PITCH_INPUTS, width)
        self.blocks = nn.Sequential(*(_Block(width) for _ in range(blocks)))
        self.norm = nn.LayerNorm(width)
        parts = label_parts(PHONES, labels_a_phone=2)
        self.register_buffer("parts", parts, persistent=False)
        # A row for each part: its bias, and then its weights.
        self.output = nn.Parameter(0.01 * torch.randn(int(parts.max()) + 1, 1 + width))
        self.register_buffer("log_prior", torch.zeros(len(parts)))

    @torch.no_grad()
    def features(self, frames: np.ndarray, inputs: np.ndarray) -> torch.Tensor:
        """Whisper's (frames, layers, width) and the `encoder_inputs` -> (frames, features)."""
        blocks = torch.from_numpy(frames).flatten(1).split(_BLOCK)
        projected = torch.cat([self.projection(block.float()) for block in blocks])
        # The two round an utterance's last samples differently.
        rows = np.arange(STRIDE * len(frames)).clip(max=len(inputs) - 1)
        pitch = torch.from_numpy(inputs[rows, -PITCH_INPUTS:]).float().reshape(len(frames), -1)
        return torch.cat([projected, _PITCH_SCALE * pitch], 1)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        """(batch, frames, features) -> (batch, frames, width)."""
        return self.blocks(self.stem(features))

    def phone_logits(self, hidden: torch.Tensor) -> torch.Tensor:
        """(..., width) -> (..., labels) of one-state HMMs over `PHONES`."""
        rows = nn.functional.embedding(self.parts, self.output).sum(1)
        return nn.functional.linear(self.norm(hidden), rows[:, 1:], rows[:, 0]).float()

    @torch.no_grad()
    def encode(self, signal: Signal, device: str) -> torch.Tensor:
        """(frames, width) of a whole utterance, on the CPU. `device` is for Whisper."""
        frames = self.whisper.frames(signal, device)
        assert signal.audio is not None
        return signal.audio.computed(
            self, lambda: self(self.features(frames, encoder_inputs(signal))[None])[0]
        )

    def settings(self) -> dict[str, Any]:
        return {
            "whisper": asdict(self.whisper),
            "projected": self.projection.out_features,
            "width": self.config.width,
            "blocks": len(self.blocks),
        }

    @classmethod
    def from_settings(cls, settings: dict[str, Any], device: str) -> "FrameNetwork":
        """An untrained network. Raises InputError now if Whisper could not be run on `device`."""
        whisper = WhisperLayers(
            **settings["whisper"] | {"layers": tuple(settings["whisper"]["layers"])}
        )
        torch_device(device)
        whisper.folder()
        return cls(whisper, settings["projected"], settings["width"], settings["blocks"])


class _Block(nn.Module):
    """Each channel is mixed over time, and then the channels with one another."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.over_time = nn.Conv2d(
            width, width, (1, _KERNEL), padding=(0, _KERNEL // 2), groups=width
        )
        self.norm = nn.LayerNorm(width)
        self.across = nn.Linear(width, width)

    def forward(self, hidden: torch.Tensor) -> torch.Tensor:
        # As images one row high, channels last, which is how a CPU is quickest.
        mixed = self.over_time(hidden[:, None].permute(0, 3, 1, 2)).permute(0, 2, 3, 1)[:, 0]
        return hidden + self.across(self.norm(mixed).relu())
