"""Where to keep what is slow to make and may be deleted."""

import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path


def cache_file(name: str) -> Path:
    """In the user's cache or, as in a container with no home, the temporary one. Or an OSError."""
    with suppress(OSError, RuntimeError):  # RuntimeError: there is no home directory
        path = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tonek2" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists() or os.access(path.parent, os.W_OK):  # an image may bring it read-only
            return path
    return private_temporary_directory() / name


def private_temporary_directory() -> Path:
    """Cached kernels are code that we run, so no other user may be able to write there."""
    if not hasattr(os, "getuid"):
        raise OSError("this system cannot tell whose a directory is")
    directory = Path(tempfile.gettempdir()) / f"tonek2-cache-{os.getuid()}"
    directory.mkdir(mode=0o700, exist_ok=True)
    status = directory.lstat()
    if status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise OSError(f"{directory} is open to other users")
    return directory
