"""What checking a transcript found: the record that the table of changes and the page show."""

from dataclasses import dataclass, field
from typing import Literal

from tonek2.corpus.utterance import Utterance
from tonek2.transcripts.segment import Edit
from tonek2.transcripts.transcript_file import Patch, TranscriptFile

CONTEXT = 15  # characters shown on each side of a change


@dataclass(frozen=True)
class Finding:
    """A change that was made, one that was not, or text that could not be checked.

    Attributes:
        segment: its index in the transcript.
        edit: a range of that segment's text. Text that was left alone is `old`, and has no `new`.
        utterance: holds the audio, if there is any.
        patches: make the change in the file. There are none if it cannot be written.
    """

    status: Literal["changed", "doubtful", "left alone"]
    segment: int
    edit: Edit
    reason: str
    utterance: Utterance | None = None
    patches: list[Patch] = field(default_factory=list)


def summary_line(transcript: TranscriptFile, findings: list[Finding]) -> str:
    """Such as "312 segments, 41 characters changed"."""
    changed = sum(_characters_changed(f.edit) for f in findings if f.status == "changed")
    line = (
        f"{_counted(len(transcript.segments), 'segment')}, {_counted(changed, 'character')} changed"
    )
    if unchecked := {finding.segment for finding in findings if finding.status == "left alone"}:
        line += f"; text left alone in {_counted(len(unchecked), 'segment')}"
    return line


def _characters_changed(edit: Edit) -> int:
    if len(edit.old) != len(edit.new):
        return max(len(edit.old), len(edit.new))
    return sum(old != new for old, new in zip(edit.old, edit.new, strict=True))


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
