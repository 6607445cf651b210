"""The audio of a lhotse cut. lhotse perturbs and mixes it, and our own reader decodes it.

So a file that a manifest names is read just as it would be from wav.scp.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from lhotse import AudioSource, fastcopy
from lhotse.utils import compute_num_samples, to_list

from tonek2.errors import InputError
from tonek2.io.audio import AudioReader, Source, resample
from tonek2.limits import MAX_AUDIO_SECONDS

ROUNDING = 0.01  # seconds by which two times in a manifest may differ and still be the same
_CODEC_DELAY = 0.1  # seconds by which two decoders may disagree on the length of a sound file


def read_cut(cut: Any, reader: AudioReader) -> tuple[np.ndarray, int]:
    """((channels, n) samples, sampling rate). Raises InputError if they cannot be had.

    Args:
        cut: a lhotse cut of any kind.
        reader: opens the audio, and runs its commands.
    """
    if not cut.has_recording:
        raise InputError(f"cut {cut.id} has no recording")
    try:
        entry = _only_entry(cut)
        if entry is not None:
            return _read_plain_cut(cut, entry, reader), cut.sampling_rate
        if cut.duration > MAX_AUDIO_SECONDS:
            raise InputError(f"it is over the limit of {MAX_AUDIO_SECONDS // 3600} hours")
        return _with_reader(cut, reader).load_audio(), cut.sampling_rate
    except Exception as error:  # lhotse raises many kinds, and appends the whole cut to each
        reason = str(error).partition("\n[extra info]")[0][:400]
        raise InputError(f"cannot load the audio of cut {cut.id}: {reason}") from error


def data_cuts(cut: Any) -> Iterator[Any]:
    """The cut itself, or the cuts that it is a mix of."""
    if not hasattr(cut, "tracks"):
        yield cut
        return
    for track in cut.tracks:
        yield from data_cuts(track.cut)


def is_whole_recording(cut: Any) -> bool:
    recording = _recording_of(cut)
    return bool(recording) and not cut.start and abs(cut.duration - recording.duration) <= ROUNDING


def _recording_of(cut: Any) -> Any:
    """None for a mix or padding, and for a cut that has features only."""
    return vars(cut).get("recording")


def _only_entry(cut: Any) -> Source | None:
    """The one source of a cut that needs no perturbing or mixing."""
    recording = _recording_of(cut)
    if not recording or recording.transforms or len(recording.sources) != 1:
        return None
    return _entry_of(recording.sources[0])


def _entry_of(source: Any) -> Source | None:
    """A lhotse AudioSource as a wav.scp entry or bytes; None for those that only lhotse opens."""
    if source.type == "command":
        return f"{source.source} |"
    if source.type == "memory":
        return source.source
    if source.type == "shar" and not source.source:
        raise InputError("it is in a Shar archive, and no recording.*.tar beside the cuts has it")
    if source.type == "url" or ".tar/" in str(source.source):
        return None
    return str(source.source)


def _read_plain_cut(cut: Any, entry: Source, reader: AudioReader) -> np.ndarray:
    # A whole recording is read to its true end: the manifest may have copied a stale header.
    end = None if is_whole_recording(cut) else cut.end
    samples = _read_at_rate(reader, entry, cut.start, end, cut.sampling_rate)
    listed = cut.recording.sources[0].channels
    wanted = to_list(cut.channel)
    if sorted(wanted) != sorted(listed):
        rows = [listed.index(channel) for channel in wanted if channel in listed[: len(samples)]]
        if len(rows) < len(wanted):
            raise InputError(f"its recording has no channel {cut.channel}")
        samples = samples[rows]
    # Features are stored with as many frames as the manifest implies.
    stated = compute_num_samples(cut.duration, cut.sampling_rate)
    missing = stated - samples.shape[1]
    if stated and 0 < abs(missing) <= _CODEC_DELAY * cut.sampling_rate:
        return np.pad(samples[:, :stated], ((0, 0), (0, max(0, missing))))
    return samples


def _read_at_rate(
    reader: AudioReader, entry: Source, start: float, end: float | None, rate: int
) -> np.ndarray:
    """Opus has no rate of its own, so a manifest may state another than we decode it at."""
    samples, decoded_rate = reader.read(entry, start, end)
    return resample(samples.T, decoded_rate, rate).T


@dataclass
class _SourceWithReader(AudioSource):
    reader: AudioReader = field(default_factory=AudioReader)
    rate: int = 0  # before any of the recording's transforms

    def load_audio(
        self, offset: float = 0.0, duration: float | None = None, **options: Any
    ) -> np.ndarray:
        entry = _entry_of(self)
        if entry is None:
            return super().load_audio(offset, duration, **options)
        end = None if duration is None else offset + duration
        return _read_at_rate(self.reader, entry, offset, end, self.rate)


def _with_reader(cut: Any, reader: AudioReader) -> Any:
    """A copy of the cut whose sources decode with `reader`."""
    if hasattr(cut, "tracks"):
        tracks = [fastcopy(track, cut=_with_reader(track.cut, reader)) for track in cut.tracks]
        return fastcopy(cut, tracks=tracks)
    recording = _recording_of(cut)
    if not recording:
        return cut
    rate = _rate_before_transforms(recording)
    sources = [
        _SourceWithReader(source.type, source.channels, source.source, reader=reader, rate=rate)
        for source in recording.sources
    ]
    return fastcopy(cut, recording=fastcopy(recording, sources=sources))


def _rate_before_transforms(recording: Any) -> int:
    for transform in recording.transforms or []:
        settings = transform["kwargs"] if isinstance(transform, dict) else vars(transform)
        if "source_sampling_rate" in settings:
            return settings["source_sampling_rate"]
    return recording.sampling_rate
