"""Finding the audio of each part of a transcript: in one recording, or in a corpus."""

import logging
import math
from collections import defaultdict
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
from tonek2.io.paths import as_utf8
from tonek2.io.spool import Spool
from tonek2.text.writing.characters import is_japanese
from tonek2.transcripts.document import Document
from tonek2.transcripts.lines import has_han

JAPANESE = "it is Japanese"  # its characters would be read as Mandarin, and then mended

# Either may be an excerpt of the other. By chance, up to a fifth of a short text is heard in other
# speech.
_LEAST_HEARD = 0.4  # of the text
_LEAST_COVERED = 0.5  # of the recording
_PHRASE = 4  # characters
_NEARLY_ALL = 0.8  # of a segment's text that is heard on any one channel
_COPIED_SECONDS = 60
_SLOW_TO_SEARCH = 600  # seconds

logger = logging.getLogger(__name__)


def stretches_in_recording(
    audio: PathLike,
    document: Document,
    aligner: TextAligner,
    scratch: Path | None,
    track: int | None = None,
) -> list[Stretch]:
    """Locate a transcript in its recording. Each channel's stretches are together, in order.

    Args:
        audio: an audio or video file.
        document: if it names several recordings, and this is one, only its segments are taken.
        aligner: which listens.
        scratch: a directory for copies that are quick to seek in. Without one, the utterances read
            `audio` itself, as workers on other machines must.
        track: of a film, from 1.

    Raises:
        InputError: if the transcript is of other audio, or in Japanese.
    """
    if is_japanese("".join(segment.text for segment in document.segments)):
        raise InputError(f"{document.path}: it is in Japanese, and only Mandarin can be corrected")
    name = as_utf8(Path(audio).stem)
    every = range(len(document.segments))
    indices = [index for index in every if document.names[index] == name] or list(every)
    mixed = Recording.of_file(audio, track)
    if mixed.duration > _SLOW_TO_SEARCH:
        logger.info("finding the text in %.0f minutes of audio", mixed.duration / 60)
    reader = AudioReader() if scratch else AudioReader(spool=Spool(), track=track)
    found = []
    for channel in (*mixed.speakers_channels, None):
        recording = mixed if channel is None else Recording.of_file(audio, track, channel)
        side = name if channel is None else f"{name}-{channel}"
        if scratch:
            source, channel = _copied(recording, scratch / f"{channel}.w64"), None
        else:
            source = str(Path(audio).resolve())
        whole = Utterance(name, name, None, side, source=source, channel=channel, reader=reader)
        found.append(_stretches(whole, document, indices, aligner, recording))
    stretches = _clearest(found, aligner) if found[1:] else found[0]
    share = share_heard(stretches)
    seconds = sum(stretch.end - stretch.start for stretch in stretches if not stretch.problem)
    if share < _LEAST_HEARD and seconds <= _LEAST_COVERED * mixed.duration:
        raise other_audio(document, audio, share)
    others = sorted(set(every) - set(indices))
    return stretches + _unheard(document, others, "it is of another recording")


def stretches_in_corpus(data: Data, document: Document, aligner: TextAligner) -> list[Stretch]:
    """Give each segment the utterance of its name."""
    by_name: dict[str | None, list[int]] = {}
    for index, name in enumerate(document.names):
        by_name.setdefault(name, []).append(index)
    if by_name and not by_name.keys() & data.keys():
        raise InputError(
            f"{document.path}: it names none of the data's utterances, such as {next(iter(data))}"
        )
    stretches = []
    for name, indices in progress(by_name.items(), "locate", len(by_name)):
        try:
            if name is None or name not in data:
                raise InputError("the data has no such utterance")
            stretches += _stretches(data[name], document, indices, aligner)
        except InputError as error:
            stretches += _unheard(document, indices, str(error))
    return sorted(stretches, key=lambda stretch: (stretch.segment, stretch.first))


def share_heard(stretches: Iterable[Stretch]) -> float:
    """Of the stretches' Chinese, how much has no problem. It is 1 if there is none.

    A phrase counts once, so that a recogniser's loop does not outweigh all that it got right.
    """
    heard: set[str] = set()
    unheard: set[str] = set()
    for stretch in stretches:
        text = "".join(filter(has_han, stretch.text))
        phrases = (text[start : start + _PHRASE] for start in range(len(text)))
        (unheard if stretch.problem else heard).update(phrases)
    return len(heard) / len(heard | unheard) if unheard else 1.0


def other_audio(document: Document, audio: PathLike, share: float) -> InputError:
    return InputError(
        f"{document.path} seems to be a transcript of other audio: "
        f"only {share:.0%} of its text was heard in {audio}"
    )


def _stretches(
    whole: Utterance,
    document: Document,
    indices: Sequence[int],
    aligner: TextAligner,
    recording: Recording | None = None,
) -> list[Stretch]:
    """Those of the segments with these `indices`."""
    found = stretches_of(whole, [document.segments[i] for i in indices], aligner, recording)
    return [
        stretch._replace(problem=JAPANESE, utterance=None) if is_japanese(stretch.text) else stretch
        for stretch in (x._replace(segment=indices[x.segment]) for x in found)
    ]


def _clearest(channels: Sequence[list[Stretch]], aligner: TextAligner) -> list[Stretch]:
    """Each segment's stretches, from the channel on which its text fits best."""
    by_segment: dict[int, list[list[Stretch]]] = defaultdict(lambda: [[] for _ in channels])
    for number, stretches in enumerate(channels):
        for stretch in stretches:
            by_segment[stretch.segment][number].append(stretch)
    chosen: list[list[Stretch]] = [[] for _ in channels]
    for _, options in sorted(by_segment.items()):
        heard = [sum(len(x.text) for x in own if x.utterance) for own in options]
        likely = [n for n, count in enumerate(heard) if count >= _NEARLY_ALL * max(heard)]
        # Where nothing is heard, it is the mix that a person will want to listen to.
        best = max(likely, key=lambda n: _fit(options[n], aligner)) if any(heard) else -1
        chosen[best] += options[best]
    return [stretch for stretches in chosen for stretch in stretches]


def _fit(stretches: Iterable[Stretch], aligner: TextAligner) -> float:
    """That of the longest one that has audio."""
    stretch = max((x for x in stretches if x.utterance), key=lambda x: len(x.text))
    assert stretch.utterance
    signal = stretch.utterance.audio().signal(aligner.tracker)
    (aligned,) = aligner.align_each(signal, [aligner.words(stretch.text)])
    return aligned.fit if aligned else -math.inf


def _unheard(document: Document, indices: Iterable[int], problem: str) -> list[Stretch]:
    return [Stretch.unheard(index, document.segments[index], problem) for index in indices]


def _copied(recording: Recording, path: Path) -> str:
    """`path` ends in .w64, which is WAV without its limit of size."""
    with soundfile.SoundFile(path, "w", SAMPLE_RATE, 1, "FLOAT") as copy:
        for start in range(0, int(recording.duration) + 1, _COPIED_SECONDS):
            copy.write(recording.audio(start, start + _COPIED_SECONDS).samples)
    return str(path)
