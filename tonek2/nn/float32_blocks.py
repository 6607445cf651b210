"""The encoder's residual blocks in training, on a processor that has no bfloat16.

They compute what the torch modules do, but sooner: convolutions by Winograd's method, and batch
normalisation, ReLU, dropout and the residual sum in one pass over the frames.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from tonek2.io.kernels import float_kernel
from tonek2.nn.thread_team import ThreadTeam
from tonek2.nn.winograd import Convolution


def through_blocks(
    blocks: Sequence[Any], hidden: torch.Tensor, kept: Sequence[torch.Tensor]
) -> torch.Tensor:
    """``hidden = hidden + kept * block(hidden)`` for each block, with a gradient.

    Args:
        blocks: each a convolution, a batch normalisation and a ReLU.
        hidden: (batch, frames, width).
        kept: for each block, the (batch, width) factors of its dropout.
    """
    parameters = [parameter for block in blocks for parameter in block.parameters()]
    return _Blocks.apply(blocks, kept, hidden, *parameters)


class _Blocks(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any,
        blocks: Sequence[Any],
        kept: Sequence[torch.Tensor],
        inputs: torch.Tensor,
        *_parameters: torch.Tensor,
    ) -> torch.Tensor:
        team = ThreadTeam(torch.get_num_threads())
        hidden = inputs.detach().numpy().copy()
        context.passes = []
        for (layer, norm, _), factors in zip(blocks, kept, strict=True):
            context.passes.append(_Pass(layer, norm, factors.numpy(), hidden, team))
            context.passes[-1].add_output(hidden)
        return torch.from_numpy(hidden)

    @staticmethod
    def backward(context: Any, output_gradient: torch.Tensor) -> tuple[Any, ...]:
        gradient = output_gradient.numpy().copy()
        of_parameters: list[np.ndarray] = []
        while context.passes:
            of_parameters = [*context.passes.pop().backward(gradient), *of_parameters]
        return None, None, *map(torch.from_numpy, [gradient, *of_parameters])


class _Pass:
    """One batch's way through one block. Making it updates the running statistics of `norm`."""

    def __init__(
        self, layer: nn.Conv2d, norm: Any, kept: np.ndarray, hidden: np.ndarray, team: ThreadTeam
    ) -> None:
        self._kept = kept
        self._team = team
        self._count = hidden.shape[0] * hidden.shape[1]
        weight = layer.weight.detach().numpy()[:, :, 0].swapaxes(1, 2)
        self._convolution = Convolution(weight, layer.dilation[1], hidden, team)
        self._convolved = self._convolution.outputs()

        self._mean, mean_square = self._sums(_moments, self._convolved) / self._count
        variance = np.maximum(mean_square - self._mean**2, 0)
        self._deviation = np.sqrt(variance + norm.eps)
        scale = norm.weight.detach().numpy() / self._deviation
        shift = norm.bias.detach().numpy() - scale * self._mean
        self._affine = np.array([scale, shift], np.float32)

        unbiased = variance * self._count / (self._count - 1)
        norm.running_mean.lerp_(torch.from_numpy(self._mean).float(), norm.momentum)
        norm.running_var.lerp_(torch.from_numpy(unbiased).float(), norm.momentum)
        norm.num_batches_tracked += 1

    def add_output(self, hidden: np.ndarray) -> None:
        self._team.share(_activate, len(hidden), self._convolved, self._affine, self._kept, hidden)

    def backward(self, gradient: np.ndarray) -> list[np.ndarray]:
        """Turn the output's `gradient` into the input's, and return the three parameters'."""
        state = self._convolved, self._affine, self._kept, gradient
        of_bias, of_scale = self._sums(_affine_gradients, *state)
        of_gain = (of_scale - self._mean * of_bias) / self._deviation
        # Each value also moves the batch's mean and deviation, and so all the others.
        slope = of_gain / self._deviation / self._count
        feedback = np.array([slope, of_bias / self._count - slope * self._mean], np.float32)
        self._team.share(_replace_by_gradient, len(gradient), *state, feedback)
        of_weight = self._convolution.backward(self._convolved, gradient)
        return [
            of_weight.swapaxes(1, 2)[:, :, None],
            of_gain.astype(np.float32),
            of_bias.astype(np.float32),
        ]

    def _sums(self, kernel: Any, *arguments: np.ndarray) -> np.ndarray:
        """(2, width), from a kernel that adds up two things for each of the batch's items."""
        batch, _, width = self._convolved.shape
        sums = np.zeros((batch, 2, width), np.float32)
        self._team.share(kernel, batch, *arguments, sums)
        return sums.sum(0, dtype=np.float64)


@float_kernel
def _moments(first: int, last: int, convolved: np.ndarray, sums: np.ndarray) -> None:
    for item in range(first, last):
        total, squares = sums[item, 0], sums[item, 1]
        for frame in range(convolved.shape[1]):
            values = convolved[item, frame]
            for channel in range(len(values)):
                total[channel] += values[channel]
                squares[channel] += values[channel] * values[channel]


@float_kernel
def _activate(
    first: int,
    last: int,
    convolved: np.ndarray,
    affine: np.ndarray,
    kept: np.ndarray,
    hidden: np.ndarray,
) -> None:
    scale, shift = affine[0], affine[1]
    for item in range(first, last):
        factors = kept[item]
        for frame in range(convolved.shape[1]):
            values, total = convolved[item, frame], hidden[item, frame]
            for channel in range(len(values)):
                normalised = values[channel] * scale[channel] + shift[channel]
                total[channel] += factors[channel] * max(normalised, np.float32(0))


@float_kernel
def _affine_gradients(
    first: int,
    last: int,
    convolved: np.ndarray,
    affine: np.ndarray,
    kept: np.ndarray,
    gradient: np.ndarray,
    sums: np.ndarray,
) -> None:
    scale, shift = affine[0], affine[1]
    for item in range(first, last):
        factors, of_shift, of_scale = kept[item], sums[item, 0], sums[item, 1]
        for frame in range(convolved.shape[1]):
            values, above = convolved[item, frame], gradient[item, frame]
            for channel in range(len(values)):
                active = np.float32(values[channel] * scale[channel] + shift[channel] > 0)
                passed = active * factors[channel] * above[channel]
                of_shift[channel] += passed
                of_scale[channel] += passed * values[channel]


@float_kernel
def _replace_by_gradient(
    first: int,
    last: int,
    convolved: np.ndarray,
    affine: np.ndarray,
    kept: np.ndarray,
    gradient: np.ndarray,
    feedback: np.ndarray,
) -> None:
    scale, shift = affine[0], affine[1]
    slope, offset = feedback[0], feedback[1]
    for item in range(first, last):
        factors = kept[item]
        for frame in range(convolved.shape[1]):
            values, above = convolved[item, frame], gradient[item, frame]
            for channel in range(len(values)):
                active = np.float32(values[channel] * scale[channel] + shift[channel] > 0)
                passed = active * factors[channel] * above[channel]
                through_batch = slope[channel] * values[channel] + offset[channel]
                values[channel] = scale[channel] * (passed - through_batch)
