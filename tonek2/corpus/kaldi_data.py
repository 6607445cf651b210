"""Kaldi data directories: wav.scp, segments, reco2file_and_channel, text and utt2spk."""

import re
from pathlib import Path
from typing import NamedTuple

from tonek2.corpus.locating import Locator
from tonek2.corpus.utterance import Data, Side, Utterance, default_speaker
from tonek2.errors import InputError
from tonek2.io.audio import AudioReader
from tonek2.io.audio_sources import command_of
from tonek2.io.text import parse_number, read_fields, read_table

_TO_THE_END = -1  # as a segment's end


class _SegmentsLine(NamedTuple):
    recording: str
    start: float = 0.0
    end: float | None = None
    channel: int | None = None


def read_kaldi_data(directory: Path) -> Data:
    """Only wav.scp is needed. An utterance that is only in `text` is kept, and has no audio."""
    locator = Locator(directory)
    entries = read_table(directory / "wav.scp")
    sources = {
        recording: source if command_of(source) is not None else locator.absolute(_unquote(source))
        for recording, source in entries.items()
        if source
    }
    reader = AudioReader(locator.working_directory(filter(None, map(command_of, sources.values()))))
    texts = _optional_table(directory / "text")
    speakers = _optional_table(directory / "utt2spk")
    sides = _read_sides(directory / "reco2file_and_channel")
    if (directory / "segments").exists():
        segments = _read_segments(directory / "segments")
    else:
        segments = {name: _SegmentsLine(name) for name in entries}
    segments |= {name: _SegmentsLine(name) for name in texts if name not in segments}
    return {
        name: Utterance(
            id=name,
            speaker=speakers.get(name) or default_speaker(segment.recording, segment.channel),
            text=texts.get(name),
            recording=segment.recording,
            start=segment.start,
            end=segment.end,
            source=sources.get(segment.recording),
            channel=segment.channel,
            side=sides.get(segment.recording),
            reader=reader,
        )
        for name, segment in segments.items()
    }


def _optional_table(path: Path) -> dict[str, str]:
    return read_table(path) if path.exists() else {}


def _unquote(source: str) -> str:
    quoted = len(source) > 1 and source[0] == source[-1] and source[0] in "'\""
    return source[1:-1] if quoted else source


def _read_segments(path: Path) -> dict[str, _SegmentsLine]:
    segments: dict[str, _SegmentsLine] = {}
    for number, fields in read_fields(path):
        if len(fields) not in (4, 5):
            raise InputError.at(path, number, "expected 'utterance recording start end [channel]'")
        name, recording = fields[:2]
        start = parse_number(fields[2], "the time", path, number)
        end = parse_number(fields[3], "the time", path, number)
        if start < 0 or (end <= start and end != _TO_THE_END):
            raise InputError.at(path, number, f"{start:g} to {end:g} is not a stretch of time")
        # Kaldi's extract-segments counts channels from 0.
        channel = _channel(fields[4], 0, path, number) if len(fields) == 5 else None
        segment = _SegmentsLine(recording, start, None if end == _TO_THE_END else end, channel)
        if segments.setdefault(name, segment) != segment:
            raise InputError.at(path, number, f"'{name}' appears twice, with different values")
    return segments


def _read_sides(path: Path) -> dict[str, Side]:
    if not path.exists():
        return {}
    lines = list(read_fields(path))
    # NIST's sides are A and B, or 1 and 2. Only a file that has a side 0 counts from 0.
    first = 0 if any(fields[-1] == "0" for _, fields in lines) else 1
    sides = {}
    for number, fields in lines:
        if len(fields) != 3:
            raise InputError.at(path, number, "expected 'recording file channel'")
        recording, file, label = fields
        sides[recording] = Side(file, label, _channel(label, first, path, number))
    return sides


def _channel(label: str, first: int, path: Path, line: int) -> int:
    """The index from 0 of a channel given as a letter, or as a number that counts from `first`."""
    if re.fullmatch("[A-Ha-h]", label):
        return ord(label.upper()) - ord("A")
    if re.fullmatch("[0-9]{1,3}", label) and int(label) >= first:
        return int(label) - first
    raise InputError.at(path, line, f"the channel '{label}' is not A, B or a number from {first}")
