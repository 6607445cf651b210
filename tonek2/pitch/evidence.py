"""How far a frame's candidates are to be believed: as its F0, and as a sign of voicing.

The constants were chosen on half of the FDA and Keele sets (benchmarks/pitch.py). Models that
store the tracker "rapt-v2" hear them, so a change here needs a new version in trackers.py.
"""

import numpy as np

from tonek2.io.kernels import float_kernel
from tonek2.pitch.best_tracks import decide_voicing, nearby_peak
from tonek2.pitch.candidates import SLOTS, PitchCandidates, Settings
from tonek2.pitch.track import PitchTrack

SETTINGS = Settings(
    coarse_cutoff=450.0,
    fine_cutoff=1100.0,
    coarse_window=0.012,
    fine_window=0.008,
    window_step=16,
    fine_share=0.56,
    expand_peaks=True,
)
BINS_PER_OCTAVE = 12
OCTAVE_COST = 0.47

_HELD_FRAMES = 8  # a voice holds its level and its pitch this long, and a knock does not
_HELD_HEIGHT = 0.75  # the mean height of those frames' best candidates
_HELD_FALL = 0.5  # dB by which their second half may be quieter than their first
_NO_LEVEL = -1000.0  # dB, for frames that tell nothing
_DIGITAL_SILENCE = -115.0  # dB
_VOICE_DECAY = 0.02  # dB a frame
_NOISE_RISE = 0.05  # dB a frame
_VOICE_OVER_NOISE = 15.0  # dB; the reference lies at least this far above the noise
_UNHEARD_VOICE_OVER_NOISE = 27.0  # and this far with no voice nearby, or a breath would pass as one

_QUIET = -16.5  # dB from the voice's level, at which a frame's rewards are halved
_QUIET_SLOPE = 0.18  # of that logistic curve, a dB
_LOW_F0 = 60.0  # Hz
_LOW_F0_PENALTY = 0.67  # the share of its reward that a candidate loses at `_LOW_F0` and below
_MULTIPLE_PENALTY = 0.2  # the share that it loses if a much shorter period is as high
_MUCH_SHORTER = 1.7  # as a ratio of F0s: an octave, less the error of a weak peak
_AS_HIGH = 0.04  # that loss fades as the shorter period's height falls short by this much

# The log odds of voicing are a weighted sum.
_VOICING_BIAS = -0.1
_VOICING_HEIGHT = 7.6
_VOICING_LEVEL = 0.215  # a dB below the voice's level
_VOICING_LOW_F0 = -3.7
_SWITCH_COST = 1.1


def reference_level(candidates: PitchCandidates) -> np.ndarray:
    """(frames,) dB: how loud the voice is around each frame."""
    voice, noise = _held_levels(candidates)
    noise_floor = -nearby_peak(-noise, _NOISE_RISE)
    return _reference(nearby_peak(voice, _VOICE_DECAY), noise_floor)


class RunningReference:
    """`reference_level` for a stream, from the past alone."""

    def __init__(self) -> None:
        self._voice = _NO_LEVEL
        self._noise_floor = -_NO_LEVEL

    def advance(self, recent: PitchCandidates) -> np.ndarray:
        """(1,) dB at a new frame, which is the last of the `recent` ones."""
        voice, noise = _held_levels(recent)
        self._voice = max(self._voice - _VOICE_DECAY, voice[-1])
        self._noise_floor = min(self._noise_floor + _NOISE_RISE, noise[-1])
        if len(recent.level) < _HELD_FRAMES:  # too early to tell
            return recent.level.max(keepdims=True) + np.float32(_VOICE_OVER_NOISE)
        return _reference(*np.array([[self._voice], [self._noise_floor]], np.float32))


def _reference(voice: np.ndarray, noise_floor: np.ndarray) -> np.ndarray:
    is_heard = voice > noise_floor - _VOICE_OVER_NOISE
    lowest = noise_floor + np.where(is_heard, _VOICE_OVER_NOISE, _UNHEARD_VOICE_OVER_NOISE)
    has_floor = noise_floor < -_NO_LEVEL / 2
    return np.maximum(voice, lowest, out=voice, where=has_floor)


def _held_levels(candidates: PitchCandidates) -> tuple[np.ndarray, np.ndarray]:
    """Two (frames,) levels in dB, each of the `_HELD_FRAMES` that end at a frame.

    The first is the level that a voice has held there, if any has. The second is one that the
    noise cannot be above.
    """
    voice = np.full(len(candidates.level), _NO_LEVEL, np.float32)
    noise = -voice
    clarity = np.zeros(len(voice), np.float32)
    _fill_held_levels(candidates.level, candidates.heights, clarity, voice, noise)
    return voice, noise


@float_kernel
def _fill_held_levels(
    level: np.ndarray,
    heights: np.ndarray,
    clarity: np.ndarray,
    voice: np.ndarray,
    noise: np.ndarray,
) -> None:
    for frame in range(len(level)):
        for slot in range(SLOTS):
            clarity[frame] = max(clarity[frame], heights[frame, slot])
    half = _HELD_FRAMES // 2
    for first in range(len(level) - _HELD_FRAMES + 1):
        lowest = highest = level[first]
        total_clarity = fall = np.float32(0)
        for step in range(_HELD_FRAMES):
            held = np.uintp(first + step)
            lowest = min(lowest, level[held])
            highest = max(highest, level[held])
            total_clarity += clarity[held]
            fall += level[held] if step < half else -level[held]
        last = first + _HELD_FRAMES - 1
        # A knock may ring with a pitch too, but it only ever dies away.
        if total_clarity > _HELD_FRAMES * _HELD_HEIGHT and fall < half * _HELD_FALL:
            voice[last] = lowest
        if lowest > _DIGITAL_SILENCE:
            noise[last] = highest


def rewards(candidates: PitchCandidates, reference: np.ndarray) -> np.ndarray:
    """(frames, SLOTS) what a path gains by passing each candidate.

    Every multiple of a true period correlates as well as the period does. Unless those multiples
    are held back, a path that must drop an octave into creak finds it cheaper to take the clear
    speech before the creak an octave too low as well.

    Args:
        candidates: of each frame.
        reference: (frames,) or (1,): the voice's level, in dB.
    """
    f0, heights, level = candidates
    loudness = 0.5 + 0.5 * np.tanh(0.5 * _QUIET_SLOPE * (level - reference - _QUIET))
    gains = np.empty(heights.shape, np.float32)
    _fill_rewards(f0, heights, loudness, gains)
    return gains


@float_kernel
def _fill_rewards(
    f0: np.ndarray, heights: np.ndarray, loudness: np.ndarray, gains: np.ndarray
) -> None:
    for frame in range(len(f0)):
        for slot in range(SLOTS):
            height = heights[frame, slot]
            much_higher = np.float32(_MUCH_SHORTER) * f0[frame, slot]
            rival = np.float32(0)  # the best height at a much shorter period
            for other in range(SLOTS):
                rival = max(rival, heights[frame, other] * (f0[frame, other] > much_higher))
            is_multiple = 1 - min(1.0, max(0.0, (height - rival) / _AS_HIGH))
            lowness = min(1.0, _LOW_F0 / f0[frame, slot])
            kept = (1 - _LOW_F0_PENALTY * lowness) * (1 - _MULTIPLE_PENALTY * is_multiple)
            gains[frame, slot] = height * abs(height) * kept * loudness[frame]


def track_along(
    slots: np.ndarray, candidates: PitchCandidates, reference: np.ndarray
) -> PitchTrack:
    """Decide the voicing along a path.

    Args:
        slots: (frames,) the path's candidate, or -1.
        candidates: of each frame.
        reference: (frames,) or (1,): the voice's level, in dB.
    """
    quietness = np.minimum(candidates.level - reference, 0)
    log_odds = _VOICING_BIAS + _VOICING_LEVEL * quietness
    f0 = np.zeros(len(slots), np.float32)
    _add_periodicity(slots, candidates.f0, candidates.heights, f0, log_odds)
    return decide_voicing(f0, log_odds, slots >= 0, _SWITCH_COST)


@float_kernel
def _add_periodicity(
    slots: np.ndarray, all_f0: np.ndarray, heights: np.ndarray, f0: np.ndarray, log_odds: np.ndarray
) -> None:
    """Where the path has a candidate, fill in its `f0` and add its evidence to `log_odds`."""
    for frame in range(len(slots)):
        slot = slots[frame]
        if slot >= 0:
            f0[frame] = all_f0[frame, slot]
            lowness = min(1.0, _LOW_F0 / f0[frame])
            log_odds[frame] += _VOICING_HEIGHT * heights[frame, slot] + _VOICING_LOW_F0 * lowness
