"""Comparing scorers on one first pass: arcs are scored once, tuned on dev, and reported on test.

The other scripts of this directory import this one.
"""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import click

from tonek2.corpus.data import read_data
from tonek2.correct.context import ContextStream
from tonek2.evaluate.cer import Score, score_texts
from tonek2.io.files import PathLike
from tonek2.io.parallel import Workers
from tonek2.lattice.system import System
from tonek2.models.scorer import Scorer
from tonek2.recipe.results import Row, row, score_row
from tonek2.recipe.steps.data import read_aligned, transcripts
from tonek2.recipe.steps.decoding import TRANSITIONS
from tonek2.recipe.worker_tasks import TRUE_TONES, TrueTones
from tonek2.rescore.batch import Batch
from tonek2.rescore.pipeline import lattice_pipeline
from tonek2.rescore.tuning import best_texts, tuning_lattices
from tonek2.rescore.weight_search import search_weights
from tonek2.weights import Weights

SPLITS = ("dev", "test")

HELD_OUT = click.option(
    "--data", required=True, nargs=2, metavar="DEV TEST", help="Cuts from 'tonek2 align-si'."
)
LATTICES = click.option(
    "--lattices",
    required=True,
    nargs=2,
    type=Path,
    metavar="DEV TEST",
    help="Directories from 'tonek2 decode', with its transitions.txt one level up.",
)
SCORER = click.option("--scorer", required=True, type=Path, metavar="FILE")


class Comparison:
    """`data` and `lattices` are each (dev, test). `name` is the first pass's, for the rows.

    Args:
        more_scorers, context: their streams can be tuned beside the `scorer`'s.
        true_tones: whether `bound_rows` are wanted, for which `data` must have alignments.
    """

    def __init__(
        self,
        name: str,
        scorer: Scorer,
        data: Sequence[PathLike],
        lang: PathLike,
        lattices: Sequence[Path],
        workers: Workers,
        *,
        more_scorers: Sequence[Scorer] = (),
        context: ContextStream | None = None,
        true_tones: bool = True,
    ) -> None:
        self.name = name
        self.scorer = scorer
        transitions = lattices[0].absolute().parent / TRANSITIONS  # a CTC system has none
        self.system = System.read(lang, transitions if transitions.exists() else None)
        self._scored = {}
        self._references = {}
        for split, cuts, source in zip(SPLITS, data, lattices, strict=True):
            utterances = read_data(cuts)
            scorers = [scorer, *more_scorers]
            if true_tones:
                scorers.append(TrueTones(read_aligned(cuts)[1], scorer.tracker))
            pipeline = lattice_pipeline(self.system, scorers, context=context)
            self._scored[split] = tuning_lattices(Batch(utterances, source, workers), pipeline)
            self._references[split] = transcripts(utterances)
        self.streams = pipeline.streams
        # The first pass gets its own character bonus too, so that tones are not credited with it.
        self._first_pass_weights = self.tuned([])
        self._first_pass = {split: self.texts(self._first_pass_weights, split) for split in SPLITS}

    def tuned(self, streams: Sequence[str]) -> Weights:
        """The best weights on dev, with only these streams."""
        places = {name: self.streams.index(name) for name in streams}
        return search_weights(self._scored["dev"], places)

    def score(self, weights: Weights, split: str) -> Score:
        return self.score_texts(self.texts(weights, split), split)

    def score_texts(self, texts: dict[str, str], split: str) -> Score:
        return score_texts(self._references[split], texts, self._first_pass[split])

    def rows(self, system: str, weights: Weights, **extra: object) -> list[Row]:
        name = f"{self.name} + {system}"
        return [
            score_row(name, split, self.score(weights, split), weights=asdict(weights), **extra)
            for split in SPLITS
        ]

    def first_pass_rows(self) -> list[Row]:
        rows = []
        for split, references in self._references.items():
            without_bonus = best_texts(self._scored[split], self._first_pass_weights)
            rows.append(
                score_row(
                    f"{self.name} first pass",
                    split,
                    score_texts(references, self._first_pass[split]),
                    weights=asdict(self._first_pass_weights),
                    errors_without_bonus=score_texts(references, without_bonus).errors,
                )
            )
        return rows

    def bound_rows(self) -> list[Row]:
        """How much there is to win: with true tones, and by the lattices' best paths."""
        return self.rows("true tones", self.tuned([TRUE_TONES])) + self.oracle_rows()

    def oracle_rows(self) -> list[Row]:
        rows = []
        for split, lattices in self._scored.items():
            errors = sum(lattice.oracle_errors() for lattice in lattices)
            total = sum(len(lattice.reference) for lattice in lattices)
            rows.append(row(f"{self.name} lattice oracle", split, errors, total))
        return rows

    def texts(self, weights: Weights, split: str) -> dict[str, str]:
        return best_texts(self._scored[split], weights, self.streams)
