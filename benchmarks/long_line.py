"""How `tonek2 score` grows with the length of one named utterance.

usage: python benchmarks/long_line.py
"""

import random
import tempfile
from pathlib import Path

import measure

from tonek2.io.files import write_lines

WORDS = [*map(chr, range(0x5000, 0x5400)), *["12年"] * 10]  # a number has several readings
ERROR_RATE = 0.1


def main(work):
    print("| characters | seconds | peak MB | ratio |")
    first = None
    for length in (2_000, 6_000, 20_000, 60_000):  # the first only compiles the kernels
        draw = random.Random(0)
        said = draw.choices(WORDS, k=length)
        heard = [draw.choice(WORDS) if draw.random() < ERROR_RATE else word for word in said]
        write_lines(work / "reference", ["talk " + "".join(said)])
        write_lines(work / "hypothesis", ["talk " + "".join(heard)])
        seconds, megabytes = measure.tonek2("score", work / "reference", work / "hypothesis")
        if length >= 6_000:
            first = first or megabytes
            print(f"| {length:,} | {seconds:.0f} | {megabytes:.0f} | {megabytes / first:.2f} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        main(Path(directory))
