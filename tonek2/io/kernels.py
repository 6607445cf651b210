"""The decorator for inner loops, which numba compiles on first use and caches on disk."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache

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
    compiled = numba.njit(function, nogil=True, no_cfunc_wrapper=True, **options)
    with suppress(RuntimeError, OSError):  # with nowhere to write, each run compiles
        compiled._cache = _cache_for(function)  # as numba's own cache=True sets it
    return compiled


def _cache_for(function: Callable[..., Any]) -> "_ForgivingCache":
    with suppress(RuntimeError):  # numba found nowhere to write
        return _ForgivingCache(function)
    chosen_by_user = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = str(private_temporary_directory())
        return _ForgivingCache(function)
    finally:
        numba.config.CACHE_DIR = chosen_by_user


class _ForgivingCache(FunctionCache):
    """numba's cache, in which a damaged file or a full disk costs only the time to compile."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception as error:  # a damaged pickle can raise anything
            logger.debug("%s is damaged (%r), and is made again", self.cache_path, error)
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:  # a full disk, or a damaged index that could not be replaced
            _warn_of_no_cache(self.cache_path, getattr(error, "strerror", None) or "damaged")


@cache
def _warn_of_no_cache(directory: str, cause: str) -> None:
    logger.warning(
        "%s: %s; compiled code cannot be kept there, so set NUMBA_CACHE_DIR", directory, cause
    )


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
