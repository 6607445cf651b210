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
from tonek2.io.audio import SAMPLE_RATE, mix_down, stated_seconds
from tonek2.io.audio_sources import command_of, open_source
from tonek2.io.ffmpeg import decode_blocks
from tonek2.io.files import PathLike
from tonek2.io.spool import Spool
from tonek2.limits import MAX_RECORDING_SECONDS

MAX_STRETCH_SECONDS = 30.0

_PAUSE_SECONDS = 0.2
_BLOCK_SAMPLES = 1 << 18
_BLOCK_SECONDS = 30
# A channel has a speaker of its own if it is ten times as loud as the others for some of the sound.
_LOUDNESS_SECONDS = 0.1
_DOMINANT = 10.0
_OWN_SHARE = 0.03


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

    Attributes:
        speakers_channels: those that each have a speaker of their own; none, or two or more.
    """

    def __init__(self, blocks: Iterable[tuple[np.ndarray, int]], name: str) -> None:
        self.name = name
        self._samples = RowFile(1)
        resampler = None
        dominance = np.zeros(1)
        for channels, rate in _joined(blocks):
            if len(channels) > 1:
                dominance = dominance + _dominance(channels, rate)
            resampler = resampler or soxr.ResampleStream(rate, SAMPLE_RATE, 1)
            samples = mix_down(channels)
            self._samples.append(
                samples if rate == SAMPLE_RATE else resampler.resample_chunk(samples)
            )
            _check_length(name, self.duration)
        if resampler:
            self._samples.append(resampler.resample_chunk(np.zeros(0, np.float32), last=True))
        own = np.flatnonzero(dominance[:-1] > _OWN_SHARE * dominance.sum()).tolist()
        self.speakers_channels: list[int] = own if len(own) > 1 else []

    @classmethod
    def of_file(
        cls, path: PathLike, track: int | None = None, channel: int | None = None
    ) -> "Recording":
        """Decode an audio or video file. Tracks count from 1, and channels from 0."""
        kept = slice(None) if channel is None else slice(channel, channel + 1)
        with open_source(str(path)) as stream:
            _check_length(str(path), stated_seconds(stream) or 0.0)
            blocks = decode_blocks(stream, str(path), track)
            return cls(((channels[kept], rate) for channels, rate in blocks), str(path))

    @classmethod
    def of_utterance(cls, utterance: Utterance) -> "Recording":
        """Decode an entry of a data directory or a manifest."""
        source = utterance.source
        is_whole = (utterance.start, utterance.end, utterance.channel_among(2)) == (0, None, None)
        if source and is_whole and utterance.cut is None and command_of(source) is None:
            return cls.of_file(source, utterance.reader.track)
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


def _dominance(channels: np.ndarray, rate: int) -> np.ndarray:
    """(channels + 1,) the amplitude, summed over the moments that each dominates, or none does."""
    size = max(1, round(_LOUDNESS_SECONDS * rate))
    whole = np.nan_to_num(channels[:, : channels.shape[1] // size * size], posinf=0, neginf=0)
    power = np.square(whole, dtype=np.float64).reshape(len(channels), -1, size).mean(axis=2)
    second, first = np.sort(power, axis=0)[-2:]
    owners = np.where(first > _DOMINANT * second, power.argmax(axis=0), len(channels))
    return np.bincount(owners, np.sqrt(first), len(channels) + 1)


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


def _check_length(name: str, seconds: float) -> None:
    if seconds > MAX_RECORDING_SECONDS:
        raise InputError(f"{name}: longer than the limit of {MAX_RECORDING_SECONDS // 3600} hours")
