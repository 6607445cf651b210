"""Stages that train the backoff GMMs and measure Lei and Ostendorf's Tables 1 and 2."""

from dataclasses import replace
from pathlib import Path

from tonek2.prosody.backoff import CHAINS, BackoffConfig, BackoffScorer
from tonek2.prosody.loading import load_scorer
from tonek2.recipe.comparison import Comparison
from tonek2.recipe.layout import MODEL, split_alignments
from tonek2.recipe.stages import Experiment, Row
from tonek2.train.scorers import backoff_scorer

_CONFIG = BackoffConfig(normalisation="speaker")
_THRESHOLDS = (10, 30, 100, 300)


def train(experiment: Experiment, directory: Path) -> None:
    data, aligned = split_alignments(experiment, "train")
    backoff_scorer(data, aligned, experiment.options.tracker, _CONFIG, experiment.workers).save(
        directory / MODEL
    )


def rescore(experiment: Experiment, directory: Path) -> list[Row]:
    scorer = load_scorer(experiment.root / "prosody" / MODEL)
    assert isinstance(scorer, BackoffScorer)
    systems = {
        f"{chain}{form}": {
            f"{chain}{form}, {threshold}": replace(config, chain=chain, threshold=threshold)
            for threshold in (_THRESHOLDS if ">" in chain else _THRESHOLDS[:1])
        }
        for form, config in ((" (plain)", _CONFIG.plain()), ("", _CONFIG))
        for chain in CHAINS
    }
    configs = {name: config for variants in systems.values() for name, config in variants.items()}
    comparison = Comparison(
        experiment, experiment.root / "decode", "gmm", [scorer.with_configs(configs)]
    )
    weights = {name: comparison.tuned([name]) for name in configs}
    errors = {name: comparison.score(weights[name], "dev").errors for name in configs}

    rows = comparison.first_pass_rows()
    for system, variants in systems.items():
        best = min(variants, key=errors.__getitem__)
        rows += comparison.rows(system, weights[best], threshold=configs[best].threshold)
    best = min(configs, key=errors.__getitem__)
    scorer.with_configs({"backoff": configs[best]}).save(directory / MODEL)
    replace(weights[best], mix={"backoff": 1.0}).save(directory / "weights.json")
    return (
        rows
        + comparison.rows("best chain on dev", weights[best], chain=best)
        + comparison.bound_rows()
    )
