"""Decoding with FFmpeg, which reads to the end of the data whatever the header says."""

import logging
import re
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from tonek2.errors import InputError
from tonek2.limits import MAX_AUDIO_SECONDS

# Playlists and the like are left out: they would have FFmpeg open other files and addresses.
_CONTAINERS = (
    "wav,w64,aiff,au,caf,nistsphere,flac,mp3,ogg,aac,mov,matroska,"
    "amr,asf,ac3,eac3,wv,ape,avi,flv,mpeg,mpegts"
)
_CHINESE = re.compile(
    r"^(?:chi|zho|zh|cmn)\b|chinese|mandarin|中文|[国國华華汉漢][语語]|普通[话話]"
)
_NOT_THE_DIALOGUE = re.compile(r"yue|cantonese|[粤粵闽閩台][语語]|comment|评论|評論|解[说說]")
_OWN_TIMELINE = ("matroska", "mov")  # their times count from 0, and others' from anywhere
_LEAST_GAP = 0.1  # seconds. Timestamps are rounded, and jitter
_LONGEST_GAP = 3600  # seconds. After a longer one, a clock has been set anew

logger = logging.getLogger(__name__)


def decode_blocks(
    stream: BinaryIO, name: str, track: int | None = None
) -> Iterator[tuple[np.ndarray, int]]:
    """Yield ((channels, n) float32 samples, sampling rate) from one audio track.

    Every block has the channels and the rate of the first. There is at least one block. Where the
    track starts late or has a gap, there is silence, so that times are those of a player.

    Args:
        stream: the whole file, open and seekable.
        name: what messages call it.
        track: among the audio tracks, from 1. By default a Chinese one, or else the file's default.
    """
    import av

    options = {"format_whitelist": _CONTAINERS}
    stream.seek(0)
    if stream.read(4) in (b"RIFF", b"RF64"):
        options["ignore_length"] = "1"
    stream.seek(0)
    # Before 19, PyAV fails on tags in GBK unless it is told not to. 19 rejects the keyword.
    leniency: dict[str, Any] = {}
    if int(av.__version__.split(".")[0]) < 19:
        leniency["metadata_errors"] = "ignore"
    decoded = False
    try:
        with av.open(stream, "r", options=options, **leniency) as container:
            frames = _frames(container, _track(container, name, track), name)
            for frame in _converted(_with_gaps(frames, _origin(container), name)):
                decoded = True
                # The plane is padded past the last sample.
                interleaved = np.frombuffer(frame.planes[0], np.float32)
                count = frame.samples * len(frame.layout.channels)
                yield interleaved[:count].reshape(frame.samples, -1).T.copy(), frame.sample_rate
    except (av.FFmpegError, OSError) as error:
        raise InputError(f"{name}: cannot be read as audio ({error.strerror})") from error
    if not decoded:
        raise InputError(f"{name}: cannot be read as audio (it holds no samples)")


def _track(container: Any, name: str, number: int | None) -> Any:
    tracks = container.streams.audio
    if not tracks:
        raise InputError(f"{name}: cannot be read as audio (it has no audio track)")
    if number is not None:
        if not 1 <= number <= len(tracks):
            raise InputError(f"{name}: there is no audio track {number}; it has {len(tracks)}")
        return tracks[number - 1]

    def merit(track: Any) -> tuple[bool, bool, bool]:
        labels = " ".join(track.metadata.get(key, "") for key in ("language", "title")).lower()
        is_default = bool(int(getattr(track, "disposition", 0)) & 1)
        return not _NOT_THE_DIALOGUE.search(labels), bool(_CHINESE.search(labels)), is_default

    return max(tracks, key=merit)


def _origin(container: Any) -> float:
    """The timestamp, in seconds, at which a player's clock shows 0."""
    import av

    if container.format.name.startswith(_OWN_TIMELINE):
        return 0.0
    return (container.start_time or 0) / av.time_base


def _with_gaps(frames: Iterator[Any], origin: float, name: str) -> Iterator[Any]:
    """With frames of silence wherever the timestamps jump ahead."""
    import av

    expected, silent = origin, 0.0
    for frame in frames:
        rate = frame.sample_rate
        gap = 0.0 if frame.time is None else frame.time - expected
        expected += frame.samples / rate + (gap if abs(gap) > _LEAST_GAP else 0.0)
        if _LEAST_GAP < gap <= _LONGEST_GAP:
            if (silent := silent + gap) > MAX_AUDIO_SECONDS:
                raise InputError(f"{name}: its timestamps leave hours with no audio")
            for left in range(round(gap * rate), 0, -rate):
                silence = av.AudioFrame("flt", frame.layout.name, min(left, rate))
                silence.planes[0].update(bytes(silence.planes[0].buffer_size))
                silence.sample_rate = rate
                yield silence
        yield frame


def _frames(container: Any, track: Any, name: str) -> Iterator[Any]:
    """Damage costs only the packets that it touches."""
    import av

    good = 0
    damaged = 0
    try:
        for packet in container.demux(track):
            try:
                frames = packet.decode()
            except av.FFmpegError:
                damaged += 1
            else:
                good += len(frames)
                yield from frames
    except (av.InvalidDataError, av.EOFError):  # the file stops in the middle of a packet
        damaged += 1
    if good and damaged:
        logger.warning("%s: skipped %d packets that are damaged or not audio", name, damaged)


def _converted(frames: Iterator[Any]) -> Iterator[Any]:
    """Interleaved float frames. Joined files may change their rate or channels on the way."""
    import av

    converter = None
    first = None
    current = None
    for frame in frames:
        shape = (frame.format.name, frame.layout.name, frame.sample_rate)
        if shape != current:
            yield from converter.resample(None) if converter else []
            first = first or frame
            converter = av.AudioResampler("flt", first.layout, first.sample_rate)
            current = shape
        assert converter
        frame.pts = None
        yield from converter.resample(frame)
    yield from converter.resample(None) if converter else []
