"""One ordered, streaming map over this process, local processes or a Dask cluster.

A worker that dies loses nothing: its pool starts afresh, and the lost items run again one at a
time, so that only the item that kills a worker is blamed.
"""

import itertools
import multiprocessing
import os
import pickle
import reprlib
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import (
    AbstractContextManager,
    ExitStack,
    closing,
    contextmanager,
    nullcontext,
    suppress,
)
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, Protocol, TypeVar
from weakref import WeakSet

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from tonek2.errors import InputError
from tonek2.io.resources import default_workers, keep_freed_memory, usable_cores

__all__ = ["StayingWorkers", "Workers", "default_workers", "progress", "threads", "usable_cores"]

Item = TypeVar("Item")
Result = TypeVar("Result")

_BATCHES_A_WORKER = 3  # in flight, so that one slow batch leaves no worker idle
_SLOW_IMPORTS = ("torch", "lhotse", "numba", "scipy.signal", "k2")

_task: Callable[[list[Any]], list[Any]]  # set once in each worker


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
        on_crash: Callable[[Item], Result] | None = None,
    ) -> Iterator[Result]:
        """Yield ``task(item)`` in order, reading only a little ahead.

        Args:
            task: must pickle, like the items and results. It computes on one thread.
            items: any iterable; it is read as the work goes.
            label: what the progress bar is called.
            total: the number of items, for the progress bar; a list tells its own.
            chunk: how many items travel to a worker at a time.
            on_crash: called in this process, for the result of an item that kills its worker even
                when it runs alone. Without it, such an item raises an InputError that names it.

        Caution:
            With one job and no scheduler the task runs in this process, which a crash then ends.
        """
        if total is None and isinstance(items, list):
            total = len(items)
        if self.scheduler or self.nj > 1:
            results = self._on_workers(task, _batches(items, chunk), on_crash or _stop_at_crash)
        else:
            results = _on_one_thread(task, items)
        return progress(results, label, total)

    def _on_workers(
        self,
        task: Callable[[Item], Result],
        batches: Iterator[list[Item]],
        on_crash: Callable[[Item], Result],
    ) -> Iterator[Result]:
        with self._pool_for(task) as pool:
            yield from _in_order(pool, batches, on_crash)

    def _pool_for(self, task: Callable[[Item], Result]) -> AbstractContextManager["Pool"]:
        pickled_task = pickle.dumps(partial(_run_batch, task))
        if self.scheduler:
            from tonek2.io.cluster import ClusterPool  # Dask is optional, and slow to import

            return closing(ClusterPool(self.scheduler, pickled_task))
        return closing(ProcessPool(self.nj, pickled_task))


@dataclass(frozen=True)
class StayingWorkers(Workers):
    """Workers that stay until `close`, so that a task mapped many times loads its models once.

    They hold the task as it was at its first map.
    """

    _pools: dict[int, tuple[Any, "Pool"]] = field(default_factory=dict)  # by the task's identity
    _open: ExitStack = field(default_factory=ExitStack)

    def close(self) -> None:
        self._pools.clear()
        self._open.close()

    def _pool_for(self, task: Callable[[Item], Result]) -> AbstractContextManager["Pool"]:
        if id(task) not in self._pools:
            self._pools[id(task)] = task, self._open.enter_context(super()._pool_for(task))
        return nullcontext(self._pools[id(task)][1])


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterator[Item]:
    """Show progress on stderr once the work has proved long; rarely, if that is a log file.

    Args:
        items: are yielded as they are.
        label: names the work.
        total: the number of items, if it is known.
    """
    pause = 0.5 if sys.stderr.isatty() else 30.0
    yield from tqdm(items, label, total, leave=False, delay=2 * pause, mininterval=pause)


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


class Pool(Protocol):
    """Workers that turn a batch of items into a list of results."""

    def size(self) -> int:
        """How many batches can run at once just now."""

    def submit(self, batch: list[Any]) -> Any:
        """Start a batch, and return a ticket for it."""

    def wait(self, ticket: Any) -> bool:
        """Whether the batch has ended. A pool whose size can change gives up waiting early."""

    def results(self, ticket: Any) -> list[Any] | None:
        """Of a batch that has ended: None if a worker's death lost it. Raises what the task did."""

    def close(self) -> None: ...


class ProcessPool:
    """A `Pool` of `size` processes, which run `pickled_task` on each batch."""

    def __init__(self, size: int, pickled_task: bytes) -> None:
        self._size = size
        self._pickled_task = pickled_task
        self._tickets: WeakSet[Future] = WeakSet()
        self._executor = self._new_executor()

    def size(self) -> int:
        return self._size

    def submit(self, batch: list[Any]) -> Future:
        try:
            ticket = self._executor.submit(_run_task, batch)
        except BrokenExecutor:  # one death breaks the whole executor
            self._restart()
            ticket = self._executor.submit(_run_task, batch)
        self._tickets.add(ticket)
        return ticket

    def wait(self, ticket: Future) -> bool:
        ticket.exception()
        return True

    def results(self, ticket: Future) -> list[Any] | None:
        with suppress(BrokenExecutor):
            return ticket.result()
        return None

    def close(self) -> None:
        if not all(ticket.done() for ticket in self._tickets):  # the run is being given up
            for process in list((self._executor._processes or {}).values()):
                process.terminate()
        self._executor.shutdown()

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


def _in_order(
    pool: Pool, batches: Iterator[list[Item]], on_crash: Callable[[Item], Result]
) -> Iterator[Result]:
    pending: deque[tuple[list[Item], Any]] = deque()
    while True:
        room = max(0, _BATCHES_A_WORKER * pool.size() - len(pending))
        pending.extend((batch, pool.submit(batch)) for batch in itertools.islice(batches, room))
        if not pending:
            return
        if not pool.wait(pending[0][1]):
            continue
        batch, ticket = pending.popleft()
        results = pool.results(ticket)
        if results is not None:
            yield from results
            continue
        # A worker died. Let the rest end first, so that only the suspect runs when the next dies.
        ended = [(batch, None), *((other, _awaited(pool, ticket)) for other, ticket in pending)]
        pending.clear()
        for batch, results in ended:
            yield from _one_by_one(pool, batch, on_crash) if results is None else results


def _one_by_one(
    pool: Pool, batch: list[Item], on_crash: Callable[[Item], Result]
) -> Iterator[Result]:
    for item in batch:
        results = _awaited(pool, pool.submit([item]))
        yield on_crash(item) if results is None else results[0]


def _awaited(pool: Pool, ticket: Any) -> list[Any] | None:
    while not pool.wait(ticket):
        pool.size()  # which says so if no worker is left
    return pool.results(ticket)


def _stop_at_crash(item: Any) -> Any:
    raise InputError(f"{_name(item)}: its worker crashed or ran out of memory, also on it alone")


def _name(item: Any) -> str:
    """Items are utterances or lattices, which have ids, or tuples that hold one."""
    for part in (item, *item) if isinstance(item, tuple) else [item]:
        if hasattr(part, "id") or isinstance(part, str):
            return str(getattr(part, "id", part))
    return " ".join(reprlib.repr(item).split())


def _batches(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    source = iter(items)
    while batch := list(itertools.islice(source, size)):
        yield batch


def _run_batch(task: Callable[[Item], Result], batch: list[Item]) -> list[Result]:
    return list(_on_one_thread(task, batch))


def _on_one_thread(task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    with threads(1):
        yield from map(task, items)


@lru_cache(maxsize=1)
def _thread_pools(_modules_loaded: int) -> ThreadpoolController:
    """Finding the pools is slow, and new ones come only with new modules."""
    return ThreadpoolController()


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
