"""Word, tonal-syllable and tone GMMs under a hierarchical backoff (Lei and Ostendorf, 2006)."""

import copy
import itertools
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch

from tonek2.errors import InputError
from tonek2.features.signal import Signal
from tonek2.io.files import PathLike
from tonek2.io.stored import Arrays, save_arrays
from tonek2.nn.gmm import GaussianMixtures, score_paired
from tonek2.prosody.features import FEATURES, feature_statistics, normalised, syllable_features
from tonek2.prosody.scorer import Scorer
from tonek2.text.pinyin import FINALS, TONES
from tonek2.text.pronunciation import Pronunciation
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
_TYPICAL_SYLLABLE = 0.25  # seconds; keeps duration-weighted scores on the scale of the others


@dataclass(frozen=True)
class BackoffConfig:
    """How the trained models are used. None of it needs retraining.

    Attributes:
        chain: the levels to try, finest first. "tone" always comes last.
        threshold: the training count that a model needs in order to be used.
        smoothing: a model of count n gets weight n / (n + smoothing), and its parent the rest.
        cross_word: whether a word's first syllable sees the tone before it.
        normalisation: whose mean and variance the features are normalised by.
        ratio: whether to score against a toneless background model.
        duration_weighted: equation 11 of the paper.
    """

    chain: str = "word>l-ts>l-tone"
    threshold: int = 20
    smoothing: float = 400.0
    cross_word: bool = True
    normalisation: str = "utterance"
    ratio: bool = True
    duration_weighted: bool = True

    def __post_init__(self) -> None:
        if not set(self.chain.split(">")) <= {"word", *SYLLABLE_LEVELS[1:]}:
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


@dataclass
class Level:
    """One mixture for each of the sorted `keys`, trained on `counts` examples."""

    keys: np.ndarray
    counts: np.ndarray
    mixtures: GaussianMixtures

    def find(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(mixture, training count) of each key; the count is 0 where there is no model."""
        index = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return index, self.counts[index] * (self.keys[index] == keys)

    def score(self, features: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(log likelihood, count) of each row."""
        index, counts = self.find(keys)
        return score_paired(features, index, *self._paired_form), counts

    @cached_property
    def _paired_form(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.mixtures.paired_form()


def syllable_keys(level: str, words: WordBatch, tone: np.ndarray) -> np.ndarray:
    base = (words.initial * len(FINALS) + words.final + 1) * level.endswith("ts")
    return (base * 8 + (words.left_tone + 1) * level.startswith("l-")) * 8 + tone * (level != "any")


@lru_cache(maxsize=1 << 17)
def word_name(pronunciation: Pronunciation) -> str:
    return f"{pronunciation.word} {''.join(str(s.tone) for s in pronunciation.syllables)}"


class BackoffScorer(Scorer):
    """`levels` has the syllable levels, and "word1", "word2", ... by length, keyed into `words`."""

    def __init__(
        self,
        levels: dict[str, Level],
        words: list[str],
        prior: np.ndarray,
        tracker: str,
        config: BackoffConfig,
    ) -> None:
        self.models, self.words, self.prior, self.tracker = levels, words, prior, tracker
        self._word_keys = {name: key for key, name in enumerate(words)}
        self._configure({"backoff": config})

    def with_configs(self, configs: Mapping[str, BackoffConfig]) -> "BackoffScorer":
        """The same models with a stream for each config, which share their likelihoods."""
        scorer = copy.copy(self)
        scorer._configure(configs)
        return scorer

    def statistics(self, signal: Signal, best: WordBatch) -> np.ndarray:
        return feature_statistics(syllable_features(signal, best))

    def score(self, signal: Signal, words: WordBatch, statistics: np.ndarray) -> np.ndarray:
        raw, likelihoods = syllable_features(signal, words), {}
        for config in self.configs:
            if (adapted := config.normalisation != "global") not in likelihoods:
                likelihoods[adapted] = _Likelihoods(
                    self, words, normalised(raw, statistics * adapted, self.prior)
                )
        return np.column_stack(
            [likelihoods[c.normalisation != "global"].word_scores(c) for c in self.configs]
        )

    def tone_posteriors(self, signal: Signal, words: WordBatch) -> np.ndarray:
        raw, level = syllable_features(signal, words), self.models["tone"]
        features = torch.from_numpy(normalised(raw, feature_statistics(raw), self.prior)).float()
        posteriors = np.zeros((len(raw), TONES))
        joint = level.mixtures.score_all(features) + torch.from_numpy(level.counts).log()
        posteriors[:, level.keys - 1] = joint.softmax(1).numpy()
        return posteriors

    def levels(self, words: WordBatch) -> list[str]:
        config, used = self.configs[0], np.full(len(words.tone), "tone", object)
        for level in reversed(config.chain.split(">")):
            if level == "word":
                keys, counts = self.word_keys(words), np.zeros(len(words))
                for name in self.models.keys() - set(SYLLABLE_LEVELS):
                    counts += self.models[name].find(keys)[1]
                used[counts[words.owner] >= config.threshold] = level
            elif level in self.models:
                counts = self.models[level].find(syllable_keys(level, words, words.tone))[1]
                used[_usable(level, counts, words, config)] = level
        return used.tolist()

    def word_keys(self, words: WordBatch) -> np.ndarray:
        names = map(word_name, words.pronunciations)
        keys = map(self._word_keys.get, names, itertools.repeat(-1))
        return np.fromiter(keys, np.int64)[words.pronunciation]

    def save(self, path: PathLike) -> None:
        arrays = {"prior": self.prior}
        for name, level in self.models.items():
            arrays |= {
                f"{name}.keys": level.keys,
                f"{name}.counts": level.counts,
            } | level.mixtures.arrays(name)
        settings = {"tracker": self.tracker, "levels": list(self.models), "words": self.words}
        save_arrays(path, "backoff-scorer", settings | {"config": asdict(self.configs[0])}, arrays)

    @classmethod
    def restore(cls, settings: dict[str, Any], arrays: Arrays) -> "BackoffScorer":
        levels = {}
        for name in dict.fromkeys(["any", "tone", *settings["levels"]]):
            level = levels[name] = Level(
                arrays[f"{name}.keys"],
                arrays[f"{name}.counts"],
                GaussianMixtures.from_arrays(arrays, name),
            )
            width = FEATURES * (1 if name in SYLLABLE_LEVELS else int(name.removeprefix("word")))
            if not (
                len(level.keys) == len(level.counts) == len(level.mixtures.weights) > 0
                and level.mixtures.means.shape[2] == width
            ):
                raise ValueError(f"level '{name}' has the wrong shape")
        prior = arrays["prior"].reshape(1 + 2 * FEATURES)
        return cls(
            levels,
            settings["words"],
            prior,
            settings["tracker"],
            BackoffConfig(**settings["config"]),
        )

    def _configure(self, configs: Mapping[str, BackoffConfig]) -> None:
        self.streams, self.configs = tuple(configs), list(configs.values())
        self.default_weights = (1.0,) * len(configs)
        self.by_speaker = any(config.normalisation == "speaker" for config in self.configs)


def _usable(level: str, counts: np.ndarray, words: WordBatch, config: BackoffConfig) -> np.ndarray:
    has_context = config.cross_word or not level.startswith("l-")
    return (counts >= max(1, config.threshold)) & (has_context | (words.position > 0))


def _backed_off(
    child: np.ndarray, parent: np.ndarray, counts: np.ndarray, config: BackoffConfig
) -> np.ndarray:
    """`counts` is 0 where the child may not be used."""
    return parent + counts / np.maximum(counts + config.smoothing, 1) * (child - parent)


class _Likelihoods:
    """One batch's likelihoods at each level, each computed once and only if asked for."""

    def __init__(self, scorer: BackoffScorer, words: WordBatch, features: np.ndarray) -> None:
        self.scorer, self.words, self.features = scorer, words, features
        self.sizes = np.bincount(words.owner, minlength=len(words))
        self._known: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def word_scores(self, config: BackoffConfig) -> np.ndarray:
        words, chain = self.words, config.chain.split(">")
        background, (tone, counts) = self._level("any")[0], self._level("tone")
        syllables = np.where(counts > 0, tone, background)
        for level in reversed(chain):
            if level in self.scorer.models and level != "tone":
                child, counts = self._level(level)
                syllables = _backed_off(
                    child, syllables, counts * _usable(level, counts, words, config), config
                )
        scores = words.word_sums(syllables)
        if "word" in chain:
            child, counts = self._level("word")
            scores = _backed_off(child, scores, counts * (counts >= config.threshold), config)
        if config.ratio:
            scores -= words.word_sums(background)
        if config.duration_weighted:
            scores *= (
                words.word_sums(words.duration) / np.maximum(self.sizes, 1) / _TYPICAL_SYLLABLE
            )
        if not config.ratio:
            scores += self._toneless_words() * background.mean()
        return scores

    def _toneless_words(self) -> np.ndarray:
        """How many syllables each noise or foreign word stands for.

        Plain likelihoods are negative, so 0 would favour such words; they get the mean instead.
        """
        is_word = np.array([bool(item.word) for item in self.words.pronunciations])[
            self.words.pronunciation
        ]
        return (is_word & (self.sizes == 0)) * self.words.word_duration / _TYPICAL_SYLLABLE

    def _level(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        if name not in self._known:
            self._known[name] = self._word_level() if name == "word" else self._syllable_level(name)
        return self._known[name]

    def _syllable_level(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        level, words = self.scorer.models[name], self.words
        scores, counts = level.score(self.features, syllable_keys(name, words, words.tone))
        if name != "any" and len(rows := np.flatnonzero(words.tone != words.other_tone)):
            keys = syllable_keys(name, words, words.other_tone)[rows]
            other, known = level.score(self.features[rows], keys)
            scores[rows] = np.where(known > 0, either_tone(scores[rows], other), scores[rows])
        return scores, counts

    def _word_level(self) -> tuple[np.ndarray, np.ndarray]:
        keys, firsts = self.scorer.word_keys(self.words), np.cumsum(self.sizes) - self.sizes
        scores, counts = np.zeros((2, len(keys)))
        for size in np.unique(self.sizes[keys >= 0]):
            chosen = np.flatnonzero((self.sizes == size) & (keys >= 0))
            rows = firsts[chosen, None] + np.arange(size)
            features = self.features[rows].reshape(len(chosen), -1)
            scores[chosen], counts[chosen] = self.scorer.models[f"word{size}"].score(
                features, keys[chosen]
            )
        return scores, counts
