"""``tonek2 correct``: a transcript file in, and the same file out with fewer errors."""

import logging
import os
import tempfile
from pathlib import Path
from typing import Any

from tonek2.align.long_recording import Stretch
from tonek2.corpus.data import read_data
from tonek2.correct.changes import reason_for, write_changes
from tonek2.correct.corrector import Corrector
from tonek2.correct.locating import (
    other_audio,
    share_heard,
    stretches_in_corpus,
    stretches_in_recording,
)
from tonek2.correct.stretches import Correction, correct_stretches
from tonek2.errors import InputError
from tonek2.io.files import PathLike, atomic_write
from tonek2.io.parallel import Workers
from tonek2.pages.review import write_review
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.transcripts.findings import Finding, summary_line
from tonek2.transcripts.lines import has_han
from tonek2.transcripts.segment import Edit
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
        workers: where the stretches are corrected.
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
    with tempfile.TemporaryDirectory(prefix="tonek2-correct-") as directory:
        if corpus:
            stretches = stretches_in_corpus(corpus, file, corrector.locator)
        else:
            assert audio
            scratch = None if workers.scheduler else Path(directory)
            stretches = stretches_in_recording(audio, file, corrector.locator, scratch)
        corrections = correct_stretches(
            corrector.correct_passages, file.segments, stretches, workers
        )
        results = list(zip(stretches, corrections, strict=True))
        share = share_heard(s._replace(problem=c.problem or "") for s, c in results if s.utterance)
        if audio and share < _LEAST_FITTING:
            raise other_audio(file, audio, share)
        pronouncer = corrector.locator.pronouncer
        findings = [f for result in results for f in _findings(file, *result, pronouncer)]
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


def _findings(
    file: TranscriptFile, stretch: Stretch, correction: Correction, pronouncer: Pronouncer
) -> list[Finding]:
    index = stretch.segment
    if correction.problem:
        if not has_han(stretch.text):  # there is nothing else that we would change
            return []
        text = Edit(stretch.first, stretch.last, stretch.text, "", stretch.start, stretch.end)
        return [Finding("left alone", index, text, correction.problem)]
    findings = []
    for edits, is_made in ((correction.edits, True), (correction.doubts, False)):
        for edit in edits:
            reason = reason_for(file.segments[index].text, edit, pronouncer)
            try:
                patches = file.patches(index, edit)
            except UnwritableEdit as error:
                patches, reason = [], f"{reason}; cannot be written: {error}"
            status: Any = "changed" if is_made and patches else "doubtful"
            findings.append(Finding(status, index, edit, reason, stretch.utterance, patches))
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
