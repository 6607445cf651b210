"""What the tones page and picture show: a run of syllables, its pitch, and the pitch expected."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tonek2.align.syllables import HeardSyllable
from tonek2.corpus.utterance import Utterance
from tonek2.io.audio import SAMPLE_RATE, resample
from tonek2.pitch.processing import REFERENCE_HZ, SEMITONES, pitch_features
from tonek2.pitch.trackers import track_pitch

MARGIN = 0.15  # seconds around a run

_CONTEXT = 2.0  # seconds more, in which the speaker's range is measured
_MIN_RANGE = 7.0  # semitones
# Chao's levels, from 1 at the bottom of the voice to 5, at even steps through the final.
_LEVELS = {
    1: (4.7, 4.7),
    2: (2.7, 2.4, 3.3, 4.6),
    3: (2.5, 1.5, 1.0),
    4: (5.0, 4.2, 2.0),
    5: (2.9, 2.3),
}
_THIRD_BEFORE_A_PAUSE = (2.3, 1.0, 1.2, 2.8)
_USUAL_INITIAL = 0.3  # of a syllable
_POINTS = 12

Line = tuple[np.ndarray, np.ndarray]  # seconds, and Hz


class Contours(NamedTuple):
    """A run of syllables.

    Attributes:
        start, end: seconds into the utterance, with the margin.
        samples: of that time, at 16 kHz.
        said: each syllable's pitch, with NaN where it has none.
        expected: each one's expected tone, in the speaker's range; None if none is expected.
        limits: Hz, which hold them all.
    """

    syllables: Sequence[HeardSyllable]
    start: float
    end: float
    samples: np.ndarray
    said: list[Line]
    expected: list[Line | None]
    limits: tuple[float, float]


def runs(syllables: Sequence[HeardSyllable], seconds: float) -> Iterator[list[HeardSyllable]]:
    """The syllables that are said, cut at their longest pauses into runs of at most `seconds`."""
    run: list[HeardSyllable] = []
    for syllable in sorted((s for s in syllables if s.end > s.start), key=lambda s: s.start):
        run.append(syllable)
        while len(run) > 1 and syllable.end - run[0].start > seconds:
            cuts = range(len(run) - 1, (len(run) - 1) // 2, -1)
            cut = max(cuts, key=lambda i: run[i].start - run[i - 1].end)
            yield run[:cut]
            run = run[cut:]
    if run:
        yield run


def suspicion(syllables: Sequence[HeardSyllable]) -> float:
    """For ranking: the flagged syllables' error probabilities added up, or else the highest."""
    flagged = sum(s.error_probability or 0.0 for s in syllables if s.flagged)
    return flagged or max((s.error_probability or 0.0 for s in syllables), default=0.0)


def verdict(syllable: HeardSyllable) -> str:
    """What to write under it, if anything."""
    if not syllable.has_pitch:
        return "no pitch"
    return f"heard {syllable.heard}" if syllable.flagged else ""


def contours(utterance: Utterance, run: Sequence[HeardSyllable]) -> Contours:
    """Read a run's audio, and track its pitch."""
    start, end = max(0.0, run[0].start - MARGIN), run[-1].end + MARGIN
    origin = max(0.0, start - _CONTEXT)
    samples = resample(*utterance.excerpt(origin, end + _CONTEXT).samples())
    track = track_pitch(samples, SAMPLE_RATE)
    times = origin + track.times
    semitones = np.where(track.f0 > 0, pitch_features(track)[:, SEMITONES], np.nan)
    inside = [(times >= s.start) & (times <= s.end) for s in run]
    voiced = semitones[np.any(inside, axis=0) & (track.f0 > 0)]
    of_range = semitones[track.f0 > 0] if track.f0.any() else np.array([6.0])
    low, high = np.quantile(of_range, [0.04, 0.96])
    middle, step = (low + high) / 2, max(high - low, _MIN_RANGE) / 4

    expected: list[Line | None] = []
    for syllable, following in zip(run, [*run[1:], None], strict=True):
        if syllable.expected is None:
            expected.append(None)
            continue
        levels: Sequence[float] = _LEVELS[syllable.expected]
        if syllable.expected == 3 and not (following and following.start - syllable.end < MARGIN):
            levels = _THIRD_BEFORE_A_PAUSE
        progress = np.linspace(0, 1, _POINTS)
        curve = np.polyfit(np.linspace(0, 1, len(levels)), levels, len(levels) - 1)
        share = np.linspace(_USUAL_INITIAL, 0.92, _POINTS)
        at = syllable.start + share * (syllable.end - syllable.start)
        expected.append((at, _hertz(middle + step * (np.polyval(curve, progress) - 3))))
    shown = [middle - 2 * step, middle + 2 * step, *voiced]
    limits = _hertz(np.array([min(shown) - 1, max(shown) + 1]))
    first, last = (round((time - origin) * SAMPLE_RATE) for time in (start, end))
    said = [(times[frames], _hertz(semitones[frames])) for frames in inside]
    return Contours(run, start, end, samples[first:last], said, expected, (limits[0], limits[1]))


def _hertz(semitones: np.ndarray) -> np.ndarray:
    return REFERENCE_HZ * 2 ** (semitones / 12)
