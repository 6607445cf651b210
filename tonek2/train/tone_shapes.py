"""Random pitch and loudness contours of the tones, as they sound in speech said alone.

Pitch is on Chao's scale, from 1 at the bottom of the voice to 5 at the top: 35 is a rise from the
middle to the top. Each function takes `progress`, (frames,) going from 0 to 1 over the final.
"""

from typing import NamedTuple

import numpy as np

_SMOOTHING_FRAMES = 7
# Where the neutral tone starts and ends after each full tone: 41, 52, 33 or 44, and 21.
_NEUTRAL_AFTER = {
    1: ((2.6, 4.6), (1.0, 2.2)),
    2: ((3.0, 5.0), (1.2, 2.6)),
    3: ((2.2, 3.8), (2.2, 4.0)),
    4: ((1.2, 2.6), (0.8, 1.6)),
}


class Shape(NamedTuple):
    pitch: np.ndarray  # (frames,) on Chao's scale
    loudness: np.ndarray  # (frames,) amplitude, at most 1


def citation_shape(tone: int, progress: np.ndarray, random: np.random.Generator) -> Shape:
    """A full tone before a pause: variations on 55, 35, 214 or 21, and 51."""
    draw = random.uniform
    if tone == 1:
        turns = [0.3, 0.7]
        levels = [draw(4.6, 5.1), 5.0, draw(4.9, 5.1), draw(4.65, 5.2)]
    elif tone == 2:
        turns = [draw(0.1, 0.3), draw(0.3, 0.6)]
        levels = [draw(2.5, 3.1), 2.55, draw(2.6, 2.9), draw(3.6, 5.4)]
    elif tone == 3:
        bottom = draw(0.25, 0.65)
        turns = [bottom, draw(bottom, 0.95)]
        levels = [draw(1.9, 3.8), draw(1.0, 1.25), draw(0.95, 1.3), draw(0.9, 3.9)]
    else:
        foot = draw(0.8, 2.8)
        turns = [draw(0.02, 0.35), 0.95]
        levels = [draw(4.9, 5.4), draw(4.8, 5.3), foot, foot]
    pitch = _through(turns, levels, progress)
    # Loudness mostly follows pitch, but a recording may have been levelled or cut short.
    loudness = np.exp((pitch - pitch.max()) * draw(-0.1, 0.6) + progress * draw(-1.0, 1.5))
    loudness = loudness / loudness.max() * _fade_out(progress, draw(0.02, 0.3))
    if tone == 4 and random.random() < 0.15:  # the voice breaks at the foot of the fall
        pitch[-random.integers(2, 7) :] = draw(3.0, 5.0)
    return Shape(pitch, loudness)


def clipped_shape(tone: int, progress: np.ndarray, random: np.random.Generator) -> Shape:
    """A full tone as dictionaries have it, with the contour running from the initial on."""
    progress = progress + random.random() * (np.linspace(0, 1, len(progress)) - progress)
    pitch, loudness = citation_shape(tone, progress, random)
    if tone == 3 and random.random() < 0.7:
        pitch = _cut_short(pitch, random)
    if random.random() < 0.5:
        loudness = np.exp(np.linspace(-random.uniform(0, 2), 0, len(pitch)))
    return Shape(pitch, loudness)


def word_initial_shape(tone: int, progress: np.ndarray, random: np.random.Generator) -> Shape:
    """A full tone before another syllable, where 3 does not rise and 4 may fall only halfway."""
    if tone == 3:
        levels = [random.uniform(2.0, 3.2), random.uniform(1.0, 1.6), random.uniform(0.9, 1.9)]
        pitch = _through([random.uniform(0.4, 0.8)], levels, progress)
    elif tone == 4:
        levels = [random.uniform(4.8, 5.5), random.uniform(4.8, 5.4), random.uniform(1.5, 3.6)]
        pitch = _through([random.uniform(0.05, 0.45)], levels, progress)
    else:
        pitch = citation_shape(tone, progress, random).pitch
    return Shape(pitch, np.exp((pitch - pitch.max()) * random.uniform(0, 0.3)))


def neutral_shape(tone_before: int, progress: np.ndarray, random: np.random.Generator) -> Shape:
    """A neutral tone that ends a word: soft, and at a pitch that the tone before it sets."""
    start, end = (random.uniform(*limits) for limits in _NEUTRAL_AFTER[tone_before])
    loudness = random.uniform(0.3, 1.0) * np.exp(-progress * random.uniform(0, 1.5))
    fade = _fade_out(progress, random.uniform(0.1, 0.5))
    arrival = random.uniform(0.4, 0.95)  # at the end's level, where it then stays
    pitch = _through([arrival], [start, end, end + random.uniform(-0.2, 0.3)], progress)
    return Shape(pitch, loudness * fade)


def _through(turns: list[float], levels: list[float], progress: np.ndarray) -> np.ndarray:
    """A smooth line through `levels`: one at the start, one at each turn, and one at the end."""
    line = np.interp(progress, [0, *turns, 1], levels)
    window = np.hanning(_SMOOTHING_FRAMES)
    return np.convolve(np.pad(line, _SMOOTHING_FRAMES // 2, "edge"), window / window.sum(), "valid")


def _fade_out(progress: np.ndarray, share: float) -> np.ndarray:
    return np.clip((1 - progress) / share, 0, 1)


def _cut_short(pitch: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A third tone whose rise has only just begun, and whose fall the initial may have hidden."""
    low = 1.4
    pitch = np.minimum.accumulate(pitch).clip(low)
    if random.random() < 0.5:
        pitch = low + (pitch - low) * random.uniform(0, 0.3)
    pitch += np.linspace(0, random.uniform(0, 0.4), len(pitch))
    pitch[-random.integers(3, 8) :] = random.uniform(3.2, 5.0)
    return pitch
