"""The bytes behind a wav.scp entry: a file, ``archive:offset``, or ``command |``."""

import io
import os
import re
import shlex
import subprocess
import tempfile
from pathlib import Path
from typing import Any, BinaryIO, cast

from tonek2.errors import InputError
from tonek2.io.audio_headers import riff_size
from tonek2.limits import MAX_PIPED_BYTES

# Kaldi's wav.ark:28. The size is our own addition, for members of a tar file.
_IN_ARCHIVE = re.compile(r"(?P<path>.+?):[0-9]{1,18}(?:\+[0-9]{1,18})?")
_ESPNET_MARK = b"AUDIO"
_BLOCK_BYTES = 1 << 20
_COMPLAINT_BYTES = 200  # the end of a failed command's stderr, for the message


def command_of(source: str) -> str | None:
    """The shell command of an entry that ends in ``|``."""
    return source[:-1].strip() if source.endswith("|") else None


def file_of(source: str) -> str:
    """The file that holds an entry which is not a command."""
    inside = _IN_ARCHIVE.fullmatch(source)
    return inside["path"] if inside and not is_file(source) else source


def is_file(path: str | Path) -> bool:
    """Unlike Path.is_file, it is just false of a name that is too long or cannot be looked up."""
    return os.path.isfile(path)  # noqa: PTH113


def archive_entry(path: Path, offset: int, size: int) -> str:
    """The wav.scp entry for a file inside an archive.

    Args:
        path: the archive.
        offset: of the file's first byte.
        size: of the file, in bytes.
    """
    return f"{path}:{offset}+{size}"


def as_command(source: str, directory: str | None) -> str | None:
    """A command that prints an entry's audio from any directory. None for a plain file.

    lhotse knows files and commands, but neither archives nor where a command should run.

    Args:
        source: a wav.scp entry.
        directory: where a command runs; None is the current directory.
    """
    if (command := command_of(source)) is not None:
        return f"cd {shlex.quote(directory)} 2>/dev/null; {command}" if directory else command
    path = file_of(source)
    if path == source:
        return None
    with _open_file(path) as stream:
        offset, size = _place_in_archive(source, stream)
    return f"tail -c +{offset + 1} {shlex.quote(path)} 2>/dev/null | head -c {size}"


def open_source(source: str) -> BinaryIO:
    """Open a file, or the part of an archive that `source` names."""
    path = file_of(source)
    stream = _open_file(path)
    if path == source:
        return stream
    try:
        return cast(
            BinaryIO, io.BufferedReader(_FileSlice(stream, *_place_in_archive(source, stream)))
        )
    except InputError:
        stream.close()
        raise


def run_command(command: str, directory: str | None, output: BinaryIO) -> None:
    """Run a wav.scp command in a shell, as Kaldi does, and copy what it prints to `output`.

    Args:
        command: without its final ``|``.
        directory: where a command runs; None is the current directory.
        output: a file that is open for writing.
    """
    if directory and not Path(directory).is_dir():  # a worker on another machine
        directory = None
    with (
        tempfile.TemporaryFile() as errors,
        subprocess.Popen(
            command,
            shell=True,
            cwd=directory,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=errors,
        ) as process,
    ):
        assert process.stdout
        while block := process.stdout.read(_BLOCK_BYTES):
            output.write(block)
            if output.tell() > MAX_PIPED_BYTES:
                process.kill()
                raise InputError(f"'{command}' prints over the limit of {MAX_PIPED_BYTES:,} bytes")
        if process.wait():
            errors.seek(max(0, errors.seek(0, os.SEEK_END) - _COMPLAINT_BYTES))
            complaint = errors.read().decode(errors="replace").strip()
            raise InputError(f"'{command}' failed with status {process.returncode}: {complaint}")


def _open_file(path: str) -> BinaryIO:
    if not is_file(path):
        raise InputError(f"{path}: no such audio file")
    try:
        return Path(path).open("rb")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def _place_in_archive(source: str, archive: BinaryIO) -> tuple[int, int]:
    """The (offset, size) in bytes of the audio file that `source` names.

    Kaldi's archives hold bare WAV files. ESPnet's hold ``AUDIO``, a byte that gives the width of
    the size, the size, and a file of any format. kaldiio, which writes those, is not used here:
    it is licensed for evaluation only, and it unpickles any entry that asks for it.
    """
    path, _, place = source.rpartition(":")
    start, _, stated = place.partition("+")
    offset = int(start)
    if stated:
        return offset, int(stated)
    if (size := riff_size(archive, offset)) is not None:
        return offset, size
    archive.seek(offset)
    if archive.read(len(_ESPNET_MARK)) != _ESPNET_MARK:
        raise InputError(f"{path}: no WAV file starts at byte {offset} of this archive")
    width = int.from_bytes(archive.read(1), "little")
    size = int.from_bytes(archive.read(width), "little")
    return archive.tell(), size


class _FileSlice(io.RawIOBase):
    """`size` bytes of a file from `offset`, as a file of their own."""

    def __init__(self, whole: BinaryIO, offset: int, size: int) -> None:
        self._whole = whole
        self._offset = offset
        self._size = max(0, min(size, whole.seek(0, os.SEEK_END) - offset))
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, position: int, whence: int = os.SEEK_SET) -> int:
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}[whence]
        self._position = max(0, origin + position)
        return self._position

    def readinto(self, buffer: Any) -> int:
        self._whole.seek(self._offset + min(self._position, self._size))
        data = self._whole.read(max(0, min(len(buffer), self._size - self._position)))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        self._whole.close()
        super().close()
