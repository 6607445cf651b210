#!/usr/bin/env python3
"""What the neural scorer gains on a CTC model, used as an icefall recipe would use it."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import click
from compare_neural import neural_rows
from comparison import HELD_OUT, SCORER, SPLITS, Comparison

from tonek2.cli.common import Command
from tonek2.cli.steps import GRAPH, LANG, MODEL, OUT_DIR, with_beams, with_workers
from tonek2.corpus.data import Data, read_data
from tonek2.evaluate.cer import score_texts
from tonek2.io.parallel import Workers
from tonek2.lattice.lattice import Lattice
from tonek2.lattice.tools import path_words
from tonek2.lattice.writing import write_lattices
from tonek2.recipe.asr.beam_search import Beams
from tonek2.recipe.results import score_row, write_rows
from tonek2.recipe.steps.data import transcripts
from tonek2.recipe.steps.decoding import load_decoder
from tonek2.recipe.worker_tasks import IcefallDecoding
from tonek2.scorers import load_scorer
from tonek2.weights import Weights


def decode(data: Data, task: IcefallDecoding, workers: Workers) -> Iterator[Lattice]:
    utterances = [utterance for utterance in data.values() if utterance.cut.has_features]
    results = workers.map(task, task.decoder.batches(utterances), "decode", chunk=1)
    return itertools.chain.from_iterable(results)


@click.command(cls=Command)
@HELD_OUT
@LANG
@MODEL
@GRAPH
@SCORER
@OUT_DIR
@with_beams
@with_workers
def main(
    data: list[str],
    lang: str,
    model: str,
    graph: str,
    scorer: Path,
    out: Path,
    beams: Beams,
    workers: Workers,
) -> None:
    """Tune on saved FSAs, then rescore test batch by batch, as icefall's decode.py would.

    Writes the FSAs in dev/ and test/, weights.json and results.json.
    """
    decoder = load_decoder(model, lang, graph, beams, out)
    task = IcefallDecoding(decoder, Path(lang).absolute(), scorer.absolute())
    dev, test = map(read_data, data)
    lattices = [out / split for split in SPLITS]
    for utterances, directory in zip((dev, test), lattices, strict=True):
        write_lattices(decode(utterances, task, workers), f"{directory}/", "k2")
    comparison = Comparison("ctc", load_scorer(scorer), data, lang, lattices, workers)
    rows = comparison.first_pass_rows() + neural_rows(comparison, out / "weights.json")

    rescoring = replace(task, weights=Weights.load(out / "weights.json"))
    texts = {}
    for path in decode(test, rescoring, workers):
        words = path_words(path, path.best_path(path.cost(1.0)), decoder.lang.words)
        texts[path.id] = " ".join(words)
    score = score_texts(transcripts(test), texts)
    write_rows(out, [*rows, score_row("ctc + all streams, by rescore_fsa", "test", score)])


if __name__ == "__main__":
    main()
