"""Seeded resampling over utterances."""

import numpy as np

_PERMUTATIONS = 99_999
_RESAMPLES = 2000


def paired_p_value(differences: np.ndarray) -> float:
    """The chance of so large a total difference if each utterance's sign were a coin toss."""
    sizes, counts = np.unique(np.abs(differences), return_counts=True)
    heads = np.random.default_rng(0).binomial(counts, 0.5, (_PERMUTATIONS, len(counts)))
    extreme = np.abs((2 * heads - counts) @ sizes) >= abs(differences.sum())
    return float((extreme.sum() + 1) / (_PERMUTATIONS + 1))


def confidence_interval(errors: np.ndarray, totals: np.ndarray) -> tuple[float, float]:
    """The 95% bootstrap interval of the error rate, in per cent."""
    kinds, counts = np.unique(np.column_stack([errors, totals]), axis=0, return_counts=True)
    sums = (
        np.random.default_rng(0).multinomial(len(errors), counts / counts.sum(), _RESAMPLES) @ kinds
    )
    low, high = np.quantile(100 * sums[:, 0] / np.maximum(sums[:, 1], 1), [0.025, 0.975])
    return float(low), float(high)
