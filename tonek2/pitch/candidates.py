"""The two passes of Talkin's RAPT, which find each frame's candidates for F0.

The coarse pass correlates the signal with itself at every lag, at a rate of about 4 kHz. The fine
pass measures the best few peaks again at twice that rate. Both use the normalised
cross-correlation (NCCF) of two windows that lie a lag apart, on either side of the frame's centre.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tonek2.io.kernels import float_kernel
from tonek2.pitch import filters
from tonek2.pitch.track import FRAME_SHIFT, frame_count

SLOTS = 6  # candidates a frame

_MIN_FINE_RATE = 7000  # Hz
_FINE_FILTER_REACH = 0.0006  # seconds on each side, as are the next two
_COARSE_FILTER_REACH = 0.001
_RUMBLE_REACH = 0.008
_MIN_HEIGHT = 0.15
_LAG_WEIGHT = 0.35  # every multiple of the period correlates, so the slots go to shorter lags
_EXPANSION = 1.5  # the power in `filters.expand_peaks`
_EXPANSION_GAIN = 32.0  # keeps faint audio above the floors that guard our divisions
_FRAMES_A_BLOCK = 3000  # bounds the memory for filtered audio
_TILE = 64  # frames that the coarse pass takes side by side, one in each vector lane
_STRIP = 16  # samples of a window whose products are summed in registers


@dataclass(frozen=True)
class Settings:
    """Attributes:
    coarse_cutoff, fine_cutoff: Hz, of each pass's low-pass filter.
    coarse_window, fine_window: seconds.
    window_step: windows are rounded to a multiple of so many samples, itself one of `_STRIP`.
    fine_share: the fine pass's weight in a candidate's height.
    expand_peaks: stress the glottal pulses over the formants' ringing between them.
    """

    coarse_cutoff: float
    fine_cutoff: float
    coarse_window: float
    fine_window: float
    window_step: int
    fine_share: float
    expand_peaks: bool


class PitchCandidates(NamedTuple):
    """Attributes:
    f0: (frames, SLOTS) in Hz, in no order.
    heights: (frames, SLOTS) correlations, up to 1. An empty slot has 0.
    level: (frames,) dB of full scale, in the fine pass's band.
    """

    f0: np.ndarray
    heights: np.ndarray
    level: np.ndarray


class CandidateFinder:
    """Attributes:
    step: input samples for each coarse sample.
    reach: seconds of audio, on each side of a frame's centre, that its candidates depend on.
    """

    def __init__(self, rate: int, min_f0: float, max_f0: float, settings: Settings) -> None:
        self._rate = rate
        self._min_f0 = min_f0
        self._max_f0 = max_f0
        self._settings = settings
        self._factor = max(1, int(rate / _MIN_FINE_RATE))
        self._fine_rate = rate / self._factor
        self._coarse_rate = self._fine_rate / 2
        self._coarse_window = self._rounded(settings.coarse_window * self._coarse_rate)
        self._fine_window = self._rounded(settings.fine_window * self._fine_rate)
        self._min_lag = max(2, int(self._coarse_rate / max_f0))
        self._max_lag = int(self._coarse_rate / min_f0) + 1
        self.step = 2 * self._factor
        correlated = (self._coarse_window + self._max_lag + 6) / 2 / self._coarse_rate
        self.reach = correlated + _RUMBLE_REACH + _COARSE_FILTER_REACH + _FINE_FILTER_REACH

    def in_whole(self, samples: np.ndarray) -> PitchCandidates:
        """The candidates of every frame of (n,) float32 samples."""
        centres = self.centres(np.arange(frame_count(len(samples), self._rate)))
        if len(centres) <= _FRAMES_A_BLOCK:
            return self.at(samples, centres)
        overlap = int(self.reach * self._coarse_rate) + 1
        blocks = []
        for block in np.split(centres, range(_FRAMES_A_BLOCK, len(centres), _FRAMES_A_BLOCK)):
            first = max(0, block[0] - overlap)
            last = block[-1] + overlap
            blocks.append(self.at(samples[first * self.step : last * self.step], block - first))
        return PitchCandidates(*map(np.concatenate, zip(*blocks, strict=True)))

    def centres(self, frames: np.ndarray) -> np.ndarray:
        """The coarse sample at the centre of each of these frames."""
        return np.rint((frames + 0.5) * FRAME_SHIFT * self._coarse_rate).astype(np.int64)

    def at(self, samples: np.ndarray, centres: np.ndarray) -> PitchCandidates:
        """The candidates of some frames.

        Args:
            samples: (n,) float32.
            centres: (frames,) in coarse samples. They must lie in `samples`.
        """
        margin = 2 * int(self.reach * self._coarse_rate)  # the kernels do not check their bounds
        fine, coarse = self._filtered(samples, margin)
        centres = centres + margin
        lags, heights = coarse_peaks(
            coarse, centres, self._coarse_window, self._min_lag, self._max_lag
        )
        lags *= 2
        fine_heights = np.zeros(heights.shape, np.float32)
        power = np.empty(len(centres), np.float32)
        _refine_peaks(fine, 2 * centres, self._fine_window, lags, fine_heights, power)
        heights += self._settings.fine_share * (fine_heights - heights)
        f0 = (self._fine_rate / np.maximum(lags, 1)).clip(self._min_f0, self._max_f0)
        level = 10 * np.log10(power + 1e-14)
        if self._settings.expand_peaks:
            level = level / _EXPANSION - float(20 * np.log10(_EXPANSION_GAIN))
        return PitchCandidates(f0, heights, level)

    def _filtered(self, samples: np.ndarray, margin: int) -> tuple[np.ndarray, np.ndarray]:
        """(the fine signal, the coarse one), with `margin` coarse samples added at each end."""
        settings = self._settings
        half_length = round(_FINE_FILTER_REACH * self._rate)
        taps = filters.low_pass(settings.fine_cutoff / self._rate, half_length)
        fine = filters.decimate(samples, taps, self._factor, 2 * margin)
        fine = filters.remove_rumble(fine, round(_RUMBLE_REACH * self._fine_rate))
        if settings.expand_peaks:
            filters.expand_peaks(fine, _EXPANSION_GAIN)
        half_length = round(_COARSE_FILTER_REACH * self._fine_rate)
        taps = filters.low_pass(settings.coarse_cutoff / self._fine_rate, half_length)
        return fine, filters.decimate(fine, taps, 2)

    def _rounded(self, samples: float) -> int:
        return max(1, round(samples / self._settings.window_step)) * self._settings.window_step


def coarse_peaks(
    signal: np.ndarray, centres: np.ndarray, window: int, min_lag: int, max_lag: int
) -> tuple[np.ndarray, np.ndarray]:
    """(lags, heights), each (frames, SLOTS), of the best NCCF peaks. All lengths are in samples.

    Args:
        signal: (n,) the coarse signal, with margins.
        centres: (frames,) positions in it.
        window: the length that is correlated.
        min_lag: the shortest period.
        max_lag: the longest.
    """
    # Windows start up to `slack` before the centred one, and as far after it.
    slack = max_lag // 2 + 2
    near = np.zeros((slack + window + slack) * _TILE, np.float32)
    scales = np.empty((2 * slack + 1) * _TILE, np.float32)
    nccf = np.empty((max_lag + 2) * _TILE, np.float32)
    peaks = np.empty(max_lag + 2, np.int64)
    lags = np.zeros((len(centres), SLOTS), np.float32)
    heights = np.zeros((len(centres), SLOTS), np.float32)
    starts = centres - window // 2 - slack
    for first in range(0, len(centres), _TILE):
        tile = slice(first, first + _TILE)
        _gather(signal, starts[tile], window, near, scales)
        _correlate(near, scales, window, min_lag - 1, nccf)
        _pick_peaks(nccf, min_lag, max_lag, peaks, lags[tile], heights[tile])
    return lags, heights


# The next three kernels share flat arrays that stand for (rows, _TILE) tables, with a column for
# each frame. A row length that is known when compiling is what makes their loops fast.


@float_kernel
def _gather(
    signal: np.ndarray, starts: np.ndarray, window: int, near: np.ndarray, scales: np.ndarray
) -> None:
    """Fill `near` with the samples from each start on, and `scales` with 1 / each window's norm.

    Row r of `scales` is for the window that begins at row r of `near`.
    """
    for column in range(len(starts)):
        source = signal[starts[column] :]
        target = near[column:]
        for row in range(len(near) // _TILE):
            target[row * _TILE] = source[row]
    energy = scales
    for column in range(_TILE):
        energy[column] = 0
    for row in range(window):
        entering = near[row * _TILE :]
        for column in range(_TILE):
            energy[column] += entering[column] * entering[column]
    entering = near[window * _TILE :]
    for i in range(len(entering)):
        energy[i + _TILE] = energy[i] + entering[i] * entering[i] - near[i] * near[i]
    # The running sum is inexact after a loud sound, so a window's energy has a floor. The floors
    # take the place of the first row of `near`, which no lag reaches.
    floor = near
    centred = energy[len(entering) // 2 :]
    for column in range(_TILE):
        floor[column] = np.float32(1e-12) + np.float32(1e-4) * (energy[column] + centred[column])
    for first in range(0, len(scales), _TILE):
        values = scales[first:]
        for column in range(_TILE):
            values[column] = np.float32(1) / np.sqrt(abs(values[column]) + floor[column])


@float_kernel
def _correlate(
    near: np.ndarray, scales: np.ndarray, window: int, first_lag: int, nccf: np.ndarray
) -> None:
    """Fill the rows of `nccf`, one for each lag, from `first_lag` on."""
    centred = len(scales) // _TILE // 2
    for lag in range(first_lag, len(nccf) // _TILE):
        # Both windows move, so that every lag describes the same instant.
        left = centred - lag // 2
        right = left + lag
        sums = nccf[lag * _TILE :]
        for column in range(_TILE):
            sums[column] = 0
        for strip in range(0, window, _STRIP):
            earlier = near[(left + strip) * _TILE :]
            later = near[(right + strip) * _TILE :]
            for column in range(_TILE):
                total = sums[column]
                for row in range(_STRIP):
                    total += earlier[row * _TILE + column] * later[row * _TILE + column]
                sums[column] = total
        left_scale = scales[left * _TILE :]
        right_scale = scales[right * _TILE :]
        for column in range(_TILE):
            sums[column] *= left_scale[column] * right_scale[column]


@float_kernel
def _pick_peaks(
    nccf: np.ndarray,
    min_lag: int,
    max_lag: int,
    peaks: np.ndarray,
    lags: np.ndarray,
    heights: np.ndarray,
) -> None:
    """Fill the (frames, SLOTS) `lags` and `heights`. `peaks` is scratch space."""
    lag_cost = _LAG_WEIGHT / max_lag
    for frame in range(len(lags)):
        column = nccf[(min_lag - 1) * _TILE + frame :]  # its row 1 is `min_lag`
        count = 0
        for row in range(max_lag - min_lag + 1):  # with no branch, which would be mispredicted
            before = column[row * _TILE]
            here = column[(row + 1) * _TILE]
            after = column[(row + 2) * _TILE]
            peaks[np.uintp(count)] = row
            count += (here > np.float32(_MIN_HEIGHT)) & (here > before) & (here >= after)
        for index in range(count):
            row = peaks[index]
            before = column[row * _TILE]
            here = column[(row + 1) * _TILE]
            after = column[(row + 2) * _TILE]
            # The top of the parabola through the three.
            shift = 0.5 * (after - before) / (2 * here - before - after)
            height = here + 0.25 * (after - before) * shift
            slot = index
            if index >= SLOTS:  # replace the worst, unless this is worse still
                worst = height * (1 - lag_cost * (min_lag + row))
                for other in range(SLOTS):
                    rank = heights[frame, other] * (1 - lag_cost * int(lags[frame, other] + 0.5))
                    if rank < worst:
                        worst = rank
                        slot = other
            if slot < SLOTS:
                lags[frame, slot] = min_lag + row + shift
                heights[frame, slot] = height


@float_kernel
def _refine_peaks(
    signal: np.ndarray,
    centres: np.ndarray,
    window: int,
    lags: np.ndarray,
    heights: np.ndarray,
    power: np.ndarray,
) -> None:
    """Move each of `lags` to the nearby peak; fill in its height, and each frame's mean square.

    `lags` and `heights` are (frames, SLOTS). All lengths are in samples of `signal`.
    """
    for frame in range(len(centres)):
        start = centres[frame] - window // 2
        centred = signal[start:]
        energy = np.float32(0)
        for i in range(window):
            energy += centred[i] * centred[i]
        power[frame] = energy / window
        for slot in range(SLOTS):
            if lags[frame, slot] == 0:
                break
            lag = int(lags[frame, slot] + 0.5)
            earlier = signal[start - lag // 2 :]
            later = earlier[lag - 1 :]  # so later[i + 1] is one lag after earlier[i]
            before = here = after = earlier_energy = later_energy = np.float32(0)
            for i in range(window):
                before += earlier[i] * later[i]
                here += earlier[i] * later[i + 1]
                after += earlier[i] * later[i + 2]
                earlier_energy += earlier[i] * earlier[i]
                later_energy += later[i + 1] * later[i + 1]
            curvature = 2 * here - before - after
            if curvature > 0 and abs(after - before) < 2 * curvature:  # it peaks within a sample
                shift = 0.5 * (after - before) / curvature
                here += 0.25 * (after - before) * shift
                lags[frame, slot] = lag + shift
            height = here / np.sqrt(np.float64(earlier_energy) * later_energy + 1e-24)
            heights[frame, slot] = height if height < 1 else 1
