"""The second half of build_shipped_models.sh: teach the recipe's models more voices, for longer.

usage: python local/finish_shipped_models.py START_DIR WORK_DIR DATA_DIR...

START_DIR has the recipe's two neural models. WORK_DIR gets the three that ship. A run that is
stopped resumes from it; empty it if the inputs change.
"""

import logging
import sys
from collections.abc import Sequence
from pathlib import Path

from tonek2.align.aligner import TextAligner
from tonek2.corpus.data import read_data
from tonek2.io.parallel import Workers
from tonek2.io.resources import keep_freed_memory, usable_cores
from tonek2.models.acoustic import SHIPPED_ACOUSTIC_MODEL, load_acoustic_model
from tonek2.models.neural import NeuralScorer
from tonek2.models.tdnn import NeuralModel
from tonek2.pitch.trackers import DEFAULT_TRACKER, current_version
from tonek2.prosody.backoff import BackoffConfig
from tonek2.scorers import SHIPPED_BACKOFF, SHIPPED_SCORER, load_scorer
from tonek2.train.alignments import align_for_training, describe_left_out
from tonek2.train.examples import Example, load_examples
from tonek2.train.fitting import Schedule
from tonek2.train.kinds import backoff_scorer
from tonek2.train.neural import train_network
from tonek2.train.tdnn import train_acoustic_model
from tonek2.train.training_cache import INDEX, build_cache

# One tracker for all three, so that using them together tracks the pitch only once.
TRACKER = current_version(DEFAULT_TRACKER)
SEED = 0


def finish_scorer(start: Path, examples: Sequence[Example], out: Path) -> None:
    scorer = load_scorer(start)
    assert isinstance(scorer, NeuralScorer)
    schedule = Schedule(20, SEED, learning_rate=2.5e-3, checkpoint=out.with_suffix(".checkpoint"))
    train_network(scorer.network, examples, schedule)
    NeuralScorer(scorer.network, TRACKER).save(out)


def finish_acoustic_model(start: Path, examples: Sequence[Example], out: Path) -> None:
    model = load_acoustic_model(start)
    assert isinstance(model, NeuralModel)
    schedule = Schedule(4, SEED, learning_rate=1e-3, checkpoint=out.with_suffix(".checkpoint"))
    train_acoustic_model(model, examples, schedule)
    model.tracker = TRACKER
    model.save(out)


def main(start: Path, work: Path, *data_dirs: Path) -> None:
    data = {name: item for path in data_dirs for name, item in read_data(path).items()}
    work.mkdir(parents=True, exist_ok=True)
    workers = Workers(usable_cores())
    aligner = TextAligner(start / SHIPPED_ACOUSTIC_MODEL.name)
    aligned, left_out = align_for_training(data, aligner, work / "alignments.jsonl", workers)
    print(f"{len(aligned)} utterances aligned; left out {describe_left_out(left_out) or 'none'}")

    cache = work / "augmented"
    if not (cache / INDEX).exists():
        cache.mkdir(exist_ok=True)
        build_cache(cache, [data[name] for name in aligned], TRACKER, SEED, workers)
    if not (out := work / SHIPPED_SCORER.name).exists():
        examples = load_examples(cache, data, aligned, TRACKER, SEED, workers)
        finish_scorer(start / out.name, examples, out)
    if not (out := work / SHIPPED_ACOUSTIC_MODEL.name).exists():
        examples = load_examples(cache, data, aligned, TRACKER, SEED, workers, clipped=False)
        finish_acoustic_model(start / out.name, examples, out)
    if not (out := work / SHIPPED_BACKOFF.name).exists():
        backoff_scorer(data, aligned, TRACKER, BackoffConfig(), workers).save(out)


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    keep_freed_memory()
    main(*map(Path, sys.argv[1:]))
