"""From a raw track to pitch features, after Lei and Ostendorf (2006), section 4.1."""

import numpy as np

from tonek2.pitch.track import FRAME_SHIFT, PitchTrack

PITCH_COLUMNS = ("voicing", "semitones", "normalised", "delta", "delta2")
VOICING, SEMITONES, NORMALISED, DELTA, DELTA2 = range(len(PITCH_COLUMNS))
REFERENCE_HZ = 100.0

_OCTAVES = np.array([-12.0, 0.0, 12.0])  # semitones of error: halved, right, doubled
_RIGHT = 1  # its place in `_OCTAVES`
_JUMP = 9.0  # semitones from one frame to the next: a slip leaps about 12, and less is no slip
_MIN_SPREAD = 2.5  # semitones; a monotone utterance must not make its one high tone an error
_MAX_SLIP_FRAMES = 20
_EM_ITERATIONS = 5


def pitch_features(
    track: PitchTrack, *, correct_octaves: bool = True, window: float = 1.5, smoothing: float = 0.0
) -> np.ndarray:
    """(frames, 5) features, named in `PITCH_COLUMNS`.

    Log F0 is in semitones above 100 Hz, so that lilcom's default step costs 1/32 of a semitone.

    Args:
        track: from any tracker.
        correct_octaves: undo short runs of halved or doubled pitch.
        window: the seconds of the moving mean that is subtracted.
        smoothing: the seconds of a moving average; 0 for none.
    """
    features = np.zeros((len(track), len(PITCH_COLUMNS)), np.float32)
    features[:, VOICING] = track.voicing
    voiced = np.flatnonzero(track.f0 > 0)
    if not len(voiced):
        return features
    semitones = 12 * np.log2(track.f0[voiced] / REFERENCE_HZ)
    if correct_octaves:
        semitones = correct_octave_errors(semitones, voiced)
    contour = np.interp(np.arange(len(track)), voiced, semitones)
    if smoothing:
        contour = moving_mean(contour, np.ones(len(track)), smoothing)
    features[:, SEMITONES] = contour
    weights = (track.f0 > 0) + 1e-3  # interpolated frames count only where a window has no others
    features[:, NORMALISED] = contour - moving_mean(contour, weights, window)
    features[:, DELTA] = derivative(contour)
    features[:, DELTA2] = derivative(features[:, DELTA])
    return features


def correct_octave_errors(semitones: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Undo halving and doubling with a lognormal tied mixture (Sönmez et al., 1997).

    Its three Gaussians lie an octave apart and share a variance. Tones can span an octave too, so
    an unbroken run of frames is judged as one, and long runs are believed.

    Args:
        semitones: (voiced frames,) log F0.
        frames: (voiced frames,) the number of each, rising.
    """
    breaks = (np.diff(frames) > 1) | (np.abs(np.diff(semitones)) > _JUMP)
    run = np.concatenate([[0], np.cumsum(breaks)])  # the number of each frame's run
    corrected = semitones[:, None] - _OCTAVES  # (voiced frames, 3), under each kind of error
    mean = np.median(semitones)
    spread = _MIN_SPREAD
    weights = np.array([0.05, 0.9, 0.05])
    for _ in range(_EM_ITERATIONS):
        log_joint = np.log(weights) - 0.5 * ((corrected - mean) / spread) ** 2
        posterior = np.exp(log_joint - log_joint.max(axis=1, keepdims=True))
        posterior /= posterior.sum(axis=1, keepdims=True)
        mean = (posterior * corrected).sum() / len(run)
        spread = max(_MIN_SPREAD, np.sqrt((posterior * (corrected - mean) ** 2).sum() / len(run)))
        weights = np.clip(posterior.mean(axis=0), 1e-3, [0.1, 1.0, 0.1])  # errors must stay rare
    error_of_run = np.argmax([np.bincount(run, column) for column in log_joint.T], axis=0)
    error_of_run[np.bincount(run) > _MAX_SLIP_FRAMES] = _RIGHT
    return semitones - _OCTAVES[error_of_run[run]]


def moving_mean(values: np.ndarray, weights: np.ndarray, seconds: float) -> np.ndarray:
    """The weighted mean in a centred window, which is cut short at the ends.

    Args:
        values: (frames,).
        weights: (frames,), none negative.
        seconds: the window's length.
    """
    half = round(seconds / FRAME_SHIFT) // 2
    frames = np.arange(len(values))
    starts = np.maximum(frames - half, 0)
    ends = np.minimum(frames + half + 1, len(values))

    def window_sums(terms: np.ndarray) -> np.ndarray:
        running = np.concatenate([[0], np.cumsum(terms)])
        return running[ends] - running[starts]

    return window_sums(values * weights) / window_sums(weights)


def derivative(values: np.ndarray) -> np.ndarray:
    """Slope per frame along axis 0, by regression over five frames, as in HTK and Kaldi."""
    padded = np.concatenate([values[:1], values[:1], values, values[-1:], values[-1:]])
    one_apart = padded[3:-1] - padded[1:-3]  # frame t + 1 less frame t - 1
    two_apart = padded[4:] - padded[:-4]
    return (one_apart + 2 * two_apart) / 10
