"""Decoding with FFmpeg, which reads to the end of the data whatever the header says."""

import logging
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from tonek2.errors import InputError

# Playlists and the like are left out: they would have FFmpeg open other files and addresses.
_CONTAINERS = (
    "wav,w64,aiff,au,caf,nistsphere,flac,mp3,ogg,aac,mov,matroska,"
    "amr,asf,ac3,eac3,wv,ape,avi,flv,mpeg,mpegts"
)

logger = logging.getLogger(__name__)


def decode_blocks(stream: BinaryIO, name: str) -> Iterator[tuple[np.ndarray, int]]:
    """Yield ((channels, n) float32 samples, sampling rate) from the first audio track.

    Every block has the channels and the rate of the first. There is at least one block.

    Args:
        stream: the whole file, open and seekable.
        name: what messages call it.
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
            if not container.streams.audio:
                raise InputError(f"{name}: cannot be read as audio (it has no audio track)")
            for frame in _converted(_frames(container, name)):
                decoded = True
                # The plane is padded past the last sample.
                interleaved = np.frombuffer(frame.planes[0], np.float32)
                count = frame.samples * len(frame.layout.channels)
                yield interleaved[:count].reshape(frame.samples, -1).T.copy(), frame.sample_rate
    except (av.FFmpegError, OSError) as error:
        raise InputError(f"{name}: cannot be read as audio ({error.strerror})") from error
    if not decoded:
        raise InputError(f"{name}: cannot be read as audio (it holds no samples)")


def _frames(container: Any, name: str) -> Iterator[Any]:
    """Damage costs only the packets that it touches."""
    import av

    good = 0
    damaged = 0
    try:
        for packet in container.demux(container.streams.audio[0]):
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
