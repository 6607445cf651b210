"""Other voices and channels made from one recording, for training. All audio is at 16 kHz."""

import numpy as np
import scipy.signal

from tonek2.features.psola import resynthesise, source_pitch
from tonek2.io.audio import SAMPLE_RATE, resample
from tonek2.pitch.track import MAX_F0

_HIGH_REGISTERS = (170, 340)  # median F0 in Hz
_TELEPHONE_RATE = 8000


def other_voice(samples: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, float]:
    """(the speech as a woman or child might say it, how many times longer it now is).

    Playing audio `tract` times faster raises its formants, as a shorter vocal tract does. It also
    raises the pitch and the tempo, so the resynthesis before it lowers those by as much.
    """
    f0 = source_pitch(samples)
    if not f0.any():
        return samples, 1.0
    register = np.median(f0[f0 > 0])
    new_register = np.exp(random.uniform(*np.log(_HIGH_REGISTERS)))
    tract = shorter_tract(new_register / register, exponent=random.uniform(0.15, 0.3))
    stretch = random.uniform(0.9, 1.15)
    source = np.arange(0, len(f0), 1 / (stretch * tract))
    range_factor = random.uniform(0.8, 1.3)
    new_f0 = new_register * (f0[source.astype(int)] / register) ** range_factor
    shifted = resynthesise(samples, f0, np.clip(new_f0, 0, MAX_F0) / tract, source)
    return resample(shifted, SAMPLE_RATE * tract), stretch


def shorter_tract(pitch_ratio: float, exponent: float) -> float:
    """How many times higher the formants are in a voice whose pitch is `pitch_ratio` times ours."""
    return float(np.clip(pitch_ratio**exponent, 0.9, 1.35))


def other_speed(samples: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, float]:
    """(the audio played 5 to 15% faster or slower, how many times longer it now is)."""
    stretch = 1 + random.choice([-1, 1]) * random.uniform(0.05, 0.15)
    rate = round(SAMPLE_RATE / stretch, -1)
    return resample(samples, rate), SAMPLE_RATE / rate


def in_a_room(samples: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Add the echo of a small room, 8 to 25 dB below the direct sound. The length is kept."""
    seconds_to_fade = random.uniform(0.15, 0.5)  # by 60 dB
    echo = random.standard_normal(round(seconds_to_fade * SAMPLE_RATE))
    echo *= np.logspace(0, -3, len(echo))
    echo *= 10 ** (-random.uniform(8, 25) / 20) / np.linalg.norm(echo)
    return samples + scipy.signal.fftconvolve(samples, echo)[: len(samples)]


def other_channel(samples: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Perhaps add coloured noise, and perhaps keep only the telephone band."""
    if random.random() < 0.5:
        white = random.standard_normal(len(samples), np.float32)
        noise = scipy.signal.lfilter([1.0], [1.0, -random.uniform(0, 0.98)], white)
        snr_db = random.uniform(8, 30)
        samples = samples + noise * samples.std() / (noise.std() + 1e-9) * 10 ** (-snr_db / 20)
    if random.random() < 0.3:
        cutoff = random.uniform(60, 330)  # Hz
        high_pass = scipy.signal.butter(4, cutoff, "high", fs=_TELEPHONE_RATE, output="sos")
        narrow = scipy.signal.sosfilt(high_pass, resample(samples, SAMPLE_RATE, _TELEPHONE_RATE))
        samples = resample(narrow, _TELEPHONE_RATE)
    return samples.astype(np.float32)
