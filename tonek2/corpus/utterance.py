"""An utterance: a stretch of a recording, with its speaker and its transcript."""

import numbers
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from tonek2.errors import InputError
from tonek2.features.signal import Audio, Signal
from tonek2.io.audio import AudioReader, mix_down, to_mono
from tonek2.pitch.trackers import parse_tracker

# A cut's custom field that says its stored features are a `Signal`, and from which tracker.
SIGNAL_FIELD = "tonek2_signal_v1"
STORE_FIELD = "tonek2_store"  # another, which is the utterance's `store`


class Side(NamedTuple):
    """A line of Kaldi's reco2file_and_channel: the call that a recording is one side of."""

    file: str
    label: str  # as CTM files give it: A, B, 1 or 2
    channel: int  # from 0


@dataclass(frozen=True, slots=True)
class Utterance:
    """Its audio is `source`, a wav.scp entry, or else a lhotse `cut`.

    Attributes:
        start, end: seconds into the recording. An `end` of None is the recording's own.
        known_signal: spares reading the audio again.
        channel: from 0. None is the side's channel, or else all of them mixed.
        store: a directory that keeps a pretrained encoder's frames from run to run.
    """

    id: str
    speaker: str
    text: str | None
    recording: str
    start: float = 0.0
    end: float | None = None
    source: str | None = None
    cut: Any = None
    known_signal: Signal | None = None
    channel: int | None = None
    side: Side | None = None
    reader: AudioReader = field(default=AudioReader(), compare=False, repr=False)
    store: str | None = None

    def samples(self) -> tuple[np.ndarray, int]:
        """((n,) float32 samples, sampling rate). Raises InputError if the audio cannot be had."""
        if self.cut is not None:
            from tonek2.corpus.cut_audio import read_cut  # lhotse is slow to import

            channels, rate = read_cut(self.cut, self.reader)
            return mix_down(channels), rate
        if self.source is None:
            raise InputError(f"wav.scp has no entry for {self.recording}")
        channels, rate = self.reader.read(self.source, self.start, self.end)
        channel = self.channel_among(len(channels))
        if channel is not None and channel >= len(channels):
            raise InputError(
                f"{self.source}: channel {channel} is asked for, but the audio has "
                f"{len(channels)}, and they count from 0"
            )
        return mix_down(channels if channel is None else channels[channel : channel + 1]), rate

    def seconds(self) -> float:
        """Its length, from a header where one tells it. Raises InputError as `samples` does."""
        if self.cut is not None:
            return self.cut.duration
        if self.end is not None:
            return self.end - self.start
        if self.source is None:
            raise InputError(f"wav.scp has no entry for {self.recording}")
        _, samples, rate = self.reader.info(self.source)
        return samples / rate - self.start

    def excerpt(self, start: float, end: float) -> "Utterance":
        """The part of it from `start` to `end` seconds, or as much of that as there is."""
        cut = self.cut
        if cut is not None:
            end = min(end, cut.duration)
            cut = cut.truncate(offset=start, duration=end - start, preserve_id=True)
        elif self.end is not None:
            end = min(end, self.end - self.start)
        return replace(self, start=self.start + start, end=self.start + end, cut=cut)

    def channel_among(self, count: int) -> int | None:
        """Which of the `count` channels of `source` is this utterance's; None for all."""
        # Kaldi's recipes pick the side in wav.scp's command, which then gives only that one.
        if self.channel is None and self.side and count > 1:
            return self.side.channel
        return self.channel

    def audio(self) -> Audio:
        """Its sound, which is read when a model first asks for it."""
        return UtteranceAudio(self)

    def signal(self, tracker: str, spectrum: bool = True) -> Signal:
        """The frames that the small models hear, without the samples: light to keep or to send.

        Args:
            tracker: the pitch tracker, with its version.
            spectrum: False leaves the spectrum uncomputed, for models of pitch alone.
        """
        return Signal(self.audio().signal(tracker, spectrum).features, self.id)


class UtteranceAudio(Audio):
    """Takes stored features where the tracker made them.

    Features from another version of the tracker serve only if the audio cannot be read.
    """

    def __init__(self, utterance: Utterance) -> None:
        super().__init__(utterance.samples, utterance.id)
        self._utterance = utterance
        self._custom = getattr(utterance.cut, "custom", None) or {}
        self.store: str | None = utterance.store or self._custom.get(STORE_FIELD)

    def _features(self, tracker: str, spectrum: bool) -> np.ndarray:
        if self._utterance.known_signal is not None:
            return self._utterance.known_signal.features.astype(np.float32)
        cut = self._utterance.cut
        stored = self._custom.get(SIGNAL_FIELD)
        stored = stored if stored and cut.has_features else None
        if stored == tracker:
            return cut.load_features()
        try:
            return super()._features(tracker, spectrum)
        except InputError:
            if stored and parse_tracker(stored, 1)[0] == parse_tracker(tracker, 1)[0]:
                return cut.load_features()
            raise


@dataclass(frozen=True)
class _InMemory(Utterance):
    held: tuple[np.ndarray, int] = field(kw_only=True)

    def samples(self) -> tuple[np.ndarray, int]:
        samples, rate = self.held
        last = None if self.end is None else round(self.end * rate)
        return samples[round(self.start * rate) : last], rate

    def seconds(self) -> float:
        samples, rate = self.samples()
        return len(samples) / rate


def utterance_in_memory(samples: np.ndarray, sampling_rate: int) -> Utterance:
    """An utterance of a caller's own array, in any layout that `to_mono` takes."""
    rate = np.asarray(sampling_rate)[()]
    if not isinstance(rate, numbers.Real) or not 0 < float(rate) < np.inf:
        raise InputError(f"the sampling rate must be a number of Hz, and not {sampling_rate!r:.40}")
    try:
        array = np.asarray(samples)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"the samples must be an array of numbers: {error}") from error
    if not array.ndim or array.dtype.kind not in "fiu":
        raise InputError(f"the samples must be an array of numbers, not {type(samples).__name__}")
    return _InMemory("the utterance", "", None, "", held=(to_mono(array), sampling_rate))


Data = dict[str, Utterance]  # by id


def default_speaker(recording: str, channel: int | None) -> str:
    """Where no speaker is named, each channel of a recording is taken for one.

    Args:
        recording: its id.
        channel: from 0; None for all of them.
    """
    return f"{recording}-{channel}" if channel else recording
