"""Our version of Talkin's RAPT pitch tracker, for whole signals and for streams.

It departs from the original so as to hold up in noise and in creak: it hears only the band where
harmonics are strong, it weighs each frame by its clarity and loudness, and it searches for the
pitch apart from the voicing.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from tonek2.io.audio import to_mono
from tonek2.pitch import evidence, hum
from tonek2.pitch.best_tracks import PitchSearch
from tonek2.pitch.candidates import CandidateFinder, PitchCandidates
from tonek2.pitch.track import FRAME_SHIFT, MAX_F0, MIN_F0, PitchTrack, check_range, frame_count

_LOOKAHEAD_FRAMES = 6  # that a stream hears after a frame, before it decides
_HISTORY_FRAMES = 10  # before a frame, which bear on its voicing


def rapt(samples: np.ndarray, rate: int, min_f0: float, max_f0: float) -> PitchTrack:
    """Track a whole recording.

    Args:
        samples: (n,) float32, whose hum has been removed.
        rate: of the samples, in Hz.
        min_f0: the lowest pitch that is looked for, in Hz.
        max_f0: the highest, in Hz.
    """
    candidates = CandidateFinder(rate, min_f0, max_f0, evidence.SETTINGS).in_whole(samples)
    reference = evidence.reference_level(candidates)
    rewards = evidence.rewards(candidates, reference)
    search = PitchSearch(min_f0, max_f0, evidence.BINS_PER_OCTAVE, evidence.OCTAVE_COST)
    bins = search.bins(candidates.f0)
    slots = search.best_slots(bins, rewards, search.advance(bins, rewards))
    return evidence.track_along(slots, candidates, reference)


class _Steps(NamedTuple):
    """The search's arrays, with a row for each frame."""

    bins: np.ndarray
    rewards: np.ndarray
    pointers: np.ndarray


_Rows = TypeVar("_Rows", PitchCandidates, _Steps)


class StreamingPitch:
    """RAPT on audio that arrives in pieces. A frame is final `delay` seconds after its centre.

    The frames do not depend on how the audio is cut into pieces.

    Args:
        sampling_rate: in Hz.
        min_f0, max_f0: the range that is searched, in Hz.
    """

    def __init__(self, sampling_rate: int, min_f0: float = MIN_F0, max_f0: float = MAX_F0) -> None:
        check_range(sampling_rate, min_f0, max_f0)
        self._rate = sampling_rate
        self._canceller = hum.HumCanceller(sampling_rate)
        self._finder = CandidateFinder(sampling_rate, min_f0, max_f0, evidence.SETTINGS)
        self._search = PitchSearch(min_f0, max_f0, evidence.BINS_PER_OCTAVE, evidence.OCTAVE_COST)
        self._running_reference = evidence.RunningReference()
        self.delay = max(
            self._finder.reach + _LOOKAHEAD_FRAMES * FRAME_SHIFT,
            hum.BLOCK_SECONDS - FRAME_SHIFT / 2,  # the first frame waits for a whole block
        )
        self._time_axis: int | None = None  # of pieces with channels
        self._samples = np.zeros(0, np.float32)
        self._dropped = 0  # samples that came before `_samples`
        self._frames = 0  # that have been analysed
        self._reference = np.zeros(1, np.float32)  # dB, at the latest frame
        self._recent: tuple[PitchCandidates, _Steps] | None = None

    def accept(self, samples: np.ndarray) -> PitchTrack:
        """Take more audio, and return the frames that are now final.

        Args:
            samples: the next piece, of any length, in any shape that `track_pitch` takes.
        """
        seconds = self._append(self._canceller.accept(self._mono(samples))) / self._rate
        heard_whole = int(np.floor((seconds - self._finder.reach) / FRAME_SHIFT + 0.5))
        return _joined(self._advance(heard_whole))

    def finish(self) -> PitchTrack:
        """End the stream, and return the remaining frames."""
        tracks = self._advance(frame_count(self._append(self._canceller.finish()), self._rate))
        if self._recent:
            tracks.append(self._track(*self._recent)[-_LOOKAHEAD_FRAMES:])
            self._recent = None
        return _joined(tracks)

    def _mono(self, samples: np.ndarray) -> np.ndarray:
        """Time is the longer axis, but a last piece may be too short for that to hold."""
        samples = np.asarray(samples)
        if samples.ndim != 2 or not samples.size:
            return to_mono(samples)
        if self._time_axis is None and max(samples.shape) > 2:
            self._time_axis = int(np.argmax(samples.shape))
        axis = 1 if self._time_axis is None else self._time_axis
        if samples.shape[axis] > samples.shape[1 - axis]:
            return to_mono(samples)
        stretch = samples.shape[1 - axis] + 1
        return to_mono(samples.repeat(stretch, axis))[::stretch]

    def _append(self, samples: np.ndarray) -> int:
        """Returns the number of samples in the stream so far."""
        self._samples = np.concatenate([self._samples, samples])
        return self._dropped + len(self._samples)

    def _advance(self, frames: int) -> list[PitchTrack]:
        """Analyse until there are so many `frames`, one at a time so that cuts cannot matter."""
        final = []
        while self._frames < frames:
            candidates, steps = self._recent or (None, None)
            latest = self._next_candidates()
            candidates = _extended(candidates, latest)
            self._reference = self._running_reference.advance(candidates)
            bins = self._search.bins(latest.f0)
            rewards = evidence.rewards(latest, self._reference)
            steps = _extended(steps, _Steps(bins, rewards, self._search.advance(bins, rewards)))
            self._recent = (candidates, steps)
            self._frames += 1
            if self._frames > _LOOKAHEAD_FRAMES:
                track = self._track(candidates, steps)
                final.append(track[-_LOOKAHEAD_FRAMES - 1 : -_LOOKAHEAD_FRAMES])
        return final

    def _next_candidates(self) -> PitchCandidates:
        """Of the next frame. The samples that no later frame needs are dropped."""
        finder = self._finder
        time = (self._frames + 0.5) * FRAME_SHIFT
        # In coarse samples, so that every frame is decimated on one grid.
        start = max(0, int((time - finder.reach) * self._rate) // finder.step)
        self._samples = self._samples[start * finder.step - self._dropped :]
        self._dropped = start * finder.step
        near = self._samples[: int((time + finder.reach) * self._rate) - self._dropped]
        return finder.at(near, finder.centres(np.array([self._frames])) - start)

    def _track(self, candidates: PitchCandidates, steps: _Steps) -> PitchTrack:
        """The recent frames, as the best path so far has them."""
        return evidence.track_along(self._search.best_slots(*steps), candidates, self._reference)


def _extended(recent: _Rows | None, latest: _Rows) -> _Rows:
    """Add a frame to each array, and drop the frames that can no longer matter."""
    if recent is None:
        return latest
    kept = _HISTORY_FRAMES + _LOOKAHEAD_FRAMES
    pairs = zip(recent, latest, strict=True)
    return type(latest)(*(np.concatenate([old[-kept:], new]) for old, new in pairs))


def _joined(tracks: list[PitchTrack]) -> PitchTrack:
    empty = np.zeros(0, np.float32)
    return PitchTrack(
        np.concatenate([empty, *(track.f0 for track in tracks)]),
        np.concatenate([empty, *(track.voicing for track in tracks)]),
    )
