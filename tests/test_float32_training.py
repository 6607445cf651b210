"""Our float32 layers must compute what torch's do."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tonek2.io.parallel import threads
from tonek2.nn import encoder
from tonek2.nn.linear import is_float32_on_cpu, linear
from tonek2.nn.thread_team import ThreadTeam
from tonek2.nn.winograd import Convolution


def assert_close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, atol=2e-4 * max(1, np.abs(theirs).max()))


@given(
    batch=st.integers(1, 4),
    frames=st.integers(1, 40),
    dilation=st.integers(1, 7),
    team=st.integers(1, 5),
    seed=st.integers(0, 1000),
)
def test_convolutions_and_their_gradients_equal_torchs(batch, frames, dilation, team, seed):
    torch.manual_seed(seed)
    inputs = torch.randn(batch, frames, 5, requires_grad=True)
    weight = torch.randn(9, 3, 5, requires_grad=True)
    gradient = torch.randn(batch, frames, 9)
    expected = torch.conv1d(inputs.mT, weight.mT, padding=dilation, dilation=dilation).mT
    expected.backward(gradient)

    ours = Convolution(weight.detach().numpy(), dilation, inputs.detach().numpy(), ThreadTeam(team))
    assert_close(ours.outputs(), expected.detach().numpy())
    added_to = np.ones(inputs.shape, np.float32)
    assert_close(ours.backward(gradient.numpy(), added_to), weight.grad.numpy())
    assert_close(added_to - 1, inputs.grad.numpy())


def training_step(network, inputs):
    """The outputs, the gradients and the running statistics."""
    torch.manual_seed(1)
    outputs = network(inputs)
    outputs.backward(torch.randn(outputs.shape, dtype=outputs.dtype))
    gradients = [parameter.grad for parameter in network.parameters()]
    return [value.detach().numpy() for value in (outputs, *gradients, *network.buffers())]


@pytest.fixture
def network():
    torch.manual_seed(0)
    network = encoder.Encoder(encoder.EncoderConfig(stride=2, width=20, dilations=(1, 3, 2)))
    for parameter in network.parameters():  # gains of 1 and biases of 0 would hide mistakes
        parameter.data += 0.3 * torch.randn(parameter.shape)
    return network


def test_a_training_step_equals_that_of_torchs_layers(network, monkeypatch):
    inputs = torch.randn(3, 45, encoder.INPUTS)
    assert is_float32_on_cpu(inputs)
    ours = training_step(copy.deepcopy(network), inputs)
    monkeypatch.setattr(encoder, "is_float32_on_cpu", lambda _: False)
    for pair in zip(ours, training_step(network, inputs), strict=True):
        assert_close(*pair)


def test_training_steps_on_several_threads_are_all_the_same(network):
    inputs = torch.randn(7, 90, encoder.INPUTS)
    with threads(3):
        first, second = (training_step(copy.deepcopy(network), inputs) for _ in range(2))
    for pair in zip(first, second, strict=True):
        np.testing.assert_array_equal(*pair)


@pytest.mark.parametrize("shape", [(0, 6), (1, 6), (11, 6), (2, 7, 6)])
def test_linear_layers_equal_torchs(shape):
    arguments = [torch.randn(size, requires_grad=True) for size in (shape, (4, 6), (4,))]
    gradient = torch.randn(*shape[:-1], 4)
    with threads(3):
        ours, theirs = linear(*arguments), torch.nn.functional.linear(*arguments)
        gradients = [
            torch.autograd.grad(outputs, arguments, gradient) for outputs in (ours, theirs)
        ]
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*gradients)
    with torch.no_grad():
        torch.testing.assert_close(linear(*arguments), theirs)


def test_bfloat16_is_left_to_torch():
    with torch.autocast("cpu", torch.bfloat16):
        assert linear(torch.ones(2, 3), torch.ones(4, 3), torch.ones(4)).dtype == torch.bfloat16
