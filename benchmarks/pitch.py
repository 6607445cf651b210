"""Accuracy and speed of our pitch tracker beside its peers, on two laryngograph corpora.

usage: python benchmarks/pitch.py [DATA]

DATA holds f0_fda/ and f0_keele/. Peers come from the `benchmarks` extra.
"""

import sys
import time
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from data_directory import data_and_rest

from tonek2 import StreamingPitch, track_pitch
from tonek2.io.resources import keep_freed_memory

MIN_F0 = 60.0
MAX_F0 = 500.0
SNR = 5.0  # dB, of the white noise
REFERENCE_SHIFT = {"f0_fda": 0.015, "f0_keele": 0.01}  # seconds
SPEED_RUNS = 5


class Recording(NamedTuple):
    samples: np.ndarray
    rate: int
    times: np.ndarray
    reference: np.ndarray  # Hz at `times`; 0 is unvoiced, and below 0 is left out
    held_out: bool  # from the choice of our constants


def load(directory: Path, snr: float | None) -> list[Recording]:
    random = np.random.default_rng(0)
    recordings = []
    for index, path in enumerate(sorted(directory.glob("*.flac"))):
        samples, rate = soundfile.read(path, dtype="float32")
        if snr is not None:
            noise = random.standard_normal(len(samples), dtype=np.float32)
            samples += noise * samples.std() * 10 ** (-snr / 20)
        reference = np.loadtxt(path.with_suffix(".f0ref"))
        times = np.arange(len(reference)) * REFERENCE_SHIFT[directory.name]
        held_out = index % 2 == 1 if directory.name == "f0_fda" else path.stem not in ("f4", "m2")
        recordings.append(Recording(samples, rate, times, reference, held_out))
    return recordings


# Each tracker takes (samples, rate) and returns (times, F0), with 0 where it is unvoiced.


def ours(tracker, samples, rate):
    track = track_pitch(samples, rate, tracker, min_f0=MIN_F0, max_f0=MAX_F0)
    return track.times, track.f0


def streaming(samples, rate):
    stream = StreamingPitch(rate, MIN_F0, MAX_F0)
    pieces = [stream.accept(samples[i : i + 1000]) for i in range(0, len(samples), 1000)]
    f0 = np.concatenate([piece.f0 for piece in [*pieces, stream.finish()]])
    return (np.arange(len(f0)) + 0.5) * 0.01, f0


def sptk(samples, rate):
    import pysptk

    f0 = pysptk.rapt(samples * 32768, rate, rate // 100, min=MIN_F0, max=MAX_F0)
    return (np.arange(len(f0)) + 0.5) * 0.01, f0


@lru_cache
def swift_detector():
    from swift_f0 import SwiftF0

    return SwiftF0(threads=1, spin=False)


def swift(samples, rate):
    result = swift_detector().detect(samples, rate, MIN_F0, MAX_F0)
    return result.timestamps, result.pitch_hz * (result.confidence >= 0.5)


TRACKERS = {
    "RAPT (pysptk)": sptk,
    "SwiftF0": swift,
    "`praat`": partial(ours, "praat"),
    "`kaldi`": partial(ours, "kaldi"),
    "`rapt-v1`": partial(ours, "rapt-v1"),
    "`rapt`": partial(ours, "rapt"),
    "`rapt`, streaming": streaming,
}
TIMED_REPEATEDLY = ("RAPT (pysptk)", "`rapt-v1`", "`rapt`")


def timed(tracker, recordings) -> tuple[list, float]:
    """(the tracks, the CPU seconds that they took)."""
    start = time.process_time()
    tracks = [tracker(recording.samples, recording.rate) for recording in recordings]
    return tracks, time.process_time() - start


def errors(tracks, recordings) -> tuple[str, str]:
    """Table cells: gross errors (over 20% off, gaps interpolated), and voicing errors."""
    gross = []
    wrong_voicing = []
    for (times, f0), recording in zip(tracks, recordings, strict=True):
        reference = recording.reference
        voiced = f0 > 0
        filled = np.exp(np.interp(recording.times, times[voiced], np.log(f0[voiced])))
        gross.append((abs(filled - reference) > 0.2 * reference)[reference > 0])
        called_voiced = np.interp(recording.times, times, voiced) > 0.5
        wrong_voicing.append((called_voiced != (reference > 0))[reference >= 0])

    def cell(mistakes):
        held_out = [m for m, r in zip(mistakes, recordings, strict=True) if r.held_out]
        return f"{np.concatenate(mistakes).mean():.2%} ({np.concatenate(held_out).mean():.2%})"

    return cell(gross), cell(wrong_voicing)


def table(directory: Path) -> None:
    clean = load(directory, None)
    noisy = load(directory, SNR)
    cells = {}
    seconds = {}
    for name, tracker in TRACKERS.items():
        gross_in_noise, _ = errors(timed(tracker, noisy)[0], noisy)  # this warms it up, too
        tracks, seconds[name] = timed(tracker, clean)
        gross, voicing = errors(tracks, clean)
        cells[name] = f"{gross} | {gross_in_noise} | {voicing}"
    for _ in range(SPEED_RUNS - 1):  # in turns, so that a busy spell slows them alike
        for name in TIMED_REPEATEDLY:
            seconds[name] = min(seconds[name], timed(TRACKERS[name], clean)[1])

    duration = sum(len(recording.samples) / recording.rate for recording in clean)
    print(f"\n{directory.name}, with the held-out half in brackets\n")
    print("| tracker | gross, clean | gross, noise | voicing error | x real time | x pysptk |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name, row in cells.items():
        ratio = seconds["RAPT (pysptk)"] / seconds[name]
        print(f"| {name} | {row} | {duration / seconds[name]:,.0f} | {ratio:.2f} |")


if __name__ == "__main__":
    keep_freed_memory()  # or page faults, not the trackers, would be timed
    data, _ = data_and_rest(sys.argv[1:])
    for corpus in REFERENCE_SHIFT:
        table(data / corpus)
