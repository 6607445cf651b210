"""Sentences as they might have been said: faster and slacker, or with other tones.

Each function takes 16 kHz samples and their words, and gives both anew.
"""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from tonek2.features.augment import in_a_room, other_channel, other_voice
from tonek2.features.psola import resynthesise, source_pitch
from tonek2.io.audio import SAMPLE_RATE
from tonek2.pitch.track import FRAME_SHIFT, MAX_F0, MIN_F0
from tonek2.text.lexicons.units import spell
from tonek2.text.readings.pinyin import NEUTRAL
from tonek2.text.readings.pronunciation import TimedWord, pronounce
from tonek2.train.tone_shapes import word_initial_shape

Speech = tuple[np.ndarray, list[TimedWord]]

_HURRIED_SYLLABLE = (0.13, 0.21)  # seconds, on average; read speech has 0.25
_RETONED_SHARE = 0.35  # of a sentence's words
_GLIDE = 5  # frames over which pitch joins a new contour


def retimed(words: Sequence[TimedWord], stretch: float, shift: float = 0.0) -> list[TimedWord]:
    return [TimedWord(said, tuple(stretch * t + shift for t in edges)) for said, edges in words]


def trimmed(samples: np.ndarray, words: Sequence[TimedWord], before: float, after: float) -> Speech:
    """Keep at most so many seconds `before` the first word and `after` the last."""
    first = max(0, round((words[0].edges[0] - before) * SAMPLE_RATE))
    end = round((words[-1].edges[-1] + after) * SAMPLE_RATE)
    return samples[first:end], retimed(words, 1.0, -first / SAMPLE_RATE)


def hurried(samples: np.ndarray, words: Sequence[TimedWord], random: np.random.Generator) -> Speech:
    """As in conversation: fast, uneven, and with pitch that falls short of its targets."""
    f0 = source_pitch(samples)
    if not f0.any():
        return samples, list(words)
    spoken = sum(word.edges[-1] - word.edges[0] for word in words)
    syllables = sum(len(word.pronunciation.syllables) for word in words)
    tempo = np.clip(spoken / max(1, syllables) / random.uniform(*_HURRIED_SYLLABLE), 1.0, 1.9)
    wander = scipy.ndimage.gaussian_filter1d(random.normal(0, 1.5, len(f0)), 12)
    new_frames = np.append(0, np.cumsum(np.exp(wander) / tempo))  # at each old frame's start
    old_frames = np.arange(len(new_frames))
    source = np.interp(np.arange(new_frames[-1]), new_frames, old_frames)

    pitch = np.interp(source, old_frames[:-1], _log_pitch(f0))
    pitch = scipy.ndimage.gaussian_filter1d(pitch, random.uniform(0.5, 2.5))
    phrase = scipy.ndimage.gaussian_filter1d(pitch, 30)
    intonation = scipy.ndimage.gaussian_filter1d(random.normal(0, 0.6, len(pitch)), 25)
    pitch = phrase + intonation + random.uniform(0.5, 1.0) * (pitch - phrase)

    def moved(edges: Sequence[float]) -> tuple[float, ...]:
        return tuple(np.interp(edges, FRAME_SHIFT * old_frames, FRAME_SHIFT * new_frames))

    audio = resynthesise(samples, f0, np.exp(pitch).clip(MIN_F0, MAX_F0), source)
    return audio, [TimedWord(said, moved(edges)) for said, edges in words]


def retoned(samples: np.ndarray, words: Sequence[TimedWord], random: np.random.Generator) -> Speech:
    """Give some words random tones, so that knowing a word does not tell its tones."""
    f0 = source_pitch(samples)
    if not f0.any():
        return samples, list(words)
    pitch = _log_pitch(f0)
    register = scipy.ndimage.gaussian_filter1d(pitch, 60)
    level = np.ptp(np.percentile((pitch - register)[f0 > 0], [5, 95])) / 4  # of Chao's five
    change = np.zeros(len(f0))
    result = []
    for word in words:
        said, edges = word
        frames = np.rint(np.array(edges) / FRAME_SHIFT).astype(int)
        finals = [slice(*pair) for pair in zip(frames[1::2], frames[2::2], strict=False)]
        is_plain = said.phones and len(said.phones) == 2 * len(said.syllables)
        is_voiced = all(np.count_nonzero(f0[final]) > _GLIDE for final in finals)
        if not (is_plain and is_voiced and random.random() < _RETONED_SHARE):
            result.append(word)
            continue
        for index, (old, final) in enumerate(zip(said.syllables, finals, strict=True)):
            new = old._replace(tone=int(random.integers(1, NEUTRAL)))
            shape = word_initial_shape(new.tone, np.linspace(0, 1, len(f0[final])), random)
            change[final] = register[final] + level * (shape.pitch - 3.3) - pitch[final]
            reading = pronounce(str(new), spell([new], "initial-final"))
            result.append(TimedWord(reading, edges[2 * index : 2 * index + 3]))
    pitch = scipy.ndimage.uniform_filter1d(pitch + change, _GLIDE)
    return resynthesise(samples, f0, np.exp(pitch).clip(MIN_F0, MAX_F0), np.arange(len(f0))), result


def elsewhere(
    samples: np.ndarray, words: Sequence[TimedWord], random: np.random.Generator
) -> Speech:
    """Perhaps in a higher voice, in a room, in noise or by telephone."""
    stretch = 1.0
    if random.random() < 0.4:
        samples, stretch = other_voice(samples, random)
    if random.random() < 0.4:
        samples = in_a_room(samples, random)
    return other_channel(samples, random), retimed(words, stretch)


def _log_pitch(f0: np.ndarray) -> np.ndarray:
    voiced = np.flatnonzero(f0)
    return np.interp(np.arange(len(f0)), voiced, np.log(f0[voiced]))
