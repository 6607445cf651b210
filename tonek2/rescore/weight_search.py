"""The search for the weights that give the fewest errors.

A scored lattice, reduced to what is needed to count its errors under many weights at once.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tonek2.io.kernels import kernel
from tonek2.lattice.paths import best_path
from tonek2.ragged import Ragged
from tonek2.rescore.pipeline import Scored
from tonek2.rescore.problems import Problem
from tonek2.text.writing.normalise import scoring_units
from tonek2.weights import Weights, stream_weights

GRAPH, ACOUSTIC, CHARACTERS, FIRST_STREAM = range(4)  # columns
_NOT_IN_REFERENCE = -1

_POPULATION = 48
_ELITE = 12
_LM_WEIGHT_STEPS = 2 ** (np.arange(-16, 17) / 8)
_LOG_LM_WEIGHT_UNIT = 0.3
_ARC_SAMPLE = 7  # every so-manyth arc shows a stream's mean and spread well enough


@dataclass(frozen=True)
class TuningLattice:
    """One utterance. Its arcs are sorted as a `Lattice`'s are.

    Attributes:
        src, dst: (arcs,) states.
        columns: (arcs, 3 + streams): graph cost, acoustic cost, characters, and the streams.
        word: (arcs,) indexes into `words`.
        units: a row for each of `words`, with a number for each unit that CER counts.
        reference: the transcript's units. Equal units have equal numbers.
        lm_weight: the first pass's own.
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

    @classmethod
    def of(cls, scored: Scored, symbols: Sequence[str], transcript: str) -> "TuningLattice":
        lattice = scored.lattice
        ids, word = np.unique(lattice.word, return_inverse=True)
        words = [symbols[i] if 0 < i < len(symbols) else "" for i in ids.tolist()]
        reference = scoring_units(transcript)
        numbers = {unit: index for index, unit in enumerate(reference)}
        units = [[numbers.get(u, _NOT_IN_REFERENCE) for u in scoring_units(w)] for w in words]
        acoustic = _reduced_costs(lattice.src, lattice.dst, lattice.acoustic, lattice.final + 1)
        columns = np.column_stack([lattice.graph, acoustic, scored.characters, scored.streams])
        return cls(
            lattice.id,
            lattice.src.astype(np.int32),
            lattice.dst.astype(np.int32),
            columns.astype(np.float32),
            word.astype(np.int32),
            words,
            Ragged.from_rows(units),
            np.array([numbers[unit] for unit in reference], np.int32),
            scored.first_pass_lm_weight,
            scored.problem,
        )

    def errors(self, factors: np.ndarray, columns: Sequence[int]) -> np.ndarray:
        """(candidates,) errors of the best paths, given (columns, candidates) cost `factors`."""
        used = np.ascontiguousarray(self.columns[:, columns])
        last_arcs = _last_arcs(self.src, self.dst, used, factors.astype(np.float32), self._states())
        return _path_errors(self.src, last_arcs, *self._text())

    def oracle_errors(self) -> int:
        """The fewest errors of any path."""
        return _oracle_errors(self.src, self.dst, self._states(), *self._text())

    def best_text(self, weights: Weights, streams: Sequence[str] | None) -> str:
        """The best text under `weights`, given the names of its `streams`; else the first pass."""
        factors = [1.0, 1 / (weights.first_pass_lm_weight or self.lm_weight)]
        if streams and not self.problem:
            gains = stream_weights(weights, streams)
            factors = [1.0, 1 / (weights.lm_weight or self.lm_weight), -weights.char_bonus, *-gains]
        cost = self.columns[:, : len(factors)] @ np.array(factors)
        path = best_path(self.src.astype(np.int64), self.dst.astype(np.int64), cost)
        return " ".join(filter(None, (self.words[word] for word in self.word[path])))

    def _states(self) -> int:
        return int(self.dst[-1]) + 1 if len(self.dst) else 1

    def _text(self) -> tuple[np.ndarray, ...]:
        """(each arc's first unit, one past its last, all units, the reference)."""
        starts = self.units.starts[self.word]
        return starts, starts + self.units.lengths[self.word], self.units.values, self.reference


@kernel
def _reduced_costs(src: np.ndarray, dst: np.ndarray, cost: np.ndarray, states: int) -> np.ndarray:
    """(arcs,) small costs that rank all paths as `cost` does, so that single precision will do."""
    least = np.full(states, np.inf)  # of reaching each state
    least[0] = 0.0
    for arc in range(len(src)):
        least[dst[arc]] = min(least[dst[arc]], least[src[arc]] + cost[arc])
    reduced = np.empty(len(src))
    for arc in range(len(src)):
        reduced[arc] = least[src[arc]] + cost[arc] - least[dst[arc]]
    return reduced


@kernel
def _last_arcs(
    src: np.ndarray, dst: np.ndarray, columns: np.ndarray, factors: np.ndarray, states: int
) -> np.ndarray:
    """(states, candidates): the last arc of each candidate's best path into each state.

    Candidates are the innermost loop, and so go through the lattice in the vector registers.
    """
    candidates = factors.shape[1]
    totals = np.full((states, candidates), np.inf, np.float32)
    totals[0] = 0
    last_arcs = np.zeros((states, candidates), np.int32)
    cost = np.empty(candidates, np.float32)
    for arc in range(len(src)):
        before = totals[src[arc]]
        for i in range(candidates):
            cost[i] = before[i]
        for column in range(len(factors)):
            value = columns[arc, column]
            factor = factors[column]
            for i in range(candidates):
                cost[i] += value * factor[i]
        best = totals[dst[arc]]
        last = last_arcs[dst[arc]]
        for i in range(candidates):
            last[i] = arc if cost[i] < best[i] else last[i]
            best[i] = min(cost[i], best[i])
    return last_arcs


@kernel
def _path_errors(
    src: np.ndarray,
    last_arcs: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    units: np.ndarray,
    reference: np.ndarray,
) -> np.ndarray:
    """(candidates,) edit distances. Paths are traced from the end, so texts run backwards."""
    states, candidates = last_arcs.shape
    backwards = reference[::-1].copy()
    errors = np.empty(candidates, np.int64)
    for i in range(candidates):
        distances = np.arange(len(reference) + 1)
        state = states - 1
        while state:
            arc = last_arcs[state, i]
            for position in range(ends[arc] - 1, starts[arc] - 1, -1):
                _add_unit(distances, units[position], backwards)
            state = src[arc]
        errors[i] = distances[-1]
    return errors


@kernel
def _oracle_errors(
    src: np.ndarray,
    dst: np.ndarray,
    states: int,
    starts: np.ndarray,
    ends: np.ndarray,
    units: np.ndarray,
    reference: np.ndarray,
) -> int:
    # For each state, the least edit distance of any path into it from each prefix of the reference.
    least = np.full((states, len(reference) + 1), 1 << 30, np.int64)
    least[0] = np.arange(len(reference) + 1)
    for arc in range(len(src)):
        distances = least[src[arc]].copy()
        for position in range(starts[arc], ends[arc]):
            _add_unit(distances, units[position], reference)
        for i in range(len(distances)):
            least[dst[arc], i] = min(least[dst[arc], i], distances[i])
    return least[-1, -1]


@kernel
def _add_unit(distances: np.ndarray, unit: int, reference: np.ndarray) -> None:
    """Update a text's edit distances from each prefix of `reference` for one more `unit` of it."""
    diagonal = distances[0]
    distances[0] += 1
    for i in range(len(reference)):
        best = min(diagonal + (unit != reference[i]), distances[i] + 1, distances[i + 1] + 1)
        diagonal = distances[i + 1]
        distances[i + 1] = best


def search_weights(lattices: Sequence[TuningLattice], streams: Mapping[str, int]) -> Weights:
    """The best weights for the named streams, each given with its place among the lattices'.

    If nothing beats the first pass, the weights are the first pass's.
    """
    first_pass = best_lm_weight(lattices)
    stream_columns = [FIRST_STREAM + index for index in streams.values()]
    columns = [GRAPH, ACOUSTIC, CHARACTERS, *stream_columns]
    means, spreads = _means_and_spreads(lattices, stream_columns)
    has_acoustic = any(lattice.columns[:, ACOUSTIC].any() for lattice in lattices)

    def cost_factors(points: np.ndarray) -> np.ndarray:
        """(columns, candidates), from (candidates, 2 + streams) points of the search.

        A point is log A, G and the streams' gains, in units that make a step of 1 matter about
        equally: a stream counts in its own spread, with its mean for each character taken out.
        """
        lm_weight = first_pass * np.exp(_LOG_LM_WEIGHT_UNIT * points[:, 0] * has_acoustic)
        gains = np.maximum(points[:, 2:], 0) / spreads
        bonus = points[:, 1] - gains @ means
        return np.column_stack([np.ones(len(points)), 1 / lm_weight, -bonus, -gains]).T

    start = np.array([0.0, 0.0, *[1.5 / max(1, len(streams)) ** 0.5] * len(streams)])
    point = _cross_entropy_search(
        lambda points: total_errors(lattices, cost_factors(points), columns), start
    )
    found = cost_factors(point[None])[:, 0]
    unchanged = np.array([1, 1 / first_pass, 0, *[0] * len(streams)])
    errors = total_errors(lattices, np.column_stack([found, unchanged]), columns)
    factors = found if errors[0] <= errors[1] else unchanged
    gains = -factors[FIRST_STREAM:]
    shares = gains / gains.sum() if gains.any() else np.ones(len(gains))
    return Weights(
        lm_weight=_rounded(1 / factors[ACOUSTIC]),
        prosody_weight=_rounded(gains.sum()),
        char_bonus=_rounded(-factors[CHARACTERS]),
        mix=dict(zip(streams, map(_rounded, shares), strict=True)),
        first_pass_lm_weight=_rounded(first_pass),
    )


def best_lm_weight(lattices: Sequence[TuningLattice]) -> float:
    """The first pass's best weight, within a factor of four of the lattices' own."""
    candidates = float(np.median([lattice.lm_weight for lattice in lattices])) * _LM_WEIGHT_STEPS
    factors = np.array([np.ones(len(candidates)), 1 / candidates])
    errors = total_errors(lattices, factors, [GRAPH, ACOUSTIC])
    # A hair of preference for the lattices' own weight settles ties.
    return float(candidates[(errors + 1e-3 * np.abs(np.log(_LM_WEIGHT_STEPS))).argmin()])


def total_errors(
    lattices: Sequence[TuningLattice], factors: np.ndarray, columns: Sequence[int]
) -> np.ndarray:
    """(candidates,) errors, given (columns, candidates) cost `factors`."""
    return np.sum([lattice.errors(factors, columns) for lattice in lattices], axis=0)


def _means_and_spreads(
    lattices: Sequence[TuningLattice], columns: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean for a character, and its standard deviation about that over words."""
    words = np.vstack([x.columns[x.columns[:, CHARACTERS] > 0][::_ARC_SAMPLE] for x in lattices])
    if not len(words):
        return np.zeros(len(columns)), np.ones(len(columns))
    characters = words[:, CHARACTERS]
    means = words[:, columns].sum(0) / characters.sum()
    return means, np.maximum((words[:, columns] - np.outer(characters, means)).std(0), 1e-6)


def _cross_entropy_search(
    errors_at: Callable[[np.ndarray], np.ndarray], centre: np.ndarray
) -> np.ndarray:
    """A point with few errors, near `centre`. `errors_at` takes (candidates, dimensions) points.

    The error count is jagged, and its very lowest point is noise. The cross-entropy method follows
    the mean of the better candidates, and so settles in the middle of a good region.
    """
    random = np.random.default_rng(0)
    size = len(centre)
    covariance = np.eye(size)
    centres = []
    for _ in range(6 + 2 * size):
        steps = random.standard_normal((_POPULATION // 2, size)) @ np.linalg.cholesky(covariance).T
        points = centre + np.vstack([steps, -steps])
        elite = points[np.argsort(errors_at(points), kind="stable")[:_ELITE]]
        spread = (elite - centre).T @ (elite - centre) / _ELITE
        covariance = 0.6 * covariance + 0.4 * spread + 0.01 * np.eye(size)
        centre = elite.mean(0)
        centres.append(centre)
    return np.mean(centres[-4:], axis=0)


def _rounded(value: float) -> float:
    return float(f"{value:.4g}") + 0.0  # which turns -0.0 into 0.0
