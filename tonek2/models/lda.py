"""Linear discriminant analysis: the directions in which classes lie furthest apart."""

from typing import Any

import numpy as np
import scipy.linalg

Array = Any  # numpy's or torch's


def discriminants(
    sums: Array, counts: Array, covariance: Array, best: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Solve for the directions, each scaled to a variance of 1 under `covariance`.

    Args:
        sums: (classes, inputs) of each class's vectors.
        counts: (classes,) how many each has. A class may have none.
        covariance: (inputs, inputs), within the classes or of all the vectors: the directions are
            the same, but for their scale. It must not be singular.
        best: how many to solve for; by default, all.

    Returns:
        (directions,) the variance between classes along each, and the (inputs, directions)
        themselves. The most telling comes first.
    """
    mean = sums.sum(0) / counts.sum()
    weighted = (sums - counts[:, None] * mean) / counts.clip(1)[:, None] ** 0.5
    between = weighted.T @ weighted / counts.sum()
    subset = (len(between) - best, len(between) - 1) if best else None
    variances, directions = scipy.linalg.eigh(
        np.asarray(between), np.asarray(covariance), subset_by_index=subset
    )
    return variances[::-1], directions[:, ::-1]
