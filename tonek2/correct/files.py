"""``tonek2 correct``: a transcript file in, and the same file out with fewer errors."""

import logging
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

from tonek2.align.long_recording import Stretch
from tonek2.corpus.data import read_data
from tonek2.correct.changes import cause, reasons_for, write_changes
from tonek2.correct.corrector import Corrector
from tonek2.correct.locating import (
    other_audio,
    share_heard,
    stretches_in_corpus,
    stretches_in_recording,
)
from tonek2.correct.stretches import Correction, correct_stretches, cut_at_pauses
from tonek2.errors import InputError
from tonek2.io.claims import claim, writes
from tonek2.io.files import PathLike, atomic_write
from tonek2.io.parallel import Workers
from tonek2.pages.review import write_review
from tonek2.text.writing.characters import in_script
from tonek2.transcripts.document import Document
from tonek2.transcripts.findings import FileSummary, Finding, Phrase, counted
from tonek2.transcripts.lines import has_han
from tonek2.transcripts.segment import Edit
from tonek2.transcripts.source_text import UnwritableEdit

Script = Literal["simplified", "traditional"]

_LEAST_FITTING = 0.2  # of the text that has an utterance; with less, the inputs are wrong
_LISTED = 5  # stretches left alone that a warning names

logger = logging.getLogger(__name__)


@writes("out", "changes", "report")
def correct_file(
    audio: PathLike,
    transcript: PathLike,
    out: PathLike | None = None,
    *,
    in_place: bool = False,
    changes: PathLike | None = None,
    report: PathLike | None = None,
    track: int | None = None,
    script: Script | None = None,
    corrector: Corrector | None = None,
    nj: int = 1,
    scheduler: str | None = None,
    **settings: Any,
) -> FileSummary:
    """Correct the transcript of one recording, and write it back in its own format.

    Args:
        audio: an audio or video file.
        transcript: subtitles, plain text, or a recogniser's own output.
        out: gets the same bytes, but for the changes.
        in_place: write over `transcript` instead.
        changes: gets a table of what was changed, doubted and left alone.
        report: gets a page in which to review the changes.
        track: among a film's audio tracks, from 1. By default a Chinese one, or the file's default.
        script: write all the speech in this one.
        corrector: to load the models only once for many files.
        nj: how many local processes work.
        scheduler: the address of a Dask cluster, to work there instead.
        settings: any keywords of `Corrector`, such as `hotwords`, if no `corrector` is given.

    Returns:
        Counts of `segments`, of characters `changed`, and of segments with text `left_alone`.
    """
    if in_place == bool(out):
        raise InputError("give either `out` or in_place=True")
    if corrector and settings:
        raise InputError(f"give {', '.join(settings)} to the Corrector itself")
    files = FileCorrector(corrector or settings, Workers(nj, scheduler), script, track)
    return files.correct_recording(audio, transcript, Outputs(out, changes, report))


class Outputs(NamedTuple):
    """With no `out`, the transcript itself is written over."""

    out: PathLike | None
    changes: PathLike | None = None
    report: PathLike | None = None


class FileCorrector:
    """Corrects any number of files. The models are loaded once the first has proved readable.

    Args:
        corrector: or the keywords for one.
    """

    def __init__(
        self,
        corrector: Corrector | dict[str, Any],
        workers: Workers,
        script: Script | None = None,
        track: int | None = None,
    ) -> None:
        if script not in (None, "simplified", "traditional"):
            raise InputError(f"the script is 'simplified' or 'traditional', and not {script!r}")
        self._given = corrector
        self._workers = workers
        self._script = script
        self._track = track

    @cached_property
    def corrector(self) -> Corrector:
        return Corrector(**self._given) if isinstance(self._given, dict) else self._given

    def correct_recording(
        self, audio: PathLike, transcript: PathLike, outputs: Outputs
    ) -> FileSummary:
        with (
            self._claimed({"audio": audio, "transcript": transcript}, outputs),
            tempfile.TemporaryDirectory(prefix="tonek2-correct-") as directory,
        ):
            document = self._in_script(Document(transcript))
            if not Path(audio).exists():
                raise InputError(f"{audio}: no such audio file")
            scratch = None if self._workers.scheduler else Path(directory)
            locator = self.corrector.locator
            stretches = stretches_in_recording(audio, document, locator, scratch, self._track)
            findings, share = self._check(document, stretches)
            if share < _LEAST_FITTING:
                raise other_audio(document, audio, share)
            return _write(document, findings, outputs)

    def correct_corpus(
        self, data: PathLike, transcript: PathLike, outputs: Outputs, shard: tuple[int, int]
    ) -> FileSummary:
        """`shard` is (K, N): take every N-th line of the transcript, from the K-th on."""
        with self._claimed({"data": data, "transcript": transcript}, outputs):
            document = self._in_script(Document(transcript, named=True, shard=shard))
            corpus = read_data(data)
            stretches = stretches_in_corpus(corpus, document, self.corrector.locator)
            findings, share = self._check(document, stretches)
            summary = _write(document, findings, outputs)
        if share < _LEAST_FITTING:  # but every utterance has its line, as a pipeline needs
            raise InputError(
                f"only {share:.0%} of {transcript} could be checked, and "
                f"{outputs.out or transcript} has the rest unchanged. "
                f"The audio of {data} is missing, or this is a transcript of other audio"
            )
        return summary

    @contextmanager
    def _claimed(self, inputs: dict[str, PathLike], outputs: Outputs) -> Iterator[None]:
        settings = self._given if isinstance(self._given, dict) else {}
        # Before the transcript is claimed in place, which would let any output be it.
        with (
            claim(inputs | settings, outputs._asdict()),
            claim(in_place=None if outputs.out else inputs["transcript"]),
        ):
            yield

    def _in_script(self, document: Document) -> Document:
        if not self._script:
            return document
        texts = (segment.text for segment in document.segments)
        edits = {
            index: [Edit(0, len(text), text, new)]
            for index, text in enumerate(texts)
            if (new := in_script(text, self._script == "traditional")) != text
        }
        try:
            return document.with_edits(edits)
        except UnwritableEdit as error:
            raise InputError(
                f"{document.path}: its encoding, {document.encoding}, cannot hold {self._script} "
                "characters; save it as UTF-8"
            ) from error

    def _check(
        self, document: Document, stretches: Sequence[Stretch]
    ) -> tuple[list[Finding], float]:
        """What was found, in order, and how much of the text that has audio could be heard."""
        if not any(has_han(segment.text) for segment in document.segments):
            logger.warning("%s: read as %s, it has no Chinese", document.path, document.encoding)
        stretches = cut_at_pauses(document.segments, stretches)
        corrections = correct_stretches(
            self.corrector.correct_passages, document.segments, stretches, self._workers
        )
        results = list(zip(stretches, corrections, strict=True))
        share = share_heard(s._replace(problem=c.problem or "") for s, c in results if s.utterance)
        behind: Counter[str] = Counter()
        findings = [x for result in results for x in self._findings(document, *result, behind)]
        for name, count in behind.items():
            logger.warning(
                "%s: the copy of the text in '%s' differs, and does not follow %s",
                document.path,
                name,
                counted(count, "change"),
            )
        return sorted(findings, key=lambda x: (x.segment, x.edit.start, x.edit.end)), share

    def _findings(
        self, document: Document, stretch: Stretch, correction: Correction, behind: Counter[str]
    ) -> Iterator[Finding]:
        """`behind` counts, for each copy, the changes that it does not follow."""
        index, audio = stretch.segment, stretch.whole
        if correction.problem and has_han(stretch.text):  # there is nothing else that we change
            whole = Edit(stretch.first, stretch.last, stretch.text, "", stretch.start, stretch.end)
            yield Finding("left alone", index, whole, [cause(correction.problem)], audio, False)
        text, pronouncer = document.segments[index].text, self.corrector.locator.pronouncer
        for edits, is_made in ((correction.edits, True), (correction.doubts, False)):
            for edit in edits:
                reasons = reasons_for(text, edit, pronouncer)
                try:
                    names = document.check(index, edit)
                except UnwritableEdit as error:
                    english, chinese = cause(str(error))
                    reasons.append(Phrase(f"cannot be written: {english}", f"无法写入：{chinese}"))
                    yield Finding("doubtful", index, edit, reasons, audio, is_writable=False)
                    continue
                behind.update(names if is_made else ())
                reasons += (Phrase(f"'{x}' cannot follow", f"{x} 无法随之更改") for x in names)
                yield Finding("changed" if is_made else "doubtful", index, edit, reasons, audio)


def _write(document: Document, findings: list[Finding], outputs: Outputs) -> FileSummary:
    """The transcript goes last: it may replace the original, and it shows that all is done."""
    out = outputs.out or document.path
    if outputs.changes:
        write_changes(outputs.changes, document, findings)
    if outputs.report:
        name = Path(document.path if out == "-" else out).name.removesuffix(".gz")
        write_review(outputs.report, document, findings, saved_as=name)
    edits = defaultdict(list)
    for finding in findings:
        if finding.status == "changed":
            edits[finding.segment].append(finding.edit)
    with atomic_write(out) as stream:
        stream.write(document.edited(edits))
    _warn_of_unchecked(document, findings)
    return FileSummary.of(len(document.segments), findings)


def _warn_of_unchecked(document: Document, findings: list[Finding]) -> None:
    unchecked = [finding for finding in findings if finding.status == "left alone"]
    for finding in unchecked[:_LISTED]:
        name = document.names[finding.segment] or f"segment {finding.segment + 1}"
        text = finding.edit.old[:20] + "…" * (len(finding.edit.old) > 20)
        logger.warning("%s, %r, was left alone: %s", name, text, finding.reason)
    if len(unchecked) > _LISTED:
        logger.warning("so were %d more, which --changes lists", len(unchecked) - _LISTED)
