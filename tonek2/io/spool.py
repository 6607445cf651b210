"""Temporary files that are made once and then shared by all the workers on a machine."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from multiprocessing.util import Finalize
from pathlib import Path
from typing import Any, BinaryIO

from filelock import FileLock

from tonek2.errors import InputError

MAX_SPOOL_BYTES = 4 << 30  # past this, the files used longest ago make room


class Spool:
    """A directory that lasts as long as this object does in the process that made it.

    Pickled copies share it. Where a copy cannot see it, as on another machine of a cluster, that
    process makes one of its own.
    """

    def __init__(self) -> None:
        self._directory = Path(tempfile.mkdtemp(prefix="tonek2-audio-"))
        # Unlike atexit, this runs in a worker process too, and never in a fork of the owner.
        Finalize(self, shutil.rmtree, (self._directory, True), exitpriority=0)

    def __deepcopy__(self, memo: Any) -> "Spool":
        return self

    def open(self, key: str, write: Callable[[BinaryIO], None]) -> BinaryIO:
        """Open a shared file, which is made the first time.

        Args:
            key: names its content.
            write: fills it. If that raises InputError, so does every later call, without trying.
        """
        if not self._directory.is_dir():
            return _stand_in(self._directory, os.getpid()).open(key, write)
        path = self._directory / hashlib.sha256(os.fsencode(key)).hexdigest()
        data = path.with_suffix(".data")
        failure = path.with_suffix(".failure")
        with FileLock(path):
            while not failure.exists():  # another process may remove it before it is opened
                with suppress(FileNotFoundError):
                    os.utime(data)
                    return data.open("rb")
                self._make_room()
                _fill(data, failure, write)
            raise InputError(os.fsdecode(failure.read_bytes()))

    def _make_room(self) -> None:
        files = []
        for path in self._directory.glob("*.data"):
            with suppress(FileNotFoundError):
                status = path.stat()
                files.append((status.st_mtime, status.st_size, path))
        total = 0
        for _, size, path in sorted(files, reverse=True):
            if total > MAX_SPOOL_BYTES:
                # Whoever has it open can go on reading. Windows refuses while anyone does.
                with suppress(OSError):
                    path.unlink()
            total += size


@cache
def _stand_in(directory: Path, process: int) -> Spool:
    return Spool()


def _fill(data: Path, failure: Path, write: Callable[[BinaryIO], None]) -> None:
    partial = data.with_suffix(".partial")
    try:
        with partial.open("w+b") as stream:
            write(stream)
        partial.replace(data)  # once it is closed, as Windows needs
    except InputError as error:
        failure.write_bytes(os.fsencode(str(error)))
    finally:
        partial.unlink(missing_ok=True)
