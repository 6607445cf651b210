"""Dynamic programs over frames: the path of the pitch, the voicing, and a slowly falling peak."""

import numpy as np

from tonek2.io.kernels import float_kernel
from tonek2.pitch.track import PitchTrack

_NEAR = 1 / 8  # octaves from the path, within which a candidate counts as on it


class PitchSearch:
    """A Viterbi search over bins of log F0, which may be fed a few frames at a time.

    A path gains the reward of each candidate that it passes, and pays `octave_cost` for each
    octave that it moves. Unlike a path of RAPT's, it may rest in a bin that holds no candidate, so
    it keeps its octave across unvoiced gaps.
    """

    def __init__(
        self, min_f0: float, max_f0: float, bins_per_octave: int, octave_cost: float
    ) -> None:
        count = int(np.log2(max_f0 / min_f0) * bins_per_octave) + 2
        assert count <= 256, "back-pointers are bytes"
        self._min_f0 = min_f0
        self._bins_per_octave = bins_per_octave
        self._ramp = (np.arange(count) * (octave_cost / bins_per_octave)).astype(np.float32)
        self._totals = np.zeros(count, np.float32)  # of the best path that ends in each bin

    def bins(self, f0: np.ndarray) -> np.ndarray:
        return (np.log2(f0 / self._min_f0) * self._bins_per_octave + 0.5).astype(np.int16)

    def advance(self, bins: np.ndarray, rewards: np.ndarray) -> np.ndarray:
        """Search some more frames, and return their (frames, bins) back-pointers.

        Args:
            bins: (frames, slots) each candidate's bin.
            rewards: (frames, slots) what a path gains by passing it.
        """
        pointers = np.empty((len(bins), len(self._totals)), np.uint8)
        gains = np.zeros(len(self._totals), np.float32)
        _viterbi(bins, rewards, self._ramp, gains, self._totals, pointers)
        return pointers

    def best_slots(self, bins: np.ndarray, rewards: np.ndarray, pointers: np.ndarray) -> np.ndarray:
        """(frames,) the candidate on the best path, or -1. The frames must be the latest ones.

        Args:
            bins: (frames, slots) each candidate's bin.
            rewards: (frames, slots) what a path gains by passing it.
            pointers: from `advance`, for the same frames.
        """
        slots = np.full(len(pointers), -1, np.int64)
        near = _NEAR * self._bins_per_octave
        _trace_back(bins, rewards, pointers, int(self._totals.argmax()), near, slots)
        return slots


@float_kernel
def _viterbi(
    bins: np.ndarray,
    rewards: np.ndarray,
    ramp: np.ndarray,
    gains: np.ndarray,
    totals: np.ndarray,
    pointers: np.ndarray,
) -> None:
    """Moving from bin i to bin j costs abs(ramp[i] - ramp[j]). `gains` is zeroed scratch space."""
    size = len(totals)
    for frame in range(len(bins)):
        origins = pointers[frame]
        # A cost that is linear in the distance needs only a running maximum from each side.
        best = np.float32(-1e30)
        origin = 0
        for i in range(size):
            value = totals[i] + ramp[i]
            origin = i if value >= best else origin
            best = max(best, value)
            totals[i] = best - ramp[i]
            origins[i] = origin
        best = np.float32(-1e30)
        for from_top in range(size):
            j = np.uintp(size - 1 - from_top)
            value = totals[j] - ramp[j]
            origin = origins[j] if value >= best else origin
            best = max(best, value)
            totals[j] = best + ramp[j]
            origins[j] = origin
        for slot in range(bins.shape[1]):
            gains[bins[frame, slot]] = max(gains[bins[frame, slot]], rewards[frame, slot])
        offset = totals[0]  # taken off, so that hours of audio cost no precision
        for i in range(size):
            totals[i] += gains[i] - offset
            gains[i] = 0


@float_kernel
def _trace_back(
    bins: np.ndarray,
    rewards: np.ndarray,
    pointers: np.ndarray,
    path_bin: int,
    near: float,
    slots: np.ndarray,
) -> None:
    for frame in range(len(pointers) - 1, -1, -1):
        best = 0.0
        for slot in range(bins.shape[1]):
            if abs(bins[frame, slot] - path_bin) <= near and rewards[frame, slot] > best:
                best = rewards[frame, slot]
                slots[frame] = slot
        path_bin = pointers[frame, path_bin]


def decide_voicing(
    f0: np.ndarray, log_odds: np.ndarray, found: np.ndarray, switch_cost: float
) -> PitchTrack:
    """The track, with each frame voiced or not.

    Args:
        f0: (frames,) along the path, in Hz.
        log_odds: (frames,) each frame's own evidence of voicing.
        found: (frames,) whether the path has a candidate. A frame with none is unvoiced.
        switch_cost: of each change between voiced and unvoiced.
    """
    smoothed = log_odds.copy()
    _add_neighbours(log_odds, switch_cost, smoothed)
    smoothed = np.where(found, smoothed, np.minimum(smoothed, -1))
    return PitchTrack(f0 * (smoothed > 0), 0.5 + 0.5 * np.tanh(0.25 * smoothed))


@float_kernel
def _add_neighbours(log_odds: np.ndarray, switch_cost: float, smoothed: np.ndarray) -> None:
    """Add what the best two-state paths from the left and from the right say of each frame."""
    from_left = 0.0
    from_right = 0.0
    for i in range(len(log_odds)):
        j = len(log_odds) - 1 - i
        smoothed[i] += from_left
        smoothed[j] += from_right
        from_left = min(switch_cost, max(-switch_cost, from_left + log_odds[i]))
        from_right = min(switch_cost, max(-switch_cost, from_right + log_odds[j]))


def nearby_peak(levels: np.ndarray, decay: float) -> np.ndarray:
    """(frames,) the highest of `levels`, less `decay` for each frame that it lies away.

    Args:
        levels: (frames,).
        decay: in the units of `levels`.
    """
    peaks = np.empty(len(levels), np.float32)
    _fill_peaks(levels, decay, peaks)
    return peaks


@float_kernel
def _fill_peaks(levels: np.ndarray, decay: float, peaks: np.ndarray) -> None:
    peak = -1e30
    for frame in range(len(levels)):
        peak = max(peak - decay, levels[frame])
        peaks[frame] = peak
    peak = -1e30
    for frame in range(len(levels) - 1, -1, -1):
        peak = max(peak - decay, peaks[frame])
        peaks[frame] = peak
