"""``tonek2 correct``: a transcript file in, and the same file out with fewer errors."""

import logging
import os
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from tonek2.align.aligner import TextAligner
from tonek2.corpus.data import read_data
from tonek2.correct.changes import reason_for, write_changes
from tonek2.correct.corrector import Correction, Corrector, Passage
from tonek2.correct.file_passages import (
    Part,
    other_audio,
    parts_of_corpus,
    parts_of_recording,
    share_heard,
)
from tonek2.errors import InputError
from tonek2.io.files import PathLike, atomic_write
from tonek2.io.parallel import Workers
from tonek2.pages.review import write_review
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.transcripts.findings import Finding, summary_line
from tonek2.transcripts.lines import has_han
from tonek2.transcripts.segment import Edit, Segment
from tonek2.transcripts.source_text import UnwritableEdit
from tonek2.transcripts.transcript_file import TranscriptFile, apply_patches

_LEAST_FITTING = 0.2  # of the text that has an utterance; with less, the inputs are wrong
_LISTED = 5  # stretches left alone that a warning names

logger = logging.getLogger(__name__)


def correct_file(
    transcript: PathLike,
    out: PathLike,
    *,
    audio: PathLike | None = None,
    data: PathLike | None = None,
    changes: PathLike | None = None,
    report: PathLike | None = None,
    workers: Workers,
    shard: tuple[int, int] = (1, 1),
    **settings: Any,
) -> str:
    """Correct a transcript, and return a line that sums up what was done.

    Args:
        transcript: a file in any format that `TranscriptFile` reads.
        out: gets the same bytes, but for the changes.
        audio: the one recording that the transcript is of; or else
        data: a corpus, whose utterances the transcript names.
        changes: gets a table of what was changed, doubted and left alone.
        report: gets a page in which to review the changes.
        workers: where the passages are corrected.
        shard: (K, N): take every N-th line, from the K-th on.
        settings: for `Corrector`.
    """
    for path in filter(None, (out, changes, report)):
        _check_writable(path)
    file = TranscriptFile(transcript, named=data is not None, shard=shard)
    corpus = read_data(data) if data else None
    if audio and not Path(audio).exists():
        raise InputError(f"{audio}: no such audio file")
    corrector = Corrector(**settings)
    aligner = TextAligner(pronouncer=Pronouncer(settings.get("pinyin_overrides")))
    with tempfile.TemporaryDirectory(prefix="tonek2-correct-") as directory:
        if corpus:
            parts = parts_of_corpus(corpus, file, aligner)
        else:
            assert audio
            scratch = None if workers.scheduler else Path(directory)
            parts = parts_of_recording(audio, file, aligner, scratch)
        heard = [part.stretch for part in parts if part.utterance]
        corrections = corrector.correct_passages(_passages(file, parts), workers, len(heard))
        problems = [correction.problem or "" for correction in corrections]
        share = share_heard(
            file, (s._replace(problem=p) for s, p in zip(heard, problems, strict=True))
        )
        if audio and share < _LEAST_FITTING:
            raise other_audio(file, audio, share)
        by_stretch = dict(zip(heard, corrections, strict=True))
        findings = [
            f for part in parts for f in _findings(file, part, by_stretch.get(part.stretch))
        ]
        patches = (patch for f in findings if f.status == "changed" for patch in f.patches)
        with atomic_write(out) as stream:
            stream.write(apply_patches(file.data, patches))
        if changes:
            write_changes(changes, file, findings)
        if report:
            name = Path(transcript if out == "-" else out).name.removesuffix(".gz")
            write_review(report, file, findings, saved_as=name)
    _warn_of_unchecked(file, findings)
    if share < _LEAST_FITTING:  # but every utterance has its line, as a pipeline needs
        raise InputError(
            f"only {share:.0%} of {transcript} could be checked, and {out} has the rest unchanged. "
            f"The audio of {data} is missing, or this is a transcript of other audio"
        )
    return summary_line(file, findings)


def _passages(file: TranscriptFile, parts: list[Part]) -> Iterator[Passage]:
    texts = [_text_of(file, part) for part in parts]

    def neighbour(index: int, step: int) -> str:
        """In a corpus, only what comes from the same recording is context."""
        if not 0 <= index + step < len(parts):
            return ""
        own, other = parts[index].utterance, parts[index + step].utterance
        return texts[index + step] if own and other and own.recording == other.recording else ""

    for index, (stretch, utterance) in enumerate(parts):
        if utterance:
            whole = file.segments[stretch.segment]
            # Rivals are of the whole segment, and say nothing about a part of it.
            segment = whole if texts[index] == whole.text else Segment.of_text(texts[index])
            segment = replace(segment, start=utterance.start, end=utterance.end)
            yield Passage(segment, utterance, neighbour(index, -1), neighbour(index, 1))


def _text_of(file: TranscriptFile, part: Part) -> str:
    return file.segments[part.stretch.segment].text[part.stretch.first : part.stretch.last]


def _findings(file: TranscriptFile, part: Part, correction: Correction | None) -> list[Finding]:
    index, first, last, start, end, problem = part.stretch
    if correction is None or correction.problem:
        text = _text_of(file, part)
        problem = (correction and correction.problem) or problem
        unchecked = Finding("left alone", index, Edit(first, last, text, "", start, end), problem)
        return [unchecked] if has_han(text) else []  # there is nothing else that we would change
    findings = []
    for edits, is_made in ((correction.edits, True), (correction.doubts, False)):
        for edit in edits:
            edit = replace(edit, start=first + edit.start, end=first + edit.end)
            reason = reason_for(file.segments[index].text, edit)
            try:
                patches = file.patches(index, edit)
            except UnwritableEdit as error:
                patches, reason = [], f"{reason}; cannot be written: {error}"
            status: Any = "changed" if is_made and patches else "doubtful"
            findings.append(Finding(status, index, edit, reason, part.utterance, patches))
    return sorted(findings, key=lambda finding: (finding.edit.start, finding.edit.end))


def _warn_of_unchecked(file: TranscriptFile, findings: list[Finding]) -> None:
    unchecked = [finding for finding in findings if finding.status == "left alone"]
    for finding in unchecked[:_LISTED]:
        name = file.names[finding.segment] or f"segment {finding.segment + 1}"
        text = finding.edit.old[:20] + "…" * (len(finding.edit.old) > 20)
        logger.warning("%s, %r, was left alone: %s", name, text, finding.reason)
    if len(unchecked) > _LISTED:
        logger.warning("so were %d more, which --changes lists", len(unchecked) - _LISTED)


def _check_writable(path: PathLike) -> None:
    """Now, and not after an hour's work."""
    if Path(path).is_dir():
        raise InputError(f"{path}: it is a directory; name a file to write")
    if path != "-" and (Path(path).is_file() or not Path(path).exists()):
        parent = next(parent for parent in Path(path).resolve().parents if parent.exists())
        if not (parent.is_dir() and os.access(parent, os.W_OK)):
            raise InputError(f"{path}: cannot be written, as {parent} is no writable directory")
