"""Scored lattices held in memory, and the search for the weights that give the fewest errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tonek2.lattice.paths import kernel
from tonek2.ragged import Ragged
from tonek2.rescore.arcs import ArcScorer, Job, Problem
from tonek2.rescore.weights import Weights
from tonek2.text.normalise import scoring_units

_POPULATION, _ELITE = 48, 12
_LM_WEIGHT_STEPS = 2 ** (np.arange(-16, 17) / 8)


@dataclass(frozen=True)
class Trial:
    """One utterance, reduced to what trying out weights needs.

    Attributes:
        columns: for each arc: graph cost, acoustic cost, characters, then the streams.
        units: each word's characters, as their first position in the reference, or -1.
    """

    id: str
    src: np.ndarray
    dst: np.ndarray
    columns: np.ndarray
    word: np.ndarray
    words: list[str]
    units: Ragged
    reference: np.ndarray
    lm_weight: float
    problem: Problem | None

    def errors(self, weights: np.ndarray, columns: Sequence[int]) -> np.ndarray:
        """The errors of the best path under each column of (columns, candidates) `weights`."""
        used = np.ascontiguousarray(self.columns[:, columns])
        return _best_path_errors(
            self.src, self.dst, used, weights.astype(np.float32), *self._text()
        )

    def oracle_errors(self) -> int:
        """The fewest errors of any path."""
        return _oracle_errors(self.src, self.dst, *self._text())

    def _text(self) -> tuple[np.ndarray, ...]:
        return self.word, self.units.values, self.units.starts, self.units.lengths, self.reference


@dataclass
class TrialMaker:
    scorer: ArcScorer

    def __call__(self, job: Job) -> Trial:
        scored = self.scorer(job)
        lattice, symbols = scored.lattice, self.scorer.system.symbols(scored.lattice)
        ids, word = np.unique(lattice.word, return_inverse=True)
        words = [symbols[i] if 0 < i < len(symbols) else "" for i in ids.tolist()]
        reference = scoring_units((job.utterance and job.utterance.text) or "")
        position = {unit: index for index, unit in enumerate(reference)}
        acoustic = _centred(lattice.src, lattice.dst, lattice.acoustic)
        return Trial(
            lattice.id,
            lattice.src.astype(np.int32),
            lattice.dst.astype(np.int32),
            np.column_stack([lattice.graph, acoustic, scored.characters, scored.streams]).astype(
                np.float32
            ),
            word.astype(np.int32),
            words,
            Ragged.from_rows(
                [[position.get(unit, -1) for unit in scoring_units(text)] for text in words]
            ),
            np.array([position[unit] for unit in reference], np.int32),
            scored.first_pass_lm_weight,
            scored.problem,
        )


def search_weights(trials: Sequence[Trial], streams: dict[str, int]) -> Weights:
    """The best weights for the named streams, each given with its place among the trials' streams.

    The error count is jagged, and its very lowest point is noise. The cross-entropy method follows
    the mean of the better candidates, and so settles in the middle of a good region.
    """
    first_pass = best_lm_weight(trials)
    columns = [0, 1, 2, *(3 + index for index in streams.values())]
    spoken = np.vstack(
        [trial.columns[trial.columns[:, 2] > 0][::7, columns[2:]] for trial in trials]
    )
    # Streams are searched in units of their spread, with their mean a character taken out.
    means = spoken[:, 1:].sum(0) / max(1.0, spoken[:, 0].sum())
    spreads = np.maximum((spoken[:, 1:] - np.outer(spoken[:, 0], means)).std(0), 1e-6)

    def as_weights(points: np.ndarray) -> np.ndarray:
        gains = np.maximum(points[:, 2:], 0) / spreads
        bonus = points[:, 1] - gains @ means
        return np.column_stack(
            [np.ones(len(points)), np.exp(-0.3 * points[:, 0]) / first_pass, -bonus, -gains]
        ).T

    random, size = np.random.default_rng(0), len(columns) - 1
    centre, covariance = (
        np.array([0.0, 0.0, *[1.5 / max(1, len(streams)) ** 0.5] * len(streams)]),
        np.eye(size),
    )
    centres = []
    for _ in range(6 + 2 * size):
        steps = random.standard_normal((_POPULATION // 2, size)) @ np.linalg.cholesky(covariance).T
        points = centre + np.vstack([steps, -steps])
        elite = points[
            np.argsort(total_errors(trials, as_weights(points), columns), kind="stable")[:_ELITE]
        ]
        spread = (elite - centre).T @ (elite - centre) / _ELITE
        centre, covariance = elite.mean(0), 0.6 * covariance + 0.4 * spread + 0.01 * np.eye(size)
        centres.append(centre)
    best = as_weights(np.mean(centres[-4:], axis=0)[None])
    unchanged = np.array([1, 1 / first_pass, *[0] * (size - 1)])[:, None]
    errors = total_errors(trials, np.hstack([best, unchanged]), columns)
    _, acoustic, bonus, *gains = (best if errors[0] <= errors[1] else unchanged)[:, 0].tolist()
    total = -sum(gains)
    return Weights(
        lm_weight=_rounded(1 / acoustic),
        prosody_weight=_rounded(total),
        char_bonus=_rounded(-bonus),
        mix={
            name: _rounded(-gain / total if total else 1.0)
            for name, gain in zip(streams, gains, strict=True)
        },
        first_pass_lm_weight=_rounded(first_pass),
    )


def best_lm_weight(trials: Sequence[Trial]) -> float:
    """The first pass's best weight, within a factor of four of the lattices' own."""
    candidates = float(np.median([trial.lm_weight for trial in trials])) * _LM_WEIGHT_STEPS
    errors = total_errors(trials, np.array([np.ones(len(candidates)), 1 / candidates]), [0, 1])
    # A hair of preference for the lattices' own weight settles ties.
    return float(candidates[(errors + 1e-3 * np.abs(np.log(_LM_WEIGHT_STEPS))).argmin()])


def total_errors(
    trials: Sequence[Trial], weights: np.ndarray, columns: Sequence[int]
) -> np.ndarray:
    return np.sum([trial.errors(weights, columns) for trial in trials], axis=0)


def _rounded(value: float) -> float:
    return float(f"{value:.4g}") + 0.0


@kernel
def _centred(src: np.ndarray, dst: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """Costs less a potential at each state, so that single precision ranks the paths rightly."""
    least = np.full(dst[-1] + 1 if len(dst) else 1, np.inf)
    least[0] = 0.0
    for arc in range(len(src)):
        least[dst[arc]] = min(least[dst[arc]], least[src[arc]] + cost[arc])
    return least[src] + cost - least[dst]


@kernel
def _advance(row: np.ndarray, unit: int, reference: np.ndarray) -> None:
    """One more hypothesis unit in the edit distance table, in place."""
    diagonal = row[0]
    row[0] += 1
    for i in range(len(reference)):
        best = min(diagonal + (unit != reference[i]), row[i] + 1, row[i + 1] + 1)
        diagonal, row[i + 1] = row[i + 1], best


@kernel
def _best_path_errors(
    src: np.ndarray, dst: np.ndarray, columns: np.ndarray, weights: np.ndarray,
    word: np.ndarray, units: np.ndarray, starts: np.ndarray, lengths: np.ndarray,
    reference: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """All candidates go through the lattice together, side by side in the vector registers."""
    states, count = dst[-1] + 1 if len(dst) else 1, weights.shape[1]
    totals, last = np.full((states, count), np.inf, np.float32), np.zeros((states, count), np.int32)
    totals[0] = 0
    cost = np.empty(count, np.float32)
    for arc in range(len(src)):
        before, after, pointers = totals[src[arc]], totals[dst[arc]], last[dst[arc]]
        for i in range(count):
            cost[i] = before[i]
        for column in range(len(weights)):
            value, row = columns[arc, column], weights[column]
            for i in range(count):
                cost[i] += value * row[i]
        for i in range(count):
            pointers[i] = arc if cost[i] < after[i] else pointers[i]
            after[i] = min(cost[i], after[i])
    errors, backwards = np.empty(count, np.int64), reference[::-1].copy()
    for i in range(count):
        distances, state = np.arange(len(reference) + 1), states - 1
        while state:
            spoken = word[last[state, i]]
            for unit in units[starts[spoken] : starts[spoken] + lengths[spoken]][::-1]:
                _advance(distances, unit, backwards)
            state = src[last[state, i]]
        errors[i] = distances[-1]
    return errors


@kernel
def _oracle_errors(
    src: np.ndarray, dst: np.ndarray,
    word: np.ndarray, units: np.ndarray, starts: np.ndarray, lengths: np.ndarray,
    reference: np.ndarray,
) -> int:  # fmt: skip
    rows = np.full((dst[-1] + 1 if len(dst) else 1, len(reference) + 1), 1 << 30, np.int64)
    rows[0] = np.arange(len(reference) + 1)
    for arc in range(len(src)):
        row = rows[src[arc]].copy()
        for unit in units[starts[word[arc]] : starts[word[arc]] + lengths[word[arc]]]:
            _advance(row, unit, reference)
        np.minimum(rows[dst[arc]], row, rows[dst[arc]])
    return rows[-1, -1]
