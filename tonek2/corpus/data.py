"""The utterances behind ``--data``: a Kaldi data directory, or lhotse manifests."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tonek2.errors import InputError
from tonek2.features.signal import Signal
from tonek2.io.audio import read_audio, read_piped_audio, to_mono
from tonek2.io.files import PathLike
from tonek2.io.text import parse_number, read_fields, read_table
from tonek2.limits import MAX_AUDIO_SECONDS

# A cut's custom field that says its stored features are a `Signal`, and from which tracker.
SIGNAL_FIELD = "tonek2_signal_v1"


@dataclass(frozen=True, slots=True)
class Utterance:
    """A stretch of a recording. Its audio is `source`, a wav.scp entry, or else a lhotse `cut`."""

    id: str
    speaker: str
    text: str | None
    recording: str
    start: float = 0.0
    end: float | None = None
    source: str | None = None
    cut: Any = None
    known_signal: Signal | None = None  # spares reading it again

    def samples(self) -> tuple[np.ndarray, int]:
        """(mono samples, sampling rate). Raises InputError if the audio cannot be had."""
        if self.cut is not None:
            return self._cut_samples()
        if self.source is None:
            raise InputError(f"wav.scp has no entry for {self.recording}")
        if not self.source.endswith("|"):
            return read_audio(self.source, self.start, self.end)
        samples, rate = read_piped_audio(self.source[:-1].strip())
        return samples[round(self.start * rate) : self.end and round(self.end * rate)], rate

    def signal(self, tracker: str, spectrum: bool = True) -> Signal:
        if self.known_signal is not None:
            return Signal(self.known_signal.features.astype(np.float32), self.id)
        if (getattr(self.cut, "custom", None) or {}).get(SIGNAL_FIELD) == tracker:
            return Signal(self.cut.load_features(), self.id)
        signal = Signal.from_samples(*self.samples(), tracker, spectrum)
        if not len(signal):
            raise InputError(f"the audio of {self.id} is shorter than one frame")
        return Signal(signal.features, self.id)

    def _cut_samples(self) -> tuple[np.ndarray, int]:
        if not self.cut.has_recording:
            raise InputError(f"cut {self.id} has no recording")
        if self.cut.duration > MAX_AUDIO_SECONDS:
            raise InputError(
                f"cut {self.id} is over the limit of {MAX_AUDIO_SECONDS // 3600} hours"
            )
        try:
            return to_mono(self.cut.load_audio()), self.cut.sampling_rate
        except Exception as error:  # each of lhotse's audio backends raises its own kinds
            where = [source.source for source in getattr(self.cut.recording, "sources", [])][:1]
            raise InputError(f"cannot load the audio of cut {self.id} {where}") from error


Data = dict[str, Utterance]


def read_data(path: PathLike) -> Data:
    """Read a Kaldi data directory, lhotse cuts, or lhotse recordings with their supervisions."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path}: no such data directory or manifest")
    if (path / "wav.scp").exists():
        data = _read_kaldi(path)
    else:
        from tonek2.corpus.manifests import read_cuts, utterances_of

        data = {u.id: u for cut in read_cuts(path) for u in utterances_of(cut)}
    if not data:
        raise InputError(f"{path}: it holds no utterances")
    return data


def _read_kaldi(directory: Path) -> Data:
    sources = {
        key: _located(source, directory)
        for key, source in read_table(directory / "wav.scp").items()
    }
    texts, speakers = (
        read_table(directory / name) if (directory / name).exists() else {}
        for name in ("text", "utt2spk")
    )
    spans: dict[str, tuple[str, float, float | None]]
    if (directory / "segments").exists():
        spans = _read_segments(directory / "segments")
    else:
        spans = {key: (key, 0.0, None) for key in sources}
    spans |= {key: (key, 0.0, None) for key in texts if key not in spans}
    return {
        key: Utterance(
            key,
            speakers.get(key) or recording,
            texts.get(key),
            recording,
            start,
            end,
            sources.get(recording),
        )
        for key, (recording, start, end) in spans.items()
    }


def _read_segments(path: Path) -> dict[str, tuple[str, float, float | None]]:
    spans = {}
    for number, fields in read_fields(path):
        if len(fields) not in (4, 5):
            raise InputError.at(path, number, "expected 'utterance recording start end'")
        start, end = (parse_number(text, "the time", path, number) for text in fields[2:4])
        if start < 0 or (end <= start and end != -1):
            raise InputError.at(path, number, f"{start:g} to {end:g} is not a stretch of time")
        spans[fields[0]] = (fields[1], start, None if end == -1 else end)
    return spans


def _located(source: str, directory: Path) -> str:
    """Kaldi resolves paths from where it runs; failing that, look from the data directory up."""
    if source.endswith("|"):
        return source
    if len(source) > 1 and source[0] == source[-1] and source[0] in "'\"":
        source = source[1:-1]
    if Path(source).is_absolute():
        return source
    roots = [Path.cwd(), directory.absolute(), *directory.absolute().parents[:2]]
    # Absolute, because workers on a cluster start elsewhere.
    return str(
        next((root / source for root in roots if (root / source).is_file()), roots[0] / source)
    )
