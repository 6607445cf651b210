"""Encoder inputs for a corpus and its augmented copies, on disk, so that no corpus is too large."""

import logging
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tonek2.corpus.data import Utterance
from tonek2.errors import InputError
from tonek2.features.augment import other_channel, other_speed, other_voice
from tonek2.features.signal import MEL_FILTERS, Signal
from tonek2.io.audio import SAMPLE_RATE, resample
from tonek2.io.files import atomic_write
from tonek2.io.parallel import Workers
from tonek2.io.stored import load_record, save_record
from tonek2.nn.encoder import PITCH_INPUTS, encoder_inputs

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Copy:
    """One version of an utterance, whose times are the original's multiplied by `stretch`."""

    inputs: np.ndarray
    stretch: float


def seeded(seed: int, name: str) -> np.random.Generator:
    """An utterance's own generator, so that the number of workers changes nothing."""
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def build_cache(
    directory: Path, utterances: Sequence[Utterance], tracker: str, seed: int, workers: Workers
) -> None:
    made = workers.map(_Augmenter(tracker, seed), list(utterances), "augment")
    _write(directory, tracker, zip((utterance.id for utterance in utterances), made, strict=True))


def open_cache(directory: Path) -> dict[str, list[Copy]]:
    """Each utterance's copies, the original first."""
    index = load_record(directory / "index.json", "training-cache")["utterances"]
    inputs = np.asarray(np.memmap(directory / "inputs.f16", np.float16, "r")).reshape(
        -1, MEL_FILTERS + PITCH_INPUTS
    )
    return {
        name: [Copy(inputs[a:b], stretch) for a, b, stretch in rows] for name, rows in index.items()
    }


def _write(directory: Path, tracker: str, made: Iterable[tuple[str, list[Copy] | str]]) -> None:
    index: dict[str, list[tuple[int, int, float]]] = {}
    frames = 0
    with atomic_write(directory / "inputs.f16") as stream:
        for name, copies in made:
            if isinstance(copies, str):
                logger.warning("not training on %s: %s", name, copies)
                continue
            for copy in copies:
                stream.write(copy.inputs.tobytes())
                index.setdefault(name, []).append((frames, frames + len(copy.inputs), copy.stretch))
                frames += len(copy.inputs)
        if not index:
            raise InputError("no training utterance has audio that can be read")
    save_record(
        directory / "index.json", "training-cache", {"tracker": tracker, "utterances": index}
    )


@dataclass(frozen=True)
class _Augmenter:
    tracker: str
    seed: int

    def __call__(self, utterance: Utterance) -> list[Copy] | str:
        try:
            samples = resample(*utterance.samples())
        except InputError as error:
            return str(error)
        if len(samples) < SAMPLE_RATE // 10:
            return "it is shorter than 0.1 s"
        random, versions = seeded(self.seed, utterance.id), [(samples, 1.0)]
        for change in (other_speed, other_voice):
            changed, stretch = change(samples, random)
            versions.append((other_channel(changed, random), stretch))
        return [
            Copy(
                encoder_inputs(Signal.from_samples(audio, SAMPLE_RATE, self.tracker)).astype(
                    np.float16
                ),
                stretch,
            )
            for audio, stretch in versions
        ]
