"""Seeded resampling over utterances."""

import numpy as np

_PERMUTATIONS = 99_999
_RESAMPLES = 2000


def paired_p_value(differences: np.ndarray) -> float:
    """The chance of so large a total difference if each utterance's sign were a coin toss.

    Args:
        differences: (utterances,), one system's errors minus the other's.
    """
    # Utterances with differences of one size are tossed together, so the cost does not grow.
    sizes, counts = np.unique(np.abs(differences), return_counts=True)
    heads = np.random.default_rng(0).binomial(counts, 0.5, (_PERMUTATIONS, len(counts)))
    tails = counts - heads
    as_extreme = np.abs((heads - tails) @ sizes) >= abs(differences.sum())
    # The observed signs are one more permutation, so p is never 0.
    return float((as_extreme.sum() + 1) / (_PERMUTATIONS + 1))


def confidence_interval(errors: np.ndarray, totals: np.ndarray) -> tuple[float, float]:
    """The 95% bootstrap interval of the error rate, in per cent.

    Args:
        errors, totals: (utterances,), each one's errors and the units in its reference.
    """
    # Utterances with the same (errors, total) are interchangeable: draw how many of each kind.
    kinds, counts = np.unique(np.column_stack([errors, totals]), axis=0, return_counts=True)
    drawn = np.random.default_rng(0).multinomial(len(errors), counts / counts.sum(), _RESAMPLES)
    drawn_errors, drawn_totals = (drawn @ kinds).T
    low, high = np.quantile(100 * drawn_errors / np.maximum(drawn_totals, 1), [0.025, 0.975])
    return float(low), float(high)
