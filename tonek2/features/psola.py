"""Changing the pitch and timing of speech by pitch-synchronous overlap-add (PSOLA).

Praat does this better, but takes longer over a corpus than training on the result does.
"""

import numpy as np

from tonek2.io.audio import SAMPLE_RATE
from tonek2.io.kernels import kernel
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.pitch.trackers import track_pitch

_HOP = round(SAMPLE_RATE * FRAME_SHIFT)  # samples in a frame
_UNVOICED_PERIOD = 80  # samples between marks where there is no pitch
_SMOOTHING = 17  # samples: keeps the marks on the glottal pulses, and off the formants' ripples
_MAX_GRAIN = 1.3  # new periods on each side of a mark; longer grains would keep the old pitch


def source_pitch(samples: np.ndarray) -> np.ndarray:
    """(frames,) the F0 of 16 kHz `samples` in Hz, and 0 where unvoiced, for `resynthesise`."""
    return track_pitch(samples, SAMPLE_RATE).f0


def resynthesise(
    samples: np.ndarray, f0: np.ndarray, new_f0: np.ndarray, source: np.ndarray
) -> np.ndarray:
    """Make speech whose frame i sounds as frame ``source[i]`` of `samples`, at pitch ``new_f0[i]``.

    Args:
        samples: at 16 kHz, as the result is.
        f0: (frames,) their `source_pitch`. Unvoiced frames stay unvoiced.
        new_f0: (new frames,) Hz.
        source: (new frames,) fractional frames of `samples`.
    """
    f0 = f0.astype(np.float64)
    smooth = np.convolve(samples, np.hanning(_SMOOTHING), "same").astype(np.float32)
    marks = _pitch_marks(smooth, f0)
    return _overlap_add(samples, marks, f0, new_f0.astype(np.float64), source.astype(np.float64))


@kernel
def _pitch_marks(smooth: np.ndarray, f0: np.ndarray) -> np.ndarray:
    """The sample of each period's peak: the highest one near a period after the last mark."""
    marks = [0]
    while marks[-1] < len(smooth):
        pitch = f0[min(marks[-1] // _HOP, len(f0) - 1)]
        period = int(SAMPLE_RATE / pitch) if pitch else _UNVOICED_PERIOD
        mark = marks[-1] + period
        reach = period // 6
        if pitch and mark + reach < len(smooth):
            mark += int(np.argmax(smooth[mark - reach : mark + reach + 1])) - reach
        marks.append(mark)
    return np.array(marks)


@kernel(fastmath=True)
def _overlap_add(
    samples: np.ndarray, marks: np.ndarray, f0: np.ndarray, new_f0: np.ndarray, source: np.ndarray
) -> np.ndarray:
    """Once every new period, add a grain: the windowed samples around the matching old mark."""
    output = np.zeros(len(source) * _HOP, np.float32)
    time = 0.0  # in samples of the output
    while time < len(output):
        frame = int(time) // _HOP
        source_time = (source[frame] + time / _HOP - frame) * _HOP
        following = min(max(1, np.searchsorted(marks, source_time)), len(marks) - 1)
        mark = marks[following - 1]
        period = marks[following] - mark
        voiced = f0[min(mark // _HOP, len(f0) - 1)] > 0 and new_f0[frame] > 0
        new_period = SAMPLE_RATE / new_f0[frame] if voiced else period
        half_width = min(period, int(_MAX_GRAIN * new_period))
        centre = int(time + 0.5)
        first = max(-half_width, -mark, -centre)
        end = min(half_width, len(samples) - mark, len(output) - centre)
        for i in range(first, end):
            ramp = 1 - abs(i) / half_width
            window = ramp * ramp * (3 - 2 * ramp)  # nearly Hann's, with no cosine to compute
            output[centre + i] += samples[mark + i] * window
        time += new_period
    return output
