"""Kaldi's alignments: archives with a transition id for each frame.

In text, an entry is a line, ``key id id ...``. In binary, the key and a space are followed by
``\\0B``, the number of ids, and the ids. Each number has its size, 4, in a byte before it.
"""

import re
from collections.abc import Iterator

import numpy as np

from tonek2.errors import InputError
from tonek2.io.files import BROKEN_GZIP, PathLike, open_binary
from tonek2.lattice.formats.kaldi_binary import ByteReader, Damaged
from tonek2.limits import MAX_AUDIO_SECONDS

_BINARY_KEY = re.compile(rb"\s*(\S+) \0B")
_MAX_KEY = 1024
_MAX_FRAMES = 100 * MAX_AUDIO_SECONDS
_NUMBER = np.dtype([("size", "i1"), ("value", "<i4")])


def read_alignments(path: PathLike) -> Iterator[tuple[str, np.ndarray]]:
    """(utterance, (frames,) transition ids) for each entry."""
    try:
        with open_binary(path) as stream:
            reader = ByteReader(stream)
            while head := bytes(reader.peek(_MAX_KEY)):
                if key := _BINARY_KEY.match(head):
                    reader.skip(key.end())
                    yield key[1].decode(), _numbers(reader, int(_numbers(reader, 1)[0]))
                elif fields := reader.line().split():
                    yield fields[0].decode("utf-8-sig"), np.array(fields[1:]).astype(np.int32)
            if reader.cut_short:
                raise Damaged("it is cut short")
    except InputError:
        raise
    except (Damaged, ValueError, OverflowError, *BROKEN_GZIP) as error:
        cause = error if isinstance(error, Damaged) else "it is damaged, or holds something else"
        raise InputError(f"{path}: cannot read Kaldi alignments: {cause}") from error


def _numbers(reader: ByteReader, count: int) -> np.ndarray:
    if not 0 <= count <= _MAX_FRAMES:
        raise Damaged("a length in it is corrupt")
    numbers = np.frombuffer(reader.read(count * _NUMBER.itemsize), _NUMBER)
    if (numbers["size"] != 4).any():
        raise Damaged("it holds something other than transition ids")
    return numbers["value"].astype(np.int32)
