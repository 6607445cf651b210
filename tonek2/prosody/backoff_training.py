"""Training every level of the backoff hierarchy."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import torch

from tonek2.errors import InputError
from tonek2.models.gmm import GaussianMixtures
from tonek2.prosody.backoff import (
    SYLLABLE_LEVELS,
    BackoffConfig,
    BackoffScorer,
    Level,
    syllable_keys,
    word_features,
    word_level,
    word_name,
)
from tonek2.prosody.features import SyllableVectors, feature_statistics, normalised
from tonek2.text.word_batch import WordBatch

MIN_COUNT = 10  # rarer units get no model at all
_EXAMPLES_A_GAUSSIAN = 100  # for one syllable's features; a word needs as many for each syllable
_MAX_GAUSSIANS = 16
_VARIANCE_FLOOR = 0.05


def train_backoff(
    utterances: Iterable[tuple[str, WordBatch, np.ndarray]],
    tracker: str,
    config: BackoffConfig,
    vectors: SyllableVectors | None = None,
) -> BackoffScorer:
    """Train from each utterance's (group, words, `syllable_features` or `vectors`).

    Features are normalised within their group, which is a speaker or an utterance.
    """
    groups = []
    raw = []
    keys = []  # (syllables, levels) for each utterance
    spoken: list[str] = []  # the name of each word said
    lengths: list[int] = []  # and its syllables
    for group, words, features in utterances:
        groups.append(group)
        raw.append(features)
        keys.append(np.column_stack([syllable_keys(x, words, words.tone) for x in SYLLABLE_LEVELS]))
        tonal = [item for item in words.pronunciations if item.syllables]
        spoken += map(word_name, tonal)
        lengths += (len(item.syllables) for item in tonal)
    if len(spoken) < MIN_COUNT:
        raise InputError(
            f"only {len(spoken)} aligned Mandarin words have audio; that is too few to train on"
        )
    prior = feature_statistics(np.concatenate(raw))
    features = _normalised_by_group(raw, groups, prior)

    levels = {}
    for name, column in zip(SYLLABLE_LEVELS, np.concatenate(keys).T, strict=True):
        # Nothing lies behind these two levels, so they take what there is.
        if level := _train_level(features, column, 1 if name in ("any", "tone") else MIN_COUNT):
            levels[name] = level
    vocabulary, word_levels = _train_word_levels(features, spoken, np.array(lengths))
    return BackoffScorer(levels | word_levels, vocabulary, prior, tracker, config, vectors)


def _normalised_by_group(raw: list[np.ndarray], groups: list[str], prior: np.ndarray) -> np.ndarray:
    """(syllables, features) for all the utterances, end to end."""
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros_like(prior))
    for group, features in zip(groups, raw, strict=True):
        totals[group] += feature_statistics(features)
    return np.concatenate(
        [normalised(x, totals[group], prior) for group, x in zip(groups, raw, strict=True)]
    )


def _train_word_levels(
    features: np.ndarray, spoken: list[str], lengths: np.ndarray
) -> tuple[list[str], dict[str, Level]]:
    """(the words that are frequent enough, their levels). `spoken` owns the rows of `features`."""
    names, name_index, counts = np.unique(spoken, return_inverse=True, return_counts=True)
    frequent = counts >= MIN_COUNT
    keys = _ranks(frequent)[name_index]
    has_model = frequent[name_index]
    first_rows = np.cumsum(lengths) - lengths
    levels = {}
    for length in np.unique(lengths[has_model]):
        chosen = has_model & (lengths == length)
        joined = word_features(features, first_rows[chosen], length)
        if level := _train_level(joined, keys[chosen], MIN_COUNT, length):
            levels[word_level(length)] = level
    return names[frequent].tolist(), levels


def _train_level(
    features: np.ndarray, keys: np.ndarray, min_count: int, syllables: int = 1
) -> Level | None:
    """A GMM for each key that has `min_count` rows of `features`, or None if no key has."""
    distinct, key_index, counts = np.unique(keys, return_inverse=True, return_counts=True)
    frequent = counts >= min_count
    if not frequent.any():
        return None
    rows = frequent[key_index]
    gaussians = counts[frequent] // (syllables * _EXAMPLES_A_GAUSSIAN)
    mixtures = GaussianMixtures.fit(
        torch.from_numpy(features[rows]).float(),
        torch.from_numpy(_ranks(frequent)[key_index[rows]]),
        torch.from_numpy(gaussians.clip(1, _MAX_GAUSSIANS)),
        torch.tensor(_VARIANCE_FLOOR),
    )
    return Level(distinct[frequent], counts[frequent], mixtures)


def _ranks(kept: np.ndarray) -> np.ndarray:
    """Each kept item's index among those that are kept."""
    return np.cumsum(kept) - 1
