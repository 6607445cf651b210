"""Changing the pitch and timing of speech by pitch-synchronous overlap-add.

Praat does this better, but takes longer over a corpus than training on the result does.
"""

import numpy as np
from numba import njit

from tonek2.io.audio import SAMPLE_RATE
from tonek2.pitch.track import FRAME_SHIFT

_HOP = round(SAMPLE_RATE * FRAME_SHIFT)
_UNVOICED_PERIOD = 80


def resynthesise(
    samples: np.ndarray, f0: np.ndarray, new_f0: np.ndarray, source: np.ndarray
) -> np.ndarray:
    """16 kHz speech whose frame i is frame ``source[i]`` of `samples`, at pitch ``new_f0[i]``.

    `f0` is the pitch of `samples`, and 0 where unvoiced. Such frames stay unvoiced.
    """
    smooth = np.convolve(samples, np.hanning(17), "same").astype(np.float32)
    marks = _pitch_marks(smooth, f0.astype(np.float64))
    return _overlap_add(
        samples, marks, f0.astype(np.float64), new_f0.astype(np.float64), source.astype(np.float64)
    )


@njit(cache=True)
def _pitch_marks(smooth: np.ndarray, f0: np.ndarray) -> np.ndarray:
    marks = [0]
    while marks[-1] < len(smooth):
        pitch = f0[min(marks[-1] // _HOP, len(f0) - 1)]
        period = int(SAMPLE_RATE / pitch) if pitch else _UNVOICED_PERIOD
        mark, reach = marks[-1] + period, period // 6
        if pitch and mark + reach < len(smooth):
            mark += int(np.argmax(smooth[mark - reach : mark + reach + 1])) - reach
        marks.append(mark)
    return np.array(marks)


@njit(cache=True, fastmath=True)
def _overlap_add(
    samples: np.ndarray, marks: np.ndarray, f0: np.ndarray, new_f0: np.ndarray, source: np.ndarray
) -> np.ndarray:
    output, time = np.zeros(len(source) * _HOP, np.float32), 0.0
    while time < len(output):
        frame = int(time) // _HOP
        origin = (source[frame] + time / _HOP - frame) * _HOP
        index = min(max(1, np.searchsorted(marks, origin)), len(marks) - 1)
        mark, period = marks[index - 1], marks[index] - marks[index - 1]
        voiced = f0[min(mark // _HOP, len(f0) - 1)] > 0 and new_f0[frame] > 0
        step = SAMPLE_RATE / new_f0[frame] if voiced else period
        half, centre = min(period, int(1.3 * step)), int(time + 0.5)
        for i in range(
            max(-half, -mark, -centre), min(half, len(samples) - mark, len(output) - centre)
        ):
            edge = 1 - abs(i) / half
            output[centre + i] += samples[mark + i] * edge * edge * (3 - 2 * edge)
        time += step
    return output
