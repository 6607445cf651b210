"""What a command costs on one short file: the first time after an install, and later.

usage: python benchmarks/start_up.py [DATA] WORK_DIR

The peer is importing the libraries that the command needs. Times are CPU seconds on one core, but
for the first run on all cores, which is by the clock and needs an idle machine.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import measure
from data_directory import data_and_rest

from tonek2.corpus.data import read_data

LATER_RUNS = 3
LIGHT_IMPORTS = "import click, numba, soundfile, soxr"
ALL_IMPORTS = f"{LIGHT_IMPORTS}, scipy.fft, torch, pypinyin"


@contextmanager
def empty_caches():
    """As after an install."""
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = os.environ["XDG_CACHE_HOME"] = cache
        yield


def clock_seconds(arguments) -> float:
    start = time.perf_counter()
    command = [sys.executable, "-m", "tonek2", *arguments]
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - start


def main(data: Path, work: Path) -> None:
    kaldi = data / "kaldi"
    utterance = next(iter(read_data(kaldi / "data/dev").values()))
    audio = (kaldi / "data/dev/wav.scp").read_text().split()[1]
    rescoring = {
        "--data": kaldi / "data/dev",
        "--lang": kaldi / "lang",
        "--kaldi-model": kaldi / "pitch/final.mdl",
        "--lattices": kaldi / "samples/compact.ark.gz",
        "--out": work / "start-up",
    }
    commands = {
        "`pitch`": (["pitch", audio], LIGHT_IMPORTS),
        "`tones --text`": (["tones", audio, "--text", utterance.text], ALL_IMPORTS),
        "`rescore`, ten lattices": (["rescore", *sum(rescoring.items(), ())], ALL_IMPORTS),
    }
    print("| command | first run, s | on one core | later | its imports | later, over imports |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name, (arguments, imports) in commands.items():
        with empty_caches():
            first = clock_seconds(arguments)
        with empty_caches():
            one_core = measure.tonek2(*arguments).seconds
            later = min(measure.tonek2(*arguments).seconds for _ in range(LATER_RUNS))
        peer = min(measure.python("-c", imports).seconds for _ in range(LATER_RUNS))
        cells = [f"{seconds:.1f}" for seconds in (first, one_core, later, peer)]
        print(f"| {name} | {' | '.join(cells)} | {later / peer:.2f} |", flush=True)


if __name__ == "__main__":
    data, (work,) = data_and_rest(sys.argv[1:])
    main(data, Path(work).resolve())
