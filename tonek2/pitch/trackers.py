"""Every pitch tracker behind one call, on one frame grid."""

from collections.abc import Callable

import numpy as np

from tonek2.errors import InputError
from tonek2.io.audio import SAMPLE_RATE, resample, to_mono
from tonek2.pitch.rapt import rapt
from tonek2.pitch.track import FRAME_SHIFT, MAX_F0, MIN_F0, PitchTrack, check_range, frame_count

DEFAULT_TRACKER = "rapt"
_PADDING = 0.1  # seconds of silence that give the library trackers whole windows at the edges


def track_pitch(
    samples: np.ndarray,
    sampling_rate: int,
    tracker: str = DEFAULT_TRACKER,
    *,
    min_f0: float = MIN_F0,
    max_f0: float = MAX_F0,
) -> PitchTrack:
    """Track F0 in (n,) or (channels, n) samples with ``rapt``, ``praat`` or ``kaldi``."""
    if tracker not in _TRACKERS:
        raise InputError(f"unknown tracker '{tracker}'; choose from {', '.join(_TRACKERS)}")
    check_range(sampling_rate, min_f0, max_f0)
    return _TRACKERS[tracker](to_mono(samples), sampling_rate, min_f0, max_f0)


def current_version(tracker: str) -> str:
    """The name that a new model stores, and passes to `Signal`, for a user's choice of tracker."""
    return tracker


def _praat(samples: np.ndarray, rate: int, min_f0: float, max_f0: float) -> PitchTrack:
    import parselmouth

    padded = np.pad(samples, round(_PADDING * rate)).astype(np.float64)
    pitch = parselmouth.Sound(padded, rate).to_pitch_ac(FRAME_SHIFT, min_f0, pitch_ceiling=max_f0)
    best = pitch.selected_array
    voicing = np.where(best["frequency"] > 0, 0.55 + 0.45 * best["strength"].clip(0, 1), 0.0)
    return _on_grid(
        pitch.xs() - _PADDING, best["frequency"], voicing, frame_count(len(samples), rate)
    )


def _kaldi(samples: np.ndarray, rate: int, min_f0: float, max_f0: float) -> PitchTrack:
    import kaldi_native_fbank as knf

    extraction = knf.PitchExtractionOptions(samp_freq=SAMPLE_RATE, min_f0=min_f0, max_f0=max_f0)
    processing = knf.ProcessPitchOptions()
    processing.add_normalized_log_pitch = processing.add_delta_pitch = False
    processing.add_raw_log_pitch = True
    padded = np.pad(resample(samples, rate), round(_PADDING * SAMPLE_RATE)) * 32768
    pov, log_f0 = knf.compute_and_process_kaldi_pitch(extraction, processing, padded).T
    nccf = 1.0001 - (1 + pov / processing.pov_scale) ** (1 / 0.15)  # undoes Kaldi's warping
    f0 = np.exp(log_f0)
    # Kaldi correlates a 25 ms window with its copy one period later.
    times = np.arange(len(f0)) * FRAME_SHIFT + 0.0125 + 0.5 / np.median(f0) - _PADDING
    # Kaldi makes no voicing decision; a threshold on its correlation stands in.
    voicing = 1 / (1 + np.exp(-10 * (nccf - 0.65)))
    return _on_grid(times, f0 * (voicing > 0.5), voicing, frame_count(len(samples), rate))


def _on_grid(times: np.ndarray, f0: np.ndarray, voicing: np.ndarray, count: int) -> PitchTrack:
    grid = (np.arange(count) + 0.5) * FRAME_SHIFT
    nearest = np.rint(np.interp(grid, times, np.arange(len(times)))).astype(int)
    voiced = f0 > 0
    values = np.interp(grid, times[voiced], f0[voiced]) if voiced.any() else np.zeros(count)
    return PitchTrack(
        (values * voiced[nearest]).astype(np.float32), voicing[nearest].astype(np.float32)
    )


_TRACKERS: dict[str, Callable[[np.ndarray, int, float, float], PitchTrack]] = {
    "rapt": rapt,
    "praat": _praat,
    "kaldi": _kaldi,
}
