"""The decorator for inner loops, which numba compiles on first use and caches on disk."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba
import numpy as np
from numba.core import event

from tonek2.io.caches import private_temporary_directory

logger = logging.getLogger(__name__)


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile a function: ``@kernel``, or ``@kernel(fastmath=True)`` with `numba.njit`'s options.

    A kernel releases the GIL. Its machine code is cached in the first of these that can be
    written: $NUMBA_CACHE_DIR, beside the source, the user's cache, the temporary directory.

    Caution:
        Users wait for the compiler on their first run. Loops over arrays that the caller has
        allocated compile in a fraction of a second. Each numpy function, slice assignment or array
        expression inside a kernel can add a second, and each new combination of argument types
        compiles it all again. The cache notices edits to the kernel's own file only.
    """
    if function is None:
        return partial(kernel, **options)
    # The C callback wrapper is only for passing a kernel as an argument, and takes time to build.
    compiler = partial(numba.njit, function, nogil=True, no_cfunc_wrapper=True, **options)
    with suppress(RuntimeError):  # numba found nowhere to write
        return compiler(cache=True)
    chosen_by_user = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = str(private_temporary_directory())
        return compiler(cache=True)
    except (RuntimeError, OSError):
        return compiler(cache=False)
    finally:
        numba.config.CACHE_DIR = chosen_by_user


# For loops over floats that allocate nothing. With numba's reference counting left out, taking a
# slice costs nothing, and the kernel compiles sooner. Division by zero gives infinity.
float_kernel = partial(kernel, fastmath=True, error_model="numpy", _nrt=False)


def read_only(array: np.ndarray) -> np.ndarray:
    """A view for passing a user's array: numba would compile again if only some were read-only."""
    view = array.view()
    view.flags.writeable = False
    return view


class _CompilingNotice(event.Listener):
    """Explains the wait, once a process. numba raises the event only when its cache misses."""

    given = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("tonek2.") and not self.given:
            self.given = True
            logger.info("compiling for this machine; later runs will start sooner")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompilingNotice())
