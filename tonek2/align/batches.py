"""A batch of utterances through a `Checker`, and the table of syllables that comes of it."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from tonek2.align.checker import Checker, CheckResult, crashed, one_recording, segments_of
from tonek2.align.syllables import HeardSyllable
from tonek2.corpus.data import Data, Utterance, read_data
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.parallel import Workers
from tonek2.io.tsv import tsv_row
from tonek2.transcripts.segment import Segment

SYLLABLE_HEADER = (
    "utterance\tcue\toffset\tcharacter\tpinyin\tstart\tend\texpected\theard\t"
    "flagged\terror_probability\thas_pitch\tp1\tp2\tp3\tp4\tp5"
)
_WARNINGS = 10

Transcripts = Mapping[str, Sequence[Segment] | None]

logger = logging.getLogger(__name__)


def read_batch(data: PathLike, text: PathLike | None) -> tuple[Data, Transcripts]:
    """A corpus and its transcripts; or, given `text`, the one recording `data` with that."""
    if text is not None:
        if Path(data).is_dir():
            raise InputError(f"{data}: --text is for one recording; a corpus has its own")
        utterance = one_recording(data)
        return {utterance.id: utterance}, {utterance.id: segments_of(text)}
    utterances = read_data(data)
    return utterances, {
        name: None if utterance.text is None else [Segment.of_text(utterance.text)]
        for name, utterance in utterances.items()
    }


def hear_batch(
    utterances: Data, transcripts: Transcripts, checker: Checker, workers: Workers, label: str
) -> Iterator[tuple[str, Utterance, CheckResult]]:
    """(a name with no spaces, utterance, result) for every one, in order."""
    items = [(utterance, transcripts[name]) for name, utterance in utterances.items()]
    warnings = 0
    results = workers.map(checker, items, label, on_crash=crashed)
    for utterance, hearing in zip(utterances.values(), results, strict=True):
        name = "_".join(utterance.id.split())
        if hearing.problem and (warnings := warnings + 1) <= _WARNINGS:
            logger.warning("%s: %s", name, hearing.problem)
        yield name, utterance, hearing


def syllable_row(name: str, s: HeardSyllable) -> bytes:
    """A line under `SYLLABLE_HEADER`. What is unknown is empty."""
    cells = [name, s.cue, s.offset, s.character, s.pinyin, f"{s.start:.2f}", f"{s.end:.2f}"]
    cells += [s.expected, s.heard, int(s.flagged), s.error_probability, int(s.has_pitch)]
    cells += s.posteriors
    return tsv_row(cells)
