"""The convolutional encoder that the neural scorer and the neural acoustic models share."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from tonek2.features.signal import MEL_FILTERS, Signal
from tonek2.features.spectrum import normalise_mel
from tonek2.io.stored import Arrays
from tonek2.pitch import processing

PITCH_INPUTS = 5
INPUTS = MEL_FILTERS + PITCH_INPUTS
_BLOCK = 7680  # input frames at a time; a multiple of every stride
_LENGTH_STEP = 32  # output frames


@dataclass(frozen=True)
class EncoderConfig:
    """The shape of an `Encoder`.

    Attributes:
        stride: input frames of 10 ms for each output frame.
        width: channels.
        dilations: one for each residual block. A block sees that many output frames to each side.
        pitch: whether it hears the pitch columns as well as the spectrum.
    """

    stride: int = 3
    width: int = 256
    dilations: tuple[int, ...] = (1, 1, 2, 1, 2, 3, 1, 4, 1)
    pitch: bool = True


def encoder_inputs(signal: Signal) -> np.ndarray:
    """(frames, 69) of about unit scale, with neither the speaker's register nor the channel.

    The columns are 64 mel filters, voicing, pitch against its slow and its fast running mean, and
    pitch's two differences.

    Caution:
        Stored models and training caches depend on every number here.
    """
    pitch = signal.pitch
    semitones = pitch[:, processing.SEMITONES]
    register = processing.moving_mean(semitones, signal.voiced + 1e-3, seconds=8.0)
    columns = [
        2 * pitch[:, processing.VOICING] - 1,
        (semitones - register) / 3,
        pitch[:, processing.NORMALISED] / 3,
        np.tanh(pitch[:, processing.DELTA]) * 2,
        np.tanh(pitch[:, processing.DELTA2]) * 4,
    ]
    inputs = np.empty((len(signal), INPUTS), np.float32)
    np.divide(normalise_mel(signal.mel), 3, out=inputs[:, :MEL_FILTERS])
    inputs[:, MEL_FILTERS:] = np.column_stack(columns)
    return inputs


class Encoder(nn.Module):
    """Residual dilated convolutions. Output frame i is centred on input frames [si, si + s)."""

    def __init__(self, config: EncoderConfig) -> None:
        super().__init__()
        if not (
            0 < config.width <= 4096 and 0 < config.stride <= 6 and len(config.dilations) < 100
        ):
            raise ValueError(f"{config} is no sensible encoder")
        self.config = config
        stride = config.stride
        width = config.width
        inputs = INPUTS if config.pitch else MEL_FILTERS
        # The stem sees its own `stride` frames, and two more on each side.
        self.stem = _layer(inputs, width, stride + 4, stride=(1, stride), padding=(0, 2))
        self.blocks = nn.ModuleList(
            _layer(width, width, 3, dilation=(1, step), padding=(0, step))
            for step in config.dilations
        )
        self.to(memory_format=torch.channels_last)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        """(batch, frames, 69) -> (batch, ceil(frames / stride), width)."""
        inputs = inputs if self.config.pitch else inputs[..., :MEL_FILTERS]
        inputs = nn.functional.pad(inputs, (0, 0, 0, -inputs.shape[1] % self.config.stride))
        # As images one row high, channels last: half as fast again as Conv1d on a CPU.
        hidden = self.stem(inputs.contiguous()[:, None].permute(0, 3, 1, 2))
        if not self.training:
            for block in self.blocks:
                hidden = hidden + block(hidden)
            return _as_frames(hidden)
        # Dropout of whole channels: a random number for every value costs more than the layer.
        kept = [nn.functional.dropout(hidden.new_ones(hidden.shape[:2]), 0.1) for _ in self.blocks]
        for block, factors in zip(self.blocks, kept, strict=True):
            hidden = torch.addcmul(hidden, block(hidden), factors[..., None, None])
        return _as_frames(hidden)

    @torch.no_grad()
    def encode(self, inputs: np.ndarray, start: int = 0, end: int | None = None) -> torch.Tensor:
        """(frames, 69) -> (ceil(frames / stride), width), for one utterance of any length.

        `start`, a multiple of the stride, and `end` ask for the outputs of those frames alone.
        """
        stride = self.config.stride
        device = self.stem[0].weight.device
        end = len(inputs) if end is None else min(end, len(inputs))
        margin = stride * (2 + sum(self.config.dilations))  # input frames that an output can see
        skip = margin // stride
        blocks = []
        for first in range(start, end, _BLOCK):
            frames = min(_BLOCK, end - first)
            # oneDNN compiles kernels for each length, so lengths are rounded up.
            filling = -frames % (_LENGTH_STEP * stride)
            rows = np.arange(first - margin, first + frames + filling + margin)
            block = torch.from_numpy(inputs[None, rows.clip(0, len(inputs) - 1)]).to(device)
            blocks.append(self(block)[0, skip : skip + math.ceil(frames / stride)])
        return torch.cat(blocks)


def _as_frames(images: torch.Tensor) -> torch.Tensor:
    return images.permute(0, 2, 3, 1)[:, 0]


def _layer(inputs: int, outputs: int, size: int, **geometry: tuple[int, int]) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, (1, size), bias=False, **geometry),
        nn.BatchNorm2d(outputs),
        nn.ReLU(inplace=True),
    )


def module_arrays(module: nn.Module, compact: bool = True) -> Arrays:
    """A module's state. If `compact`, its large matrices are in half precision."""
    arrays = {}
    for name, value in module.state_dict().items():
        stored = value.half() if compact and value.ndim > 1 else value
        arrays[name] = stored.cpu().contiguous().numpy()
    return arrays


def load_module(module: nn.Module, arrays: Arrays) -> None:
    """Undo `module_arrays`, and leave the module ready to evaluate."""
    module.load_state_dict({name: torch.tensor(value) for name, value in arrays.items()})
    module.eval()
