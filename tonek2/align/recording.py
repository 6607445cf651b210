"""A recording of any length, decoded once to a temporary file and read a stretch at a time."""

import itertools
import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import soxr
from scipy.ndimage import uniform_filter1d

from tonek2.corpus.utterance import Utterance
from tonek2.errors import InputError
from tonek2.features.signal import Audio
from tonek2.io.audio import SAMPLE_RATE, mix_down
from tonek2.io.audio_sources import command_of, open_source
from tonek2.io.ffmpeg import decode_blocks
from tonek2.io.files import PathLike
from tonek2.io.spool import Spool
from tonek2.limits import MAX_RECORDING_SECONDS

MAX_STRETCH_SECONDS = 30.0

_PAUSE_SECONDS = 0.2
_BLOCK_SAMPLES = 1 << 18
_BLOCK_SECONDS = 30


class RowFile:
    """A float32 matrix that grows on disk. Unlike a memory map, it adds nothing to the RSS."""

    def __init__(self, columns: int) -> None:
        self._columns = columns
        self._rows = 0
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self._rows

    def append(self, rows: np.ndarray) -> None:
        self._file.seek(0, os.SEEK_END)
        self._file.write(rows.astype(np.float32).tobytes())
        self._rows += len(rows)

    def read(self, first: int, last: int) -> np.ndarray:
        """(rows, columns), cut short at both ends of the matrix."""
        first = max(0, first)
        rows = np.empty((max(0, min(last, self._rows) - first), self._columns), np.float32)
        if len(rows):
            self._file.seek(first * self._columns * rows.itemsize)
            self._file.readinto(rows.data)
        return rows


class Recording:
    """Mono samples at 16 kHz, in 230 MB of temporary file an hour. It is for one thread.

    Args:
        blocks: ((channels, n) samples, sampling rate), one after another.
        name: for messages.
    """

    def __init__(self, blocks: Iterable[tuple[np.ndarray, int]], name: str) -> None:
        self.name = name
        self._samples = RowFile(1)
        resampler = None
        for channels, rate in _joined(blocks):
            resampler = resampler or soxr.ResampleStream(rate, SAMPLE_RATE, 1)
            samples = mix_down(channels)
            self._samples.append(
                samples if rate == SAMPLE_RATE else resampler.resample_chunk(samples)
            )
            if self.duration > MAX_RECORDING_SECONDS:
                hours = MAX_RECORDING_SECONDS // 3600
                raise InputError(f"{name}: longer than the limit of {hours} hours")
        if resampler:
            self._samples.append(resampler.resample_chunk(np.zeros(0, np.float32), last=True))

    @classmethod
    def of_file(cls, path: PathLike) -> "Recording":
        """Decode an audio or video file."""
        with open_source(str(path)) as stream:
            return cls(decode_blocks(stream, str(path)), str(path))

    @classmethod
    def of_utterance(cls, utterance: Utterance) -> "Recording":
        """Decode an entry of a data directory or a manifest."""
        source = utterance.source
        is_whole = (utterance.start, utterance.end, utterance.channel_among(2)) == (0, None, None)
        if source and is_whole and utterance.cut is None and command_of(source) is None:
            return cls.of_file(source)
        return cls(_blocks_of(spooled(utterance)), utterance.id)

    @property
    def duration(self) -> float:
        return len(self._samples) / SAMPLE_RATE

    def audio(self, start: float, end: float) -> Audio:
        """The seconds from `start` to `end`, or as many of them as there are."""
        samples = self._samples.read(round(start * SAMPLE_RATE), round(end * SAMPLE_RATE))
        return Audio.of(samples[:, 0], SAMPLE_RATE, self.name)


def spooled(utterance: Utterance) -> Utterance:
    """The same, but its command is run, or its file decoded, only once for all its excerpts."""
    if utterance.reader.spool:
        return utterance
    return replace(utterance, reader=replace(utterance.reader, spool=Spool()))


def cuts_at_pauses(recording: Recording) -> list[float]:
    """Seconds, from 0 to its end, that cut a recording with no text into stretches.

    Each cut is where the second half of the longest possible stretch is quietest.
    """
    longest = MAX_STRETCH_SECONDS
    cuts = [0.0]
    while recording.duration - cuts[-1] > longest:
        earliest = cuts[-1] + longest / 2
        latest = min(cuts[-1] + longest, recording.duration - longest / 4)  # leaves no sliver
        power = np.square(recording.audio(earliest, latest).samples, dtype=np.float64)
        smoothed = uniform_filter1d(power, round(_PAUSE_SECONDS * SAMPLE_RATE))
        cuts.append(earliest + int(smoothed.argmin()) / SAMPLE_RATE)
    return [*cuts, recording.duration]


def _blocks_of(utterance: Utterance) -> Iterator[tuple[np.ndarray, int]]:
    for start in itertools.count(0, _BLOCK_SECONDS):
        samples, rate = utterance.excerpt(start, start + _BLOCK_SECONDS).samples()
        yield samples[None], rate
        is_last = utterance.cut is not None and utterance.cut.duration <= start + _BLOCK_SECONDS
        if is_last or len(samples) < _BLOCK_SECONDS * rate - 1:
            return


def _joined(blocks: Iterable[tuple[np.ndarray, int]]) -> Iterator[tuple[np.ndarray, int]]:
    """A codec's frames are too short to tell whether a channel is in antiphase."""
    waiting = []
    samples = 0
    for channels, rate in blocks:
        waiting.append(channels)
        samples += channels.shape[1]
        if samples >= _BLOCK_SAMPLES:
            yield np.hstack(waiting), rate
            waiting, samples = [], 0
    if waiting:
        yield np.hstack(waiting), rate
