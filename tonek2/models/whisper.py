"""Whisper's encoder, frozen: the frames of some of its layers, for audio of any length."""

import copy
import hashlib
import itertools
import math
import os
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import torch
from torch import nn

from tonek2.corpus.utterance import UtteranceAudio
from tonek2.errors import InputError
from tonek2.features.signal import Audio, Signal
from tonek2.io.audio import SAMPLE_RATE
from tonek2.io.stored import load_arrays, reporting_damage, save_arrays
from tonek2.models.pretrained import SAFE_WEIGHTS, damaged, fast_on_cpu, pretrained_folder
from tonek2.models.quantised import bfloat16_if_fast

FOLDER_VARIABLE = "TONEK2_WHISPER"
STRIDE = 2  # frames of 10 ms in each of the encoder's

_HOP = 320  # samples in a frame
_WINDOW = 600  # frames that one pass is for, at most
_MARGIN = 50  # frames more that it hears on each side
_MIN_FRAMES = 25  # shorter audio is padded with silence
_PEAK = 0.4  # that audio is scaled to, since Whisper's features keep its level
_PREFIX = "model.encoder."


@dataclass(frozen=True)
class WhisperLayers:
    """Which frames a model hears. It holds no weights: each process loads those once, at need.

    Attributes:
        name, revision: of the model on the Hugging Face hub.
        fingerprint: of its weights, by which a copy in a folder is known.
        width: channels in a layer.
        layers: those whose outputs are kept, counted from 1. No later one is run.

    Caution:
        Stored models depend on every number in this module.
    """

    name: str
    revision: str
    fingerprint: str
    width: int
    layers: tuple[int, ...]

    def load(self, device: str = "cpu") -> "_LoadedWhisper":
        """Fetch and load the weights now. Raises InputError if they cannot be had."""
        key = (self, os.environ.get(FOLDER_VARIABLE), device)
        with _loading:
            if key not in _loaded:
                _loaded[key] = _LoadedWhisper(self, self.folder(), device)
            return _loaded[key]

    def folder(self) -> Path:
        source = os.environ.get(FOLDER_VARIABLE)
        folder = pretrained_folder(
            Path(source).expanduser().absolute() if source else self.name,
            self.revision,
            FOLDER_VARIABLE,
            reads_text=False,
        )
        if fingerprint(folder) != self.fingerprint:
            if folder.name == self.revision and not source:
                raise damaged(folder, "its weights are not those that were published")
            raise InputError(
                f"{folder}: another encoder than this model was trained on, which is "
                f"{self.name} at revision {self.revision[:12]}"
            )
        return folder

    def frames(self, signal: Signal, device: str = "cpu") -> np.ndarray:
        """`frames_of` a signal's audio."""
        if signal.audio is None:
            raise InputError(
                f"the large model needs the audio of {signal.name or 'an utterance'}, "
                "and not only its features"
            )
        return self.frames_of(signal.audio, device)

    def frames_of(self, audio: Audio, device: str = "cpu") -> np.ndarray:
        """Its `encode`, which it keeps for the next model that asks; on disk, if it has a store."""
        if isinstance(audio, UtteranceAudio) and (store := audio.store):
            return audio.computed(self, lambda: self._stored(Path(store), audio.samples, device))
        return audio.computed(self, lambda: self.encode(audio.samples, device))

    def _stored(self, store: Path, samples: np.ndarray, device: str) -> np.ndarray:
        """A file is named for its samples, so audio that was cut or changed since never gets it."""
        name = hashlib.sha256(f"{self.fingerprint} {self.layers}".encode() + samples.tobytes())
        path = store / f"{name.hexdigest()[:32]}.safetensors"
        with suppress(InputError, KeyError):  # one that is missing or damaged is made again
            return load_arrays(path, "encoder-frames")[1]["frames"]
        frames = self.encode(samples, device)
        save_arrays(path, "encoder-frames", {}, {"frames": frames})
        return frames

    def encode(self, samples: np.ndarray, device: str = "cpu") -> np.ndarray:
        """(n,) samples at 16 kHz -> (frames of 20 ms, layers, width), each normalised, float16."""
        encoder = self.load(device)
        count = max(1, math.ceil(len(samples) / _HOP))
        frames = np.empty((count, len(self.layers), self.width), np.float16)
        windows = max(1, math.ceil((count - 2 * _MARGIN) / _WINDOW))
        for start, end in itertools.pairwise(np.linspace(0, count, windows + 1).astype(int)):
            first = max(0, start - _MARGIN)
            heard = encoder(samples[first * _HOP : (end + _MARGIN) * _HOP])
            frames[start:end] = heard[start - first : end - first]
        return frames


# Later layers hear tones and sounds better up to the eleventh; the twelfth adds next to nothing.
# Earlier layers beside it made the model worse on conversation.
WHISPER_SMALL = WhisperLayers(
    "openai/whisper-small",
    "973afd24965f72e36ca33b3055d56a652f456b4d",
    fingerprint="cf83f6ac1b5cf9f2",
    width=768,
    layers=(11,),
)


def fingerprint(folder: Path) -> str:
    """A digest of the encoder's biases, which any training changes. Float16 copies have it too."""
    total = hashlib.sha256()
    path = folder / SAFE_WEIGHTS
    try:
        with safetensors.safe_open(str(path), "pt") as stored:
            for name in sorted(stored.keys()):
                if name.startswith(_PREFIX) and name.endswith(".bias"):
                    total.update(stored.get_tensor(name).half().numpy().tobytes())
    except (safetensors.SafetensorError, OSError) as error:
        raise damaged(folder, f"{path.name}: {error}") from error
    return total.hexdigest()[:16]


class _LoadedWhisper:
    """transformers' layers, run on the audio as it is: its own `forward` pads to 30 seconds."""

    def __init__(self, wanted: WhisperLayers, folder: Path, device: str) -> None:
        from transformers import WhisperConfig, WhisperFeatureExtractor
        from transformers.models.whisper.modeling_whisper import WhisperEncoder, WhisperEncoderLayer

        self._kept = wanted.layers
        self._device = device
        try:
            # On a CPU, torch's fused attention gains nothing from bfloat16.
            config = WhisperConfig.from_pretrained(folder, attn_implementation="eager")
        except OSError as error:
            raise damaged(folder, "config.json cannot be read") from error
        config.encoder_layers = 0
        self._log_mel = WhisperFeatureExtractor(config.num_mel_bins)
        # A part at a time, so that the float32 weights are never all in memory. Making them draws
        # random numbers, which a seeded training must not notice.
        with reporting_damage(folder), torch.random.fork_rng(devices=[]):
            self._model = WhisperEncoder(config).eval()
            for name in ("conv1", "conv2", "embed_positions"):
                self._fill(name, folder)
            blank = WhisperEncoderLayer(config).eval()
            for index in range(max(wanted.layers)):
                self._model.layers.append(copy.deepcopy(blank))
                fast_on_cpu(self._fill(f"layers.{index}", folder))

    def _fill(self, name: str, folder: Path) -> nn.Module:
        part = self._model.get_submodule(name)
        with safetensors.safe_open(str(folder / SAFE_WEIGHTS), "pt") as stored:
            part.load_state_dict(
                {key: stored.get_tensor(f"{_PREFIX}{name}.{key}") for key in part.state_dict()}
            )
        return part.to(self._device)

    @torch.no_grad()
    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """One window's samples -> (frames, layers, width)."""
        level = np.quantile(np.abs(samples), 0.999) if len(samples) else 0.0
        length = max(_MIN_FRAMES, math.ceil(len(samples) / _HOP)) * _HOP
        scaled = np.pad(samples * (_PEAK / max(level, 1e-4)), (0, length - len(samples)))
        mel = self._log_mel(
            scaled, sampling_rate=SAMPLE_RATE, padding="longest", return_tensors="pt"
        ).input_features.to(self._device)
        with bfloat16_if_fast(mel.device):  # for attention, which 8 bits do not reach
            kept = self._layer_outputs(mel)
        return torch.stack(kept, 1).half().cpu().numpy()

    def _layer_outputs(self, mel: torch.Tensor) -> list[torch.Tensor]:
        model = self._model
        gelu = nn.functional.gelu
        hidden = gelu(model.conv2(gelu(model.conv1(mel)))).transpose(1, 2)
        hidden = (hidden + model.embed_positions.weight[: hidden.shape[1]]).contiguous()
        kept = []
        for number, layer in enumerate(model.layers, 1):
            hidden = _first(layer(hidden, attention_mask=None, layer_head_mask=None))
            if number in self._kept:
                kept.append(nn.functional.layer_norm(hidden[0], hidden.shape[2:]))
        return kept


def _first(output: Any) -> torch.Tensor:
    """Before transformers 5, a layer gives a tuple."""
    return output[0] if isinstance(output, tuple) else output


_loading = threading.Lock()
_loaded: dict[tuple[WhisperLayers, str | None, str], _LoadedWhisper] = {}
