"""Encoder inputs for a corpus and its augmented copies, on disk, so that no corpus is too large.

A cache is a directory. ``inputs.f16`` holds the frames of all the copies end to end, and
``index.json`` gives each utterance a [first frame, end frame, stretch] for each of its copies.
"""

import logging
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from tonek2.corpus.data import Utterance
from tonek2.errors import InputError
from tonek2.features.augment import other_channel, other_speed, other_voice
from tonek2.features.signal import Signal
from tonek2.io.audio import SAMPLE_RATE, resample
from tonek2.io.parallel import Workers
from tonek2.io.stored import load_record, reporting_damage, save_record
from tonek2.models.encoder import INPUTS, encoder_inputs
from tonek2.train.journal import Journal, audio_digest, digest

INDEX = "index.json"  # written last: a cache that has it is whole
_FRAMES = "inputs.f16"
_FRAME_BYTES = INPUTS * np.dtype(np.float16).itemsize
_MIN_SECONDS = 0.1

logger = logging.getLogger(__name__)


class TrainingInputs(Protocol):
    """One version of an utterance."""

    @property
    def inputs(self) -> np.ndarray:
        """(frames, 69) `encoder_inputs`, in half precision."""

    @property
    def stretch(self) -> float:
        """What the original's times are multiplied by to give this version's."""


class InMemoryInputs(NamedTuple):
    inputs: np.ndarray
    stretch: float = 1.0


class CachedInputs(NamedTuple):
    """Frames `first` up to `end` of the file at `path`."""

    path: Path
    first: int
    end: int
    stretch: float

    @property
    def inputs(self) -> np.ndarray:
        # Mapped anew each time: one map of the whole file would grow resident as it was read.
        shape = (self.end - self.first, INPUTS)
        with self.path.open("rb") as stream:
            return np.asarray(np.memmap(stream, np.float16, "r", self.first * _FRAME_BYTES, shape))


class TrainingCache(Mapping[str, list[TrainingInputs]]):
    """Each utterance's copies, the original first. `tracker` made their pitch."""

    def __init__(self, directory: Path) -> None:
        record = load_record(directory / INDEX, "training-cache")
        self._path = directory / _FRAMES
        with reporting_damage(directory / INDEX):
            self.tracker: str = record["tracker"]
            self._index: dict[str, list[list]] = record["utterances"]
            frames = max(end for copies in self._index.values() for _, end, _ in copies)
        if not self._path.exists() or self._path.stat().st_size < frames * _FRAME_BYTES:
            raise InputError(f"{self._path}: missing or cut short")

    def __getitem__(self, name: str) -> list[TrainingInputs]:
        return [CachedInputs(self._path, *copy) for copy in self._index[name]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._index)

    def __len__(self) -> int:
        return len(self._index)


def open_cache(directory: Path) -> TrainingCache:
    return TrainingCache(directory)


def seeded(seed: int, name: str) -> np.random.Generator:
    """An utterance's own generator, so that the number of workers changes nothing."""
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def build_cache(
    directory: Path, utterances: Sequence[Utterance], tracker: str, seed: int, workers: Workers
) -> None:
    """Store each utterance as it is, at another speed, and in another voice.

    A call that was killed goes on where it stopped, if it is made again with the same arguments.
    """
    run = digest([audio_digest(utterances), tracker, seed])
    frames_path = directory / f".partial.{run}.f16"
    journal = Journal(frames_path.with_suffix(".jsonl"))
    frames = max((end for copies in journal.values() for _, end, _ in copies), default=0)
    frames_path.touch()
    if frames_path.stat().st_size < frames * _FRAME_BYTES:  # the machine died before it wrote them
        journal.path.unlink()
        return build_cache(directory, utterances, tracker, seed, workers)
    os.truncate(frames_path, frames * _FRAME_BYTES)

    waiting = [utterance for utterance in utterances if utterance.id not in journal]
    made = workers.map(_Augmenter(tracker, seed), waiting, "augment")
    with frames_path.open("ab") as stream:
        for utterance, copies in zip(waiting, made, strict=True):
            if isinstance(copies, str):
                logger.warning("not training on %s: %s", utterance.id, copies)
                continue
            entry = []
            for inputs, stretch in copies:
                stream.write(inputs.tobytes())
                entry.append((frames, frames + len(inputs), stretch))
                frames += len(inputs)
            stream.flush()
            journal.append(utterance.id, entry)
    if not journal:
        raise InputError("no training utterance has audio that can be read")

    (directory / INDEX).unlink(missing_ok=True)
    frames_path.replace(directory / _FRAMES)
    record = {"tracker": tracker, "utterances": dict(journal)}
    save_record(directory / INDEX, "training-cache", record)
    for partial in directory.glob(".partial.*"):
        partial.unlink()
    return None


@dataclass(frozen=True)
class _Augmenter:
    tracker: str
    seed: int

    def __call__(self, utterance: Utterance) -> list[InMemoryInputs] | str:
        """The utterance's copies, or why it has none."""
        try:
            samples = resample(*utterance.samples())
        except InputError as error:
            return str(error)
        if len(samples) < _MIN_SECONDS * SAMPLE_RATE:
            return f"it is shorter than {_MIN_SECONDS} s"
        random = seeded(self.seed, utterance.id)
        copies = [self._copy(samples, 1.0)]
        for change in (other_speed, other_voice):
            changed, stretch = change(samples, random)
            copies.append(self._copy(other_channel(changed, random), stretch))
        return copies

    def _copy(self, samples: np.ndarray, stretch: float) -> InMemoryInputs:
        signal = Signal.from_samples(samples, SAMPLE_RATE, self.tracker)
        return InMemoryInputs(encoder_inputs(signal).astype(np.float16), stretch)
