"""Linear layers by numpy's BLAS: torch's, which is MKL, runs at a third of the speed on AMD."""

from typing import Any

import torch
from torch import nn

from tonek2.nn.thread_team import ThreadTeam


def is_float32_on_cpu(values: torch.Tensor) -> bool:
    """Whether layers would compute on `values` in a form that numpy can share."""
    if values.device.type != "cpu" or values.dtype != torch.float32:
        return False
    # Newer versions of torch deprecate the one call that asks about autocast in the older ones.
    return torch.mm(values.new_zeros(1, 1), values.new_zeros(1, 1)).dtype == torch.float32


def linear(inputs: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor) -> torch.Tensor:
    """As `torch.nn.functional.linear`."""
    if not is_float32_on_cpu(inputs):
        return nn.functional.linear(inputs, weight, bias)
    rows = inputs.flatten(0, -2)
    if torch.is_grad_enabled():
        product = _Product.apply(rows, weight)
    else:
        product = torch.from_numpy(rows.detach().numpy() @ weight.detach().numpy().T)
    return product.view(*inputs.shape[:-1], len(weight)) + bias


class Linear(nn.Linear):
    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return linear(inputs, self.weight, self.bias)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, inputs: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
        context.save_for_backward(inputs, weight)
        return _matmul(inputs, weight.T)

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        inputs, weight = context.saved_tensors
        gradient = gradient.contiguous()
        return _matmul(gradient, weight), _matmul(gradient.T, inputs)


def _matmul(left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    team = ThreadTeam(torch.get_num_threads())
    return torch.from_numpy(team.matmul(left.detach().numpy(), right.detach().numpy()))
