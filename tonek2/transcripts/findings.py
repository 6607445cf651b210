"""What checking a transcript found: the record that the table of changes and the page show."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from tonek2.corpus.utterance import Utterance
from tonek2.transcripts.segment import Edit

CONTEXT = 15  # characters shown on each side of a change


class Phrase(NamedTuple):
    """A part of a reason, in English and in Chinese."""

    english: str
    chinese: str


@dataclass(frozen=True)
class Finding:
    """A change that was made, one that was not, or text that could not be checked.

    Attributes:
        segment: its index in the transcript.
        edit: a range of that segment's text. Text that was left alone is `old`, and has no `new`.
        utterance: holds the audio of it and around it, if there is any.
        is_writable: whether the file can hold the change.
    """

    status: Literal["changed", "doubtful", "left alone"]
    segment: int
    edit: Edit
    reasons: Sequence[Phrase]
    utterance: Utterance | None = None
    is_writable: bool = True

    @property
    def reason(self) -> str:
        return "; ".join(phrase.english for phrase in self.reasons)


@dataclass(frozen=True)
class FileSummary:
    """What `correct_file` did.

    Attributes:
        changed: how many characters.
        left_alone: in how many of the `segments` some text could not be checked.
    """

    segments: int
    changed: int
    left_alone: int

    @classmethod
    def of(cls, segments: int, findings: Sequence[Finding]) -> "FileSummary":
        changed = sum(_characters_changed(f.edit) for f in findings if f.status == "changed")
        unchecked = {finding.segment for finding in findings if finding.status == "left alone"}
        return cls(segments, changed, len(unchecked))

    def __str__(self) -> str:
        line = f"{counted(self.segments, 'segment')}, {counted(self.changed, 'character')} changed"
        if self.left_alone:
            line += f"; text left alone in {counted(self.left_alone, 'segment')}"
        return line


def _characters_changed(edit: Edit) -> int:
    if len(edit.old) != len(edit.new):
        return max(len(edit.old), len(edit.new))
    return sum(old != new for old, new in zip(edit.old, edit.new, strict=True))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
