"""CPU time and peak memory of a whole process on one core."""

import subprocess
import sys
from typing import NamedTuple

# A child inherits its parent's peak memory, so a small go-between starts the measured process.
GO_BETWEEN = """
import os, resource, subprocess, sys
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
subprocess.run([sys.executable, *sys.argv[1:]], stdout=subprocess.DEVNULL, check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def python(*arguments) -> Cost:
    printed = subprocess.check_output([sys.executable, "-c", GO_BETWEEN, *map(str, arguments)])
    return Cost(*map(float, printed.split()))


def tonek2(*arguments) -> Cost:
    return python("-m", "tonek2", *arguments)
