"""Reading and resampling audio."""

import io
import subprocess
from pathlib import Path

import numpy as np
import soundfile
import soxr

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.limits import MAX_AUDIO_SECONDS

SAMPLE_RATE = 16_000


def read_audio(
    path: PathLike, start: float = 0.0, end: float | None = None
) -> tuple[np.ndarray, int]:
    """Return (mono float32 samples, sampling rate) for the seconds from `start` to `end`."""
    if not Path(path).is_file():
        raise InputError(f"{path}: no such audio file")
    return _decode(str(path), str(path), start, end)


def read_piped_audio(command: str) -> tuple[np.ndarray, int]:
    """Run a wav.scp command, as Kaldi does, and decode what it prints."""
    result = subprocess.run(command, shell=True, capture_output=True, stdin=subprocess.DEVNULL)
    if result.returncode:
        complaint = result.stderr.decode(errors="replace").strip()[-200:]
        raise InputError(f"'{command}' failed with status {result.returncode}: {complaint}")
    return _decode(io.BytesIO(result.stdout), f"the output of '{command}'", 0.0, None)


def to_mono(samples: np.ndarray) -> np.ndarray:
    """Average (channels, n) or (n,) samples into one finite float32 row in [-1, 1] scale."""
    samples = np.asarray(samples)
    if samples.dtype.kind == "i":
        samples = samples / -float(np.iinfo(samples.dtype).min)
    if samples.ndim == 2:
        samples = samples[0] if len(samples) == 1 else samples.mean(axis=0)
    samples = np.ascontiguousarray(samples, dtype=np.float32)
    if not np.isfinite(samples.sum()):
        samples = np.nan_to_num(samples, posinf=0.0, neginf=0.0)
    return samples


def resample(samples: np.ndarray, rate: float, new_rate: float = SAMPLE_RATE) -> np.ndarray:
    return samples if rate == new_rate else soxr.resample(samples, rate, new_rate)


def _decode(
    source: str | io.BytesIO, name: str, start: float, end: float | None
) -> tuple[np.ndarray, int]:
    try:
        with soundfile.SoundFile(source) as audio:
            rate = audio.samplerate
            first = round(start * rate)
            last = audio.frames if end is None else min(round(end * rate), audio.frames)
            if first > audio.frames:
                raise InputError(f"{name}: the segment at {start:g} s starts after the audio ends")
            if last - first > MAX_AUDIO_SECONDS * rate:
                raise InputError(
                    f"{name}: longer than the limit of {MAX_AUDIO_SECONDS // 3600} hours; "
                    "cut it up with a segments file"
                )
            if first:
                audio.seek(first)
            return to_mono(audio.read(last - first, dtype="float32", always_2d=True).T), rate
    except soundfile.LibsndfileError as error:
        raise InputError(f"{name}: cannot be read as audio ({error.error_string})") from error
