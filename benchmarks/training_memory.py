"""Peak memory of `tonek2 train --fine-tune`, on a data directory and on ten copies of it.

usage: python benchmarks/training_memory.py KALDI_DATA_DIR WORK_DIR
"""

import sys
from pathlib import Path

import measure

from tonek2.corpus.data import read_data
from tonek2.io.files import write_lines


def main(source: Path, work: Path) -> None:
    utterances = read_data(source).values()
    print("| utterances | peak MB |")
    for copies in (1, 10):
        named = {f"{copy}-{u.id}": u for copy in range(copies) for u in utterances}
        write_lines(work / "data/wav.scp", (f"{name} {u.source}" for name, u in named.items()))
        write_lines(work / "data/text", (f"{name} {u.text}" for name, u in named.items()))
        options = ["--fine-tune", "--epochs", 1, "--nj", 1, "--out", work / "model.safetensors"]
        cost = measure.tonek2("train", "--data", work / "data", *options)
        print(f"| {len(named)} | {cost.megabytes:.0f} |", flush=True)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
