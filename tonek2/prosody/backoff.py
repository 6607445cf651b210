"""Word, tonal-syllable and tone GMMs under a hierarchical backoff (Lei and Ostendorf, 2006).

A *level* is a set of GMMs, one for each unit of its kind:

    word      a whole word with its tones; its features are its syllables', end to end
    l-ts      a tonal syllable, such as ma3, after a given tone
    l-tone    a tone after a given tone
    ts        a tonal syllable
    tone      a tone
    any       one GMM for all syllables: the background of likelihood ratios

A *chain* such as ``word>ts>tone`` lists the levels to try. A unit that was too rare in training
backs off to the next. Equation numbers are the paper's, and tests/test_backoff.py transcribes them.
"""

import copy
import itertools
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch

from tonek2.errors import InputError
from tonek2.features.signal import Signal
from tonek2.io.files import PathLike
from tonek2.io.stored import Arrays, save_arrays
from tonek2.models.gmm import GaussianMixtures, score_paired
from tonek2.models.neural import SpanScorer
from tonek2.models.scorer import Scorer
from tonek2.prosody.features import (
    FEATURES,
    SyllableVectors,
    feature_statistics,
    normalised,
    syllable_features,
)
from tonek2.text.readings.pinyin import FINALS, TONES
from tonek2.text.readings.pronunciation import Pronunciation
from tonek2.text.word_batch import WordBatch, either_tone

SYLLABLE_LEVELS = ("any", "tone", "ts", "l-tone", "l-ts")
# The rows of the paper's Tables 1 and 2.
CHAINS = (
    "tone",
    "ts>tone",
    "word>tone",
    "word>ts>tone",
    "l-tone",
    "l-ts>l-tone",
    "word>l-tone",
    "word>l-ts>l-tone",
)
NORMALISATIONS = ("global", "utterance", "speaker")
NETWORK_PREFIX = "network."  # of the arrays of a stored model's network
_TYPICAL_SYLLABLE = 0.25  # seconds; keeps duration-weighted scores on the scale of the others
_KEY_RADIX = 8  # more than any tone. Stored models hold keys made with it
_NO_WORD = -1  # the key of a word that has no model


@dataclass(frozen=True)
class BackoffConfig:
    """How the trained models are used. None of it needs retraining.

    Attributes:
        chain: the levels to try, finest first. "tone" always comes last.
        threshold: the training count that a model needs in order to be used: the paper's C_t.
        smoothing: a model of count n gets weight n / (n + smoothing), and its parent the rest.
        cross_word: whether a word's first syllable sees the tone before it.
        normalisation: whose mean and variance the features are normalised by.
        ratio: whether to score against the toneless background model.
        duration_weighted: whether to weight a word by its mean syllable duration (equation 11).
    """

    chain: str = "word>l-ts>l-tone"
    threshold: int = 20
    smoothing: float = 400.0
    cross_word: bool = True
    normalisation: str = "utterance"
    ratio: bool = True
    duration_weighted: bool = True

    def __post_init__(self) -> None:
        if not set(self.chain.split(">")) <= {"word", *SYLLABLE_LEVELS} - {"any"}:
            raise InputError(
                f"'{self.chain}' is no backoff chain; the paper's are {', '.join(CHAINS)}"
            )
        if self.normalisation not in NORMALISATIONS:
            raise InputError(f"normalisation must be one of {', '.join(NORMALISATIONS)}")

    def plain(self) -> "BackoffConfig":
        """The same chain and threshold, in the paper's own form."""
        return replace(
            self,
            smoothing=0.0,
            cross_word=False,
            normalisation="global",
            ratio=False,
            duration_weighted=True,
        )

    @property
    def uses_words(self) -> bool:
        return "word" in self.chain.split(">")

    @property
    def levels(self) -> list[str]:
        """Those that are tried, finest first."""
        return [*["word"] * self.uses_words, *self.levels_above_tone[::-1], "tone"]

    def weight(self, counts: np.ndarray) -> np.ndarray:
        """Of models with these training counts, against the levels behind them."""
        return counts / np.maximum(counts + self.smoothing, 1)

    @property
    def levels_above_tone(self) -> list[str]:
        """The chain's syllable levels other than "tone", coarsest first."""
        return [level for level in self.chain.split(">")[::-1] if level not in ("word", "tone")]


class LevelScores(NamedTuple):
    """One value for each syllable, or at the word level for each word.

    Caution:
        Where the count is 0, the unit has no model and its log likelihood means nothing.
    """

    log_likelihoods: np.ndarray
    counts: np.ndarray  # the examples that the unit's model was trained on


@dataclass
class Level:
    """Mixture i models the unit ``keys[i]``, and was trained on ``counts[i]`` examples."""

    keys: np.ndarray  # (units,) sorted
    counts: np.ndarray  # (units,)
    mixtures: GaussianMixtures

    def find(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(mixture, training count) of each key; the count is 0 where there is no model."""
        mixture = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return mixture, np.where(self.keys[mixture] == keys, self.counts[mixture], 0)

    def score(self, features: np.ndarray, keys: np.ndarray) -> LevelScores:
        """Score each row of the (rows, dimensions) `features` by the model of its own key."""
        mixture, counts = self.find(keys)
        return LevelScores(score_paired(features, mixture, *self._paired_form), counts)

    @cached_property
    def _paired_form(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.mixtures.paired_form()


def syllable_keys(level: str, words: WordBatch, tone: np.ndarray) -> np.ndarray:
    """(syllables,) the integer that names each syllable's unit at `level`, if said with `tone`.

    Its digits are the base syllable, the left tone and the tone. Each counts from 1, and is 0 at
    the levels that ignore it.
    """
    if level == "any":
        return np.zeros_like(tone)
    base = words.initial * len(FINALS) + words.final + 1 if level.endswith("ts") else 0
    left_tone = words.left_tone + 1 if level.startswith("l-") else 0
    return (base * _KEY_RADIX + left_tone) * _KEY_RADIX + tone


@lru_cache(maxsize=1 << 17)
def word_name(pronunciation: Pronunciation) -> str:
    """A word with its tones, such as "中国 12": readings that differ in tone share no model."""
    return f"{pronunciation.word} {''.join(str(s.tone) for s in pronunciation.syllables)}"


def word_level(syllables: int) -> str:
    """Words of each length have a level of their own, as their features differ in dimension."""
    return f"word{syllables}"


def word_features(features: np.ndarray, first_rows: np.ndarray, length: int) -> np.ndarray:
    """A row for each word of `length` syllables: its rows of `features`, end to end."""
    return features[first_rows[:, None] + np.arange(length)].reshape(len(first_rows), -1)


class BackoffScorer(Scorer):
    """The trained levels, with a stream for each way to use them.

    Args:
        levels: by their names in `SYLLABLE_LEVELS`, or from `word_level`. Only "any" and "tone"
            are sure to be there.
        words: the `word_name` of each word that has a model. Its key is its index here.
        prior: the `feature_statistics` of the training data.
        vectors: what the models hear, if not the paper's `syllable_features`.
    """

    def __init__(
        self,
        levels: dict[str, Level],
        words: list[str],
        prior: np.ndarray,
        tracker: str,
        config: BackoffConfig,
        vectors: SyllableVectors | None = None,
    ) -> None:
        self.vectors = vectors
        self._features = vectors or syllable_features
        if vectors:
            self.needs_spectrum = True
            self.worker_memory = vectors.scorer.worker_memory
        self.models = levels
        self.words = words
        self.prior = prior
        self.tracker = tracker
        self._word_keys = {name: key for key, name in enumerate(words)}
        self._configure({"backoff": config})

    def with_configs(self, configs: Mapping[str, BackoffConfig]) -> "BackoffScorer":
        """The same models with a stream for each config, which share their likelihoods."""
        scorer = copy.copy(self)
        scorer._configure(configs)
        return scorer

    def statistics(self, signal: Signal, best: WordBatch) -> np.ndarray:
        return feature_statistics(self._features(signal, best))

    def score(self, signal: Signal, words: WordBatch, statistics: np.ndarray) -> np.ndarray:
        raw = self._features(signal, words)
        likelihoods = {}
        for normalisation in {config.normalisation for config in self.configs}:
            own = np.zeros_like(self.prior) if normalisation == "global" else statistics
            likelihoods[normalisation] = _Likelihoods(self, words, normalised(raw, own, self.prior))
        return np.column_stack(
            [likelihoods[config.normalisation].word_scores(config) for config in self.configs]
        )

    def tone_posteriors(self, signal: Signal, words: WordBatch) -> np.ndarray:
        raw = self._features(signal, words)
        features = torch.from_numpy(normalised(raw, feature_statistics(raw), self.prior)).float()
        level = self.models["tone"]  # whose keys are the tones themselves
        joint = level.mixtures.score_all(features) + torch.from_numpy(level.counts).log()
        posteriors = np.zeros((len(raw), TONES))
        posteriors[:, level.keys - 1] = joint.softmax(1).numpy()
        return posteriors

    def levels(self, words: WordBatch) -> list[str]:
        config = self.configs[0]
        finest = np.full(len(words.tone), "tone", object)
        for level in config.levels[-2::-1]:
            finest[self.usable(level, words)] = level
        return finest.tolist()

    def counts(self, level: str, words: WordBatch) -> np.ndarray:
        """(syllables,) the training count of each one's model at `level`; 0 if there is none."""
        keys = (
            self.word_keys(words)[words.owner]
            if level == "word"
            else syllable_keys(level, words, words.tone)
        )
        return sum((x.find(keys)[1] for x in self._parts(level)), np.zeros_like(words.tone))

    def usable(self, level: str, words: WordBatch) -> np.ndarray:
        """(syllables,) whether each one's model at `level` has a say in its score."""
        counts = self.counts(level, words)
        return counts > 0 if level == "tone" else _usable(level, counts, words, self.configs[0])

    def model_counts(self) -> dict[str, int]:
        """How many models pass the threshold at each level of the chain, finest first."""
        config = self.configs[0]
        return {
            level: sum(
                int((part.counts >= (1 if level == "tone" else config.threshold)).sum())
                for part in self._parts(level)
            )
            for level in config.levels
        }

    def _parts(self, level: str) -> list[Level]:
        """The word level has a part for each length of word, and any level may have none."""
        return [part for name, part in self.models.items() if name.rstrip("0123456789") == level]

    def word_keys(self, words: WordBatch) -> np.ndarray:
        """(words,) each word's key at its word level, or `_NO_WORD`."""
        names = map(word_name, words.pronunciations)
        keys = map(self._word_keys.get, names, itertools.repeat(_NO_WORD))
        return np.fromiter(keys, np.int64)[words.pronunciation]

    def save(self, path: PathLike) -> None:
        arrays = {"prior": self.prior}
        for name, level in self.models.items():
            arrays[f"{name}.keys"] = level.keys
            arrays[f"{name}.counts"] = level.counts
            arrays |= level.mixtures.arrays(name)
        settings = {
            "tracker": self.tracker,
            "levels": list(self.models),
            "words": self.words,
            "config": asdict(self.configs[0]),
        }
        if self.vectors is None:
            save_arrays(path, "backoff-scorer", settings, arrays)
            return
        kind, network_settings, network_arrays = self.vectors.scorer.stored()
        settings["network"] = network_settings | {"format": kind}
        arrays |= {NETWORK_PREFIX + name: array for name, array in network_arrays.items()}
        arrays["projection"] = self.vectors.projection
        save_arrays(path, "vector-backoff-scorer", settings, arrays)

    @classmethod
    def restore(
        cls, settings: dict[str, Any], arrays: Arrays, network: SpanScorer | None = None
    ) -> "BackoffScorer":
        """`network` is the one that the file holds, if it has one."""
        vectors = None
        dimensions = FEATURES
        if network:
            hidden = network.network.heard.in_features
            vectors = SyllableVectors(network, arrays["projection"].reshape(hidden, -1))
            dimensions = vectors.projection.shape[1]
        names = dict.fromkeys(["any", "tone", *settings["levels"]])
        return cls(
            {name: _restore_level(name, arrays, dimensions) for name in names},
            settings["words"],
            arrays["prior"].reshape(1 + 2 * dimensions),
            settings["tracker"],
            BackoffConfig(**settings["config"]),
            vectors,
        )

    def _configure(self, configs: Mapping[str, BackoffConfig]) -> None:
        self.streams = tuple(configs)
        self.configs = list(configs.values())
        self.default_weights = (1.0,) * len(configs)
        self.by_speaker = any(config.normalisation == "speaker" for config in self.configs)


def _restore_level(name: str, arrays: Arrays, features: int) -> Level:
    mixtures = GaussianMixtures.from_arrays(arrays, name)
    level = Level(arrays[f"{name}.keys"], arrays[f"{name}.counts"], mixtures)
    syllables = 1 if name in SYLLABLE_LEVELS else int(name.removeprefix("word"))
    units, _, dimensions = mixtures.means.shape
    same_units = len(level.keys) == len(level.counts) == units > 0
    if not same_units or dimensions != features * syllables:
        raise ValueError(f"level '{name}' has the wrong shape")
    return level


def _usable(level: str, counts: np.ndarray, words: WordBatch, config: BackoffConfig) -> np.ndarray:
    """Whether each of the units with these training `counts` may use its own model."""
    usable = counts >= max(1, config.threshold)
    if level.startswith("l-") and not config.cross_word:
        usable &= words.position > 0
    return usable


class _Likelihoods:
    """One batch's likelihoods at each level, each computed once and only if asked for."""

    def __init__(self, scorer: BackoffScorer, words: WordBatch, features: np.ndarray) -> None:
        self._scorer = scorer
        self._words = words
        self._features = features  # (syllables, features), normalised
        self._lengths = np.bincount(words.owner, minlength=len(words))  # each word's M
        self._computed: dict[str, LevelScores] = {}

    def word_scores(self, config: BackoffConfig) -> np.ndarray:
        """(words,) the prosody score of equation 11.

        The chain is walked from its end: each finer level takes over wherever it may be used.
        """
        words = self._words
        background = self._level("any").log_likelihoods
        tone = self._level("tone")
        by_syllable = np.where(tone.counts > 0, tone.log_likelihoods, background)
        for level in config.levels_above_tone:  # equations 6, 8 and 9
            if level in self._scorer.models:
                by_syllable = self._refined(by_syllable, level, config)
        scores = words.word_sums(by_syllable)  # the products of equations 5 and 7
        if config.uses_words:
            scores = self._refined(scores, "word", config)

        if config.ratio:
            scores -= words.word_sums(background)
        if config.duration_weighted:
            mean_duration = words.word_sums(words.duration) / np.maximum(self._lengths, 1)
            scores *= mean_duration / _TYPICAL_SYLLABLE
        # Plain log likelihoods are negative, so 0 would favour words without tones. They score as
        # average syllables, unless there is no syllable in the batch for them to compete with.
        if not config.ratio and len(background):
            scores += self._toneless_syllables() * background.mean()
        return scores

    def _refined(self, parent: np.ndarray, level: str, config: BackoffConfig) -> np.ndarray:
        """Move the `parent` log likelihoods toward those of `level`: all the way, if unsmoothed."""
        child = self._level(level)
        counts = np.where(_usable(level, child.counts, self._words, config), child.counts, 0)
        return parent + config.weight(counts) * (child.log_likelihoods - parent)

    def _toneless_syllables(self) -> np.ndarray:
        """(words,) how many typical syllables each noise or foreign word lasts. 0 for the rest."""
        words = self._words
        is_pause = np.array([not item.word for item in words.pronunciations])[words.pronunciation]
        toneless = (self._lengths == 0) & ~is_pause
        return np.where(toneless, words.word_duration / _TYPICAL_SYLLABLE, 0)

    def _level(self, name: str) -> LevelScores:
        if name not in self._computed:
            scores = self._word_level() if name == "word" else self._syllable_level(name)
            self._computed[name] = scores
        return self._computed[name]

    def _syllable_level(self, name: str) -> LevelScores:
        level = self._scorer.models[name]
        words = self._words
        scores = level.score(self._features, syllable_keys(name, words, words.tone))
        optional = np.flatnonzero(words.tone != words.other_tone)  # sandhi across words
        if name != "any" and len(optional):
            keys = syllable_keys(name, words, words.other_tone)[optional]
            other = level.score(self._features[optional], keys)
            likeliest = scores.log_likelihoods[optional]
            mixed = either_tone(likeliest, other.log_likelihoods)
            scores.log_likelihoods[optional] = np.where(other.counts > 0, mixed, likeliest)
        return scores

    def _word_level(self) -> LevelScores:
        keys = self._scorer.word_keys(self._words)
        has_model = keys != _NO_WORD
        first_rows = np.cumsum(self._lengths) - self._lengths
        log_likelihoods = np.zeros(len(keys))
        counts = np.zeros(len(keys))
        for length in np.unique(self._lengths[has_model]):
            chosen = np.flatnonzero(has_model & (self._lengths == length))
            features = word_features(self._features, first_rows[chosen], length)
            level = self._scorer.models[word_level(length)]
            log_likelihoods[chosen], counts[chosen] = level.score(features, keys[chosen])
        return LevelScores(log_likelihoods, counts)
