"""The compiled loops of the RAPT tracker. Slices with zero-based loops let LLVM vectorise them."""

import numpy as np
from numba import njit

CANDIDATES = 6
BINS_PER_OCTAVE = 24

_kernel = njit(cache=True, fastmath=True, error_model="numpy", nogil=True)
_inlined = njit(fastmath=True, error_model="numpy", inline="always")


@_inlined
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = np.float32(0.0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total  # type: ignore[return-value]


@_kernel
def decimate(samples: np.ndarray, taps: np.ndarray, factor: int, margin: int) -> np.ndarray:
    """Filter without delay, keep every `factor`-th sample, and add `margin` zeros at each end."""
    count = (len(samples) + factor - 1) // factor
    half = len(taps) // 2
    reach = half // factor + 1
    block = 1024
    output = np.zeros(count + 2 * margin, np.float32)
    phase = np.empty(block + 2 * reach, np.float32)
    for first in range(0, count, block):
        size = min(block, count - first)
        target = output[margin + first : margin + first + size]
        for offset in range(factor):
            origin = (first - reach) * factor + offset
            low = max(0, (factor - 1 - origin) // factor)
            high = min(size + 2 * reach, (len(samples) - origin + factor - 1) // factor)
            phase[:low] = 0.0
            phase[max(low, high) :] = 0.0
            source, kept = samples[origin + low * factor :], phase[low:]
            for i in range(high - low):
                kept[i] = source[np.uintp(i * factor)]
            for step in range(-reach, reach + 1):
                tap = half + step * factor + offset
                if 0 <= tap < len(taps):
                    weight, shifted = taps[tap], phase[reach + step :]
                    for i in range(size):
                        target[i] += weight * shifted[i]
    return output


@_kernel
def remove_rumble(samples: np.ndarray, half: int) -> np.ndarray:
    """Subtract a centred moving mean: DC and hum would correlate at every lag."""
    output = np.zeros_like(samples)
    width = 2 * half + 1
    total = samples[:width].astype(np.float64).sum()
    scale = 1.0 / width
    middle, entering, target = samples[half:], samples[width:], output[half:]
    for i in range(len(samples) - width):
        target[i] = middle[i] - total * scale
        total += np.float64(entering[i]) - np.float64(samples[i])
    return output


@_kernel
def coarse_peaks(
    signal: np.ndarray,
    centres: np.ndarray,
    window: int,
    min_lag: int,
    max_lag: int,
    lag_weight: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Pass one: (lags, heights) of the best peaks of each frame's normalised cross-correlation."""
    lags = np.zeros((len(centres), CANDIDATES), np.float32)
    heights = np.zeros((len(centres), CANDIDATES), np.float32)
    reach = max_lag // 2 + 2
    energy = np.empty(2 * reach + 1, np.float32)
    nccf = np.zeros(max_lag + 2, np.float32)
    norms = np.ones(max_lag + 2, np.float32)
    ranks = np.empty(CANDIDATES, np.float32)
    for frame in range(len(centres)):
        near = signal[centres[frame] - window // 2 - reach :]
        running = _dot(near[:window], near[:window])
        entering = near[window:]
        for i in range(len(energy)):
            energy[i] = running
            running += entering[i] * entering[i] - near[i] * near[i]
        floor = np.float32(1e-12) + np.float32(1e-4) * (energy[0] + energy[reach])
        for lag in range(min_lag - 1, max_lag + 2):
            # Both windows move, so that every lag describes the same instant.
            left = reach - (lag >> 1)
            right = left + lag
            nccf[lag] = _dot(near[left : left + window], near[right : right + window])
            norms[lag] = (abs(energy[left]) + floor) * (abs(energy[right]) + floor)
        for lag in range(len(nccf)):
            nccf[lag] /= np.sqrt(norms[lag])
        ranks[:] = 0.0
        for lag in range(min_lag, max_lag + 1):
            before, here, after = nccf[lag - 1], nccf[lag], nccf[lag + 1]
            if (here > 0.15) & (here > before) & (here >= after):
                shift = 0.5 * (after - before) / (2 * here - before - after)
                height = here + 0.25 * (after - before) * shift
                rank = height * (1 - lag_weight * lag / max_lag)
                slot = CANDIDATES - 1
                if rank > ranks[slot]:
                    while slot and rank > ranks[slot - 1]:
                        ranks[slot] = ranks[slot - 1]
                        lags[frame, slot] = lags[frame, slot - 1]
                        heights[frame, slot] = heights[frame, slot - 1]
                        slot -= 1
                    ranks[slot], lags[frame, slot], heights[frame, slot] = rank, lag + shift, height
    return lags, heights


@_kernel
def refine_peaks(
    signal: np.ndarray, centres: np.ndarray, window: int, lags: np.ndarray, heights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pass two, at twice the rate and in a shorter window. Rewrites `lags` in the new samples.

    Returns (the peaks' new heights, the frames' mean squares).
    """
    fine = np.zeros_like(heights)
    power = np.empty(len(centres), np.float32)
    for frame in range(len(centres)):
        start = centres[frame] - window // 2
        middle = signal[start : start + window]
        power[frame] = _dot(middle, middle) / window
        for slot in range(CANDIDATES):
            if heights[frame, slot] == 0:
                break
            lags[frame, slot] *= 2
            lag = int(lags[frame, slot] + 0.5)
            left = start - (lag >> 1)
            a = signal[left : left + window]
            b = signal[left + lag - 1 :]
            c, d = b[1:], b[2:]
            before = here = after = energy_a = energy_b = np.float32(0.0)
            for i in range(window):
                before += a[i] * b[i]
                here += a[i] * c[i]
                after += a[i] * d[i]
                energy_a += a[i] * a[i]
                energy_b += c[i] * c[i]
            curvature = 2 * here - before - after
            if curvature > 0 and abs(after - before) < 2 * curvature:
                shift = 0.5 * (after - before) / curvature
                here += 0.25 * (after - before) * shift
                lags[frame, slot] = lag + shift
            fine[frame, slot] = min(1.0, here / np.sqrt(energy_a * energy_b + 1e-24))
    return fine, power


@_kernel
def search_pitch(
    bins: np.ndarray, rewards: np.ndarray, step_cost: float, totals: np.ndarray
) -> np.ndarray:
    """Viterbi over log-F0 bins: `totals` is updated in place, and back-pointers are returned.

    Unlike RAPT's search over candidates alone, a path may rest in an empty bin, so it keeps its
    octave across unvoiced gaps.
    """
    size = len(totals)
    pointers = np.empty((len(bins), size), np.uint8)
    ramp = (np.arange(size) * step_cost).astype(np.float32)
    gain = np.zeros(size, np.float32)
    for frame in range(len(bins)):
        origin = pointers[frame]
        # A cost linear in distance needs only a running maximum from each side.
        best, source = np.float32(-1e30), 0
        for i in range(size):
            value = totals[i] + ramp[i]
            source = i if value >= best else source
            best = max(best, value)
            totals[i], origin[i] = best - ramp[i], source
        best = np.float32(-1e30)
        for i in range(size - 1, -1, -1):
            value = totals[i] - ramp[i]
            source = origin[i] if value >= best else source
            best = max(best, value)
            totals[i], origin[i] = best + ramp[i], source
        for slot in range(CANDIDATES):
            gain[bins[frame, slot]] = max(gain[bins[frame, slot]], rewards[frame, slot])
        level = totals[0]
        for i in range(size):
            totals[i] += gain[i] - level
            gain[i] = 0.0
    return pointers


@_kernel
def trace_back(
    pointers: np.ndarray, last: int, bins: np.ndarray, rewards: np.ndarray
) -> np.ndarray:
    """The candidate on the best path at each frame, or -1 where the path passes none."""
    chosen = np.full(len(pointers), -1, np.int64)
    for frame in range(len(pointers) - 1, -1, -1):
        best = 0.0
        for slot in range(CANDIDATES):
            if abs(bins[frame, slot] - last) <= 3 and rewards[frame, slot] > best:
                best, chosen[frame] = rewards[frame, slot], slot
        last = int(pointers[frame, last])
    return chosen


@_kernel
def smooth_voicing(log_odds: np.ndarray, switch_cost: float) -> np.ndarray:
    """Log odds of voicing on the best two-state path through each frame."""
    smoothed = log_odds.copy()
    for direction in (1, -1):
        carried = 0.0
        for i in range(len(log_odds)):
            frame = i if direction > 0 else len(log_odds) - 1 - i
            smoothed[frame] += carried
            carried = min(switch_cost, max(-switch_cost, carried + log_odds[frame]))
    return smoothed


@_kernel
def decaying_peak(levels: np.ndarray, peak: float, decay: float) -> np.ndarray:
    peaks = np.empty_like(levels)
    for i in range(len(levels)):
        peak = max(peak - decay, levels[i])
        peaks[i] = peak
    return peaks
