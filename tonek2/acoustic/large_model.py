"""The large model's frame outputs, for aligning: one-state HMMs at 20 ms a frame."""

from typing import Any

import torch

from tonek2.acoustic.topology import Topology
from tonek2.features.signal import Signal
from tonek2.io.stored import Arrays, with_prefix
from tonek2.nn.encoder import load_module
from tonek2.nn.frame_network import PHONES, FrameNetwork
from tonek2.nn.whisper import STRIDE
from tonek2.pitch.track import FRAME_SHIFT

_PRIOR_SCALE = 0.8  # how far posteriors are turned into likelihoods
_PREFIX = "encoder."  # of the frame network's arrays, among the scorer's


class LargeAcousticModel:
    phones = PHONES
    topology = Topology(len(PHONES) - 1, 1, FRAME_SHIFT * STRIDE)
    lm_weight = 2.5

    def __init__(self, network: FrameNetwork, tracker: str, device: str = "cpu") -> None:
        self.network = network
        self.tracker = tracker
        self.device = device

    @torch.no_grad()
    def scores(self, signal: Signal, labels: torch.Tensor | None = None) -> torch.Tensor:
        """(frames, labels) scaled log likelihoods. The signal must have its audio."""
        logits = self.network.phone_logits(self.network.encode(signal, self.device))
        scores = logits.log_softmax(1) - _PRIOR_SCALE * self.network.log_prior
        return scores if labels is None else scores[:, labels.long()]

    @classmethod
    def restore(cls, settings: dict[str, Any], arrays: Arrays, device: str) -> "LargeAcousticModel":
        network = FrameNetwork.from_settings(settings["encoder"], device)
        load_module(network, with_prefix(arrays, _PREFIX))
        return cls(network, settings["tracker"], device)
