"""Finding the audio of each part of a transcript: in one recording, or in a corpus."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

import soundfile

from tonek2.align.aligner import TextAligner
from tonek2.align.long_recording import Stretch, stretches_of
from tonek2.align.recording import Recording
from tonek2.corpus.utterance import Data, Utterance
from tonek2.errors import InputError
from tonek2.io.audio import SAMPLE_RATE, AudioReader
from tonek2.io.files import PathLike
from tonek2.io.parallel import progress
from tonek2.io.spool import Spool
from tonek2.transcripts.lines import has_han
from tonek2.transcripts.transcript_file import TranscriptFile

# Either may be an excerpt of the other. By chance, up to a fifth of a short text is heard in other
# speech.
_LEAST_HEARD = 0.4  # of the text
_LEAST_COVERED = 0.5  # of the recording
_COPIED_SECONDS = 60
_SLOW_TO_SEARCH = 600  # seconds

logger = logging.getLogger(__name__)


def stretches_in_recording(
    audio: PathLike, transcript: TranscriptFile, aligner: TextAligner, scratch: Path | None
) -> list[Stretch]:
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
    every = range(len(transcript.segments))
    indices = [index for index in every if transcript.names[index] == name] or list(every)
    recording = Recording.of_file(audio)
    if recording.duration > _SLOW_TO_SEARCH:
        logger.info("finding the text in %.0f minutes of audio", recording.duration / 60)
    if scratch:
        whole = Utterance(name, name, None, name, source=_copied(recording, scratch))
    else:
        source = str(Path(audio).resolve())
        whole = Utterance(name, name, None, name, source=source, reader=AudioReader(spool=Spool()))
    stretches = _stretches(whole, transcript, indices, aligner, recording)
    share = share_heard(stretches)
    seconds = sum(stretch.end - stretch.start for stretch in stretches if not stretch.problem)
    if share < _LEAST_HEARD and seconds <= _LEAST_COVERED * recording.duration:
        raise other_audio(transcript, audio, share)
    stretches += _unheard(transcript, set(every) - set(indices), "it is of another recording")
    return sorted(stretches, key=lambda stretch: (stretch.segment, stretch.first))


def stretches_in_corpus(
    data: Data, transcript: TranscriptFile, aligner: TextAligner
) -> list[Stretch]:
    """Give each segment the utterance of its name."""
    by_name: dict[str | None, list[int]] = {}
    for index, name in enumerate(transcript.names):
        by_name.setdefault(name, []).append(index)
    if by_name and not by_name.keys() & data.keys():
        raise InputError(
            f"{transcript.path}: it names none of the data's utterances, such as {next(iter(data))}"
        )
    stretches = []
    for name, indices in progress(by_name.items(), "locate", len(by_name)):
        try:
            if name is None or name not in data:
                raise InputError("the data has no such utterance")
            stretches += _stretches(data[name], transcript, indices, aligner)
        except InputError as error:
            stretches += _unheard(transcript, indices, str(error))
    return sorted(stretches, key=lambda stretch: (stretch.segment, stretch.first))


def share_heard(stretches: Iterable[Stretch]) -> float:
    """Of the stretches' Han characters, those that have no problem. It is 1 if there are none."""
    heard = total = 0
    for stretch in stretches:
        characters = sum(map(has_han, stretch.text))
        total += characters
        heard += 0 if stretch.problem else characters
    return heard / total if total else 1.0


def other_audio(transcript: TranscriptFile, audio: PathLike, share: float) -> InputError:
    return InputError(
        f"{transcript.path} seems to be a transcript of other audio: "
        f"only {share:.0%} of its text was heard in {audio}"
    )


def _stretches(
    whole: Utterance,
    transcript: TranscriptFile,
    indices: Sequence[int],
    aligner: TextAligner,
    recording: Recording | None = None,
) -> list[Stretch]:
    """Those of the segments with these `indices`."""
    found = stretches_of(whole, [transcript.segments[i] for i in indices], aligner, recording)
    return [stretch._replace(segment=indices[stretch.segment]) for stretch in found]


def _unheard(transcript: TranscriptFile, indices: Iterable[int], problem: str) -> list[Stretch]:
    return [Stretch.unheard(index, transcript.segments[index], problem) for index in indices]


def _copied(recording: Recording, directory: Path) -> str:
    path = directory / "recording.w64"  # WAV without its limit of size
    with soundfile.SoundFile(path, "w", SAMPLE_RATE, 1, "FLOAT") as copy:
        for start in range(0, int(recording.duration) + 1, _COPIED_SECONDS):
            copy.write(recording.audio(start, start + _COPIED_SECONDS).samples)
    return str(path)
