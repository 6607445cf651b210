"""The first run after an install, with its one-off work done side by side on spare cores."""

import importlib
import logging
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tonek2.io.resources import usable_cores

# Each helper only fills a cache. If one fails, the command does that work itself.
_MERGE_READINGS = "from tonek2.text.readings.dictionary import look_up; look_up('a')"
_COMPILE_PITCH = """
import numpy as np, tonek2
tonek2.track_pitch(np.sin(np.arange(32000, dtype=np.float32) / 12), 16000)
"""

logger = logging.getLogger(__name__)


@contextmanager
def head_start() -> Iterator[None]:
    """For a command that needs readings, pitch and torch. It does nothing in later runs."""
    from tonek2.text.readings import dictionary

    if usable_cores() < 2 or not dictionary.is_yet_to_be_kept():
        yield
        return
    logger.info("merging the dictionaries of readings and compiling; later runs will start sooner")
    with _helper(_MERGE_READINGS) as merging, _helper(_COMPILE_PITCH):
        importlib.import_module("torch")
        merging.wait()
        yield


@contextmanager
def _helper(code: str) -> Iterator[subprocess.Popen[bytes]]:
    """A silent process, which finds modules where this one does and ends with the context."""
    set_up = "import gc, sys; gc.disable(); sys.path[:] = sys.argv[1:]\n"
    command = [sys.executable, "-c", set_up + code, *sys.path]
    nowhere = subprocess.DEVNULL
    with subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere) as process:
        try:
            yield process
        finally:
            process.kill()  # both caches are written by renaming, so nothing is left half done
