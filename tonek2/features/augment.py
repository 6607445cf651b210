"""Other voices and channels made from one recording, for training."""

import numpy as np
import scipy.signal

from tonek2.features.psola import resynthesise
from tonek2.io.audio import SAMPLE_RATE, resample
from tonek2.pitch.track import MAX_F0
from tonek2.pitch.trackers import track_pitch


def other_voice(samples: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, float]:
    """(the speech as a woman or child might say it, how many times longer it now is)."""
    f0 = track_pitch(samples, SAMPLE_RATE).f0
    if not f0.any():
        return samples, 1.0
    register, new_register = np.median(f0[f0 > 0]), np.exp(random.uniform(np.log(170), np.log(340)))
    tract = float(np.clip((new_register / register) ** random.uniform(0.15, 0.3), 0.9, 1.35))
    stretch = random.uniform(0.9, 1.15)
    source = np.arange(0, len(f0), 1 / (stretch * tract))
    new_f0 = new_register * (f0[source.astype(int)] / register) ** random.uniform(0.8, 1.3)
    shifted = resynthesise(samples, f0, np.clip(new_f0, 0, MAX_F0) / tract, source)
    return resample(shifted, SAMPLE_RATE * tract), stretch


def other_speed(samples: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, float]:
    stretch = 1 + random.choice([-1, 1]) * random.uniform(0.05, 0.15)
    return resample(samples, round(SAMPLE_RATE / stretch, -1)), SAMPLE_RATE / round(
        SAMPLE_RATE / stretch, -1
    )


def other_channel(samples: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Perhaps add coloured noise, and perhaps keep only the telephone band."""
    if random.random() < 0.5:
        white = random.standard_normal(len(samples), np.float32)
        noise = scipy.signal.lfilter([1.0], [1.0, -random.uniform(0, 0.98)], white)
        samples = samples + noise * samples.std() / (noise.std() + 1e-9) * 10 ** (
            -random.uniform(8, 30) / 20
        )
    if random.random() < 0.3:
        high_pass = scipy.signal.butter(4, random.uniform(60, 330), "high", fs=8000, output="sos")
        narrow = scipy.signal.sosfilt(high_pass, resample(samples, SAMPLE_RATE, 8000))
        samples = resample(narrow, 8000)
    return samples.astype(np.float32)
