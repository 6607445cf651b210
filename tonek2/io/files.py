"""Opening files for reading, and the one way of writing: a crash leaves the old file or the new.

`tonek2.io.claims` says which files may be written, and checks that before the work.
"""

import gzip
import io
import json
import logging
import os
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, cast

from tonek2.errors import InputError
from tonek2.io.claims import current_run
from tonek2.io.paths import PathLike, hidden_beside, is_stream, output_descriptor, real_path

BROKEN_GZIP = (EOFError, zlib.error, gzip.BadGzipFile)
_GZIP_MAGIC = b"\x1f\x8b"

logger = logging.getLogger(__name__)


@contextmanager
def open_binary(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file, or stdin for ``-``. Gzip is recognised by content, not by name."""
    current_run().check_input(path)
    with ExitStack() as stack:
        try:
            stream: Any = (
                sys.stdin.buffer if path == "-" else stack.enter_context(Path(path).open("rb"))
            )
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from error
        if stream.peek(2)[:2] == _GZIP_MAGIC:
            stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
        yield stream


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Write a file by `atomic_path`, gzipped if it ends in ``.gz``; or a stream, such as ``-``."""
    with ExitStack() as stack:
        stream = stack.enter_context(_open_stream(path) if is_stream(path) else _open_scratch(path))
        if _is_to_be_gzipped(path):
            # No name or time in the header: equal runs give equal bytes.
            zipped = gzip.GzipFile("", "wb", compresslevel=1, fileobj=stream, mtime=0)
            stream = cast(BinaryIO, stack.enter_context(zipped))
        yield stream


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, whose content `path` gets once the block has succeeded.

    A file that is there already keeps its mode, its owner and its other names.
    """
    run = current_run()
    run.check_output(path)
    if is_stream(path):
        with tempfile.TemporaryDirectory() as directory:
            yield Path(directory, "output")
            with Path(directory, "output").open("rb") as content, _open_stream(path) as stream:
                shutil.copyfileobj(content, stream)
        return
    target = real_path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    with _scratch_for(target, path) as scratch:
        yield scratch
        if not run.hand_over(target):
            raise InputError(
                f"{path}: it was changed during the run, so it is left as it is. "
                f"The result is in {_set_aside(scratch, target)}"
            )
        if not _rename_over(scratch, target):
            _copy_over(scratch, target, path)


def write_lines(path: PathLike, lines: Iterable[str]) -> None:
    """Write UTF-8 text. Bytes of a file's name that are not UTF-8 are spelled out.

    Args:
        path: as for `atomic_write`.
        lines: without their line ends.
    """
    with atomic_write(path) as stream:
        for line in lines:
            stream.write(f"{line}\n".encode(errors="backslashreplace"))


def write_json(path: PathLike, value: Any) -> None:
    """Write indented JSON, with Han characters as they are.

    Args:
        path: as for `atomic_write`.
        value: anything that `json.dumps` takes.
    """
    write_lines(path, [json.dumps(value, ensure_ascii=False, indent=1)])


class _Output(io.FileIO):
    """Its errors name the user's path. Python's own name nothing when a disk is full."""

    def __init__(self, file: PathLike | int, shown: PathLike) -> None:
        self._shown = shown
        with _named(shown):
            super().__init__(file, "wb")

    def write(self, data: Any) -> int:
        with _named(self._shown):
            return super().write(data)


@contextmanager
def _named(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        error.filename = str(path)
        raise


@contextmanager
def _open_stream(path: PathLike) -> Iterator[BinaryIO]:
    current_run().check_output(path)
    descriptor = output_descriptor(path)
    if descriptor == 1:
        sys.stdout.flush()
    if path == "-":
        yield sys.stdout.buffer
        with _named("standard output"):
            sys.stdout.buffer.flush()
        return
    # Opening /dev/stdout anew would empty the file that the shell is appending to.
    file = path if descriptor is None else os.dup(descriptor)
    with io.BufferedWriter(_Output(file, path)) as stream:
        yield stream


@contextmanager
def _open_scratch(path: PathLike) -> Iterator[BinaryIO]:
    with atomic_path(path) as scratch, io.BufferedWriter(_Output(scratch, path)) as stream:
        yield stream


def _is_to_be_gzipped(path: PathLike) -> bool:
    if not current_run().is_in_place(path):
        return str(path).endswith(".gz")
    with suppress(FileNotFoundError), Path(path).open("rb") as original:
        return original.read(2) == _GZIP_MAGIC
    return False


@contextmanager
def _scratch_for(target: Path, shown: PathLike) -> Iterator[Path]:
    """An empty file, which no one else can read if it is to replace one."""
    with ExitStack() as stack:
        scratch = hidden_beside(target, "partial")
        exists = target.exists()
        if exists and not os.access(target.parent, os.W_OK):
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()), target.name)
        with _named(shown):
            scratch.unlink(missing_ok=True)
            stack.callback(scratch.unlink, missing_ok=True)
            scratch.touch(0o600 if exists else 0o666)
        yield scratch


def _rename_over(scratch: Path, target: Path) -> bool:
    """False where that would lose the old file's owner or other names, or it is a mount point."""
    try:
        old = target.stat()
    except FileNotFoundError:
        scratch.replace(target)
        return True
    if old.st_nlink > 1:
        return False
    try:
        new = scratch.stat()
        if (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
            os.chown(scratch, old.st_uid, old.st_gid)
        shutil.copystat(target, scratch)  # with its extended attributes, and so its ACL
        os.utime(scratch)
        scratch.replace(target)
    except OSError:
        return False
    return True


def _copy_over(scratch: Path, target: Path, shown: PathLike) -> None:
    """This is not atomic, so the room is taken first, while the old content is still whole."""
    with _named(shown), scratch.open("rb") as new, target.open("r+b") as old:
        size = old.seek(0, os.SEEK_END)
        try:
            old.write(bytes(max(0, scratch.stat().st_size - size)))
            old.flush()
        except BaseException:
            os.ftruncate(old.fileno(), size)
            raise
        try:
            old.seek(0)
            shutil.copyfileobj(new, old)
            old.truncate()
        except BaseException:
            logger.warning("%s is half written; see %s", shown, _set_aside(scratch, target))
            raise


def _set_aside(scratch: Path, target: Path) -> str:
    """Keep a result that cannot have its own name."""
    directory = target.parent if scratch.parent == target.parent else None
    descriptor, path = tempfile.mkstemp(target.suffix, f"{target.stem[:40]}.new-", directory)
    os.close(descriptor)
    scratch.replace(path)
    return path
