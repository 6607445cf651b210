"""Talkin's two-pass RAPT tracker, for whole signals and for streams.

Three changes make it hold up in noise: both passes look only at the band where harmonics are
strong, each frame's vote is weighted by its loudness, and pitch is searched apart from voicing.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tonek2.io.audio import to_mono
from tonek2.pitch import rapt_kernels as kernels
from tonek2.pitch.track import FRAME_SHIFT, MAX_F0, MIN_F0, PitchTrack, check_range, frame_count


@dataclass(frozen=True)
class _Constants:
    fine_cutoff: float = 1300.0  # Hz
    coarse_cutoff: float = 500.0
    coarse_window: float = 0.019  # seconds
    fine_window: float = 0.009
    fine_share: float = 0.45
    lag_weight: float = 0.35  # every multiple of the period correlates; prefer the shortest
    octave_cost: float = 0.6
    quiet_level: float = -14.0  # dB below the peak at which a frame's vote is halved
    voicing_height: float = 6.5
    voicing_level: float = 0.2
    voicing_bias: float = -0.6
    level_cap: float = -11.5
    switch_cost: float = 1.4


_C = _Constants()
_PEAK_DECAY = 0.02  # dB a frame
_SILENCE = -100.0  # dB
_RUMBLE_HALF_WINDOW = 0.008


class _Frames(NamedTuple):
    """Per frame: the candidates' F0 and correlation, and the level in dB."""

    f0: np.ndarray
    heights: np.ndarray
    level: np.ndarray


@lru_cache
def _low_pass(cutoff: float, half: int) -> np.ndarray:
    taps = np.sinc(2 * cutoff * np.arange(-half, half + 1)) * np.hanning(2 * half + 3)[1:-1]
    return (taps / taps.sum()).astype(np.float32)


class _Analysis:
    def __init__(self, rate: int, min_f0: float, max_f0: float) -> None:
        check_range(rate, min_f0, max_f0)
        self.rate, self.min_f0, self.max_f0 = rate, min_f0, max_f0
        self.factor = max(1, int(rate / 7000))
        self.bins = int(np.log2(max_f0 / min_f0) * kernels.BINS_PER_OCTAVE) + 2

    def candidates(self, samples: np.ndarray, times: np.ndarray) -> _Frames:
        fine_rate = self.rate / self.factor
        rate = fine_rate / 2
        max_lag = int(rate / self.min_f0) + 1
        window = max(1, round(_C.coarse_window * rate / 32)) * 32  # whole vector registers
        fine_window = max(1, round(_C.fine_window * fine_rate / 32)) * 32
        margin = window + max_lag + round(0.02 * rate)

        taps = _low_pass(_C.fine_cutoff / self.rate, round(0.0006 * self.rate))
        fine = kernels.decimate(samples, taps, self.factor, 2 * margin)
        fine = kernels.remove_rumble(fine, round(_RUMBLE_HALF_WINDOW * fine_rate))
        taps = _low_pass(_C.coarse_cutoff / fine_rate, round(0.001 * fine_rate))
        coarse = kernels.decimate(fine, taps, 2, 0)

        centres = np.rint(times * rate).astype(np.int64) + margin
        min_lag = max(2, int(rate / self.max_f0))
        lags, heights = kernels.coarse_peaks(
            coarse, centres, window, min_lag, max_lag, _C.lag_weight
        )
        fine_heights, power = kernels.refine_peaks(fine, 2 * centres, fine_window, lags, heights)
        heights += _C.fine_share * (fine_heights - heights)
        f0 = np.clip(fine_rate / np.maximum(lags, 1), self.min_f0, self.max_f0)
        return _Frames(f0, heights, 10 * np.log10(power + 1e-14))

    def votes(self, frames: _Frames, peak: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each candidate's bin, and the reward for passing through it."""
        bins = np.log2(frames.f0 / self.min_f0) * kernels.BINS_PER_OCTAVE + 0.5
        loudness = 1 / (1 + np.exp((_C.quiet_level - frames.level + peak) * 0.23))
        rewards = frames.heights * (1 - _C.lag_weight * self.min_f0 / frames.f0)
        return bins.astype(np.int16), rewards * loudness[:, None]

    def search(self, bins: np.ndarray, rewards: np.ndarray, totals: np.ndarray) -> np.ndarray:
        return kernels.search_pitch(bins, rewards, _C.octave_cost / kernels.BINS_PER_OCTAVE, totals)


def _decide(frames: _Frames, peak: np.ndarray, chosen: np.ndarray) -> PitchTrack:
    rows = np.arange(len(chosen))
    found = chosen >= 0
    height = frames.heights[rows, chosen] * found
    level = np.minimum(frames.level - peak, _C.level_cap)
    log_odds = _C.voicing_height * height + _C.voicing_level * level + _C.voicing_bias
    log_odds = kernels.smooth_voicing(log_odds, _C.switch_cost)
    log_odds = np.where(found, log_odds, np.minimum(log_odds, -1.0))
    voicing = 1 / (1 + np.exp(-0.5 * log_odds))
    return PitchTrack(frames.f0[rows, chosen] * (log_odds > 0), voicing)


def rapt(samples: np.ndarray, rate: int, min_f0: float, max_f0: float) -> PitchTrack:
    analysis = _Analysis(rate, min_f0, max_f0)
    frames = analysis.candidates(
        samples, (np.arange(frame_count(len(samples), rate)) + 0.5) * FRAME_SHIFT
    )
    peak = np.maximum(
        kernels.decaying_peak(frames.level, _SILENCE, _PEAK_DECAY),
        kernels.decaying_peak(frames.level[::-1].copy(), _SILENCE, _PEAK_DECAY)[::-1],
    )
    bins, rewards = analysis.votes(frames, peak)
    totals = np.zeros(analysis.bins, np.float32)
    pointers = analysis.search(bins, rewards, totals)
    return _decide(frames, peak, kernels.trace_back(pointers, int(totals.argmax()), bins, rewards))


class StreamingPitch:
    """RAPT on audio that arrives in pieces. A frame is final `delay` seconds after its centre.

    The frames do not depend on how the audio is cut into pieces.
    """

    _LOOKAHEAD_FRAMES = 6
    _HISTORY_FRAMES = 10

    def __init__(self, sampling_rate: int, min_f0: float = MIN_F0, max_f0: float = MAX_F0) -> None:
        self._analysis = _Analysis(sampling_rate, min_f0, max_f0)
        self._reach = _C.coarse_window / 2 + 0.5 / min_f0 + _RUMBLE_HALF_WINDOW + 0.006
        self.delay = self._reach + self._LOOKAHEAD_FRAMES * FRAME_SHIFT
        self._samples = np.zeros(0, np.float32)
        self._dropped = 0  # samples no longer held
        self._analysed = 0  # frames
        self._totals = np.zeros(self._analysis.bins, np.float32)
        self._peak = _SILENCE
        self._recent: list[tuple[np.ndarray, ...]] = []

    def accept(self, samples: np.ndarray) -> PitchTrack:
        """Take more audio, and return the frames that it makes final."""
        self._samples = np.concatenate([self._samples, to_mono(samples)])
        seconds = (self._dropped + len(self._samples)) / self._analysis.rate
        return _joined(self._advance(int(np.floor((seconds - self._reach) / FRAME_SHIFT + 0.5))))

    def finish(self) -> PitchTrack:
        """End the stream, and return the remaining frames."""
        tracks = self._advance(frame_count(self._dropped + len(self._samples), self._analysis.rate))
        if self._recent:
            tracks.append(self._best_recent()[-self._LOOKAHEAD_FRAMES :])
            self._recent = []
        return _joined(tracks)

    def _advance(self, count: int) -> list[PitchTrack]:
        analysis, tracks = self._analysis, []
        step = 2 * analysis.factor  # keeps the decimated samples on one grid
        for frame in range(self._analysed, count):
            time = (frame + 0.5) * FRAME_SHIFT
            first = max(0, int((time - self._reach) * analysis.rate) // step * step)
            self._samples, self._dropped = self._samples[first - self._dropped :], first
            near = self._samples[: int((time + self._reach) * analysis.rate) - first]
            frames = analysis.candidates(near, np.array([time - first / analysis.rate]))
            peak = kernels.decaying_peak(frames.level, self._peak, _PEAK_DECAY)
            self._peak = float(peak[0])
            bins, rewards = analysis.votes(frames, peak)
            pointers = analysis.search(bins, rewards, self._totals)
            self._recent = self._recent[-self._HISTORY_FRAMES - self._LOOKAHEAD_FRAMES :]
            self._recent.append((*frames, bins, rewards, pointers))
            self._analysed = frame + 1
            if frame >= self._LOOKAHEAD_FRAMES:
                tracks.append(
                    self._best_recent()[-self._LOOKAHEAD_FRAMES - 1 : -self._LOOKAHEAD_FRAMES]
                )
        return tracks

    def _best_recent(self) -> PitchTrack:
        *frames, bins, rewards, pointers = map(np.concatenate, zip(*self._recent, strict=True))
        chosen = kernels.trace_back(pointers, int(self._totals.argmax()), bins, rewards)
        return _decide(_Frames(*frames), np.float32(self._peak), chosen)  # type: ignore[arg-type]


def _joined(tracks: list[PitchTrack]) -> PitchTrack:
    empty = np.zeros(0, np.float32)
    return PitchTrack(
        np.concatenate([empty, *(track.f0 for track in tracks)]),
        np.concatenate([empty, *(track.voicing for track in tracks)]),
    )
