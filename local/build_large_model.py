"""Rebuild tonek2/models/large.safetensors, whose README.md names the data, into WORK_DIR.

usage: python local/build_large_model.py WORK_DIR DATA_DIR...

NJ in the environment limits its processes and threads. A run that is stopped resumes from
WORK_DIR; empty it if the inputs change.
"""

import logging
import os
import sys
from pathlib import Path

from tonek2.align.aligner import TextAligner
from tonek2.corpus.data import read_data
from tonek2.io.parallel import Workers, default_workers, threads
from tonek2.io.resources import keep_freed_memory
from tonek2.models.frame_network import SHIPPED_LARGE
from tonek2.models.large import LargeScorer
from tonek2.models.whisper import WHISPER_SMALL
from tonek2.pitch.trackers import DEFAULT_TRACKER, current_version
from tonek2.train.alignments import align_for_training, describe_left_out
from tonek2.train.fitting import Schedule
from tonek2.train.frame_cache import PieceMaker, cache_pieces
from tonek2.train.large import train_large

EPOCHS = 5
TRACKER = current_version(DEFAULT_TRACKER)


def main(work: Path, *data_dirs: Path) -> None:
    data = {name: item for path in data_dirs for name, item in read_data(path).items()}
    workers = Workers(int(os.environ.get("NJ", 0)) or default_workers(LargeScorer.worker_memory))
    aligner = TextAligner()
    aligned, left_out = align_for_training(data, aligner, work / "alignments.jsonl", workers)
    print(f"{len(aligned)} utterances aligned; left out {describe_left_out(left_out) or 'none'}")
    maker = PieceMaker(WHISPER_SMALL, TRACKER)
    pieces = cache_pieces(work / "frames", data, aligned, maker, workers)
    schedule = Schedule(EPOCHS, checkpoint=work / "checkpoint.safetensors")
    with threads(workers.nj):
        train_large(pieces, WHISPER_SMALL, TRACKER, schedule).save(work / SHIPPED_LARGE.name)


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    keep_freed_memory()
    main(*map(Path, sys.argv[1:]))
