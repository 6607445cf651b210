"""What a trained backoff model holds: who scores a word or a text, and the contours it learned."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tonek2.models.gmm import GaussianMixtures
from tonek2.prosody.backoff import BackoffScorer, syllable_keys, word_level
from tonek2.prosody.features import FEATURES
from tonek2.text.readings.dictionary import listed_spellings
from tonek2.text.readings.pinyin import TONES
from tonek2.text.readings.pronunciation import Pronunciation, TimedWord, pronounce, with_reading
from tonek2.text.word_batch import PAUSE, WordBatch
from tonek2.text.writing.normalise import is_han
from tonek2.text.writing.segmentation import word_log_probability

_SAMPLE_PHRASES = 2000
_WORDS_A_PHRASE = 6


@dataclass(frozen=True)
class Link:
    """One level of the chain that a syllable goes down.

    Attributes:
        unit: what the level's model is of, such as "ma3 after tone 1".
        count: the examples that it was trained on; 0 if there is no such model.
        weight: its share of the syllable's score. The chain's weights add up to 1.
        contour: (3,) its mean semitones through the final; None if it has no say, or no pitch.
    """

    level: str
    unit: str
    count: int
    weight: float
    contour: np.ndarray | None


def level_shares(scorer: BackoffScorer, phrases: Iterable[Sequence[str]]) -> dict[str, float]:
    """For each level, the share of the syllables for which it is the finest that may be used."""
    words = [
        TimedWord(pronounce(word), (start + place, start + place + 1))
        for start, phrase in _with_starts(phrases)
        for place, word in enumerate(phrase)
    ]
    counts = Counter(scorer.levels(WordBatch.of_sequence(words)) if words else [])
    return {level: counts[level] / max(1, counts.total()) for level in scorer.configs[0].levels}


def typical_phrases() -> list[list[str]]:
    """Words drawn by their frequencies in jieba's dictionary, the same every time."""
    words = [word for word, _ in listed_spellings() if is_han(word)]
    chances = np.exp([word_log_probability(word) for word in words])
    shape = (_SAMPLE_PHRASES, _WORDS_A_PHRASE)
    drawn = np.random.default_rng(0).choice(len(words), shape, p=chances / chances.sum())
    return [[words[index] for index in row] for row in drawn]


def reading_of(scorer: BackoffScorer, word: str) -> Pronunciation:
    """The word's likeliest reading, unless the scorer has models only of others."""
    likeliest = pronounce(word)
    own = "".join(str(syllable.tone) for syllable in likeliest.syllables)
    names = (name.rsplit(" ", 1) for name in scorer.words)
    modelled = [tones for name, tones in names if name == word and len(tones) == len(own)]
    if own in modelled or not modelled:
        return likeliest
    toned = (s.with_tone(int(t)) for s, t in zip(likeliest.syllables, modelled[0], strict=True))
    return with_reading(likeliest, tuple(toned))


def chains(scorer: BackoffScorer, word: Pronunciation) -> list[list[Link]]:
    """For each syllable of a word that is said after a pause, its links, finest first."""
    words = WordBatch.of_sequence([TimedWord(word, (0.0, 1.0))])
    config = scorer.configs[0]
    links: list[list[Link]] = [[] for _ in word.syllables]
    remaining = np.ones(len(links))
    for level in config.levels:
        counts = scorer.counts(level, words)
        own = 1.0 if level == "tone" else config.weight(counts)
        weights = remaining * own * scorer.usable(level, words)
        remaining = remaining - weights
        contours = _contours(scorer, level, words) if weights.any() else None
        for i, (syllable, left) in enumerate(zip(word.syllables, words.left_tone, strict=True)):
            unit = str(syllable) if level.endswith("ts") else f"tone {syllable.tone}"
            if level.startswith("l-"):
                unit += " after a pause" if left == PAUSE else f" after tone {left}"
            contour = contours[i] if contours is not None and weights[i] else None
            unit = word.word if level == "word" else unit
            links[i].append(Link(level, unit, int(counts[i]), float(weights[i]), contour))
    return links


def tone_contours(scorer: BackoffScorer) -> dict[int, np.ndarray]:
    """By tone: (3,) semitones from the speaker's mean, in each third of the final."""
    level = scorer.models["tone"]
    return dict(zip(level.keys.tolist(), _semitones(scorer, level.mixtures)[:, 0], strict=True))


def bitone_contours(scorer: BackoffScorer) -> dict[tuple[int, int], np.ndarray]:
    """The same, by (tone, the tone before or `PAUSE`), for the models that pass the threshold."""
    if not (level := scorer.models.get("l-tone")):
        return {}
    tone, left = (grid.ravel() for grid in np.mgrid[1 : TONES + 1, PAUSE : TONES + 1])
    template = WordBatch.of_sequence([TimedWord(pronounce("啊"), (0.0, 1.0))])
    mixture, counts = level.find(syllable_keys("l-tone", replace(template, left_tone=left), tone))
    semitones = _semitones(scorer, level.mixtures)[mixture, 0]
    kept = np.flatnonzero(counts >= max(1, scorer.configs[0].threshold))
    return {(int(tone[i]), int(left[i])): semitones[i] for i in kept}


def _contours(scorer: BackoffScorer, level: str, words: WordBatch) -> np.ndarray | None:
    """(syllables, 3) for a batch of one word."""
    if scorer.vectors:
        return None
    if level == "word":
        part = scorer.models[word_level(len(words.tone))]
        return _semitones(scorer, part.mixtures)[part.find(scorer.word_keys(words))[0][0]]
    part = scorer.models[level]
    mixture, _ = part.find(syllable_keys(level, words, words.tone))
    return _semitones(scorer, part.mixtures)[mixture, 0]


def _semitones(scorer: BackoffScorer, mixtures: GaussianMixtures) -> np.ndarray:
    """(mixtures, syllables, 3): their pitch features, on the training data's own scale."""
    mean, mean_square = scorer.prior[1:].reshape(2, -1) / scorer.prior[0]
    means = (mixtures.weights[..., None] * mixtures.means).sum(1).double().numpy()
    normalised = means.reshape(len(means), -1, FEATURES)
    return (normalised * np.sqrt(np.maximum(mean_square - mean**2, 0)) + mean)[..., 1:]


def _with_starts(phrases: Iterable[Sequence[str]]) -> Iterator[tuple[int, Sequence[str]]]:
    """Times at which words of one second each leave a pause between the phrases."""
    start = 0
    for phrase in phrases:
        yield start, phrase
        start += len(phrase) + 1
