"""Syllables said alone, resynthesised from running speech.

Alone, a syllable is long and has its full citation contour, which sentences hardly ever show.
"""

import numpy as np

from tonek2.features.augment import other_channel
from tonek2.features.psola import resynthesise
from tonek2.io.audio import SAMPLE_RATE, resample
from tonek2.pitch.track import FRAME_SHIFT, MAX_F0, MIN_F0
from tonek2.pitch.trackers import track_pitch
from tonek2.text.pinyin import FINALS, INITIALS, Syllable
from tonek2.text.word_batch import WordBatch

_FINAL_SECONDS = {1: (0.16, 0.65), 2: (0.16, 0.65), 3: (0.17, 0.85), 4: (0.15, 0.5)}
_CLIPPED_SECONDS = (0.09, 0.35)
_MIN_SOURCE_FRAMES = 11

Isolated = tuple[np.ndarray, Syllable, tuple[float, float, float]]


def isolated_syllables(
    samples: np.ndarray, words: WordBatch, count: int, clipped: bool, random: np.random.Generator
) -> list[Isolated]:
    """Up to `count` of (16 kHz samples, syllable, its start, middle and end), in random tones.

    `clipped` ones are as dictionaries and input methods have them: short, trimmed to the sound,
    and with the contour running from the initial on.
    """
    f0 = track_pitch(samples, SAMPLE_RATE).f0
    spans = np.rint(np.column_stack([words.start, words.middle, words.end]) / FRAME_SHIFT).astype(
        int
    )
    usable = [
        i
        for i, (_, middle, end) in enumerate(spans)
        if middle + _MIN_SOURCE_FRAMES <= end <= len(f0) and (f0[middle:end] > 0).mean() > 0.85
    ]
    made = []
    for i in random.permutation(usable)[:count]:
        syllable = Syllable(
            INITIALS[words.initial[i]], FINALS[words.final[i]], int(random.integers(1, 5))
        )
        audio, times = _said_alone(samples, f0, spans[i], syllable.tone, clipped, random)
        made.append((audio, syllable, times))
    return made


def _said_alone(
    samples: np.ndarray,
    f0: np.ndarray,
    span: np.ndarray,
    tone: int,
    clipped: bool,
    random: np.random.Generator,
) -> tuple[np.ndarray, tuple[float, float, float]]:
    start, middle, end = span
    voiced = middle + np.flatnonzero(f0[middle:end])
    register = np.exp(random.uniform(np.log(100), np.log(380)))
    tract = float(np.clip((register / np.median(f0[voiced])) ** 0.22, 0.9, 1.35))
    initial = max(1, round((middle - start) * random.uniform(0.6, 1.8) * tract))
    seconds = _CLIPPED_SECONDS if clipped else _FINAL_SECONDS[tone]
    final = round(np.exp(random.uniform(*np.log(seconds))) / FRAME_SHIFT * tract)
    source = np.append(
        np.linspace(start, middle, initial, endpoint=False),
        np.linspace(middle, voiced[-1] - 1, final),
    )
    progress = np.append(np.zeros(initial), np.linspace(0, 1, final))
    if clipped:
        progress += random.random() * (np.linspace(0, 1, len(progress)) - progress)
    level, loudness = _contour(tone, progress, random)
    if clipped and tone == 3 and random.random() < 0.7:
        level = _cut_short(level, random)
    if tone == 4 and random.random() < 0.15:  # the voice breaks at the foot of the fall
        level[-random.integers(2, 7) :] = random.uniform(3.0, 5.0)
    if clipped and random.random() < 0.5:
        loudness = np.exp(np.linspace(-random.uniform(0, 2), 0, len(level)))
    semitones = (level - 3) / 4 * random.uniform(6, 15) + np.cumsum(
        random.normal(0, 0.06, len(level))
    )
    if tone >= 3 and random.random() < 0.4:  # creak at the bottom of the voice
        creak = level < 1.35
        semitones = semitones - creak * random.uniform(0, 12, len(level))
        loudness = loudness * np.where(creak, random.uniform(0.2, 0.8), 1)
    audio = resynthesise(
        samples, f0, np.clip(register * 2 ** (semitones / 12), MIN_F0, MAX_F0) / tract, source
    )
    loudness[0] = loudness[-1] = 0
    audio = audio * np.interp(
        np.linspace(0, len(level) - 1, len(audio)), np.arange(len(level)), loudness
    )
    lead, tail = random.uniform(-0.15, 0.35, 2).clip(0.004)
    lead, tail = (lead / 4, tail / 10) if clipped else (lead, tail)
    audio = np.pad(
        resample(audio, SAMPLE_RATE * tract), (int(lead * SAMPLE_RATE), int(tail * SAMPLE_RATE))
    )
    audio += random.normal(0, audio.std() * 10 ** -random.uniform(1.5, 3.5), len(audio))
    joint = lead + initial * FRAME_SHIFT / tract
    return other_channel(audio, random), (lead, joint, joint + final * FRAME_SHIFT / tract)


def _cut_short(level: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A third tone whose rise has only just begun, and whose fall the initial may have hidden."""
    level = np.minimum.accumulate(level).clip(1.4)
    if random.random() < 0.5:
        level = 1.4 + (level - 1.4) * random.uniform(0, 0.3)
    level += np.linspace(0, random.uniform(0, 0.4), len(level))
    level[-random.integers(3, 8) :] = random.uniform(3.2, 5.0)
    return level


def _contour(
    tone: int, progress: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """(pitch on Chao's scale of 1 to 5, amplitude): variations on 55, 35, 214 or 21, and 51."""
    draw = random.uniform
    low, dip = draw(0.25, 0.65), draw(1.0, 1.25)
    turns, levels = {
        1: ([0.3, 0.7], [draw(4.6, 5.1), 5.0, draw(4.9, 5.1), draw(4.65, 5.2)]),
        2: (
            [draw(0.1, 0.3), draw(0.3, 0.6)],
            [draw(2.5, 3.1), 2.55, draw(2.6, 2.9), draw(3.6, 5.4)],
        ),
        3: ([low, draw(low, 0.95)], [draw(1.9, 3.8), dip, draw(0.95, 1.3), draw(0.9, 3.9)]),
        4: ([draw(0.02, 0.35), 0.95], [draw(4.9, 5.4), draw(4.8, 5.3), *[draw(0.8, 2.8)] * 2]),
    }[tone]
    window = np.hanning(7) / np.hanning(7).sum()
    level = np.convolve(
        np.pad(np.interp(progress, [0, *turns, 1], levels), 3, "edge"), window, "valid"
    )
    # Loudness mostly follows pitch, but a recording may have been levelled or cut short.
    loudness = np.exp((level - level.max()) * draw(-0.1, 0.6) + progress * draw(-1.0, 1.5))
    return level, loudness / loudness.max() * np.clip((1 - progress) / draw(0.02, 0.3), 0, 1)
