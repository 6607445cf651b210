"""Tasks for the tests of workers. They import nothing heavy, so that workers start quickly."""

import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Named:
    id: str


@dataclass
class Deadly:
    """Kills its worker on the item named "bad", the first `times` times, and counts the deaths."""

    deaths: Path
    times: int = 100

    def __call__(self, item):
        if item.id == "bad" and self.count() < self.times:
            self.deaths.write_text(str(self.count() + 1))
            os.kill(os.getpid(), signal.SIGKILL)
        return item.id

    def count(self):
        return int(self.deaths.read_text()) if self.deaths.exists() else 0


@dataclass
class Meeting:
    """Ends only once `size` items are running at the same time."""

    room: Path
    size: int

    def __call__(self, number):
        (self.room / str(number)).touch()
        deadline = time.monotonic() + 60
        while len(list(self.room.iterdir())) < self.size:
            assert time.monotonic() < deadline, "too few items were in flight"
            time.sleep(0.05)
        return number


class DiesOnArrival:
    def __reduce__(self):
        return os._exit, (1,)


def sample_count(utterance):
    return len(utterance.samples()[0])
