"""Comparing scorers on one first pass: arcs are scored once, tuned on dev, and reported on test."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from tonek2.corpus.alignments import Aligned
from tonek2.evaluate.cer import Score, score_texts
from tonek2.features.signal import Signal
from tonek2.io.files import PathLike
from tonek2.lattice.system import System
from tonek2.prosody.scorer import Scorer
from tonek2.recipe.layout import HELD_OUT, TRANSITIONS, split_alignments
from tonek2.recipe.stages import Experiment, Row
from tonek2.recipe.tables import row, score_row
from tonek2.rescore.arcs import ArcScorer
from tonek2.rescore.batch import Batch
from tonek2.rescore.search import search_weights
from tonek2.rescore.tuning import make_trials, trial_texts
from tonek2.rescore.weights import Weights
from tonek2.text.pinyin import TONES
from tonek2.text.word_batch import WordBatch

_TRUE_TONES = "true-tones"


class Comparison:
    """`decoded` is a stage's directory, with lattices in dev/ and test/."""

    def __init__(
        self, experiment: Experiment, decoded: Path, name: str, scorers: Sequence[Scorer]
    ) -> None:
        self.name = name
        transitions = decoded / TRANSITIONS
        self.system = system = System.read(
            experiment.root / "lang", transitions if transitions.exists() else None
        )
        self._trials, self._references = {}, {}
        for split in HELD_OUT:
            data, aligned = split_alignments(experiment, split)
            scorer = ArcScorer(system, [*scorers, _TrueTones(aligned, experiment.options.tracker)])
            self._trials[split] = make_trials(
                Batch(data, decoded / split, experiment.workers), scorer
            )
            self._references[split] = {key: utterance.text or "" for key, utterance in data.items()}
        self._streams = scorer.streams
        # The first pass gets its own character bonus too, so that tones are not credited with it.
        self._plain = self.tuned([])
        self._first_pass = {
            split: trial_texts(self._trials[split], self._plain, self._streams)
            for split in HELD_OUT
        }

    def tuned(self, streams: Sequence[str]) -> Weights:
        return search_weights(
            self._trials["dev"], {name: self._streams.index(name) for name in streams}
        )

    def score(self, weights: Weights, split: str) -> Score:
        texts = trial_texts(self._trials[split], weights, self._streams)
        return score_texts(self._references[split], texts, self._first_pass[split])

    def rows(self, system: str, weights: Weights, **extra: object) -> list[Row]:
        return [
            score_row(
                f"{self.name} + {system}",
                split,
                self.score(weights, split),
                weights=asdict(weights),
                **extra,
            )
            for split in HELD_OUT
        ]

    def first_pass_rows(self) -> list[Row]:
        rows = []
        for split, references in self._references.items():
            no_bonus = score_texts(references, trial_texts(self._trials[split], self._plain))
            score = score_texts(references, self._first_pass[split])
            rows.append(
                score_row(
                    f"{self.name} first pass",
                    split,
                    score,
                    weights=asdict(self._plain),
                    errors_without_bonus=no_bonus.errors,
                )
            )
        return rows

    def bound_rows(self) -> list[Row]:
        """How much there is to win: with true tones, and by the lattices' best paths."""
        rows = self.rows("true tones", self.tuned([_TRUE_TONES]))
        for split, trials in self._trials.items():
            errors, total = (
                sum(t.oracle_errors() for t in trials),
                sum(len(t.reference) for t in trials),
            )
            rows.append(row(f"{self.name} lattice oracle", split, errors, total))
        return rows


class _TrueTones(Scorer):
    """Knows the tones of the reference alignment. A final that is all wrong loses a point."""

    streams = (_TRUE_TONES,)

    def __init__(self, aligned: Aligned, tracker: str) -> None:
        self.tracker = tracker
        self._truth: Mapping[str, WordBatch] = {
            name: WordBatch.of_sequence(words) for name, words in aligned.items()
        }

    def score(self, signal: Signal, words: WordBatch, statistics: np.ndarray) -> np.ndarray:
        shares, rows = self.tone_posteriors(signal, words), np.arange(len(words.tone))
        right = np.maximum(shares[rows, words.tone - 1], shares[rows, words.other_tone - 1])
        return words.word_sums(right - 1)[:, None] * (signal.name in self._truth)

    def tone_posteriors(self, signal: Signal, words: WordBatch) -> np.ndarray:
        shares, truth = np.zeros((len(words.tone), TONES)), self._truth.get(signal.name)
        if truth is not None and len(truth.tone):
            edges = np.column_stack([truth.start, truth.end]).ravel()
            for tone in range(1, TONES + 1):
                seconds = (truth.end - truth.start) * (
                    (truth.tone == tone) | (truth.other_tone == tone)
                )
                so_far = np.column_stack([np.cumsum(seconds) - seconds, np.cumsum(seconds)]).ravel()
                shares[:, tone - 1] = np.interp(words.end, edges, so_far) - np.interp(
                    words.middle, edges, so_far
                )
        return shares / np.maximum(words.end - words.middle, 0.01)[:, None]

    def save(self, path: PathLike) -> None:
        raise TypeError("true tones are a reference, not a model")
