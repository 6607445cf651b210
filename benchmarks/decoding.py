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
from tonek2.corpus.data import read_data
from tonek2.io.parallel import Workers, threads
from tonek2.io.resources import keep_freed_memory
from tonek2.io.stored import load_arrays
from tonek2.lattice.formats.fsa import arc_tables
from tonek2.models.acoustic import load_acoustic_model
from tonek2.recipe.asr.beam_search import Beams
from tonek2.recipe.asr.decode import Decoder
from tonek2.text.lexicons.lang import Lang

FST_MAGIC = 2125659606
# A const FST's arc and its state, as OpenFst lays them out.
ARC = np.dtype([("ilabel", "<i4"), ("olabel", "<i4"), ("cost", "<f4"), ("dst", "<i4")])
STATE = np.dtype(
    [
        ("final_cost", "<f4"),
        ("first_arc", "<i4"),
        ("arcs", "<i4"),
        ("input_epsilons", "<i4"),
        ("output_epsilons", "<i4"),
    ]
)


def write_openfst(graph, path):
    """Our graph as an OpenFst const FST. An arc's second and later words go on epsilon arcs."""
    arrays = load_arrays(graph, "graph")[1]
    src, dst, label, score_bits = arc_tables(arrays)[0].T
    word_counts = arrays["aux_lengths"].astype(np.int64)
    final = dst.max()

    # Each of our arcs becomes a chain of links, through new states numbered after the final one.
    links = np.maximum(word_counts, 1)
    owner = np.repeat(np.arange(len(src)), links)
    place = np.arange(len(owner)) - np.repeat(np.cumsum(links) - links, links)
    is_first = place == 0
    is_last = place == links[owner] - 1
    new_state = final + np.cumsum(~is_first)  # the one before a link that is not the first
    arcs = np.zeros(len(owner), ARC)
    arcs["ilabel"][is_first] = label.clip(0)
    arcs["olabel"][word_counts[owner] > 0] = arrays["aux_labels"].clip(0)
    arcs["cost"][is_first] = -score_bits.copy().view(np.float32)
    arcs["dst"] = np.where(is_last, dst[owner], new_state + 1)
    source = np.where(is_first, src[owner], new_state)

    count = new_state[-1] + 1
    states = np.zeros(count, STATE)
    states["final_cost"] = np.where(np.arange(count) == final, 0, np.inf)
    states["arcs"] = np.bincount(source, minlength=count)
    states["first_arc"] = np.cumsum(states["arcs"]) - states["arcs"]
    states["input_epsilons"] = np.bincount(source[arcs["ilabel"] == 0], minlength=count)
    states["output_epsilons"] = np.bincount(source[arcs["olabel"] == 0], minlength=count)
    header = struct.pack("<ii5si8s", FST_MAGIC, 5, b"const", 8, b"standard")
    # Version, flags, properties, start state, states and arcs.
    header += struct.pack("<iiQqqq", 2, 0, 1, 0, count, len(arcs))
    path.write_bytes(header + states.tobytes() + arcs[np.argsort(source, kind="stable")].tobytes())


def ours(decoder, utterances):
    """(CPU seconds, each utterance's words)."""
    decoder(utterances[:1])  # loads the graph
    start = time.process_time()
    lattices = list(decoder.over(utterances, Workers()))
    seconds = time.process_time() - start
    return seconds, {lattice.id: decoder.best_words(lattice) for lattice in lattices}


def kaldi(decoder, utterances, work, python):
    """Its time includes ours for features and frame scores, so both start from the audio."""
    start = time.process_time()
    # Kaldi's column i is label i + 1.
    scores = {u.id: decoder.frame_scores(u).numpy()[:, 1:] for u in utterances}
    scoring = time.process_time() - start
    np.savez(work / "scores.npz", **scores)
    write_openfst(decoder.graph_path, work / "HLG.fst")
    script = Path(__file__).with_name("pykaldi_peer.py")
    beams = decoder.beams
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
