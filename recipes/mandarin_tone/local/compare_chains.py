#!/usr/bin/env python3
"""Lei and Ostendorf's Tables 1 and 2: every backoff chain, in the paper's form and in ours."""

from dataclasses import replace
from pathlib import Path

import click
from comparison import HELD_OUT, LATTICES, SCORER, Comparison

from tonek2.cli.common import Command
from tonek2.cli.steps import LANG, OUT_DIR, with_workers
from tonek2.errors import InputError
from tonek2.io.parallel import Workers, progress
from tonek2.prosody.backoff import CHAINS, BackoffConfig, BackoffScorer
from tonek2.recipe.results import write_rows
from tonek2.scorers import load_scorer

COUNT_THRESHOLDS = (10, 30, 100, 300)


def systems_to_compare() -> dict[str, dict[str, BackoffConfig]]:
    """For each row of the tables, its named variants, of which dev chooses one."""
    ours = BackoffConfig(normalisation="speaker")
    systems = {}
    for form, config in (" (plain)", ours.plain()), ("", ours):
        for chain in CHAINS:
            backs_off = ">" in chain
            systems[f"{chain}{form}"] = {
                f"{chain}{form}, {threshold}": replace(config, chain=chain, threshold=threshold)
                for threshold in (COUNT_THRESHOLDS if backs_off else COUNT_THRESHOLDS[:1])
            }
    return systems


@click.command(cls=Command)
@HELD_OUT
@LANG
@LATTICES
@SCORER
@OUT_DIR
@with_workers
def main(
    data: list[str], lang: str, lattices: list[Path], scorer: Path, out: Path, workers: Workers
) -> None:
    """Tune each chain on dev and score it on test.

    Writes results.json, and the chain that is best on dev as model.safetensors and weights.json.
    """
    trained = load_scorer(scorer)
    if not isinstance(trained, BackoffScorer):
        raise InputError(f"{scorer}: this compares the chains of a backoff scorer")
    systems = systems_to_compare()
    configs = {name: config for variants in systems.values() for name, config in variants.items()}
    first_pass = "gmm (vectors)" if trained.vectors else "gmm"  # rows of both are shown together
    comparison = Comparison(
        first_pass, trained.with_configs(configs), data, lang, lattices, workers
    )
    weights = {name: comparison.tuned([name]) for name in progress(configs, "tune", len(configs))}
    dev_errors = {name: comparison.score(weights[name], "dev").errors for name in configs}

    rows = comparison.first_pass_rows()
    for system, variants in systems.items():
        best = min(variants, key=dev_errors.__getitem__)
        rows += comparison.rows(system, weights[best], threshold=configs[best].threshold)
    best = min(configs, key=dev_errors.__getitem__)
    rows += comparison.rows("best chain on dev", weights[best], chain=best)
    write_rows(out, rows + comparison.bound_rows())
    trained.with_configs({"backoff": configs[best]}).save(out / "model.safetensors")
    replace(weights[best], mix={"backoff": 1.0}).save(out / "weights.json")


if __name__ == "__main__":
    main()
