"""``tonek2 transcribe``: a trained system, run on new speech of any length.

Recordings are cut at their pauses into pieces on disk, so that memory does not grow with them. The
encoder's frames of each piece are kept there too, for every model that hears it.
"""

import itertools
import logging
import tempfile
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile

from tonek2.align.recording import Recording, cuts_at_pauses
from tonek2.corpus.alignments import Alignment
from tonek2.corpus.textgrid import Interval
from tonek2.corpus.utterance import Utterance
from tonek2.correct.corrector import Correction, Corrector
from tonek2.correct.pipeline import SpokenSegment
from tonek2.errors import InputError
from tonek2.io.audio import SAMPLE_RATE
from tonek2.io.parallel import Workers, progress
from tonek2.lattice.lattice import WordLattice
from tonek2.recipe.asr.decode import Decoder
from tonek2.recipe.systems import TrainedSystem
from tonek2.recipe.timed_text import Words, edited
from tonek2.rescore.pipeline import Job, Pipeline, speaker_totals
from tonek2.transcripts.segment import Segment

_LEAST_VOICE = 0.05  # seconds; a model may make words of the hiss in a piece that has less

logger = logging.getLogger(__name__)


class AudioFile(NamedTuple):
    """Unlike a wav.scp entry, its name is never taken for a command."""

    id: str
    speaker: str
    path: Path


class _Piece(NamedTuple):
    """Its utterance's `recording` is the id of the speech that it begins `start` seconds into."""

    utterance: Utterance
    start: float


def audio_files(paths: Sequence[Path]) -> list[AudioFile]:
    """A file goes by its stem, or by its whole path if another has that stem."""
    distinct = list(dict.fromkeys(paths))
    stems = Counter(path.stem for path in distinct)
    names = ["_".join((x.stem if stems[x.stem] == 1 else str(x)).split()) for x in distinct]
    return list(map(AudioFile, names, names, distinct))


def transcribe(
    system: TrainedSystem,
    speech: Sequence[Utterance | AudioFile],
    workers: Workers,
    device: str = "cpu",
    **users_words: Any,
) -> dict[str, Words]:
    """The timed words of each of `speech`, by its id. One that cannot be read warns, and has none.

    Args:
        users_words: `hotwords` and `context`, as for `Corrector`.
    """
    recognise = _Recognise(system.decoder(device), system.rescoring(system.system(), device))
    corrector = system.corrector(device, **users_words)
    with tempfile.TemporaryDirectory(prefix="tonek2-transcribe-") as scratch:
        pieces = _write_pieces(speech, Path(scratch))
        utterances = [piece.utterance for piece in pieces]
        found = _recognised(recognise, utterances, workers)
        del recognise  # the graph is the largest thing in memory
        if corrector:
            texts = (" ".join(word.label for word in words) for words in found)
            changes = corrections(corrector, list(zip(utterances, texts, strict=True)), workers)
            found = [edited(words, x.edits) for words, x in zip(found, changes, strict=True)]
    transcripts: dict[str, Words] = {each.id: [] for each in speech}
    for (utterance, offset), words in zip(pieces, found, strict=True):
        transcripts[utterance.recording] += (
            Interval(offset + start, offset + end, label) for start, end, label in words
        )
    return transcripts


def corrections(
    corrector: Corrector, spoken: Sequence[tuple[Utterance, str]], workers: Workers
) -> list[Correction]:
    """For each utterance and its words. The results count in its text without the spaces."""
    segments = [
        SpokenSegment(Segment.of_text(text.replace(" ", "")), utterance)
        for utterance, text in spoken
        if text
    ]
    found = iter(corrector.correct_passages(segments, workers))
    return [next(found) if text else Correction("", [], [], None) for _, text in spoken]


@dataclass(frozen=True)
class _Recognise:
    """What a worker does with a piece. `speakers` has each one's statistics for the scorers."""

    decoder: Decoder
    rescoring: Pipeline | None
    speakers: Mapping[str, list[np.ndarray]] = field(default_factory=dict)

    def __call__(self, utterance: Utterance) -> Words | str:
        """Its words, or why it has none."""
        signal = utterance.signal(self.decoder.model.tracker, spectrum=False)
        if signal.voiced.mean() * signal.duration < _LEAST_VOICE:
            return []
        job = self._job(utterance)
        lattice = job.lattice
        if not isinstance(lattice, WordLattice):
            return lattice.problem or "its lattice could not be aligned with its words"
        path = lattice.best_path(lattice.cost(self.decoder.model.lm_weight))
        if self.rescoring:
            result = self.rescoring.decide(self.rescoring.score(job))
            assert isinstance(result.lattice, WordLattice)
            lattice, path = result.lattice, result.path
        return Alignment.of(lattice.timed_words(path)).words

    def statistics(self, utterance: Utterance) -> list[np.ndarray] | None:
        assert self.rescoring
        return self.rescoring.statistics(self._job(utterance))

    def _job(self, utterance: Utterance) -> Job:
        (lattice,) = self.decoder([utterance])
        return Job(lattice, utterance, self.speakers.get(utterance.speaker))


def _recognised(recognise: _Recognise, pieces: list[Utterance], workers: Workers) -> list[Words]:
    if recognise.rescoring and any(scorer.by_speaker for scorer in recognise.rescoring.scorers):
        found = workers.map(recognise.statistics, pieces, "speakers", on_crash=lambda _: None)
        speakers = speaker_totals(zip((piece.speaker for piece in pieces), found, strict=True))
        recognise = replace(recognise, speakers=speakers)
    results = workers.map(recognise, pieces, "transcribe", chunk=1, on_crash=_crashed)
    words = []
    for piece, result in zip(pieces, results, strict=True):
        if isinstance(result, str):
            logger.warning("%s was not transcribed: %s", piece.id, result)
        words.append([] if isinstance(result, str) else result)
    return words


def _crashed(_piece: Utterance) -> Words | str:
    return "it killed its worker, perhaps for want of memory"


def _write_pieces(speech: Sequence[Utterance | AudioFile], directory: Path) -> list[_Piece]:
    pieces: list[_Piece] = []
    problems = []
    for each in progress(speech, "read audio", len(speech)):
        try:
            if isinstance(each, AudioFile):
                recording = Recording.of_file(each.path)
            else:
                recording = Recording.of_utterance(each)
            if recording.duration < _LEAST_VOICE:
                raise InputError(f"{recording.name}: it holds next to no audio")
        except InputError as error:
            problems.append((each.id, error))
            continue
        for start, end in itertools.pairwise(cuts_at_pauses(recording)):
            path = directory / f"{len(pieces)}.wav"
            soundfile.write(path, recording.audio(start, end).samples, SAMPLE_RATE, subtype="FLOAT")
            name = f"{each.id}@{start:.1f}s"
            utterance = Utterance(
                name, each.speaker, None, each.id, source=str(path), store=str(directory)
            )
            pieces.append(_Piece(utterance, start))
    if not pieces:
        raise problems[0][1]
    for name, problem in problems:
        logger.warning("%s was not transcribed: %s", name, problem)
    return pieces
