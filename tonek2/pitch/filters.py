"""Filters without delay, on float32 samples.

In the kernels of this package, an inner loop counts from 0 over slices that were taken outside it.
The compiler then knows that no index is negative, and uses vector instructions.
"""

from functools import lru_cache

import numpy as np

from tonek2.io.kernels import float_kernel, read_only

_BLOCK = 1024  # output samples that are filtered at a time, so that they stay in the cache
_TAPS_A_PASS = 4


@lru_cache
def low_pass(cutoff: float, half_length: int) -> np.ndarray:
    """The (2 * half_length + 1,) taps of a windowed sinc.

    Args:
        cutoff: in cycles a sample.
        half_length: the taps on each side of the centre.
    """
    sinc = np.sinc(2 * cutoff * np.arange(-half_length, half_length + 1))
    taps = sinc * np.hanning(len(sinc) + 2)[1:-1]
    return (taps / taps.sum()).astype(np.float32)


def decimate(samples: np.ndarray, taps: np.ndarray, factor: int, margin: int = 0) -> np.ndarray:
    """Filter, and lower the sampling rate.

    Args:
        samples: (n,) float32.
        taps: a centred filter.
        factor: one sample in so many is kept.
        margin: zeros to add at each end of the result.
    """
    count = -(-len(samples) // factor)
    output = np.zeros(margin + count + margin, np.float32)
    # Tap number `step * factor + phase` only ever meets one phase of the input.
    steps = -(-len(taps) // (factor * _TAPS_A_PASS)) * _TAPS_A_PASS
    padded_taps = np.zeros(steps * factor, np.float32)
    padded_taps[: len(taps)] = taps
    scratch = np.empty(_BLOCK + steps, np.float32)
    delay = len(taps) // 2
    _polyphase(read_only(samples), padded_taps, delay, factor, scratch, output[margin:][:count])
    return output


@float_kernel
def _polyphase(
    samples: np.ndarray,
    taps: np.ndarray,
    delay: int,
    factor: int,
    scratch: np.ndarray,
    output: np.ndarray,
) -> None:
    """output[n] += sum over k of taps[k] * samples[n * factor + k - delay], 0 beyond the ends."""
    steps = len(taps) // factor
    for first in range(0, len(output), _BLOCK):
        block = output[first : first + _BLOCK]
        needed = len(block) + steps
        for phase in range(factor):
            origin = first * factor + phase - delay
            if origin < 0 or origin + needed * factor > len(samples):
                for i in range(needed):
                    index = origin + i * factor
                    scratch[i] = samples[index] if 0 <= index < len(samples) else 0
            elif factor == 2:  # the usual case, which a constant stride makes faster
                source = samples[origin:]
                for i in range(needed):
                    scratch[i] = source[2 * i]
            else:
                for i in range(needed):
                    scratch[i] = samples[np.uintp(origin + i * factor)]
            for step in range(0, steps, _TAPS_A_PASS):
                shifted = scratch[step:]
                tap0 = taps[step * factor + phase]
                tap1 = taps[(step + 1) * factor + phase]
                tap2 = taps[(step + 2) * factor + phase]
                tap3 = taps[(step + 3) * factor + phase]
                for i in range(len(block)):
                    block[i] += (
                        tap0 * shifted[i]
                        + tap1 * shifted[i + 1]
                        + tap2 * shifted[i + 2]
                        + tap3 * shifted[i + 3]
                    )


def remove_rumble(samples: np.ndarray, half_width: int) -> np.ndarray:
    """Subtract a centred moving mean, since an offset would correlate at every lag.

    Args:
        samples: (n,) float32.
        half_width: in samples. So many at each end have no whole window, and become 0.
    """
    output = np.zeros(len(samples), np.float32)
    _subtract_moving_mean(samples, half_width, np.empty(_BLOCK), output)
    return output


@float_kernel
def _subtract_moving_mean(
    samples: np.ndarray, half_width: int, sums: np.ndarray, output: np.ndarray
) -> None:
    """`sums` is float64 scratch space: in single precision, errors would build up."""
    width = 2 * half_width + 1
    total = 0.0
    for i in range(width):
        total += samples[i]
    count = len(samples) - width
    for first in range(0, count, _BLOCK):
        leaving = samples[first : min(first + _BLOCK, count)]
        entering = samples[first + width :]
        centre = samples[first + half_width :]
        target = output[first + half_width :]
        # Only the running sum is serial. The loops on either side of it use vector instructions.
        for i in range(len(leaving)):
            sums[i] = np.float64(entering[i]) - np.float64(leaving[i])
        for i in range(len(leaving)):
            change = sums[i]
            sums[i] = total
            total += change
        for i in range(len(leaving)):
            target[i] = centre[i] - sums[i] / width


@float_kernel
def expand_peaks(samples: np.ndarray, gain: float) -> None:
    """In place: raise the samples to the power 1.5, keeping the sign.

    Args:
        samples: (n,) float32.
        gain: multiplies them first.
    """
    for i in range(len(samples)):
        scaled = np.float32(gain) * samples[i]
        samples[i] = scaled * np.sqrt(abs(scaled))
