"""Rebuild tonek2/models/backoff.safetensors. The model card there names the data.

usage: python local/build_shipped_backoff.py WORK_DIR DATA_DIR...

WORK_DIR gets the model. A run that is stopped resumes from it; empty it if the inputs change.
"""

import sys
from pathlib import Path

from tonek2.asr.forced import TextAligner
from tonek2.corpus.data import read_data
from tonek2.io.memory import keep_freed_memory
from tonek2.io.parallel import Workers
from tonek2.io.resources import usable_cores
from tonek2.prosody.backoff import BackoffConfig
from tonek2.prosody.loading import SHIPPED_BACKOFF, load_scorer
from tonek2.train.alignments import align_transcripts, describe_left_out
from tonek2.train.kinds import backoff_scorer


def main(work: Path, *data_dirs: Path) -> None:
    data = {name: item for path in data_dirs for name, item in read_data(path).items()}
    workers = Workers(usable_cores())
    aligned, left_out = align_transcripts(data, TextAligner(), work / "alignments.jsonl", workers)
    print(f"{len(aligned)} utterances aligned; left out {describe_left_out(left_out) or 'none'}")
    # With the neural scorer's tracker, using both scorers tracks the pitch only once.
    tracker = load_scorer("shipped").tracker
    scorer = backoff_scorer(data, aligned, tracker, BackoffConfig(), workers)
    scorer.save(work / SHIPPED_BACKOFF.name)


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    keep_freed_memory()
    main(*map(Path, sys.argv[1:]))
