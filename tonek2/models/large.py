"""The large model: our own layers on the frames of a pretrained speech encoder.

One stored file opens in two ways. `LargeScorer` gives the small scorer's three streams, and
`LargeAcousticModel` gives the frame scores for aligning: one-state HMMs at 20 ms a frame. For
decoding, those are trained further (train/mmi.py), and stored alone.
"""

from dataclasses import dataclass
from typing import Any

import torch

from tonek2.features.signal import Signal
from tonek2.io.files import PathLike
from tonek2.io.stored import Arrays, save_arrays, with_prefix
from tonek2.models.encoder import load_module, module_arrays
from tonek2.models.frame_network import PHONES, FrameNetwork
from tonek2.models.neural import SpanNetwork, SpanScorer
from tonek2.models.topology import Topology
from tonek2.models.whisper import STRIDE
from tonek2.pitch.track import FRAME_SHIFT

_PRIOR_SCALE = 0.8  # how far posteriors are turned into likelihoods
_PREFIX = "encoder."  # of the frame network's arrays, among the scorer's


class LargeScorer(SpanScorer):
    """A `SpanNetwork` on a `FrameNetwork`. Its signals must have their audio.

    Its file opens as an acoustic model too, and the two share one pass of Whisper's encoder.

    Args:
        device: where Whisper runs. The rest is little work, and stays on the CPU.
    """

    weight_set = "large"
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


@dataclass(eq=False)
class LargeAcousticModel:
    """The phone outputs of a `FrameNetwork`: a `LargeScorer`'s, or one trained further to decode.

    Attributes:
        toneless: whether all the tones of a final get one score, to measure what tones are worth.
    """

    network: FrameNetwork
    tracker: str
    device: str = "cpu"
    toneless: bool = False

    phones = PHONES
    topology = Topology(len(PHONES) - 1, 1, FRAME_SHIFT * STRIDE)
    lm_weight = 2.5

    @torch.no_grad()
    def scores(self, signal: Signal, labels: torch.Tensor | None = None) -> torch.Tensor:
        """(frames, labels) scaled log likelihoods. The signal must have its audio."""
        logits = self.network.phone_logits(self.network.encode(signal, self.device))
        scores = self.likelihoods(logits)
        return scores if labels is None else scores[:, labels.long()]

    def likelihoods(self, logits: torch.Tensor) -> torch.Tensor:
        """(..., labels) of the network -> as many scaled log likelihoods."""
        posteriors, prior = logits.log_softmax(-1), self.network.log_prior
        if self.toneless:
            posteriors, prior = self._over_all_tones(posteriors), self._over_all_tones(prior)
        return posteriors - _PRIOR_SCALE * prior

    def save(self, path: PathLike) -> None:
        settings = {"tracker": self.tracker, "encoder": self.network.settings()}
        arrays = {_PREFIX + name: array for name, array in module_arrays(self.network).items()}
        save_arrays(path, "large-acoustic-model", settings, arrays)

    @classmethod
    def restore(cls, settings: dict[str, Any], arrays: Arrays, device: str) -> "LargeAcousticModel":
        network = FrameNetwork.from_settings(settings["encoder"], device)
        load_module(network, with_prefix(arrays, _PREFIX))
        return cls(network, settings["tracker"], device)

    def _over_all_tones(self, log_probabilities: torch.Tensor) -> torch.Tensor:
        _, toneless_label, _ = self.network.parts.T
        is_same = (toneless_label[:, None] == toneless_label).float()
        return (log_probabilities.exp() @ is_same).clamp(min=1e-30).log()
