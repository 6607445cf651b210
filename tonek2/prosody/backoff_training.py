"""Training every level of the backoff hierarchy."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import torch

from tonek2.errors import InputError
from tonek2.nn.gmm import GaussianMixtures
from tonek2.prosody.backoff import (
    SYLLABLE_LEVELS,
    BackoffConfig,
    BackoffScorer,
    Level,
    syllable_keys,
    word_name,
)
from tonek2.prosody.features import FEATURES, feature_statistics, normalised
from tonek2.text.word_batch import WordBatch

MIN_COUNT = 10  # rarer units get no model at all
_EXAMPLES_A_GAUSSIAN = 100
_MAX_GAUSSIANS = 16
_VARIANCE_FLOOR = 0.05


def train_backoff(
    utterances: Iterable[tuple[str, WordBatch, np.ndarray]], tracker: str, config: BackoffConfig
) -> BackoffScorer:
    """Train from each utterance's (normalisation group, words, `syllable_features`)."""
    groups: dict[str, list[int]] = defaultdict(list)
    rows: list[np.ndarray] = []
    keys, spoken = [], []
    for group, words, features in utterances:
        groups[group].append(len(rows))
        rows.append(features)
        keys.append(
            np.column_stack([syllable_keys(level, words, words.tone) for level in SYLLABLE_LEVELS])
        )
        spoken += [
            (word_name(item), len(item.syllables))
            for item in words.pronunciations
            if item.syllables
        ]
    if len(spoken) < MIN_COUNT:
        raise InputError(
            f"only {len(spoken)} aligned Mandarin words have audio; that is too few to train on"
        )
    prior = feature_statistics(np.concatenate(rows))
    for members in groups.values():
        statistics = sum(feature_statistics(rows[i]) for i in members)
        for i in members:
            rows[i] = normalised(rows[i], np.asarray(statistics), prior)
    features = np.concatenate(rows)
    levels = {
        name: _fit(features, column, 1 if name in ("any", "tone") else MIN_COUNT)
        for name, column in zip(SYLLABLE_LEVELS, np.concatenate(keys).T, strict=True)
    }

    names, inverse, counts = np.unique(
        [name for name, _ in spoken], return_inverse=True, return_counts=True
    )
    kept = counts >= MIN_COUNT
    sizes = np.array([size for _, size in spoken])
    for size in np.unique(sizes[kept[inverse]]):
        chosen = np.flatnonzero((sizes == size) & kept[inverse])
        joined = features[(np.cumsum(sizes) - sizes)[chosen, None] + np.arange(size)].reshape(
            len(chosen), -1
        )
        levels[f"word{size}"] = _fit(joined, (np.cumsum(kept) - 1)[inverse[chosen]], MIN_COUNT)
    trained = {name: level for name, level in levels.items() if level}
    return BackoffScorer(trained, names[kept].tolist(), prior, tracker, config)


def _fit(features: np.ndarray, keys: np.ndarray, min_count: int) -> Level | None:
    distinct, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
    kept = counts >= min_count
    if not kept.any():
        return None
    rows = kept[inverse]
    sizes = counts[kept] * FEATURES // features.shape[1] // _EXAMPLES_A_GAUSSIAN
    mixtures = GaussianMixtures.fit(
        torch.from_numpy(features[rows]).float(),
        torch.from_numpy((np.cumsum(kept) - 1)[inverse[rows]]),
        torch.from_numpy(sizes.clip(1, _MAX_GAUSSIANS)),
        torch.tensor(_VARIANCE_FLOOR),
    )
    return Level(distinct[kept], counts[kept], mixtures)
