"""What is costly to compute from a corpus, kept on disk, so that no corpus is too large.

A cache is a directory with a file for each *piece* that is made from an utterance. A run that was
killed goes on from the pieces that are there.

The small models' cache is here: an utterance's one piece holds the encoder inputs of its augmented
copies, end to end, and ``index.json`` gives each copy's [first frame, end frame, stretch]. The
large model's pieces are in frame_cache.py.
"""

import itertools
import logging
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import safetensors

from tonek2.corpus.data import Utterance
from tonek2.errors import InputError
from tonek2.features.augment import other_channel, other_speed, other_voice
from tonek2.features.signal import Signal
from tonek2.io.audio import SAMPLE_RATE, resample
from tonek2.io.parallel import Workers
from tonek2.io.stored import Arrays, load_record, reporting_damage, save_arrays, save_record
from tonek2.models.encoder import INPUTS, encoder_inputs
from tonek2.train.journal import audio_digest, digest

INDEX = "index.json"  # written last: a cache that has it is whole
_PIECES = "inputs.pieces"  # the directory beside it
_VERSION_1_FRAMES = "inputs.f16"  # in place of pieces: all the copies' frames, with no header
_FRAME_BYTES = INPUTS * np.dtype(np.float16).itemsize
_MIN_SECONDS = 0.1

logger = logging.getLogger(__name__)


def seeded(seed: int, name: str) -> np.random.Generator:
    """An utterance's own generator, so that the number of workers changes nothing."""
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def fill_cache(
    directory: Path,
    kind: str,
    names: Sequence[str],
    make: Callable[[list[str]], Iterable[list[Arrays] | str]],
) -> dict[str, list[Path]]:
    """Make the pieces that `directory` lacks. Returns those of each utterance that has any.

    Args:
        kind: the pieces' stored format.
        names: the utterances' ids.
        make: given some of them, yields each one's pieces, or why it has none.
    """
    directory.mkdir(parents=True, exist_ok=True)
    waiting = [name for name in names if not _piece_path(directory, name).exists()]
    for name, pieces in zip(waiting, make(waiting), strict=True):
        if isinstance(pieces, str):
            logger.warning("not training on %s: %s", name, pieces)
            continue
        for index in reversed(range(len(pieces))):  # the first, written last, marks it as done
            save_arrays(_piece_path(directory, name, index), kind, {}, pieces[index])
    found: dict[str, list[Path]] = {}
    for name in names:
        paths = (_piece_path(directory, name, index) for index in itertools.count())
        if there := list(itertools.takewhile(Path.exists, paths)):
            found[name] = there
    if not found:
        raise InputError("no training utterance has audio that can be read")
    return found


@contextmanager
def reading_piece(path: Path) -> Iterator[Any]:
    """The open file, from which only the arrays that are asked for are read."""
    try:
        with reporting_damage(path), safetensors.safe_open(str(path), "np") as stored:
            yield stored
    except safetensors.SafetensorError as error:
        raise InputError(f"{path}: damaged; delete it, and run the command again") from error


def _piece_path(directory: Path, name: str, index: int = 0) -> Path:
    return directory / f"{digest([name])}.{index}.safetensors"


class TrainingInputs(Protocol):
    """What the encoder is given of one copy of an utterance."""

    @property
    def inputs(self) -> np.ndarray:
        """(frames, 69) `encoder_inputs`, in half precision."""

    @property
    def stretch(self) -> float:
        """What the original's times are multiplied by to give this copy's."""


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
        if self.path.name == _VERSION_1_FRAMES:
            count, offset = (self.end - self.first) * INPUTS, self.first * _FRAME_BYTES
            return np.fromfile(self.path, np.float16, count, offset=offset).reshape(-1, INPUTS)
        with reading_piece(self.path) as stored:
            return stored.get_slice("inputs")[self.first : self.end]


class TrainingCache(Mapping[str, list[TrainingInputs]]):
    """Each utterance's copies, the original first. `tracker` made their pitch."""

    def __init__(self, directory: Path) -> None:
        record = load_record(directory / INDEX, "training-cache")
        self._directory = directory
        self._has_pieces = "pieces" in record
        with reporting_damage(directory / INDEX):
            self.tracker: str = record["tracker"]
            self._index: dict[str, list] = record["pieces" if self._has_pieces else "utterances"]
            for name, copies in self._index.items():
                path, (_, frames, _) = self._path(name), copies[-1]
                if not path.exists() or path.stat().st_size < frames * _FRAME_BYTES:
                    raise InputError(f"{path}: missing or cut short")

    def _path(self, name: str) -> Path:
        if self._has_pieces:
            return _piece_path(self._directory / _PIECES, name)
        return self._directory / _VERSION_1_FRAMES

    def __getitem__(self, name: str) -> list[TrainingInputs]:
        return [CachedInputs(self._path(name), *copy) for copy in self._index[name]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._index)

    def __len__(self) -> int:
        return len(self._index)


def build_cache(
    directory: Path, utterances: Sequence[Utterance], tracker: str, seed: int, workers: Workers
) -> None:
    """Store each utterance as it is, at another speed, and in another voice.

    A call that was killed goes on where it stopped, if it is made again with the same arguments.
    """
    by_name = {utterance.id: utterance for utterance in utterances}

    def augment(names: list[str]) -> Iterable[list[Arrays] | str]:
        return workers.map(_Augmenter(tracker, seed), [by_name[name] for name in names], "augment")

    # Named for the arguments, so that no piece of another run is taken for one of this.
    partial = directory / f".partial.{digest([audio_digest(utterances), tracker, seed])}"
    pieces = fill_cache(partial, "training-cache", list(by_name), augment)
    index = {name: _index_entry(path) for name, (path,) in pieces.items()}

    (directory / INDEX).unlink(missing_ok=True)
    for old in (directory / _PIECES, directory / _VERSION_1_FRAMES, *directory.glob(".partial.*")):
        if old != partial:
            shutil.rmtree(old) if old.is_dir() else old.unlink(missing_ok=True)
    partial.rename(directory / _PIECES)
    save_record(directory / INDEX, "training-cache", {"tracker": tracker, "pieces": index})


def _index_entry(piece: Path) -> list[tuple[int, int, float]]:
    with reading_piece(piece) as stored:
        edges, stretches = (stored.get_tensor(name).tolist() for name in ("edges", "stretches"))
    return list(zip(edges, edges[1:], stretches, strict=False))


@dataclass(frozen=True)
class _Augmenter:
    tracker: str
    seed: int

    def __call__(self, utterance: Utterance) -> list[Arrays] | str:
        """The utterance's one piece, or why it has none."""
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
        piece = {
            "inputs": np.vstack([copy.inputs for copy in copies]),
            "edges": np.cumsum([0, *(len(copy.inputs) for copy in copies)]),
            "stretches": np.array([copy.stretch for copy in copies]),
        }
        return [piece]

    def _copy(self, samples: np.ndarray, stretch: float) -> InMemoryInputs:
        signal = Signal.from_samples(samples, SAMPLE_RATE, self.tracker)
        return InMemoryInputs(encoder_inputs(signal).astype(np.float16), stretch)
