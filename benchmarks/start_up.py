"""What a command costs on one short file: the first time after an install, and later.

usage: python benchmarks/start_up.py DATA_DIR WORK_DIR

The peer is importing the libraries that the command needs. Times are CPU seconds on one core.
"""

import os
import sys
import tempfile
from pathlib import Path

import measure

from tonek2.corpus.data import read_data

LATER_RUNS = 3
LIGHT_IMPORTS = "import click, numba, soundfile, soxr"
ALL_IMPORTS = f"{LIGHT_IMPORTS}, scipy.fft, torch, pypinyin"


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
    print("| command | first run, s | later, s | its imports, s | later, over imports |")
    print("| --- | --- | --- | --- | --- |")
    for name, (arguments, imports) in commands.items():
        with tempfile.TemporaryDirectory() as cache:  # empty, as after an install
            os.environ["NUMBA_CACHE_DIR"] = os.environ["XDG_CACHE_HOME"] = cache
            first = measure.tonek2(*arguments).seconds
            later = min(measure.tonek2(*arguments).seconds for _ in range(LATER_RUNS))
        peer = min(measure.python("-c", imports).seconds for _ in range(LATER_RUNS))
        print(
            f"| {name} | {first:.1f} | {later:.1f} | {peer:.1f} | {later / peer:.2f} |", flush=True
        )


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
