"""How `tonek2 rescore` grows with more utterances, denser lattices and longer recordings.

usage: python benchmarks/scale.py [DATA] WORK_DIR
"""

import itertools
import json
import sys
from dataclasses import replace
from pathlib import Path

import measure
import numpy as np
import soundfile
from data_directory import data_and_rest

from tonek2.corpus.data import read_data
from tonek2.io.files import write_lines
from tonek2.lattice.lattice import Lattice
from tonek2.lattice.reading import read_lattices
from tonek2.lattice.writing import write_lattices
from tonek2.ragged import Ragged

UTTERANCES = 100
SHORT_RECORDING = "one recording of 6 minutes, with one lattice"


def denser(lattice, times):
    """Copies side by side, with costs of their own so that none can be merged."""
    arcs, copy = np.tile(np.arange(len(lattice)), times), np.repeat(np.arange(times), len(lattice))
    src, dst = (
        np.where((s == 0) | (s == lattice.final), s, s + copy * (lattice.final + 1))
        for s in (lattice.src[arcs], lattice.dst[arcs])
    )
    graph = lattice.graph[arcs] + np.random.default_rng(0).uniform(0, 0.1, len(arcs))
    return lattice.take(arcs, src, dst, graph=graph).connected(0, lattice.final)


def one_recording(lattices, data, path, minutes):
    """The utterances end to end, as one recording with one lattice."""
    chosen, samples = [], 0
    with soundfile.SoundFile(path, "w", 16_000, 1) as audio:
        for lattice in itertools.cycle(lattices):
            samples += 160 * lattice.frames()[-1]
            audio.write(data[lattice.id].samples()[0][: 160 * lattice.frames()[-1]])
            chosen.append(lattice)
            if samples >= 60 * minutes * 16_000:
                break
    firsts = np.cumsum([0, *(lattice.final for lattice in chosen)])[:-1]
    columns = {
        name: np.concatenate([getattr(x, name) for x in chosen])
        for name in ("word", "graph", "acoustic")
    }
    for name in ("src", "dst"):
        columns[name] = np.concatenate(
            [getattr(x, name) + first for x, first in zip(chosen, firsts, strict=True)]
        )
    labels = Ragged.packed(
        np.concatenate([x.labels.flat() for x in chosen]),
        np.concatenate([x.labels.lengths for x in chosen]),
    )
    return Lattice(id=path.stem, labels=labels, **columns)


def main(data, work):
    kaldi, work = data / "kaldi", work / "scale"
    utterances, lattices = (
        read_data(kaldi / "data/test"),
        list(read_lattices(kaldi / "pitch/decode_test")),
    )
    some = lattices[:: len(lattices) // UTTERANCES][:UTTERANCES]
    sources = {name: utterance.source for name, utterance in utterances.items()}
    sources |= {f"{copy}/{x.id}": sources[x.id] for copy in range(10) for x in some}
    sources |= {name: work / f"{name}.wav" for name in ("short", "long")}
    write_lines(work / "data/wav.scp", (f"{name} {source}" for name, source in sources.items()))
    cases = {
        f"{UTTERANCES} utterances": some,
        "10 times the utterances": [
            replace(x, id=f"{copy}/{x.id}") for copy in range(10) for x in some
        ],
        "10 times as dense": [denser(x, 10) for x in some],
        SHORT_RECORDING: [one_recording(lattices, utterances, sources["short"], minutes=6)],
        "10 times as long": [one_recording(lattices, utterances, sources["long"], minutes=60)],
    }
    print("| input | arcs | seconds | ratio | peak MB | ratio |")
    first = None
    for name, case in cases.items():
        write_lattices(case, work / "input.gz", "kaldi")
        system = ["--lang", kaldi / "lang", "--kaldi-model", kaldi / "pitch/final.mdl"]
        cost = measure.tonek2(
            "rescore",
            "--data",
            work / "data",
            *system,
            "--lattices",
            work / "input.gz",
            "--out",
            work / "out",
        )
        assert json.loads((work / "out/summary.json").read_text())["rescored"] == len(case)
        first = cost if first is None or name == SHORT_RECORDING else first
        cells = [f"{ours:.0f} | {ours / base:.2f}" for ours, base in zip(cost, first, strict=True)]
        print(f"| {name} | {sum(map(len, case)):,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    data, (work,) = data_and_rest(sys.argv[1:])
    main(data, Path(work).resolve())
