"""The large scorer: the small one's streams, from the frames of a pretrained speech encoder."""

from typing import Any

import torch

from tonek2.features.signal import Signal
from tonek2.io.stored import Arrays
from tonek2.nn.encoder import load_module, module_arrays
from tonek2.nn.frame_network import FrameNetwork
from tonek2.nn.whisper import STRIDE
from tonek2.streams.neural import SpanScorer
from tonek2.streams.span_network import SpanNetwork


class LargeScorer(SpanScorer):
    """A `SpanNetwork` on a `FrameNetwork`. Its signals must have their audio.

    Its file opens as an acoustic model too, and the two share one pass of Whisper's encoder.

    Args:
        device: where Whisper runs. The rest is little work, and stays on the CPU.
    """

    default_weights = (1.5, 1.4, 1.0)  # the best for two Kaldi systems together, on dev
    temperature = 1.1  # the best for tones on dev, where conversation counts as much as reading
    worker_memory = 1.5e9

    def __init__(self, network: SpanNetwork, tracker: str, device: str = "cpu") -> None:
        self.network = network
        self.tracker = tracker
        self.device = device

    @property
    def encoder(self) -> FrameNetwork:
        assert isinstance(self.network.encoder, FrameNetwork)
        return self.network.encoder

    def stored(self) -> tuple[str, dict[str, Any], Arrays]:
        settings = {
            "tracker": self.tracker,
            "encoder": self.encoder.settings(),
            "hidden": self.network.heard.in_features,
        }
        return "large-model", settings, module_arrays(self.network)

    @classmethod
    def restore(cls, settings: dict[str, Any], arrays: Arrays, device: str) -> "LargeScorer":
        encoder = FrameNetwork.from_settings(settings["encoder"], device)
        network = SpanNetwork(encoder, settings["hidden"])
        load_module(network, arrays)
        return cls(network, settings["tracker"], device)

    def _running_sums(self, signal: Signal, start: int, end: int) -> torch.Tensor:
        encoded = self.encoder.encode(signal, self.device)
        return self.network.running_sums(encoded[None, start // STRIDE : end // STRIDE + 1])
