"""Pitch pattern templates for Japanese accent types (Takahashi, Matsunaga and Sagayama, 1990)."""

from collections.abc import Hashable, Sequence

import numpy as np
import scipy.ndimage

from tonek2.io.kernels import kernel

FRAMES = 80  # the paper's 800 ms
_SLACK = 2  # frames that the path may stray from the diagonal, at its ends too
_MIN_WORDS = 3


def pitch_pattern(f0: np.ndarray, reliable: np.ndarray) -> np.ndarray:
    """A word's log pitch less its mean, warped to `FRAMES` frames; NaN where it is unreliable.

    `f0` is in Hz and `reliable` is boolean. Both have a value for each frame of the word.
    """
    pattern = np.full(max(1, len(f0)), np.nan)
    if reliable.any():
        smoothed = np.log(scipy.ndimage.median_filter(f0[reliable], 5, mode="nearest"))
        pattern[reliable] = smoothed - smoothed.mean()
    return pattern[((np.arange(FRAMES) + 0.5) * len(pattern) / FRAMES).astype(int)]


def average_templates(
    patterns: Sequence[np.ndarray], classes: Sequence[Hashable]
) -> dict[Hashable, np.ndarray]:
    """The mean pattern of each class that has enough words."""
    templates = {}
    for name in dict.fromkeys(classes):
        own = np.array(
            [pattern for pattern, other in zip(patterns, classes, strict=True) if other == name]
        )
        counts = np.isfinite(own).sum(axis=0)
        known = np.flatnonzero(counts >= max(_MIN_WORDS, 0.2 * len(own)))
        if len(known):
            templates[name] = np.interp(
                np.arange(FRAMES), known, np.nansum(own, axis=0)[known] / counts[known]
            )
    return templates


@kernel
def pattern_distance(pattern: np.ndarray, template: np.ndarray) -> float:
    """Equation 1 under endpoint-free DTW: the mean squared difference over the reliable frames.

    Both have `FRAMES` values. Each step of the pattern moves 0, 1 or 2 frames along the template.
    """
    totals = np.zeros(FRAMES)  # the least cost of reaching each frame of the template
    used = 0
    for i in range(FRAMES):
        reliable = not np.isnan(pattern[i])
        used += reliable
        previous = totals
        totals = np.full(FRAMES, np.inf)
        for j in range(max(0, i - _SLACK), min(FRAMES, i + _SLACK + 1)):
            cost = (pattern[i] - template[j]) ** 2 if reliable else 0.0
            totals[j] = previous[max(0, j - 2) : j + 1].min() + cost
    return totals.min() / used if used else 0.0
