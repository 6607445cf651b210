"""Whether an audio file's header tells its true length.

libsndfile stops where the header says that the audio ends. But a recorder that was killed, or an
encoder that wrote to a pipe, could not go back to fill the length in.
"""

import os
import re
import struct
from typing import BinaryIO

_CHUNK_NAME = re.compile(rb"[ -~]{4}")
_CHUNK_HEADER = 8  # bytes: a name, then a size
_FIRST_CHUNK = 12  # after "RIFF", the file's size and "WAVE"
_MAX_CHUNKS = 1000

_ID3_HEADER = 10
_MP3_FIRST_FRAME = 4096  # bytes in which to look for the frame that describes the file
_MP3_TRAILING_TAGS = 512  # bytes after the audio that are not taken for more audio
_XING_HAS_FRAMES = 1
_XING_HAS_BYTES = 2

_FLAC_STREAM_INFO = struct.Struct(">4s4x2xH6xQ")  # "fLaC", the block size, and packed fields
_FLAC_LENGTH_BITS = 36  # the lowest of those packed fields
_FLAC_TAIL = 1 << 16  # bytes in which to look for the last frame
# A frame's sync code, two bytes of settings, and its number, which is coded as UTF-8 codes one.
_FLAC_FRAME = re.compile(rb"\xff\xf8..([\x00-\x7f]|[\xc2-\xf4][\x80-\xbf]{1,3})", re.DOTALL)

_LONGEST_OGG_PAGE = 65_307
_OGG_SERIAL = slice(14, 18)  # of a page: which stream it belongs to


def has_true_length(stream: BinaryIO, container: str) -> bool:
    """False if the audio goes on past the length in the header, or that is a guess.

    Args:
        stream: the whole file. It is left where it was.
        container: libsndfile's name for the format.
    """
    position = stream.tell()
    size = stream.seek(0, os.SEEK_END)
    try:
        if container in ("WAV", "WAVEX"):
            return _wav_ends_as_stated(stream, size)
        if container == "MP3":
            return _mp3_ends_as_stated(stream, size)
        if container == "FLAC":
            return _flac_ends_as_stated(stream, size)
        if container == "OGG":
            return _ogg_is_one_stream(stream, size)
        return True
    finally:
        stream.seek(position)


def riff_size(stream: BinaryIO, offset: int) -> int | None:
    """The stated size in bytes of the WAV file at `offset`, or None if there is none.

    Args:
        stream: a file or an archive.
        offset: in bytes.
    """
    head = _read_at(stream, offset, _FIRST_CHUNK)
    if not (head.startswith(b"RIFF") and head.endswith(b"WAVE")):
        return None
    return _CHUNK_HEADER + int.from_bytes(head[4:8], "little")


def _wav_ends_as_stated(stream: BinaryIO, size: int) -> bool:
    """True if what follows the stated end of the samples is nothing, or metadata."""
    if riff_size(stream, 0) is None:  # big-endian, or behind a tag
        return True
    offset = _FIRST_CHUNK
    for _ in range(_MAX_CHUNKS):
        name, length = _chunk_at(stream, offset)
        end = offset + _CHUNK_HEADER + length
        offset = end + length % 2  # chunks start on even bytes, though not all writers know it
        if name == b"data":
            return size - end < _CHUNK_HEADER or any(
                _is_metadata(stream, start, size) for start in {end, offset}
            )
    return True


def _chunk_at(stream: BinaryIO, offset: int) -> tuple[bytes, int]:
    header = _read_at(stream, offset, _CHUNK_HEADER)
    return header[:4], int.from_bytes(header[4:], "little")


def _is_metadata(stream: BinaryIO, offset: int, size: int) -> bool:
    name, length = _chunk_at(stream, offset)
    if name.startswith((b"ID3", b"TAG", b"APET", b"LIST")):
        return True
    return bool(_CHUNK_NAME.fullmatch(name)) and offset + _CHUNK_HEADER + length <= size


def _mp3_ends_as_stated(stream: BinaryIO, size: int) -> bool:
    """Without a Xing header, the length is a guess from the first frame's bit rate."""
    start = 0
    head = _read_at(stream, 0, _ID3_HEADER)
    if head.startswith(b"ID3"):
        for byte in head[6:]:  # the tag's size, in seven bits a byte
            start = start << 7 | byte
        start += _ID3_HEADER
    xing = re.search(rb"(?s)(?:Xing|Info)(.{12})", _read_at(stream, start, _MP3_FIRST_FRAME))
    if not xing:
        return False
    flags, frames, stated_bytes = struct.unpack(">III", xing[1])
    if not (flags & _XING_HAS_FRAMES and frames):
        return False
    # Files joined with cat keep the header of the first.
    return not flags & _XING_HAS_BYTES or size - start - stated_bytes <= _MP3_TRAILING_TAGS


def _flac_ends_as_stated(stream: BinaryIO, size: int) -> bool:
    """False if frames near the end of the file are numbered past the stated length."""
    head = _read_at(stream, 0, _FLAC_STREAM_INFO.size).ljust(_FLAC_STREAM_INFO.size)
    marker, block_size, packed = _FLAC_STREAM_INFO.unpack(head)
    if marker != b"fLaC":  # behind a tag
        return True
    stated_samples = packed % 2**_FLAC_LENGTH_BITS
    tail = _read_at(stream, max(0, size - _FLAC_TAIL), _FLAC_TAIL)
    codes = (code.decode("utf-8", "ignore") for code in _FLAC_FRAME.findall(tail))
    numbers = {ord(code) for code in codes if len(code) == 1}
    # Samples can look like a frame's header, but hardly like two that follow one another.
    return not any(n - 1 in numbers and n * block_size >= stated_samples for n in numbers)


def _ogg_is_one_stream(stream: BinaryIO, size: int) -> bool:
    tail = _read_at(stream, max(0, size - _LONGEST_OGG_PAGE), _LONGEST_OGG_PAGE)
    last_page = tail[tail.rfind(b"OggS\0") :]
    return last_page[_OGG_SERIAL] == _read_at(stream, 0, _OGG_SERIAL.stop)[_OGG_SERIAL]


def _read_at(stream: BinaryIO, offset: int, count: int) -> bytes:
    stream.seek(offset)
    return stream.read(count)
