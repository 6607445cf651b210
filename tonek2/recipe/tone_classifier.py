"""Liu, He, Mo and Yu's experiments with Gaussian mixture tone models."""

from pathlib import Path

import numpy as np

from tonek2.recipe.comparison import Comparison
from tonek2.recipe.layout import HELD_OUT, MODEL, split_alignments
from tonek2.recipe.stages import Experiment, Row
from tonek2.recipe.tables import row
from tonek2.train.scorers import contour_scorer, measured

_DURATION_WEIGHTS = (0.0, 1.0, 2.0, 3.0, 5.0, 8.0)


def run(experiment: Experiment, directory: Path) -> list[Row]:
    tracker, workers = experiment.options.tracker, experiment.workers
    scorer = contour_scorer(*split_alignments(experiment, "train"), tracker, workers)
    rows = []
    for split in HELD_OUT:
        found = measured(*split_alignments(experiment, split), tracker, workers, contours=True)
        parts = [
            (contours, words.end - words.middle, words.tone - 1) for _, words, contours in found
        ]
        contours, durations, tones = map(np.concatenate, zip(*parts, strict=True))
        for weight in _DURATION_WEIGHTS:
            for rule, scores in {
                "maximum likelihood": scorer.classifier.log_likelihoods(
                    contours, durations, weight
                ),
                "with tone priors": scorer.classifier.posteriors(contours, durations, weight),
            }.items():
                right = scores.argmax(1) == tones
                by_tone = (
                    (100 * np.bincount(tones, right) / np.bincount(tones).clip(1)).round(1).tolist()
                )
                system = f"tones, {rule}, duration weight {weight:g}"
                rows.append(
                    row(
                        system,
                        split,
                        (~right).sum(),
                        len(tones),
                        duration_weight=weight,
                        accuracy_by_tone=by_tone,
                    )
                )
    on_dev = [item for item in rows if item["split"] == "dev" and "priors" in item["system"]]
    scorer.duration_weight = min(on_dev, key=lambda item: item["errors"])["duration_weight"]
    scorer.save(directory / MODEL)
    comparison = Comparison(experiment, experiment.root / "decode", "gmm", [scorer])
    return rows + comparison.rows("contour classifier", comparison.tuned(scorer.streams))
