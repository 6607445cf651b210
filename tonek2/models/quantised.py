"""Arithmetic in 8 and 16 bits, which on a CPU can take less than half the time of float32."""

import math
import platform
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.linalg import hadamard
from torch import nn

_BLOCK = 16  # channels that are rotated together
_INPUT_LIMIT = 127
_AMPERE = (8, 0)  # the first GPUs with bfloat16
_ZERO = 128  # inputs are unsigned
_WEIGHT_LIMIT = 63  # without VNNI, pairs of products are added in 16 bits, which 127 would overflow


def has_fast_int8() -> bool:
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    return is_x86 and (_has_onednn() or "fbgemm" in torch.backends.quantized.supported_engines)


def _has_onednn() -> bool:
    return torch.backends.mkldnn.is_available() and hasattr(torch.ops.onednn, "qlinear_prepack")


def bfloat16_if_fast(device: torch.device) -> AbstractContextManager[Any]:
    """torch's autocast, where the hardware has bfloat16. Emulating it is slower than float32."""
    if _has_bfloat16(device):
        return torch.autocast(device.type, torch.bfloat16)
    return nullcontext()


@cache
def _has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":  # torch's is_bf16_supported() counts emulation too
        return torch.cuda.get_device_capability(device) >= _AMPERE
    flags = Path("/proc/cpuinfo")
    return device.type == "cpu" and flags.exists() and "avx512_bf16" in flags.read_text()


class Int8Linear(nn.Module):
    """`linear` by torch's integer product, for inference on a CPU.

    Each input vector gets its own scale. `torch.ao`'s dynamic quantisation has one for the whole
    batch, so a result there depends on its neighbours, and one outlier blurs them all.

    Transformers also have a few channels far larger than the rest. So inputs and weights are first
    turned by the same Hadamard rotation, which keeps their product and spreads those channels out.
    That cuts the error in Whisper's last layer from 30% to 7%.
    """

    def __init__(self, linear: nn.Linear) -> None:
        super().__init__()
        block = math.gcd(linear.in_features, _BLOCK)
        signs = torch.from_numpy(np.random.default_rng(0).choice([-1.0, 1.0], (block, 1)))
        self.rotation = (signs * torch.from_numpy(hadamard(block)) / math.sqrt(block)).float()
        weight = self._rotated(linear.weight.detach().float())
        row_scale = weight.abs().amax(1).clamp(min=1e-12) / _WEIGHT_LIMIT
        self.product = (_OneDnnProduct if _has_onednn() else _FbgemmProduct)(weight, row_scale)
        self.bias = (
            torch.zeros(len(weight)) if linear.bias is None else linear.bias.detach().clone()
        )

    @torch.no_grad()
    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        rows = self._rotated(inputs)
        peak = torch.maximum(rows.amax(1, keepdim=True), -rows.amin(1, keepdim=True))
        step = peak.clamp_(min=1e-12) / _INPUT_LIMIT
        product = self.product(rows.mul_(1 / step))
        outputs = torch.addcmul(self.bias, product, step, out=product)
        return outputs.view(*inputs.shape[:-1], -1)

    def _rotated(self, vectors: torch.Tensor) -> torch.Tensor:
        """(..., channels) -> (vectors, channels)."""
        blocks = vectors.float().reshape(-1, len(self.rotation))
        # bfloat16 is too coarse to be rounded to 8 bits again. As a decorator, this would be one
        # object for all threads, and would restore one thread's setting in another.
        with torch.autocast("cpu", enabled=False):
            return (blocks @ self.rotation).view(-1, vectors.shape[-1])


class _OneDnnProduct:
    """Multiplies (vectors, channels) within `_INPUT_LIMIT`, which it overwrites, by `weight`."""

    def __init__(self, weight: torch.Tensor, row_scale: torch.Tensor) -> None:
        levels = (weight / row_scale[:, None]).round()
        self.packed = torch.ops.onednn.qlinear_prepack(levels.to(torch.int8), None)
        self.row_scale = row_scale
        self.zero_points = torch.zeros(len(weight), dtype=torch.long)
        self.offset = -_ZERO * levels.sum(1) * row_scale

    def __call__(self, rows: torch.Tensor) -> torch.Tensor:
        levels = rows.add_(_ZERO + 0.5).to(torch.uint8)
        return torch.ops.onednn.qlinear_pointwise(
            levels, 1.0, 0, self.packed, self.row_scale, self.zero_points,
            self.offset, 1.0, 0, torch.float32, "none", [], "",
        )  # fmt: skip


class _FbgemmProduct:
    """The same on the old torch that k2 needs. One scale serves, as all rows have one peak."""

    def __init__(self, weight: torch.Tensor, row_scale: torch.Tensor) -> None:
        zeros = torch.zeros(len(weight), dtype=torch.long)
        levels = torch.quantize_per_channel(weight, row_scale.double(), zeros, 0, torch.qint8)
        self.packed = torch.ops.quantized.linear_prepack(levels, None)

    def __call__(self, rows: torch.Tensor) -> torch.Tensor:
        return torch.ops.quantized.linear_dynamic(rows, self.packed, False)
