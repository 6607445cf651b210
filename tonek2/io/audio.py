"""Reading, mixing down and resampling audio.

libsndfile reads a file if it can and the header is sound, since it is quick and seeks exactly.
FFmpeg reads the rest: m4a, aac and webm, and files whose stated length is missing or stale.
"""

import io
import itertools
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO, NamedTuple, cast

import numpy as np
import soundfile
import soxr

from tonek2.errors import InputError
from tonek2.io.audio_headers import has_true_length
from tonek2.io.audio_sources import command_of, open_source, run_command
from tonek2.io.ffmpeg import decode_blocks
from tonek2.io.files import PathLike
from tonek2.io.spool import Spool
from tonek2.limits import MAX_AUDIO_SECONDS

SAMPLE_RATE = 16_000

Source = str | bytes  # a wav.scp entry, or the bytes of a file

_UNKNOWN_LENGTH = 2**62  # libsndfile gives a number past this when the header has none
_BARE_HEADER_BYTES = 128  # a smaller file that states no samples really has none
_ANTIPHASE = -0.5  # a channel that correlates less than this with the first is wired backwards
_QUIET_CHANNEL = 0.1  # of the loudest channel's power


class AudioInfo(NamedTuple):
    channels: int
    samples: int  # in each channel
    rate: int


@dataclass(frozen=True)
class AudioReader:
    """Reads wav.scp entries, with the same result in any worker.

    Attributes:
        directory: where commands run. None is the current directory.
        spool: for recordings that are read a segment at a time. It keeps each command's output,
            and the decoded samples of formats that cannot be entered in the middle.
        track: of a film, as `decode_blocks` takes it.
    """

    directory: str | None = None
    spool: Spool | None = None
    track: int | None = None

    def read(
        self, source: Source, start: float = 0.0, end: float | None = None
    ) -> tuple[np.ndarray, int]:
        """((channels, n) float32 samples, sampling rate).

        Args:
            source: a wav.scp entry, or the bytes of a file.
            start: in seconds.
            end: in seconds; None is the end of the audio.
        """
        name = _name(source)
        with self._open(source) as stream:
            if result := _read_with_libsndfile(stream, name, start, end):
                return result
            if self.spool and isinstance(source, str):
                write = partial(_write_decoded, stream, name, self.track)
                with self.spool.open(f"decoded {self.track} {source}", write) as decoded:
                    if result := _read_with_libsndfile(decoded, name, start, end):
                        return result
            return _read_with_ffmpeg(stream, name, self.track, start, end)

    def info(self, source: Source) -> AudioInfo:
        """The true size, for which a file with no sound header has to be decoded."""
        with self._open(source) as stream:
            with _if_sound(stream) as audio:
                if audio:
                    return AudioInfo(audio.channels, audio.frames, audio.samplerate)
            samples = 0
            for block, rate in decode_blocks(stream, _name(source), self.track):
                samples += block.shape[1]
                info = AudioInfo(len(block), samples, rate)
            return info

    @contextmanager
    def _open(self, source: Source) -> Iterator[BinaryIO]:
        if isinstance(source, bytes):
            yield io.BytesIO(source)
        elif (command := command_of(source)) is None:
            with open_source(source) as stream:
                yield stream
        elif self.spool:
            with self.spool.open(source, partial(run_command, command, self.directory)) as stream:
                yield stream
        else:
            with tempfile.TemporaryFile() as output:
                run_command(command, self.directory, cast(BinaryIO, output))
                yield cast(BinaryIO, output)


def read_audio(
    path: PathLike, start: float = 0.0, end: float | None = None
) -> tuple[np.ndarray, int]:
    """((n,) float32 samples, sampling rate) of a file.

    Args:
        path: a file, or ``archive:offset``.
        start: in seconds.
        end: in seconds; None is the end of the audio.
    """
    if command_of(str(path)) is not None:  # only wav.scp and manifests may run commands
        raise InputError(f"{path}: no such audio file")
    channels, rate = AudioReader().read(str(path), start, end)
    return mix_down(channels), rate


def stated_seconds(stream: BinaryIO) -> float | None:
    """The length in a file's header, or None where only decoding can tell."""
    with _if_sound(stream) as audio:
        return audio.frames / audio.samplerate if audio else None


def to_mono(samples: np.ndarray) -> np.ndarray:
    """One finite float32 row, in [-1, 1] scale, from any array of samples that a user may have.

    Args:
        samples: (n,), (channels, n) as lhotse and torchaudio give, or (n, channels) as soundfile
            and scipy do; the shorter axis is the channels. Integers are scaled by their type.
    """
    samples = np.asarray(samples)
    if samples.ndim > 2:
        raise InputError(f"audio must have one or two axes, but its shape is {samples.shape}")
    if samples.dtype == np.int64:  # no audio has 64 bits: these were Python's integers
        is_wide = np.abs(samples).max(initial=0) > 1 << 15
        samples = samples / float(1 << (31 if is_wide else 15))
    elif samples.dtype.kind == "i":
        samples = samples / -float(np.iinfo(samples.dtype).min)
    elif samples.dtype == np.uint8:  # 8-bit WAV has its silence at 128
        samples = samples / 128 - 1
    samples = np.atleast_2d(samples)
    return mix_down(samples.T if len(samples) > samples.shape[1] else samples)


def mix_down(channels: np.ndarray) -> np.ndarray:
    """(n,) float32: the mean of (channels, n) samples, in which NaN and infinity count as 0.

    A channel in antiphase is turned over first, or it would cancel the speech.
    """
    if not channels.size:
        return np.zeros(0, np.float32)
    if not np.isfinite(channels.sum()):
        channels = np.nan_to_num(channels, posinf=0.0, neginf=0.0)
    if len(channels) == 1:
        return np.ascontiguousarray(channels[0], np.float32)
    if (backwards := _in_antiphase(channels)).any():
        channels = np.where(backwards[:, None], -channels, channels)
    return np.ascontiguousarray(channels.mean(axis=0), np.float32)


def resample(samples: np.ndarray, rate: float, new_rate: float = SAMPLE_RATE) -> np.ndarray:
    """The same array, if the rates are equal.

    Args:
        samples: (n,) or (n, channels).
        rate: of the samples, in Hz.
        new_rate: of the result, in Hz.
    """
    return samples if rate == new_rate else soxr.resample(samples, rate, new_rate)


def _in_antiphase(channels: np.ndarray) -> np.ndarray:
    """(channels,) booleans. The first channel that is not nearly silent sets the polarity."""
    centred = channels - channels.mean(axis=1, keepdims=True)
    covariance = (centred @ centred.T).astype(np.float64)
    power = covariance.diagonal()
    first = np.argmax(power >= _QUIET_CHANNEL * power.max())
    return covariance[first] < _ANTIPHASE * np.sqrt(power[first] * power)


def _name(source: Source) -> str:
    if isinstance(source, bytes):
        return "the audio in memory"
    command = command_of(source)
    return source if command is None else f"the output of '{command}'"


@contextmanager
def _if_sound(stream: BinaryIO) -> Iterator[soundfile.SoundFile | None]:
    """The open file, or None unless libsndfile can be trusted to read all of it."""
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    try:
        audio = soundfile.SoundFile(stream, "r")
    except (soundfile.LibsndfileError, TypeError):  # a name that ends in .raw gives a TypeError
        yield None
        return
    with audio:
        only_a_header = size < _BARE_HEADER_BYTES
        known = 0 < audio.frames < _UNKNOWN_LENGTH or (only_a_header and not audio.frames)
        yield audio if known and has_true_length(stream, audio.format) else None


def _read_with_libsndfile(
    stream: BinaryIO, name: str, start: float, end: float | None
) -> tuple[np.ndarray, int] | None:
    with _if_sound(stream) as audio:
        if audio is None:
            return None
        rate = audio.samplerate
        first = round(start * rate)
        last = audio.frames if end is None else min(round(end * rate), audio.frames)
        _check_stretch(name, first, last, rate)
        try:
            if first:
                audio.seek(first)
            return audio.read(last - first, dtype="float32", always_2d=True).T, rate
        except soundfile.LibsndfileError:  # cut short or damaged
            return None


def _read_with_ffmpeg(
    stream: BinaryIO, name: str, track: int | None, start: float, end: float | None
) -> tuple[np.ndarray, int]:
    kept = []
    position = 0
    for block, rate in decode_blocks(stream, name, track):
        first = round(start * rate)
        stop = None if end is None else max(0, round(end * rate) - position)
        kept.append(block[:, max(0, first - position) : stop].copy())
        position += block.shape[1]
        if stop is not None and stop <= block.shape[1]:
            break
        _check_stretch(name, min(first, position), position, rate)
    _check_stretch(name, first, position, rate)
    return np.concatenate(kept, axis=1), rate


def _write_decoded(stream: BinaryIO, name: str, track: int | None, output: BinaryIO) -> None:
    blocks = decode_blocks(stream, name, track)
    first, rate = next(blocks)
    with soundfile.SoundFile(output, "w", rate, len(first), "FLOAT", format="RF64") as decoded:
        for block, _ in itertools.chain([(first, rate)], blocks):
            decoded.write(block.T)


def _check_stretch(name: str, first: int, last: int, rate: int) -> None:
    """`first` and `last` count samples, and `last` is no later than the end of the audio."""
    if first > last:
        raise InputError(f"{name}: the segment at {first / rate:g} s starts after the audio ends")
    if last - first > MAX_AUDIO_SECONDS * rate:
        raise InputError(
            f"{name}: longer than the limit of {MAX_AUDIO_SECONDS // 3600} hours; "
            "cut it up with a segments file"
        )
