"""Rescoring and tuning on one core, each beside a peer.

usage: python benchmarks/speed.py [DATA] WORK_DIR
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import measure
from data_directory import data_and_rest

from tonek2.corpus.data import read_data
from tonek2.io.parallel import threads
from tonek2.io.resources import keep_freed_memory
from tonek2.lattice.reading import read_lattices
from tonek2.lattice.system import System
from tonek2.rescore.pipeline import Job, lattice_pipeline
from tonek2.scorers import load_scorer

READ_AUDIO = """
import sys, soundfile
for line in open(sys.argv[1]):
    soundfile.read(line.split()[1], dtype="float32")
"""


def commands(kaldi, work, seconds):
    inputs = [
        "--data",
        kaldi / "data/test",
        "--lang",
        kaldi / "lang",
        "--kaldi-model",
        kaldi / "pitch/final.mdl",
    ]
    measure.tonek2(
        "rescore",
        *inputs[2:],
        "--data",
        kaldi / "data/dev",
        "--lattices",
        kaldi / "samples/compact.ark.gz",
        "--out",
        work / "warm",
    )
    inputs += ["--lattices", kaldi / "pitch/decode_test/lat.1.gz"]
    peer = measure.python("-c", READ_AUDIO, kaldi / "data/test/wav.scp")
    costs = {
        "only reading the Opus files (soundfile)": peer,
        "rescore, shipped scorer": measure.tonek2("rescore", *inputs, "--out", work / "neural"),
        "rescore, shipped scorer, --no-lattices": measure.tonek2(
            "rescore", *inputs, "--no-lattices", "--out", work / "neural"
        ),
        "rescore, backoff GMMs": measure.tonek2(
            "rescore",
            *inputs,
            "--model",
            "shipped-backoff",
            "--out",
            work / "backoff",
        ),
        "tune, shipped scorer": measure.tonek2("tune", *inputs, "--out", work / "timing-only.json"),
    }
    print("| process | seconds | x real time | x the peer's time | peak MB |")
    for name, cost in costs.items():
        print(
            f"| {name} | {cost.seconds:.1f} | {seconds / cost.seconds:.0f} | "
            f"{cost.seconds / peer.seconds:.1f} | {cost.megabytes:.0f} |"
        )
    ours, bare = (
        min(measure.python(*a).seconds for _ in range(5))
        for a in (["-m", "tonek2", "--help"], ["-c", "import click"])
    )
    print(f"--help: {ours:.2f} s; importing click alone: {bare:.2f} s")


def arcs_a_second(kaldi, backoff, jobs):
    """From word lattices and known pitch to scores on the arcs, context expansion included."""
    system = System.read(kaldi / "lang", kaldi / "pitch/final.mdl")
    aligned = {job.lattice.id: system.word_lattice(job.lattice, None, 14) for job in jobs}
    system.word_lattice = lambda lattice, *_: aligned[lattice.id]
    scorer = lattice_pipeline(system, [backoff]).score
    scorer(jobs[0])
    start = time.process_time()
    expanded = sum(len(scorer(job).lattice) for job in jobs)
    seconds, arcs = time.process_time() - start, sum(map(len, aligned.values()))
    print(
        f"backoff GMMs: {arcs / seconds:,.0f} word arcs a second "
        f"({expanded / seconds:,.0f} after expansion)"
    )


def main(data, work):
    kaldi = data / "kaldi"
    backoff = load_scorer("shipped-backoff")
    utterances = {
        name: replace(utterance, known_signal=utterance.signal(backoff.tracker, spectrum=False))
        for name, utterance in read_data(kaldi / "data/test").items()
    }
    jobs = [Job(x, utterances[x.id]) for x in read_lattices(kaldi / "pitch/decode_test")]
    commands(kaldi, work, sum(job.utterance.known_signal.duration for job in jobs))
    keep_freed_memory()
    with threads(1):
        arcs_a_second(kaldi, backoff, jobs)


if __name__ == "__main__":
    data, (work,) = data_and_rest(sys.argv[1:])
    main(data, Path(work).resolve())
