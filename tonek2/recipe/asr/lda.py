"""LDA followed by MLLT: one matrix that turns spliced frames into few, uncorrelated features."""

from collections.abc import Iterable

import numpy as np

from tonek2.models.lda import discriminants

_MLLT_ROUNDS = 20
_PRIOR_FRAMES = 100  # the weight of the pooled covariance in a class's own


def lda_mllt(labelled: Iterable[tuple[np.ndarray, np.ndarray]], dimensions: int) -> np.ndarray:
    """Estimate the projection.

    Args:
        labelled: blocks of (frames, inputs) features, each with the (frames,) class of its rows.

    Returns:
        The (inputs, dimensions) matrix to multiply frames by.
    """
    frames, labels = (np.concatenate(part) for part in zip(*labelled, strict=True))
    order = np.argsort(labels, kind="stable")
    classes = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)  # the rows of each
    counts = np.array([len(rows) for rows in classes], float)
    means = np.array([frames[rows].mean(axis=0, dtype=float) for rows in classes])
    deviations = (frames[rows] - mean for rows, mean in zip(classes, means, strict=True))
    scatters = np.array([x.T @ x for x in deviations])  # (classes, inputs, inputs)
    # The ridge keeps a constant input, such as digital silence, from making this singular.
    within = scatters.sum(axis=0) / counts.sum() + 1e-6 * np.eye(frames.shape[1])
    _, directions = discriminants(counts[:, None] * means, counts, within)
    lda = directions[:, :dimensions]
    covariances = (scatters + _PRIOR_FRAMES * within) / (counts + _PRIOR_FRAMES)[:, None, None]
    return (lda @ _mllt(lda.T @ covariances @ lda, counts).T).astype(np.float32)


def _mllt(covariances: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The square matrix under whose rows diagonal Gaussians fit the classes best (Gales, 1999).

    `covariances` is (classes, dimensions, dimensions), and `counts` the frames of each class.
    """
    rows = np.eye(covariances.shape[1])
    for _ in range(_MLLT_ROUNDS):
        for i in range(len(rows)):
            variances = covariances @ rows[i] @ rows[i]
            weighted = np.tensordot(counts / variances, covariances, 1)
            cofactors = np.linalg.inv(rows)[:, i]
            row = np.linalg.solve(weighted, cofactors)
            rows[i] = row * np.sqrt(counts.sum() / (row @ cofactors))
    return rows
