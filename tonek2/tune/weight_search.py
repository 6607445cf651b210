"""The search for the weights that give the fewest errors."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from tonek2.rescore.weights import Weights
from tonek2.tune.tuning_lattice import ACOUSTIC, CHARACTERS, FIRST_STREAM, GRAPH, TuningLattice

_POPULATION = 48
_ELITE = 12
_LM_WEIGHT_STEPS = 2 ** (np.arange(-16, 17) / 8)
_LOG_LM_WEIGHT_UNIT = 0.3
_ARC_SAMPLE = 7  # every so-manyth arc shows a stream's mean and spread well enough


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
