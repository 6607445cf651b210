"""Every pitch tracker behind one call, on one frame grid, in each version that a model may need.

A model must go on hearing the track that it was trained on, so trackers have versions:

    1   the first release's
    2   mains hum is removed, a knock does not unvoice quiet speech, and `rapt` follows creak

A user who asks for "rapt" gets the current version. A model stores a name with its version, such
as "rapt-v2". The first release's models stored bare names, so a *stored* "rapt" is version 1.
"""

import numpy as np

from tonek2.errors import InputError
from tonek2.io.audio import to_mono
from tonek2.pitch import libraries
from tonek2.pitch.hum import remove_hum
from tonek2.pitch.rapt import rapt
from tonek2.pitch.rapt_v1 import rapt_v1
from tonek2.pitch.track import MAX_F0, MIN_F0, PitchTrack, check_range

DEFAULT_TRACKER = "rapt"
CURRENT_VERSION = 2

_TRACKERS = {  # versions 1, 2 and so on
    "rapt": (rapt_v1, rapt),
    "praat": (libraries.praat_v1, libraries.praat),
    "kaldi": (libraries.kaldi, libraries.kaldi),
}


def track_pitch(
    samples: np.ndarray,
    sampling_rate: int,
    tracker: str = DEFAULT_TRACKER,
    *,
    min_f0: float = MIN_F0,
    max_f0: float = MAX_F0,
) -> PitchTrack:
    """Track F0 every 10 ms.

    Args:
        samples: (n,), (channels, n) or (n, channels).
        sampling_rate: in Hz.
        tracker: ``rapt``, ``praat`` or ``kaldi``. Add a version, as in ``rapt-v1``, for a track
            that will not change with later releases.
        min_f0, max_f0: the range that is searched, in Hz.
    """
    name, version = parse_tracker(tracker, CURRENT_VERSION)
    check_range(sampling_rate, min_f0, max_f0)
    samples = to_mono(samples)
    if version >= 2:
        samples = remove_hum(samples, sampling_rate)
    return _TRACKERS[name][version - 1](samples, sampling_rate, min_f0, max_f0)


def current_version(tracker: str) -> str:
    """The name that a new model stores, and passes to `Signal`, for a user's choice of tracker."""
    return with_version(tracker, CURRENT_VERSION)


def stored_version(tracker: str) -> str:
    """The name to give `track_pitch`, for the tracker that a model has stored."""
    return with_version(tracker, 1)


def with_version(tracker: str, version_if_bare: int) -> str:
    """ "rapt-v2" from "rapt".

    Args:
        tracker: a name, with or without its version.
        version_if_bare: the version of a name that has none.
    """
    name, version = parse_tracker(tracker, version_if_bare)
    return f"{name}-v{version}"


def parse_tracker(tracker: str, version_if_bare: int) -> tuple[str, int]:
    """("rapt", 2) from "rapt-v2".

    Args:
        tracker: a name, with or without its version.
        version_if_bare: the version of a name that has none.
    """
    name, marker, number = str(tracker).partition("-v")
    if name not in _TRACKERS or (marker and not number.isdecimal()):
        raise InputError(f"unknown tracker '{tracker}'; choose from {', '.join(_TRACKERS)}")
    version = int(number) if marker else version_if_bare
    if not 1 <= version <= CURRENT_VERSION:
        raise InputError(
            f"the tracker {name} has versions 1 to {CURRENT_VERSION} here, not {version}; "
            "a newer tonek2 may have it"
        )
    return name, version
