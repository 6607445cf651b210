"""Every pitch tracker behind one call, on one frame grid: our RAPT, Praat's and Kaldi's.

A model must go on hearing the track that it was trained on, so trackers have versions:

    1   the first release's
    2   mains hum is removed, a knock does not unvoice quiet speech, and `rapt` follows creak

A user who asks for "rapt" gets the current version. A model stores a name with its version, such
as "rapt-v2". The first release's models stored bare names, so a *stored* "rapt" is version 1.
"""

import numpy as np

from tonek2.errors import InputError
from tonek2.io.audio import SAMPLE_RATE, resample, to_mono
from tonek2.pitch import evidence
from tonek2.pitch.candidates import CandidateFinder
from tonek2.pitch.hum import remove_hum
from tonek2.pitch.rapt import rapt
from tonek2.pitch.rapt_v1 import rapt_v1
from tonek2.pitch.track import FRAME_SHIFT, MAX_F0, MIN_F0, PitchTrack, check_range, frame_count

DEFAULT_TRACKER = "rapt"
CURRENT_VERSION = 2

_PADDING = 0.1  # seconds of silence that give the trackers whole windows at the edges
_PRAAT_SILENCE = 0.03  # Praat's default: frames under this share of the highest peak are silent
_SPEECH_PEAK = 8.0  # the most that speech peaks above the root mean square of its loud vowels
_KALDI_HALF_WINDOW = 0.0125  # seconds
_KALDI_VOICED = 0.65  # Kaldi makes no voicing decision; this threshold on its NCCF stands in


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


def praat(samples: np.ndarray, rate: int, min_f0: float, max_f0: float) -> PitchTrack:
    """Praat's autocorrelation method, with silence measured against the voice and not a knock.

    Args:
        samples: (n,) float32.
        rate: of the samples, in Hz.
        min_f0: the lowest pitch that is looked for, in Hz.
        max_f0: the highest, in Hz.
    """
    candidates = CandidateFinder(rate, min_f0, max_f0, evidence.SETTINGS).in_whole(samples)
    voice_level = evidence.reference_level(candidates).max(initial=-200)
    voice_peak = _SPEECH_PEAK * 10 ** (float(voice_level) / 20)
    share = min(1.0, voice_peak / max(float(abs(samples).max(initial=0)), 1e-10))
    return _praat(samples, rate, min_f0, max_f0, _PRAAT_SILENCE * share)


def praat_v1(samples: np.ndarray, rate: int, min_f0: float, max_f0: float) -> PitchTrack:
    """Praat's autocorrelation method, with its own threshold of silence.

    Args:
        samples: (n,) float32.
        rate: of the samples, in Hz.
        min_f0: the lowest pitch that is looked for, in Hz.
        max_f0: the highest, in Hz.
    """
    return _praat(samples, rate, min_f0, max_f0, _PRAAT_SILENCE)


def kaldi(samples: np.ndarray, rate: int, min_f0: float, max_f0: float) -> PitchTrack:
    """Kaldi's tracker, with a threshold on its correlation for the voicing.

    Args:
        samples: (n,) float32.
        rate: of the samples, in Hz.
        min_f0: the lowest pitch that is looked for, in Hz.
        max_f0: the highest, in Hz.
    """
    import kaldi_native_fbank as knf

    extraction = knf.PitchExtractionOptions(samp_freq=SAMPLE_RATE, min_f0=min_f0, max_f0=max_f0)
    processing = knf.ProcessPitchOptions()
    processing.add_normalized_log_pitch = False
    processing.add_delta_pitch = False
    processing.add_raw_log_pitch = True
    padded = np.pad(resample(samples, rate), round(_PADDING * SAMPLE_RATE))
    pov, log_f0 = knf.compute_and_process_kaldi_pitch(extraction, processing, padded * 32768).T
    nccf = 1.0001 - (1 + pov / processing.pov_scale) ** (1 / 0.15)  # undoes NccfToPovFeature
    f0 = np.exp(log_f0)
    # Kaldi correlates a window with its copy one period later, so a frame is half a period late.
    times = np.arange(len(f0)) * FRAME_SHIFT + _KALDI_HALF_WINDOW + 0.5 / np.median(f0) - _PADDING
    voicing = 1 / (1 + np.exp(-10 * (nccf - _KALDI_VOICED)))
    return _on_grid(times, f0 * (voicing > 0.5), voicing, frame_count(len(samples), rate))


_TRACKERS = {  # versions 1, 2 and so on
    "rapt": (rapt_v1, rapt),
    "praat": (praat_v1, praat),
    "kaldi": (kaldi, kaldi),
}


def _praat(
    samples: np.ndarray, rate: int, min_f0: float, max_f0: float, silence: float
) -> PitchTrack:
    try:
        import parselmouth
    except ImportError as error:
        raise InputError(
            "the praat tracker needs praat-parselmouth, which has no build for Linux on Arm; "
            "compile it with 'pip install praat-parselmouth', or use the rapt tracker"
        ) from error

    sound = parselmouth.Sound(np.pad(samples, round(_PADDING * rate)).astype(np.float64), rate)
    pitch = sound.to_pitch_ac(FRAME_SHIFT, min_f0, silence_threshold=silence, pitch_ceiling=max_f0)
    best = pitch.selected_array
    f0 = best["frequency"]
    voicing = np.where(f0 > 0, 0.55 + 0.45 * best["strength"].clip(0, 1), 0.0)
    return _on_grid(pitch.xs() - _PADDING, f0, voicing, frame_count(len(samples), rate))


def _on_grid(times: np.ndarray, f0: np.ndarray, voicing: np.ndarray, count: int) -> PitchTrack:
    """Our first `count` frames, from a tracker's own at `times` seconds; `f0` is 0 if unvoiced."""
    grid = (np.arange(count) + 0.5) * FRAME_SHIFT
    nearest = np.rint(np.interp(grid, times, np.arange(len(times)))).astype(int)
    voiced = f0 > 0
    values = np.interp(grid, times[voiced], f0[voiced]) if voiced.any() else np.zeros(count)
    return PitchTrack(
        (values * voiced[nearest]).astype(np.float32), voicing[nearest].astype(np.float32)
    )
