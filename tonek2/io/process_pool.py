"""Local worker processes, started afresh when one of them dies."""

import multiprocessing
import os
import pickle
import sys
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import suppress
from typing import Any

from tonek2.errors import InputError
from tonek2.io.memory import keep_freed_memory

_SLOW_IMPORTS = ("torch", "lhotse", "numba", "scipy.signal", "k2")

_task: Callable[[list[Any]], list[Any]]  # set once in each worker


class ProcessPool:
    """A `parallel.Pool` of `size` processes, which run `pickled_task` on each batch."""

    def __init__(self, size: int, pickled_task: bytes) -> None:
        self._size = size
        self._pickled_task = pickled_task
        self._executor = self._new_executor()

    def size(self) -> int:
        return self._size

    def submit(self, batch: list[Any]) -> Future:
        try:
            return self._executor.submit(_run_task, batch)
        except BrokenExecutor:  # one death breaks the whole executor
            self._restart()
            return self._executor.submit(_run_task, batch)

    def wait(self, ticket: Future) -> bool:
        ticket.exception()
        return True

    def results(self, ticket: Future) -> list[Any] | None:
        with suppress(BrokenExecutor):
            return ticket.result()
        return None

    def close(self) -> None:
        self._executor.shutdown(cancel_futures=True)

    def _new_executor(self) -> ProcessPoolExecutor:
        setting = (self._pickled_task, dict(os.environ))
        return ProcessPoolExecutor(self._size, _process_context(), _start_worker, setting)

    def _restart(self) -> None:
        self.close()
        self._executor = self._new_executor()
        # An empty batch shows whether workers can live at all, so that no item is blamed wrongly.
        if self.results(self._executor.submit(_run_task, [])) is None:
            raise InputError(
                "worker processes die as they start: memory may be short, "
                "or a script may lack the guard \"if __name__ == '__main__':\""
            )


def _process_context() -> Any:
    """Forking this process is unsafe once torch has started its threads.

    A server that has only imported torch is safe to fork, and saves each pool seconds of imports.
    """
    if sys.platform == "linux":
        from multiprocessing import forkserver

        forkserver.set_forkserver_preload([name for name in _SLOW_IMPORTS if name in sys.modules])
        with suppress(OSError):  # TMPDIR may be too long a path for its socket
            forkserver.ensure_running()
            return multiprocessing.get_context("forkserver")
    return multiprocessing.get_context("spawn")


def _start_worker(pickled_task: bytes, environment: dict[str, str]) -> None:
    global _task
    os.environ.clear()  # the fork server's is as old as the first pool
    os.environ.update(environment)
    keep_freed_memory()
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    _task = pickle.loads(pickled_task)


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent:
        parent.join()
        os._exit(1)


def _run_task(batch: list[Any]) -> list[Any]:
    return _task(batch)
