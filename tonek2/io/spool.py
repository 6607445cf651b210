"""Temporary files that are made once and then shared by all the workers on a machine."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from multiprocessing.util import Finalize
from pathlib import Path
from typing import Any, BinaryIO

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
        """Open the file for `key`, which `write` fills the first time.

        If `write` raises InputError, so does every later call, without trying again.
        """
        if not self._directory.is_dir():
            return _stand_in(self._directory, os.getpid()).open(key, write)
        path = self._directory / hashlib.sha256(os.fsencode(key)).hexdigest()
        data = path.with_suffix(".data")
        failure = path.with_suffix(".failure")
        with _locked(path):
            if failure.exists():
                raise InputError(os.fsdecode(failure.read_bytes()))
            with suppress(FileNotFoundError):
                os.utime(data)
                return data.open("rb")
            self._make_room()
            partial = path.with_suffix(".partial")
            try:
                with partial.open("w+b") as stream:
                    write(stream)
                opened = partial.open("rb")  # before another process can see it, and remove it
                partial.replace(data)
            except InputError as error:
                failure.write_bytes(os.fsencode(str(error)))
                raise
            finally:
                partial.unlink(missing_ok=True)
            return opened

    def _make_room(self) -> None:
        files = []
        for path in self._directory.glob("*.data"):
            with suppress(FileNotFoundError):
                status = path.stat()
                files.append((status.st_mtime, status.st_size, path))
        total = 0
        for _, size, path in sorted(files, reverse=True):
            if total > MAX_SPOOL_BYTES:
                path.unlink(missing_ok=True)  # whoever has it open can go on reading
            total += size


@cache
def _stand_in(directory: Path, process: int) -> Spool:
    return Spool()


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    import fcntl

    with path.open("ab") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield
