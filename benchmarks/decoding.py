"""The recipe's decoding on one core, beside Kaldi's decoder on the same graph and frame scores.

usage: python benchmarks/decoding.py RECIPE_EXP_DIR WORK_DIR KALDI_PYTHON

KALDI_PYTHON is an interpreter that has pykaldi, whose wheels are for Python 3.7.
"""

import json
import struct
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from tonek2 import score_texts
from tonek2.asr.acoustic import load_acoustic_model
from tonek2.asr.decode import Decoder
from tonek2.asr.search import Beams
from tonek2.corpus.data import read_data
from tonek2.io.memory import keep_freed_memory
from tonek2.io.parallel import Workers, threads
from tonek2.io.stored import load_arrays
from tonek2.lattice.formats.fsa import arc_tables
from tonek2.lattice.tools import path_words
from tonek2.text.lang import Lang

FST_MAGIC = 2125659606


def write_openfst(graph, path):
    """Our graph as an OpenFst const FST. An arc's second and later words go on epsilon arcs."""
    arrays = load_arrays(graph, "graph")[1]
    src, dst, label, bits = arc_tables(arrays)[0].T
    words, counts = arrays["aux_labels"], arrays["aux_lengths"].astype(np.int64)
    sizes, final = np.maximum(counts, 1), dst.max()
    arc = np.repeat(np.arange(len(src)), sizes)
    place = np.arange(len(arc)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    first, last, between = place == 0, place == sizes[arc] - 1, final + np.cumsum(place > 0)
    table = np.zeros((len(arc), 4), np.int32)
    table[first, 0] = label.clip(0)
    table[counts[arc] > 0, 1] = words.clip(0)
    table[first, 2] = (-bits.copy().view(np.float32)).view(np.int32)
    table[:, 3] = np.where(last, dst[arc], between + 1)
    source, count = np.where(first, src[arc], between), between[-1] + 1
    states = np.zeros((count, 5), np.int32)
    states[:, 0] = np.where(np.arange(count) == final, 0, np.inf).astype("f4").view(np.int32)
    for column, counted in (2, None), (3, table[:, 0] == 0), (4, table[:, 1] == 0):
        states[:, column] = np.bincount(source, counted, count)
    states[:, 1] = np.cumsum(states[:, 2]) - states[:, 2]
    header = struct.pack(
        "<ii5si8siiQqqq", FST_MAGIC, 5, b"const", 8, b"standard", 2, 0, 1, 0, count, len(table)
    )
    path.write_bytes(header + states.tobytes() + table[np.argsort(source, kind="stable")].tobytes())


def ours(decoder, utterances):
    decoder(utterances[:1])  # loads the graph
    start, weight = time.process_time(), decoder.model.lm_weight
    lattices = list(decoder.over(utterances, Workers()))
    seconds = time.process_time() - start
    return seconds, {
        x.id: path_words(x, x.best_path(x.cost(weight)), decoder.lang.words) for x in lattices
    }


def kaldi(decoder, utterances, work, python):
    """Its time includes ours for features and frame scores, so both start from the audio."""
    start = time.process_time()
    scores = {u.id: decoder.frame_scores(u).numpy()[:, 1:] for u in utterances}
    scoring, beams = time.process_time() - start, decoder.beams
    np.savez(work / "scores.npz", **scores)
    write_openfst(decoder.graph_path, work / "HLG.fst")
    script = Path(__file__).with_name("kaldi_decoder.py")
    arguments = [python, script, work, beams.search, beams.output, beams.max_active]
    seconds, paths = json.loads(subprocess.check_output(list(map(str, arguments))))
    words = decoder.lang.words
    return scoring + seconds, {name: [words[i] for i in ids] for name, ids in paths.items()}


def main(exp, work, python):
    utterances = list(read_data(exp / "corpus/recordings_test.jsonl.gz").values())[::5]
    references = {u.id: u.text for u in utterances}
    duration = sum(u.cut.duration for u in utterances)
    work.mkdir(parents=True, exist_ok=True)
    print("| model | search | CER | share of real time | x Kaldi's time |")
    for model, stage in ("gmm", "decode"), ("tdnn", "decode-tdnn"):
        decoder = Decoder(
            load_acoustic_model(exp / model / "model.safetensors"),
            Lang.read(exp / "lang"),
            exp / stage / "HLG.safetensors",
            Beams(),
        )
        runs = {"k2": ours(decoder, utterances), "Kaldi": kaldi(decoder, utterances, work, python)}
        for search, (seconds, paths) in runs.items():
            cer = score_texts(references, {k: " ".join(words) for k, words in paths.items()}).cer
            print(
                f"| {model} | {search} | {cer:.2f} | {seconds / duration:.3f} | "
                f"{seconds / runs['Kaldi'][0]:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    keep_freed_memory()
    with threads(1):
        main(*map(Path, sys.argv[1:]))
