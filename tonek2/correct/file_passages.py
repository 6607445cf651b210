"""Finding the audio of each part of a transcript: in one recording, or in a corpus."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import soundfile

from tonek2.align.aligner import TextAligner
from tonek2.align.long_recording import NO_WORDS, Stretch, locate
from tonek2.align.recording import Recording
from tonek2.corpus.utterance import Data, Utterance
from tonek2.errors import InputError
from tonek2.io.audio import SAMPLE_RATE, AudioReader
from tonek2.io.files import PathLike
from tonek2.io.parallel import progress
from tonek2.io.spool import Spool
from tonek2.transcripts.lines import has_han
from tonek2.transcripts.source_text import letter_places
from tonek2.transcripts.transcript_file import TranscriptFile

_LONG_TEXT = 150  # letters, about 30 s: an utterance with more is cut into stretches
# Either may be an excerpt of the other. By chance, up to a fifth of a short text is heard in other
# speech.
_LEAST_HEARD = 0.4  # of the text
_LEAST_COVERED = 0.5  # of the recording
_COPIED_SECONDS = 60
_LONG_RECORDING = 600  # seconds

logger = logging.getLogger(__name__)


class Part(NamedTuple):
    """A stretch of the transcript, and the utterance that says it, unless it has a problem."""

    stretch: Stretch
    utterance: Utterance | None


def parts_of_recording(
    audio: PathLike, transcript: TranscriptFile, aligner: TextAligner, scratch: Path | None
) -> list[Part]:
    """Locate a transcript in its recording.

    Args:
        audio: an audio or video file.
        transcript: if it names several recordings, and this is one, only its segments are taken.
        aligner: which listens.
        scratch: a directory for a copy that is quick to seek in. Without one, the utterances read
            `audio` itself, as workers on other machines must.

    Raises:
        InputError: if the transcript is of other audio.
    """
    name = Path(audio).stem
    indices = [i for i, own in enumerate(transcript.names) if own == name]
    indices = indices or list(range(len(transcript.segments)))
    recording = Recording.of_file(audio)
    if recording.duration > _LONG_RECORDING:
        logger.info("finding the text in %.0f minutes of audio", recording.duration / 60)
    stretches = list(_located(recording, transcript, indices, aligner))
    share = share_heard(transcript, stretches)
    seconds = sum(stretch.end - stretch.start for stretch in stretches if not stretch.problem)
    if share < _LEAST_HEARD and seconds <= _LEAST_COVERED * recording.duration:
        raise other_audio(transcript, audio, share)
    if scratch:
        whole = Utterance(name, name, None, name, source=_copied(recording, scratch))
    else:
        source = str(Path(audio).resolve())
        whole = Utterance(name, name, None, name, source=source, reader=AudioReader(spool=Spool()))
    others = sorted(set(range(len(transcript.segments))) - set(indices))
    parts = [_part_of(whole, stretch) for stretch in stretches]
    parts += [_unheard(transcript, index, "it is of another recording") for index in others]
    return sorted(parts, key=lambda part: part.stretch)


def parts_of_corpus(data: Data, transcript: TranscriptFile, aligner: TextAligner) -> list[Part]:
    """Give each segment the utterance of its name."""
    by_name: dict[str | None, list[int]] = {}
    for index, name in enumerate(transcript.names):
        by_name.setdefault(name, []).append(index)
    if by_name and not by_name.keys() & data.keys():
        raise InputError(
            f"{transcript.path}: it names none of the data's utterances, such as {next(iter(data))}"
        )
    parts = []
    for name, indices in progress(by_name.items(), "locate", len(by_name)):
        texts = [transcript.segments[index].text for index in indices]
        if (whole := data.get(name or "")) is None:
            parts += [_unheard(transcript, i, "the data has no such utterance") for i in indices]
        elif len(texts) == 1 and len(letter_places(texts[0])) <= _LONG_TEXT:
            end = whole.end or whole.start
            parts.append(Part(Stretch(indices[0], 0, len(texts[0]), whole.start, end, ""), whole))
        else:
            parts += _parts_of_utterance(whole, transcript, indices, aligner)
    return sorted(parts, key=lambda part: part.stretch)


def _parts_of_utterance(
    whole: Utterance, transcript: TranscriptFile, indices: list[int], aligner: TextAligner
) -> list[Part]:
    try:
        samples, rate = whole.samples()
        recording = Recording([(samples[None], rate)], whole.id)
        return [_part_of(whole, s) for s in _located(recording, transcript, indices, aligner)]
    except InputError as error:
        return [_unheard(transcript, index, str(error)) for index in indices]


def _located(
    recording: Recording, transcript: TranscriptFile, indices: Sequence[int], aligner: TextAligner
) -> Iterator[Stretch]:
    for stretch in locate(recording, [transcript.segments[index] for index in indices], aligner):
        if stretch.problem != NO_WORDS:
            yield stretch._replace(segment=indices[stretch.segment])


def _part_of(whole: Utterance, stretch: Stretch) -> Part:
    """The stretch's times count from the start of `whole`, and the part's from its recording's."""
    start, end = whole.start + stretch.start, whole.start + stretch.end
    moved = stretch._replace(start=start, end=end)
    if stretch.problem or end <= start:
        return Part(moved._replace(problem=stretch.problem or "it has no audio"), None)
    cut = whole.cut
    if cut is not None:
        cut = cut.truncate(offset=stretch.start, duration=end - start, preserve_id=True)
    return Part(moved, replace(whole, start=start, end=end, cut=cut))


def _unheard(transcript: TranscriptFile, index: int, problem: str) -> Part:
    segment = transcript.segments[index]
    start = segment.start or 0.0
    return Part(Stretch(index, 0, len(segment.text), start, segment.end or start, problem), None)


def share_heard(transcript: TranscriptFile, stretches: Iterable[Stretch]) -> float:
    """Of the stretches' Han characters, those that have no problem. It is 1 if there are none."""
    counts = [0, 0]
    for segment, first, last, _, _, problem in stretches:
        counts[not problem] += sum(map(has_han, transcript.segments[segment].text[first:last]))
    return counts[True] / sum(counts) if any(counts) else 1.0


def other_audio(transcript: TranscriptFile, audio: PathLike, share: float) -> InputError:
    return InputError(
        f"{transcript.path} seems to be a transcript of other audio: "
        f"only {share:.0%} of its text was heard in {audio}"
    )


def _copied(recording: Recording, directory: Path) -> str:
    path = directory / "recording.w64"  # WAV without its limit of size
    with soundfile.SoundFile(path, "w", SAMPLE_RATE, 1, "FLOAT") as copy:
        for start in range(0, int(recording.duration) + 1, _COPIED_SECONDS):
            copy.write(recording.audio(start, start + _COPIED_SECONDS).samples)
    return str(path)
