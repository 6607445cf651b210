"""Ending in good order on SIGTERM, so that every ``finally`` and ``with`` cleans up."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_SIGNALS = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")]
_REPEAT_SECONDS = 0.05


@contextmanager
def exiting_on_signals() -> Iterator[None]:
    """Raise SystemExit where a signal would have killed us. Others' handlers, and nohup, stay.

    An exception is lost if it is raised in a callback from C, as when libsndfile reads a stream.
    So it is raised again and again, until it has left the block.
    """
    received: list[int] = []
    ended = threading.Event()

    def repeat() -> None:
        while not ended.wait(_REPEAT_SECONDS):
            _thread.interrupt_main(signal.Signals(received[0]))

    def leave(number: int, _frame: Any) -> None:
        if not received:
            received.append(number)
            threading.Thread(target=repeat, daemon=True).start()
        if not _is_exiting():
            raise SystemExit(128 + number)

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if signal.getsignal(number) is signal.SIG_DFL:
                    stack.callback(signal.signal, number, signal.signal(number, leave))
        stack.callback(ended.set)
        try:
            yield
        except Exception:
            if not received:  # or else it comes of the interruption
                raise
    if received:
        raise SystemExit(128 + received[0])


def _is_exiting() -> bool:
    """Whether the interrupted code is cleaning up already."""
    error = sys.exc_info()[1]
    while error and not isinstance(error, SystemExit | GeneratorExit):
        error = error.__context__
    return error is not None
