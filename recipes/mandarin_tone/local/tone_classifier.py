#!/usr/bin/env python3
"""Liu, He, Mo and Yu's experiments with Gaussian mixture tone models."""

from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
from comparison import HELD_OUT, LATTICES, SPLITS, Comparison

from tonek2.cli.common import Command
from tonek2.cli.steps import LANG, OUT_DIR, with_workers
from tonek2.io.parallel import Workers
from tonek2.prosody.contour import ContourScorer, final_contours
from tonek2.recipe.results import Row, row, write_rows
from tonek2.recipe.steps.data import read_aligned, tracker_of
from tonek2.train.alignments import extract_features
from tonek2.train.kinds import contour_scorer

DURATION_WEIGHTS = (0.0, 1.0, 2.0, 3.0, 5.0, 8.0)


def accuracy_rows(scorer: ContourScorer, split: str, cuts: str, workers: Workers) -> Iterator[Row]:
    """Five-way errors on aligned syllables, for each duration weight and decision rule."""
    utterances = list(
        extract_features(*read_aligned(cuts), final_contours, scorer.tracker, workers)
    )
    contours = np.concatenate([contours for _, _, contours in utterances])
    durations = np.concatenate([words.end - words.middle for _, words, _ in utterances])
    tones = np.concatenate([words.tone - 1 for _, words, _ in utterances])  # from 0
    rules = {
        "maximum likelihood": scorer.classifier.log_likelihoods,
        "with tone priors": scorer.classifier.posteriors,
    }
    for weight in DURATION_WEIGHTS:
        for name, rule in rules.items():
            right = rule(contours, durations, weight).argmax(1) == tones
            by_tone = 100 * np.bincount(tones, right) / np.bincount(tones).clip(1)
            yield row(
                f"tones, {name}, duration weight {weight:g}",
                split,
                errors=(~right).sum(),
                total=len(tones),
                duration_weight=weight,
                accuracy_by_tone=by_tone.round(1).tolist(),
            )


@click.command(cls=Command)
@click.option("--train", required=True, metavar="CUTS", help="From 'tonek2 align-si'.")
@HELD_OUT
@LANG
@LATTICES
@OUT_DIR
@with_workers
def main(
    train: str, data: list[str], lang: str, lattices: list[Path], out: Path, workers: Workers
) -> None:
    """Classify aligned tones, then rescore lattices. Writes results.json and model.safetensors."""
    training, aligned = read_aligned(train)
    scorer = contour_scorer(training, aligned, tracker_of(list(training.values())), workers)
    rows: list[Row] = []
    for split, cuts in zip(SPLITS, data, strict=True):
        rows += accuracy_rows(scorer, split, cuts, workers)
    on_dev = [item for item in rows if item["split"] == "dev" and "priors" in item["system"]]
    scorer.duration_weight = min(on_dev, key=lambda item: item["errors"])["duration_weight"]
    scorer.save(out / "model.safetensors")
    comparison = Comparison("gmm", scorer, data, lang, lattices, workers)
    write_rows(out, rows + comparison.rows("contour classifier", comparison.tuned(scorer.streams)))


if __name__ == "__main__":
    main()
