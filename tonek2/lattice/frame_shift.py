"""Finding how long a lattice's frames are, from their number and the length of the audio.

The two never agree exactly. Front ends lose a few frames at the edges, and before decoding with a
causal model, icefall pads the features so that the model has time to emit its last tokens.
"""

from collections.abc import Sequence

import numpy as np

from tonek2.lattice.lattice import Lattice
from tonek2.lattice.phone_starts import BLANK, LatticeMismatch

# All times are in seconds.
_COMMON_SHIFTS = np.array([0.01, 0.02, 0.03, 0.04, 0.06, 0.08])
_USUAL_CTC_SHIFT = 0.04
_USUAL_PADDING = 0.27  # icefall's 30 frames of 10 ms, less those that its front end loses
_MAX_PADDING = 1.0
_MAX_EMISSION_DELAY = 0.4
# Handicaps, in seconds of misfit, for the less likely explanations.
_UNUSUAL_SHIFT = 0.02
_UNUSUAL_PADDING = 0.08
# What a front end may lose or add: the sum of these three.
_SLACK_SECONDS = 0.08
_SLACK_FRAMES = 4
_SLACK_SHARE = 0.01


def likeliest_shift(frames: Sequence[int], durations: Sequence[float], padded: bool) -> float:
    """The shift at which lattices of so many `frames` best fit audio of these `durations`.

    Args:
        padded: whether the model may have been given padding.

    Caution:
        One short utterance may be ambiguous: 0.8 s makes 26 frames of 30 ms, or of 40 ms with
        padding. Several of unequal length are not.
    """
    # (lattices, shifts). Front ends lose about a frame.
    excess = np.outer(np.add(frames, 1), _COMMON_SHIFTS) - np.array(durations)[:, None]
    misfit = np.abs(excess)
    if padded:
        usual = _COMMON_SHIFTS == _USUAL_CTC_SHIFT
        any_padding = _UNUSUAL_PADDING + np.abs(excess - np.clip(excess, 0, _MAX_PADDING))
        with_padding = np.minimum(np.abs(excess - _USUAL_PADDING), any_padding)
        misfit = np.where(usual, np.minimum(misfit, with_padding), misfit + _UNUSUAL_SHIFT)
    # The median, so that a few lattices with the wrong audio do not decide.
    return float(_COMMON_SHIFTS[np.median(misfit, axis=0).argmin()])


def checked_shift(lattice: Lattice, shift: float | None, duration: float) -> float:
    """`shift`, or else the likeliest one. Raises Mismatch unless it fits the audio's length."""
    frames = lattice.frames()
    count = int(frames[-1])
    likeliest = likeliest_shift([count], [duration], padded=lattice.ctc)
    shift = shift or likeliest
    slack = _SLACK_SECONDS + _SLACK_SHARE * duration + _SLACK_FRAMES * min(shift, likeliest)
    excess = count * shift - duration
    if abs(excess) <= slack:
        return shift
    if lattice.ctc and 0 < excess <= _MAX_PADDING:
        assert lattice.labels is not None
        best = lattice.labels[lattice.best_path(lattice.cost(lattice.lm_weight or 1.0))].flat()
        last_token_frame = np.flatnonzero(best != BLANK).max(initial=0)
        if last_token_frame * shift <= duration + _MAX_EMISSION_DELAY:  # the rest is padding
            return shift
    raise LatticeMismatch(
        f"its {count} frames at a frame shift of {shift:g} s last {count * shift:.2f} s, "
        f"but its audio lasts {duration:.2f} s; check --frame-shift "
        f"({duration / count:.3f} would fit) and the audio",
        certain=True,
    )
