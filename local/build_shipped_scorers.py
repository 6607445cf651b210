"""Rebuild the scorers in tonek2/models/. The model card there gives the command and the data.

usage: python local/build_shipped_scorers.py FIRST_SCORER WORK_DIR DATA_DIR...

FIRST_SCORER is the neural scorer whose training goes on. WORK_DIR gets scorer.safetensors and
backoff.safetensors. A run that is stopped resumes from it; empty it if the inputs change.
"""

import logging
import sys
from pathlib import Path

from tonek2.asr.forced import TextAligner
from tonek2.corpus.data import read_data
from tonek2.io.memory import keep_freed_memory
from tonek2.io.parallel import Workers
from tonek2.io.resources import usable_cores
from tonek2.nn.examples import load_examples
from tonek2.nn.fitting import Schedule
from tonek2.nn.training_cache import INDEX, build_cache
from tonek2.prosody.backoff import BackoffConfig
from tonek2.prosody.loading import load_scorer
from tonek2.prosody.neural_training import train_network
from tonek2.train.alignments import align_transcripts, describe_left_out
from tonek2.train.kinds import backoff_scorer

SEED = 1  # the first scorer had 0, so these augmented copies are new to it
EPOCHS = 3
LEARNING_RATE = 1.2e-3


def main(first_scorer: Path, work: Path, *data_dirs: Path) -> None:
    scorer = load_scorer(first_scorer)
    data = {name: item for path in data_dirs for name, item in read_data(path).items()}
    workers = Workers(usable_cores())
    aligned, left_out = align_transcripts(data, TextAligner(), work / "alignments.jsonl", workers)
    print(f"left out {describe_left_out(left_out) or 'nothing'}")

    if not (backoff := work / "backoff.safetensors").exists():
        backoff_scorer(data, aligned, scorer.tracker, BackoffConfig(), workers).save(backoff)

    cache = work / "augmented"
    if not (cache / INDEX).exists():
        build_cache(cache, list(data.values()), scorer.tracker, SEED, workers)
    examples = load_examples(cache, data, aligned, scorer.tracker, SEED, workers)
    schedule = Schedule(EPOCHS, SEED, "cpu", LEARNING_RATE, work / "checkpoint.safetensors")
    train_network(scorer.network, examples, schedule)
    scorer.save(work / "scorer.safetensors")


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    keep_freed_memory()
    main(*map(Path, sys.argv[1:]))
