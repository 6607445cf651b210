"""Opening files for reading, and writing them so that a crash leaves the old file or the new."""

import gzip
import json
import os
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO, cast

from tonek2.errors import InputError

PathLike = str | os.PathLike[str]
BROKEN_GZIP = (EOFError, zlib.error, gzip.BadGzipFile)


@contextmanager
def open_binary(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file, or stdin for ``-``. Gzip is recognised by content, not by name."""
    with ExitStack() as stack:
        try:
            stream: Any = (
                sys.stdin.buffer if path == "-" else stack.enter_context(Path(path).open("rb"))
            )
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from error
        if stream.peek(2)[:2] == b"\x1f\x8b":
            stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
        yield stream


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block has succeeded."""
    target = Path(path)
    if target.exists() and not target.is_file():  # /dev/stdout or a FIFO cannot be replaced
        yield target
        return
    target = target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    # The same name every time, so that a rerun overwrites what a killed run left behind.
    scratch = target.with_name(f".partial.{target.name}")
    try:
        yield scratch
        scratch.replace(target)
    except OSError as error:
        if error.errno and error.filename in (None, str(scratch)):
            error.filename = str(path)
        raise
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Write `path` atomically, gzipped if it ends in ``.gz``. ``-`` is stdout."""
    if path == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    with atomic_path(path) as scratch, scratch.open("wb") as stream:
        if str(path).endswith(".gz"):
            # No name or time in the header: equal runs give equal bytes.
            with gzip.GzipFile("", "wb", compresslevel=1, fileobj=stream, mtime=0) as zipped:
                yield cast(BinaryIO, zipped)
        else:
            yield stream


def write_lines(path: PathLike, lines: Iterable[str]) -> None:
    """Write UTF-8 text.

    Args:
        path: as for `atomic_write`.
        lines: without their line ends.
    """
    with atomic_write(path) as stream:
        for line in lines:
            stream.write(f"{line}\n".encode())


def write_json(path: PathLike, value: Any) -> None:
    """Write indented JSON, with Han characters as they are.

    Args:
        path: as for `atomic_write`.
        value: anything that `json.dumps` takes.
    """
    write_lines(path, [json.dumps(value, ensure_ascii=False, indent=1)])
