"""One ordered, streaming map over this process, local processes or a Dask cluster."""

import itertools
import multiprocessing
import os
import pickle
import sys
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from tonek2.errors import InputError
from tonek2.io.memory import keep_freed_memory

Item = TypeVar("Item")
Result = TypeVar("Result")

_SLOW_IMPORTS = ("torch", "lhotse", "numba", "scipy.signal", "k2")

_loaded: dict[str, Callable[[Any], Any]] = {}  # in a worker: the task, unpickled once


@dataclass(frozen=True)
class Workers:
    """Where per-utterance work runs: on `nj` local processes, or at a Dask `scheduler`."""

    nj: int = 1
    scheduler: str | None = None

    def map(
        self,
        task: Callable[[Item], Result],
        items: Iterable[Item],
        label: str,
        total: int | None = None,
        chunk: int = 4,
    ) -> Iterator[Result]:
        """Yield ``task(item)`` in order, reading only a little ahead.

        `task` must pickle. Items travel to a worker `chunk` at a time.
        """
        if total is None and isinstance(items, list):
            total = len(items)
        source = iter(items)
        chunks = iter(lambda: list(itertools.islice(source, chunk)), [])
        if self.scheduler:
            results = _on_dask(self.scheduler, task, chunks)
        elif self.nj > 1:
            results = _on_processes(self.nj, task, chunks)
        else:
            results = _in_this_process(task, source)
        return progress(results, label, total)


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterator[Item]:
    """Show progress on stderr once the work has proved long; rarely, if that is a log file."""
    pause = 0.5 if sys.stderr.isatty() else 30.0
    yield from tqdm(items, label, total, leave=False, delay=2 * pause, mininterval=pause)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Limit torch and BLAS. One thread a task also makes sums equal wherever the task runs."""
    torch = sys.modules.get("torch")
    before = torch.get_num_threads() if torch else 0
    with _thread_pools(len(sys.modules)).limit(limits=count):
        if torch:
            torch.set_num_threads(count)
        try:
            yield
        finally:
            if torch:
                torch.set_num_threads(before)


@lru_cache(maxsize=1)
def _thread_pools(_modules_loaded: int) -> ThreadpoolController:
    """Finding the pools is slow, and new ones come only with new modules."""
    return ThreadpoolController()


def _in_this_process(task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    with threads(1):
        yield from map(task, items)


def _on_processes(
    nj: int, task: Callable[[Item], Result], chunks: Iterable[list[Item]]
) -> Iterator[Result]:
    setting = pickle.dumps(task), dict(os.environ)
    pool = ProcessPoolExecutor(nj, _process_context(), _start_process, setting)
    try:
        yield from _in_order(lambda batch: pool.submit(_run, "", b"", batch), chunks, 3 * nj)
    finally:
        pool.shutdown(cancel_futures=True)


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


def _on_dask(
    address: str, task: Callable[[Item], Result], chunks: Iterable[list[Item]]
) -> Iterator[Result]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from error
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
    with client:
        # Submitted, not scattered: the scheduler can then rebuild it when a worker dies.
        pickled = client.submit(bytes, pickle.dumps(task), pure=False)
        key = uuid.uuid4().hex
        ahead = 3 * max(4, sum(client.nthreads().values()))
        yield from _in_order(
            lambda batch: client.submit(_run, key, pickled, batch, pure=False), chunks, ahead
        )


def _in_order(
    submit: Callable[[list[Any]], Any], chunks: Iterable[list[Any]], ahead: int
) -> Iterator[Any]:
    pending: deque[Any] = deque()
    for batch in chunks:
        pending.append(submit(batch))
        if len(pending) >= ahead:
            yield from pending.popleft().result()
    while pending:
        yield from pending.popleft().result()


def _start_process(pickled: bytes, environment: dict[str, str]) -> None:
    os.environ.clear()  # the server's is as old as the first pool
    os.environ.update(environment)
    keep_freed_memory()
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    _loaded[""] = pickle.loads(pickled)


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent:
        parent.join()
        os._exit(1)


def _run(key: str, pickled: bytes, batch: list[Any]) -> list[Any]:
    task = _loaded.get(key)
    if task is None:
        _loaded.clear()
        task = _loaded[key] = pickle.loads(pickled)
    return list(_in_this_process(task, batch))
