"""The backoff scorer against a slow and obvious transcription of Lei and Ostendorf's equations.

The reference shares no key, count or look-up with the scorer. It finds the GMM of a unit by its
mean, which is that of the unit's training examples, and counts those examples itself.
"""

import math
from collections import Counter, defaultdict
from functools import cache

import numpy as np
import pytest

from tonek2.features.signal import Signal
from tonek2.pitch.processing import NORMALISED, PITCH_COLUMNS
from tonek2.prosody.backoff import CHAINS, BackoffConfig
from tonek2.prosody.backoff_training import train_backoff
from tonek2.prosody.features import syllable_features
from tonek2.text.readings.pronunciation import TimedWord, pronounce
from tonek2.text.word_batch import WordBatch

THRESHOLD = 20
# No word ends in a third tone, so there is no optional sandhi, which the paper does not have.
# The counts fall on both sides of the threshold, and on it, at every level.
TRAINING = {
    "妈 m a1": 230,
    "麻 m a2": 19,
    "骂 m a4": 20,
    "他 t a1": 4,
    "大 d a4": 30,
    "妈妈 m a1 m a5": 40,
    "中国 zh ong1 g uo2": 25,
    "大麻 d a4 m a2": 12,
    "中华 zh ong1 h ua2": 5,
    "马达 m a3 d a2": 11,
    "马大哈 m a3 d a4 h a1": 21,
}
UNSEEN = ["麻花 m a2 h ua1", "天国 t ian1 g uo2", "国大党派 g uo2 d a4 d ang3 p ai4"]


def say(entries, random):
    """(signal, timed words), with random pitch and lengths and a pause after some words."""
    words = []
    time = 0.0
    for word, *phones in map(str.split, entries):
        edges = time + np.cumsum([0, *random.integers(1, 7, len(phones)) * 0.03])
        words.append(TimedWord(pronounce(word, tuple(phones)), tuple(edges)))
        time = edges[-1] + random.choice([0, 0, 0.09])
    pitch = np.zeros((round(time * 100) + 1, len(PITCH_COLUMNS)))
    pitch[:, NORMALISED] = random.normal(size=len(pitch))
    return Signal(pitch), words


def units(words):
    """For each word, each syllable's unit at each level."""
    found = []
    for i, (pronunciation, edges) in enumerate(words):
        joined = i > 0 and edges[0] == words[i - 1].edges[-1]
        left = words[i - 1].pronunciation.syllables[-1].tone if joined else "pause"
        found.append([])
        for s in pronunciation.syllables:
            found[-1].append(
                {"any": (), "tone": s.tone, "ts": s, "l-tone": (left, s.tone), "l-ts": (left, s)}
            )
            left = s.tone
    return found


def raw_features(signal, word):
    """f_ij for each syllable j: its duration, and three F0 values."""
    rows = []
    for j in range(len(word.pronunciation.syllables)):
        start, middle, end = word.edges[2 * j : 2 * j + 3]
        final = signal.pitch[round(middle * 100) : round(end * 100), NORMALISED]
        rows.append([math.log(end - start), *(third.mean() for third in np.split(final, 3))])
    return np.array(rows)


class Paper:
    def __init__(self):
        random = np.random.default_rng(0)
        signal, words = say(random.permutation(list(Counter(TRAINING).elements())), random)
        batch = WordBatch.of_sequence(words)
        utterance = ("speaker", batch, syllable_features(signal, batch))
        self.scorer = train_backoff([utterance], "rapt", BackoffConfig())

        raw = [raw_features(signal, word) for word in words]
        self.mean = np.vstack(raw).mean(0)
        self.deviation = np.vstack(raw).std(0)
        self.examples = defaultdict(list)
        for word, syllables, rows in zip(words, units(words), raw, strict=True):
            f = (rows - self.mean) / self.deviation
            self.examples["word", word.pronunciation.word].append(f.ravel())
            for syllable, f_j in zip(syllables, f, strict=True):
                for level, unit in syllable.items():
                    self.examples[level, unit].append(f_j)

    def count(self, level, unit):
        return len(self.examples[level, unit])

    def log_p(self, f, level, unit):
        """log P(f | unit) under a GMM with diagonal Gaussians."""
        bank = self.scorer.models[f"word{len(f) // 4}" if level == "word" else level].mixtures
        weights, means, variances = (x.double().numpy() for x in vars(bank).values())
        centres = (weights[:, :, None] * means).sum(1)
        distances = np.abs(centres - np.mean(self.examples[level, unit], 0)).max(1)
        (k,) = np.flatnonzero(distances < 1e-4)
        p = 0.0
        for weight, mean, variance in zip(weights[k], means[k], variances[k], strict=True):
            density = np.exp(-((f - mean) ** 2) / (2 * variance)) / np.sqrt(2 * math.pi * variance)
            p += weight * density.prod()
        return math.log(p)

    def plain(self, chain, word, syllables, f, d):
        """Equation 11, and the level that scored each syllable."""
        M = len(syllables)
        if "word" in chain and self.count("word", word) >= THRESHOLD:
            log_p = self.log_p(f.ravel(), "word", word)
            used = ["word"] * M
        else:  # equations 5 and 7
            used = [self.syllable_level(chain, j, syllables[j]) for j in range(M)]
            log_p = sum(self.log_p(f[j], used[j], syllables[j][used[j]]) for j in range(M))
        return 1 / M * sum(d[j] * log_p for j in range(M)), used

    def syllable_level(self, chain, j, unit):
        if "ts" in chain and self.count("ts", unit["ts"]) >= THRESHOLD:  # equation 6
            return "ts"
        if j == 0:  # section 3.2: a word's first syllable has no left tone
            return "tone"
        if "l-ts" in chain and self.count("l-ts", unit["l-ts"]) >= THRESHOLD:  # equation 8
            return "l-ts"
        if "l-tone" in chain and self.count("l-tone", unit["l-tone"]) >= THRESHOLD:  # equation 9
            return "l-tone"
        return "tone"

    def smoothed(self, chain, word, syllables, f, d):
        """The default form, as docs/models.md gives it."""

        def mixed(x, level, unit, parent):
            n = self.count(level, unit)
            if level not in chain or n < THRESHOLD:
                return parent
            return n / (n + 400) * self.log_p(x, level, unit) + 400 / (n + 400) * parent

        product = 0.0
        for unit, f_j in zip(syllables, f, strict=True):
            log_p = self.log_p(f_j, "tone", unit["tone"])
            log_p = mixed(f_j, "ts", unit["ts"], log_p)
            log_p = mixed(f_j, "l-tone", unit["l-tone"], log_p)
            product += mixed(f_j, "l-ts", unit["l-ts"], log_p)
        background = sum(self.log_p(f_j, "any", ()) for f_j in f)
        return sum(d) / len(d) * (mixed(f.ravel(), "word", word, product) - background)

    def hypotheses(self, signal, words, own_statistics):
        """The arguments of `plain` and `smoothed` for each word."""
        raw = [raw_features(signal, word) for word in words]
        mean = self.mean
        deviation = self.deviation
        if own_statistics:  # the utterance's, and 20 syllables' worth of the training data's
            own = np.vstack(raw)
            mean = (own.sum(0) + 20 * self.mean) / (len(own) + 20)
            squares = (own**2).sum(0) + 20 * (self.deviation**2 + self.mean**2)
            deviation = np.sqrt(squares / (len(own) + 20) - mean**2)
        for word, syllables, rows in zip(words, units(words), raw, strict=True):
            quarter_seconds = np.diff(word.edges[::2]) / 0.25
            yield word.pronunciation.word, syllables, (rows - mean) / deviation, quarter_seconds


paper = cache(Paper)


@pytest.fixture(scope="module")
def sentence():
    random = np.random.default_rng(1)
    return say(random.permutation([*TRAINING, *UNSEEN] * 3), random)


def scores(config, signal, words):
    scorer = paper().scorer.with_configs({"backoff": config})
    batch = WordBatch.of_sequence(words)
    return scorer.score(signal, batch, scorer.statistics(signal, batch))[:, 0], scorer.levels(batch)


@pytest.mark.parametrize("chain", CHAINS)
def test_the_plain_form_follows_the_papers_equations(chain, sentence):
    levels = chain.split(">")
    expected = [paper().plain(levels, *word) for word in paper().hypotheses(*sentence, False)]
    found, used = scores(BackoffConfig(chain, THRESHOLD).plain(), *sentence)
    assert found == pytest.approx([score for score, _ in expected], abs=1e-3)
    assert used == [level for _, word_levels in expected for level in word_levels]
    assert set(used) == {*levels, "tone"}


@pytest.mark.parametrize("chain", CHAINS)
def test_the_smoothed_form_mixes_each_level_with_its_parent(chain, sentence):
    levels = chain.split(">")
    expected = [paper().smoothed(levels, *word) for word in paper().hypotheses(*sentence, True)]
    found, _ = scores(BackoffConfig(chain, THRESHOLD), *sentence)
    assert found == pytest.approx(expected, abs=1e-3)


def test_optional_sandhi_is_a_mixture_of_two_tones():
    signal, words = say(["马 m a3", "马 m a3"], np.random.default_rng(2))
    first = words[0]
    second = words[1]._replace(edges=first.edges[-1] + np.array([0, 0.03, 0.06]))
    ((_, _, (f,), (d,)),) = paper().hypotheses(signal, [first], False)
    p = 0.7 * math.exp(paper().log_p(f, "tone", 2)) + 0.3 * math.exp(paper().log_p(f, "tone", 3))
    found, _ = scores(BackoffConfig("tone").plain(), signal, [first, second])
    assert found[0] == pytest.approx(d * math.log(p), abs=1e-3)


def test_plain_words_without_tones_are_not_favoured_and_never_nan(sentence):
    signal, words = sentence
    foreign = TimedWord(pronounce("OK"), (0.0, 0.5))
    pause = TimedWord(pronounce(""), (0.5, 1.0))
    plain = BackoffConfig().plain()
    assert scores(plain, signal, [foreign, pause])[0].tolist() == [0, 0]

    syllables = np.vstack([f for _, _, f, _ in paper().hypotheses(signal, words, False)])
    average = np.mean([paper().log_p(f, "any", ()) for f in syllables])
    found, _ = scores(plain, signal, [*words, foreign, pause])
    assert found[-2:] == pytest.approx([2 * average, 0], abs=1e-3)
