"""Accuracy and speed of our RAPT beside its peers, on the CSTR FDA laryngograph set.

usage: python benchmarks/pitch.py FDA_DIR
"""

import sys
import time
from pathlib import Path

import numpy as np
import soundfile

from tonek2.pitch.rapt import StreamingPitch
from tonek2.pitch.trackers import track_pitch

RANGE = {"min_f0": 60.0, "max_f0": 500.0}


def load(directory: Path, snr: float | None) -> list[tuple[np.ndarray, int, np.ndarray]]:
    random, files = np.random.default_rng(0), []
    for path in sorted(directory.glob("*.flac")):
        samples, rate = soundfile.read(path, dtype="float32")
        if snr is not None:
            noise = random.standard_normal(len(samples), dtype=np.float32)
            samples += noise * samples.std() * 10 ** (-snr / 20)
        files.append((samples, rate, np.loadtxt(path.with_suffix(".f0ref"))))
    return files


def ours(tracker: str):
    def run(samples, rate):
        track = track_pitch(samples, rate, tracker, **RANGE)
        return track.times, track.f0

    return run


def streaming(samples, rate):
    stream = StreamingPitch(rate, **RANGE)
    pieces = [stream.accept(samples[i : i + 1000]) for i in range(0, len(samples), 1000)]
    f0 = np.concatenate([piece.f0 for piece in [*pieces, stream.finish()]])
    return (np.arange(len(f0)) + 0.5) * 0.01, f0


def sptk(samples, rate):
    import pysptk

    f0 = pysptk.rapt(samples * 32768, rate, rate // 100, min=60, max=500)
    return np.arange(len(f0)) * 0.01 + 0.005, f0


def errors(tracker, files) -> tuple[float, float]:
    """Per cent of gross pitch errors (over 20% off, gaps interpolated) and of voicing errors."""
    gross, wrong = [], []
    for samples, rate, reference in files:
        times, f0 = tracker(samples, rate)
        wanted, voiced = np.arange(len(reference)) * 0.015, f0 > 0
        filled = np.exp(np.interp(wanted, times[voiced], np.log(f0[voiced]))) if voiced.any() else 0
        gross.append((abs(filled - reference) > 0.2 * reference)[reference > 0])
        wrong.append((np.interp(wanted, times, voiced) > 0.5) != (reference > 0))
    return 100 * np.concatenate(gross).mean(), 100 * np.concatenate(wrong).mean()


def speed(tracker, files) -> float:
    """Times real time, in the best of three runs."""
    runs = []
    for _ in range(3):
        start = time.process_time()
        for samples, rate, _ in files:
            tracker(samples, rate)
        runs.append(time.process_time() - start)
    return sum(len(samples) / rate for samples, rate, _ in files) / min(runs)


def main(directory: Path) -> None:
    clean, noisy = load(directory, None), load(directory, 5.0)
    trackers = {
        "RAPT (pysptk)": sptk,
        "Praat": ours("praat"),
        "Kaldi": ours("kaldi"),
        "rapt": ours("rapt"),
        "rapt, streaming": streaming,
    }
    print("| tracker | gross, clean | gross, noise | voicing, clean | x real time | x pysptk |")
    print("| --- | --- | --- | --- | --- | --- |")
    peer = 0.0
    for name, tracker in trackers.items():
        cells = []
        for part in (slice(None), slice(1, None, 2)):  # all; the half that tuning never saw
            (gross, voicing), (in_noise, _) = (
                errors(tracker, clean[part]),
                errors(tracker, noisy[part]),
            )
            cells.append((gross, in_noise, voicing))
        row = " | ".join(f"{a:.2f}% ({b:.2f}%)" for a, b in zip(*cells, strict=True))
        rate = speed(tracker, clean)
        peer = peer or rate
        print(f"| {name} | {row} | {rate:.0f} | {rate / peer:.2f} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
