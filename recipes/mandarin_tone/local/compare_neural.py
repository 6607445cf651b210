#!/usr/bin/env python3
"""What the neural scorer gains on a first pass: by its tone stream alone, and by all of them."""

from dataclasses import replace
from pathlib import Path

import click
from comparison import HELD_OUT, SCORER, Comparison

from tonek2.cli.common import Command
from tonek2.cli.steps import LANG, OUT_DIR, with_workers
from tonek2.io.parallel import Workers
from tonek2.recipe.results import Row, write_rows
from tonek2.rescore.pipeline import lattice_pipeline
from tonek2.scorers import load_scorer

FirstPass = tuple[str, Path, Path]  # its name, and its dev and test lattices


def neural_rows(comparison: Comparison, weights_path: Path) -> list[Row]:
    """Also saves the tuned weights of all the streams."""
    weights = comparison.tuned(comparison.scorer.streams)
    weights.save(weights_path)
    untuned = lattice_pipeline(comparison.system, [comparison.scorer]).weights
    untuned = replace(untuned, lm_weight=weights.first_pass_lm_weight)
    return [
        *comparison.rows("neural, tone stream", comparison.tuned(["tone"])),
        *comparison.rows("neural, all streams", weights),
        *comparison.rows("neural, default weights", untuned),
    ]


@click.command(cls=Command)
@HELD_OUT
@LANG
@SCORER
@click.option(
    "--first-pass",
    required=True,
    type=(str, Path, Path),
    metavar="NAME DEV TEST",
    help="A name, and its directories from 'tonek2 decode'.",
)
@click.option(
    "--baseline",
    type=(str, Path, Path),
    metavar="NAME DEV TEST",
    help="An earlier first pass to rescore too. Its own errors are not listed again.",
)
@click.option("--bounds", is_flag=True, help="Add rows for true tones and the lattice oracle.")
@OUT_DIR
@with_workers
def main(
    data: list[str],
    lang: str,
    scorer: Path,
    first_pass: FirstPass,
    baseline: FirstPass | None,
    bounds: bool,
    out: Path,
    workers: Workers,
) -> None:
    """Tune on dev and score on test. Writes results.json and weights.json."""
    network = load_scorer(scorer)
    rows = []
    if baseline:
        comparison = Comparison(baseline[0], network, data, lang, baseline[1:], workers)
        rows += neural_rows(comparison, out / f"weights_{baseline[0]}.json")
    comparison = Comparison(first_pass[0], network, data, lang, first_pass[1:], workers)
    rows += comparison.first_pass_rows()
    rows += neural_rows(comparison, out / "weights.json")
    write_rows(out, rows + (comparison.bound_rows() if bounds else []))


if __name__ == "__main__":
    main()
