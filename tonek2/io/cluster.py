"""The workers of a Dask cluster, which may come late, die, or have another tonek2."""

import asyncio
import logging
import math
import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from tonek2.errors import InputError

try:
    import distributed
except ImportError as error:
    raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from error

_POLL_SECONDS = 0.5
_DASK_LOGGERS = [logging.getLogger("distributed.client"), logging.getLogger("distributed.batched")]

_tasks: dict[str, Callable[[list[Any]], list[Any]]] = {}  # in a worker: the latest run's task
_tasks_lock = threading.Lock()

logger = logging.getLogger(__name__)


class ClusterPool:
    """A `parallel.Pool` at the Dask scheduler `address`, which runs `pickled_task` on each batch.

    Tasks and batches travel as bytes, so that the scheduler need not import torch to read them.
    """

    def __init__(self, address: str, pickled_task: bytes) -> None:
        self._address = address
        self._run_id = uuid.uuid4().hex
        self._installation, self._run_if_same = _portable_functions()
        self._our_installation = self._installation()
        self._threads: int | None = None
        self._counted_at = -math.inf
        try:
            self._client = distributed.Client(address, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
        for dask_logger in _DASK_LOGGERS:
            dask_logger.addFilter(_is_not_a_lost_connection)
        try:
            with self._reaching_scheduler(), warnings.catch_warnings():
                self._check_installations()
                warnings.filterwarnings("ignore", "Sending large graph")  # a model, and only once
                # Submitted, not scattered: the scheduler can then rebuild it when a worker dies.
                self._task = self._client.submit(bytes, pickled_task, pure=False)
        except BaseException:
            self.close()
            raise

    def size(self) -> int:
        if time.monotonic() - self._counted_at > _POLL_SECONDS:
            with self._reaching_scheduler():
                threads = sum(self._client.nthreads().values())
            if threads == 0 and self._threads != 0:
                logger.warning(
                    "waiting for a worker to join the Dask scheduler at %s", self._address
                )
            self._threads = threads
            self._counted_at = time.monotonic()
        return self._threads or 1

    def submit(self, batch: list[Any]) -> distributed.Future:
        key = f"tonek2-{uuid.uuid4().hex}"
        work = (key, self._run_id, self._task, pickle.dumps(batch))
        with self._reaching_scheduler():
            return self._client.submit(self._run_if_same, self._our_installation, *work, key=key)

    def wait(self, ticket: distributed.Future) -> bool:
        with self._reaching_scheduler(), suppress(distributed.TimeoutError):
            ticket.exception(timeout=_POLL_SECONDS)
        return ticket.done()

    def results(self, ticket: distributed.Future) -> list[Any] | None:
        with self._reaching_scheduler():
            failure = ticket.exception()
            outcome = None if failure else ticket.result()
            distributed.Event(ticket.key, self._client).clear()
        if isinstance(failure, distributed.KilledWorker):
            return None
        if outcome is None:
            raise failure
        worker, installation, pickled_results = outcome
        self._check("worker", worker, installation)
        return None if pickled_results is None else pickle.loads(pickled_results)

    def close(self) -> None:
        self._client.close()
        for dask_logger in _DASK_LOGGERS:
            dask_logger.removeFilter(_is_not_a_lost_connection)

    def _check_installations(self) -> None:
        """Dask wants one environment throughout. Workers that join later are checked at work."""
        self._check("scheduler", self._address, self._client.run_on_scheduler(self._installation))
        for worker, found in self._client.run(self._installation, on_error="ignore").items():
            self._check("worker", worker, found)

    def _check(self, role: str, address: str, installation: str) -> None:
        if installation != self._our_installation:
            raise InputError(
                f"the Dask {role} at {address} has {installation}; "
                f"it needs {self._our_installation}, as here"
            )

    @contextmanager
    def _reaching_scheduler(self) -> Iterator[None]:
        """Caution: a task's own OSError must be raised outside this, or it gets the blame."""
        lost = InputError(f"lost the connection to the Dask scheduler at {self._address}")
        if self._client.status != "running":
            raise lost
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError | CancelledError) or self._client.status != "running":
                raise lost from error
            raise


def _is_not_a_lost_connection(record: logging.LogRecord) -> bool:
    """Dask logs pages of tracebacks for a lost scheduler, which we report in one line."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, OSError | asyncio.CancelledError)


def _portable_functions() -> tuple[Callable[[], str], Callable[..., Any]]:
    """Two functions that must run where tonek2 is absent or different.

    Being local, they are pickled whole and not by name. A worker that is sent a name which it
    cannot import shuts down, and tells us nothing.
    """

    def installation() -> str:
        import hashlib
        from pathlib import Path

        try:
            import tonek2

            version = tonek2.__version__
        except (ImportError, AttributeError):
            return "no tonek2"
        # Two checkouts can share a version number and differ in their results.
        digest = hashlib.sha256()
        for source in sorted(Path(tonek2.__file__).parent.rglob("*.py")):
            digest.update(source.read_text("utf-8").encode())
        return f"tonek2 {version} (source {digest.hexdigest()[:8]})"

    def run_if_same(wanted: str, *work: Any) -> tuple[str, str, bytes | None]:
        worker = distributed.get_worker()
        if not hasattr(worker, "tonek2_installation"):
            worker.tonek2_installation = installation()
        pickled_results = None
        if worker.tonek2_installation == wanted:
            from tonek2.io.cluster import run_once

            pickled_results = run_once(*work)
        return worker.address, worker.tonek2_installation, pickled_results

    return installation, run_if_same


def run_once(key: str, run_id: str, pickled_task: bytes, pickled_batch: bytes) -> bytes | None:
    """In a worker: the pickled results, or None if the batch was begun before.

    When a worker dies, Dask hands its work to the next, up to four times. A batch that killed the
    first would kill them all, so a flag on the scheduler marks it as begun.

    Args:
        key: the batch's name on the scheduler.
        run_id: tells this task from those of other runs.
        pickled_task: the function to call.
        pickled_batch: the items to call it on.
    """
    begun = distributed.Event(key)
    if begun.is_set():
        return None
    with _tasks_lock:
        if run_id not in _tasks:
            _tasks.clear()
            _tasks[run_id] = pickle.loads(pickled_task)
        task = _tasks[run_id]
    begun.set()
    return pickle.dumps(task(pickle.loads(pickled_batch)))
