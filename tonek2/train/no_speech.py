"""Sounds that a recogniser must not take for words. All audio is at 16 kHz.

Audio is scaled to one level before the encoder hears it, so a room's quiet, heard alone, is loud.
"""

from collections.abc import Sequence

import numpy as np
import scipy.signal

from tonek2.features.augment import in_a_room, other_channel
from tonek2.io.audio import SAMPLE_RATE
from tonek2.text.readings.pronunciation import TimedWord

_SECONDS = (1.5, 5.0)
_CLEAR_OF_WORDS = 0.15  # seconds
_HARMONICS = 10


def no_speech(
    samples: np.ndarray, words: Sequence[TimedWord], random: np.random.Generator
) -> np.ndarray:
    """A tune, noises, or what was recorded before and after an utterance's `words`."""
    length = round(random.uniform(*_SECONDS) * SAMPLE_RATE)
    first = round((words[0].edges[0] - _CLEAR_OF_WORDS) * SAMPLE_RATE)
    last = round((words[-1].edges[-1] + _CLEAR_OF_WORDS) * SAMPLE_RATE)
    quiet = np.concatenate([samples[: max(0, first)], samples[last:]])[:length]
    kind = random.random()
    if kind < 0.3 and len(quiet) > SAMPLE_RATE // 2:
        return quiet
    sound = _bursts(length, random)
    if kind > 0.45:
        voices = sum(_melody(length, random) for _ in range(random.integers(1, 5)))
        sound = voices + sound * random.choice([0.0, 0.5])
    return other_channel(in_a_room(sound, random), random)


def _melody(length: int, random: np.random.Generator) -> np.ndarray:
    """Notes of one instrument, which is plucked or held, and may have vibrato."""
    harmonics = np.arange(1, _HARMONICS + 1)
    timbre = random.random(_HARMONICS) / harmonics ** random.uniform(0.5, 2.5)
    lowest, beat = random.uniform(60, 500), random.uniform(0.12, 0.6)
    decay, vibrato = random.choice([0.0, 4.0, 12.0]), random.choice([0.0, 0.0, 0.02])
    notes: list[np.ndarray] = []
    while sum(map(len, notes)) < length:
        time = np.arange(round(beat * random.choice([1, 1, 2, 4]) * SAMPLE_RATE)) / SAMPLE_RATE
        pitch = lowest * 2 ** (random.integers(15) / 12)
        phase = 2 * np.pi * np.cumsum(pitch * (1 + vibrato * np.sin(35 * time))) / SAMPLE_RATE
        audible = timbre * (harmonics * pitch < SAMPLE_RATE / 2)
        envelope = np.exp(-decay * time) * scipy.signal.windows.tukey(len(time), 0.1)
        notes.append(envelope * (audible @ np.sin(np.outer(harmonics, phase))))
    return np.concatenate(notes)[:length]


def _bursts(length: int, random: np.random.Generator) -> np.ndarray:
    """Coloured noise that starts sharply and dies away: clicks, drums, or a steady hiss."""
    onsets = random.random(length) < random.uniform(1, 6) / SAMPLE_RATE
    kept_a_sample = np.exp(-1 / (SAMPLE_RATE * 10 ** random.uniform(-2.5, -0.5)))
    envelope = scipy.signal.lfilter([1.0], [1.0, -kept_a_sample], onsets)
    noise = scipy.signal.lfilter([1.0], [1.0, -random.uniform(0, 0.98)], random.normal(size=length))
    return (envelope + 10 ** random.uniform(-3, 0)) * noise / noise.std()
