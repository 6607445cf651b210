"""Describing files and wav.scp entries to lhotse, with their true lengths and channels."""

import logging
from collections.abc import Iterable, Sequence
from typing import Any

from lhotse import AudioSource, MonoCut, MultiCut, Recording, SupervisionSegment, fastcopy

from tonek2.corpus.utterance import Utterance
from tonek2.errors import InputError
from tonek2.io.audio import SAMPLE_RATE, AudioInfo
from tonek2.io.audio_sources import as_command, command_of

_UNREADABLE = AudioInfo(channels=1, samples=SAMPLE_RATE, rate=SAMPLE_RATE)

logger = logging.getLogger(__name__)


def cuts_of(utterances: Sequence[Utterance]) -> list[Any]:
    """A cut for each utterance, with its id and one supervision."""
    recordings = recordings_of(utterance for utterance in utterances if utterance.cut is None)
    return [
        _cut(utterance, recordings[utterance.recording])
        if utterance.cut is None
        else utterance.cut.with_id(utterance.id)
        for utterance in utterances
    ]


def recordings_of(utterances: Iterable[Utterance]) -> dict[str, Any]:
    """By id, and in that order. One that cannot be read is kept, so that its words are errors."""
    one_each = {utterance.recording: utterance for utterance in utterances}
    return {name: _recording(one_each[name]) for name in sorted(one_each)}


def supervision_of(utterance: Utterance, recording: Any) -> Any:
    # A segment that starts after the audio ends keeps its times, and fails when it is read.
    """A lhotse supervision with the utterance's times, speaker and text.

    Args:
        utterance: from a Kaldi data directory.
        recording: the lhotse recording that it lies in.
    """
    end = utterance.end or max(recording.duration, utterance.start + 1 / SAMPLE_RATE)
    if utterance.start < recording.duration:
        end = min(end, recording.duration)
    channel = utterance.channel_among(recording.num_channels)
    every_channel = recording.channel_ids if recording.num_channels > 1 else 0
    return SupervisionSegment(
        id=utterance.id,
        recording_id=recording.id,
        start=utterance.start,
        duration=round(end - utterance.start, 8),
        channel=every_channel if channel is None else channel,
        text=utterance.text,
        speaker=utterance.speaker,
    )


def _cut(utterance: Utterance, recording: Any) -> Any:
    supervision = supervision_of(utterance, recording)
    kind = MultiCut if isinstance(supervision.channel, list) else MonoCut
    return kind(
        id=utterance.id,
        start=supervision.start,
        duration=supervision.duration,
        channel=supervision.channel,
        supervisions=[fastcopy(supervision, start=0.0)],  # a cut's count from its own start
        recording=recording,
    )


def _recording(utterance: Utterance) -> Any:
    source = utterance.source or ""
    try:
        info = utterance.reader.info(source)
        command = as_command(source, utterance.reader.directory)
    except InputError as error:
        logger.warning("cannot read the audio of %s: %s", utterance.recording, error)
        info = _UNREADABLE
        command = command_of(source)
    channels = list(range(info.channels))
    origin = AudioSource("command" if command else "file", channels, command or source)
    duration = info.samples / info.rate
    return Recording(utterance.recording, [origin], info.rate, info.samples, duration)
