"""What a path stands for: a file under any of its names, or a stream."""

import hashlib
import os
import re
import stat
from contextlib import suppress
from pathlib import Path

PathLike = str | os.PathLike[str]
FileId = tuple[int, int]  # the device and the inode

_DESCRIPTOR = re.compile(r"/(?:dev|proc/(?:self|\d+))/fd/(\d+)")
_MAX_LINKS = 40  # as Linux has it
_MAX_NAME_BYTES = 140  # eCryptfs allows no more than 143


def file_id(path: PathLike) -> FileId | None:
    """The same for every path and link to one file. None for all but a regular file."""
    with suppress(OSError, ValueError):
        status = Path(path).stat()
        if stat.S_ISREG(status.st_mode):
            return status.st_dev, status.st_ino
    return None


def output_descriptor(path: PathLike) -> int | None:
    """The open descriptor behind ``-``, /dev/stdout, /dev/fd/3, or a link to one of those."""
    if path == "-":
        return 1
    link = Path(path).absolute()
    for _ in range(_MAX_LINKS):
        if match := _DESCRIPTOR.fullmatch(str(real_path(link.parent) / link.name)):
            return int(match[1])
        if not os.path.islink(link):  # noqa: PTH114 (Path's raises for too long a name)
            break
        link = link.parent / link.readlink()
    return None


def is_stream(path: PathLike) -> bool:
    """Whether an output is a descriptor, a pipe or a device, which cannot be replaced."""
    if output_descriptor(path) is not None:
        return True
    with suppress(OSError):
        return stat.S_IFMT(Path(path).stat().st_mode) not in (stat.S_IFREG, stat.S_IFDIR)
    return False


def real_path(path: PathLike) -> Path:
    """Unlike `Path.resolve`, it leaves a loop of links for the system to report."""
    return Path(os.path.realpath(path))


def hidden_beside(path: Path, kind: str) -> Path:
    """``.kind.name``. It is the same in every run, so the next reuses what a killed one left."""
    name = f".{kind}.{path.name}"
    if len(encoded := os.fsencode(name)) > _MAX_NAME_BYTES:
        name = f".{kind}.{hashlib.sha256(encoded).hexdigest()}"
    return path.with_name(name)


def as_utf8(name: str) -> str:
    """A file's name, or a message with one, as it can be written: odd bytes are spelled out."""
    return name.encode(errors="backslashreplace").decode()
