"""Features of a hard signal. Run at a1486f3, it wrote stored/features-of-a1486f3.safetensors."""

import sys

import numpy as np
import safetensors.numpy
import soxr

from tonek2.pitch import extractors

RATE = 16_000
TRACKERS = ("rapt", "praat", "kaldi")
EXTRACTORS = ("Pitch", "FbankPitch", "MfccPitch")
SPECTRUM_STEP = 16  # frames; keeps the file small


def hard_signal():
    """A loud syllable, a faint and a creaky one, in noise and hum, and then a knock."""
    random = np.random.RandomState(0)  # the one generator whose stream numpy never changes
    times = np.arange(2 * RATE) / RATE
    f0 = np.interp(times, [0.2, 0.5, 0.7, 1.0, 1.2, 1.5], [150, 260, 240, 130, 190, 170])
    gain = np.interp(
        times,
        [0.15, 0.2, 0.5, 0.55, 0.7, 0.75, 1.0, 1.1, 1.2, 1.25, 1.5, 1.55],
        [0, 1, 1, 0, 0, 0.2, 0.1, 0, 0, 0.6, 0.6, 0],
    )
    phase = 2 * np.pi * np.cumsum(f0) / RATE
    voice = sum(np.sin(k * phase) / k for k in range(1, 12))
    voice *= 1 + 0.5 * np.sin(phase / 2) * (times > 1.35)
    hum = sum(np.sin(2 * np.pi * 60 * k * times) / k for k in range(1, 4))
    knock = np.exp(-abs(times - 1.8) / 0.004) * np.sin(2 * np.pi * 300 * times)
    noise = random.standard_normal(len(times))
    return (0.05 * gain * voice + 0.006 * hum + 0.5 * knock + 0.001 * noise).astype(np.float32)


def features(signal_class, stored_settings):
    """By name: what models hear with each tracker, and what each extractor gives at two rates."""
    samples = hard_signal()
    found = {}
    for tracker in TRACKERS:
        signal = signal_class.from_samples(samples, RATE, tracker)
        found[f"signal {tracker}"] = signal.pitch
    found["signal mel"] = signal.mel[::SPECTRUM_STEP]
    for name in EXTRACTORS:
        kind = getattr(extractors, name)
        extractor = kind(kind.config_type.from_dict(stored_settings))
        for rate in (RATE, 22_050):
            extracted = extractor.extract(soxr.resample(samples, RATE, rate), rate)
            found[f"{name} {rate}"] = extracted[:: 1 if name == "Pitch" else SPECTRUM_STEP]
    return {name: np.ascontiguousarray(array) for name, array in found.items()}


if __name__ == "__main__":
    from tonek2.features.signal import Signal

    safetensors.numpy.save_file(features(Signal, {"version": 1}), sys.argv[1])
