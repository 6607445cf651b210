"""Altered sentences keep their labels true."""

import numpy as np
import pytest
from toy import hum

from tonek2.features.psola import source_pitch
from tonek2.text.readings.pronunciation import TimedWord, pronounce
from tonek2.text.word_batch import WordBatch
from tonek2.train import altered

# Each word is 0.3 s of hum, at one of two pitches, and then 0.2 s of silence.
SAMPLES = hum([0] * 50 + ([130] * 30 + [0] * 20 + [190] * 30 + [0] * 20) * 8)
WORDS = [
    TimedWord(pronounce("妈", ("m", "a1")), (start, start + 0.04, start + 0.3))
    for start in 0.5 + 0.5 * np.arange(16)
]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("change", [altered.hurried, altered.elsewhere, altered.retoned])
def test_words_stay_on_their_sound(change, seed):
    samples, words = change(*altered.trimmed(SAMPLES, WORDS, 0.1, 0.2), np.random.default_rng(seed))
    inside = np.zeros(len(samples), bool)
    for word in words:
        inside[round(16_000 * word.edges[0]) : round(16_000 * word.edges[-1])] = True
    assert samples[inside].std() > 2.5 * samples[~inside].std()
    if change is altered.hurried:
        assert len(samples) < 0.8 * len(SAMPLES)


def test_new_tones_have_their_contours():
    samples, words = altered.retoned(SAMPLES, WORDS, np.random.default_rng(3))
    batch = WordBatch.of_sequence(words)
    f0 = source_pitch(samples)
    early, late = (
        f0[np.rint(100 * t).astype(int)] for t in (batch.middle + 0.05, batch.end - 0.04)
    )
    rise = np.log(late / early)
    assert rise[batch.tone == 2].min() > 0.05 > -0.05 > rise[batch.tone == 4].max()
