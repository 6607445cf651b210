"""Text that remembers where in its file each character stands, so that it can be edited there."""

import bisect
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from tonek2.transcripts.agreement import agreeing_runs
from tonek2.transcripts.segment import Edit, Hypothesis

Span = tuple[int, int]  # of the decoded file
Escape = Callable[[str], str]

_UNDECODED = re.compile("[\ud800-\udfff]")


class UnwritableEdit(ValueError):
    """The file's format or encoding cannot hold an edit. The message says why."""


class Run(NamedTuple):
    """``source[start:end]`` stands for `text`: itself, or one character in an escaped form.

    A character that a recogniser's tokens have cut apart has its other bytes at `rest`.
    """

    start: int
    end: int
    text: str
    rest: tuple[Span, ...] = ()


class Splice(NamedTuple):
    start: int
    end: int
    new: str


def refusing(reserved: str) -> Escape:
    """For a format that cannot escape its `reserved` characters."""

    def escape(text: str) -> str:
        if any(char in reserved or char < " " for char in text):
            raise UnwritableEdit("the file's format gives one of its characters another meaning")
        return text

    return escape


class SourceText:
    """Runs of a file that read as one text. Whatever lies between them is markup.

    Args:
        runs: in the order of reading.
        escape: writes new characters as the format needs them.
        gap: what the file puts between every two characters.
    """

    def __init__(self, runs: Iterable[Run], escape: Escape, gap: str = "") -> None:
        self.runs = [run for run in runs if run.text]
        self.escape = escape
        self.gap = gap
        self.text = _UNDECODED.sub("\ufffd", "".join(run.text for run in self.runs))

    @cached_property
    def _firsts(self) -> list[int]:
        return [0, *itertools.accumulate(len(run.text) for run in self.runs)]

    def character(self, index: int) -> Run:
        number = bisect.bisect_right(self._firsts, index) - 1
        run = self.runs[number]
        if len(run.text) == 1:
            return run
        start = run.start + index - self._firsts[number]
        return Run(start, start + 1, self.text[index])

    def without(self, markup: re.Pattern[str]) -> "SourceText":
        """The same text, less what `markup` matches."""
        bounds = [bound for found in markup.finditer(self.text) for bound in found.span()]
        if not bounds:
            return self
        kept = zip([0, *bounds[1::2]], [*bounds[::2], len(self.text)], strict=True)
        runs = (run for first, last in kept for run in self._runs_between(first, last))
        return SourceText(runs, self.escape, self.gap)

    def _runs_between(self, first: int, last: int) -> Iterator[Run]:
        while first < last:
            stop = min(last, self._firsts[bisect.bisect_right(self._firsts, first)])
            head = self.character(first)
            yield head._replace(end=self.character(stop - 1).end, text=self.text[first:stop])
            first = stop

    def replace(self, index: int, new: str) -> list[Splice]:
        start, end, _, rest = self.character(index)
        return [Splice(start, end, self.escape(new)), *(Splice(*span, "") for span in rest)]

    def insert(self, index: int, new: str, after: bool) -> list[Splice]:
        """Put `new` beside the character at `index`, inside the same markup or word."""
        start, end, _, rest = self.character(index)
        spaced = (self.gap + char if after else char + self.gap for char in new)
        place = (rest[-1][1] if rest else end) if after else start
        return [Splice(place, place, self.escape("".join(spaced)))]


def joined(texts: list[SourceText]) -> SourceText:
    """Lines or words as one text. Chinese runs on, and other words get a space between them."""
    runs: list[Run] = []
    for text in filter(lambda text: text.runs, texts):
        if runs and re.fullmatch("[!-~]{2}", runs[-1].text[-1] + text.text[0]):
            runs.append(Run(runs[-1].end, runs[-1].end, " "))
        runs += text.runs
    return SourceText(runs, texts[0].escape, texts[0].gap)


def letter_places(text: str) -> list[int]:
    """Where the characters are that copies of a text share: all but spaces and punctuation."""
    return [index for index, char in enumerate(text) if char.isalnum()]


class TextCopy:
    """Where a file says the `originals` again: as its whole text, or word by word."""

    def __init__(self, originals: list[SourceText], text: SourceText) -> None:
        self._originals = originals
        self.text = text

    @cached_property
    def places(self) -> dict[int, int]:
        """From the start in the file of an original's letter, to its index in this text."""
        letters = [
            original.character(index)
            for original in self._originals
            for index in letter_places(original.text)
        ]
        own = letter_places(self.text.text)
        runs = agreeing_runs(
            "".join(letter.text for letter in letters),
            "".join(self.text.text[index] for index in own),
        )
        return {
            letters[first + step].start: own[second + step]
            for first, second, length in runs
            for step in range(length)
        }


@dataclass
class SourceSegment:
    """A segment as its file holds it.

    Attributes:
        name: of its utterance or recording, where the file gives one.
        fixed_length: the file lists a time for each character, so none may come or go.
    """

    text: SourceText
    start: float | None = None
    end: float | None = None
    name: str | None = None
    score: float | None = None
    rivals: list[Hypothesis] = field(default_factory=list)
    copies: list[TextCopy] = field(default_factory=list)
    fixed_length: bool = False

    def splices(self, edit: Edit) -> list[Splice]:
        """What makes `edit` in the text and its copies. Those of other edits do not overlap it."""
        text = self.text
        if text.text[edit.start : edit.end] != edit.old:
            raise ValueError(f"the text has no '{edit.old}' at {edit.start}")
        if not text.text:
            raise UnwritableEdit("the segment is empty")
        letters = [edit.start + index for index in letter_places(edit.old)]
        new_letters = "".join(filter(str.isalnum, edit.new))
        if self.fixed_length and len(letters) != len(new_letters):
            raise UnwritableEdit("the file has one time for each character")
        splices = []
        everything = list(range(edit.start, edit.end))
        for index, new, after in self._steps(edit.start, everything, edit.new):
            splices += text.replace(index, new) if after is None else text.insert(index, new, after)
        for index, new, after in self._steps(edit.start, letters, new_letters):
            for copy in self.copies:
                place = copy.places.get(text.character(index).start)
                if place is not None and after is None:
                    splices += copy.text.replace(place, new)
                elif place is not None:
                    splices += copy.text.insert(place, new, bool(after))
        return splices

    def _steps(
        self, start: int, indices: list[int], new: str
    ) -> Iterator[tuple[int, str, bool | None]]:
        """(index, characters, None) for each replacement, or whether an insertion comes after.

        Characters are changed one by one, so that markup and word boundaries between them stay.
        """
        text = self.text.text
        old = "".join(text[index] for index in indices)
        # A common end is set aside first, so that 会议 to 开会议 leaves both where they are.
        shared = 0
        while shared < min(len(old), len(new)) and old[-1 - shared] == new[-1 - shared]:
            shared += 1
        changing, new = indices[: len(old) - shared], new[: len(new) - shared]
        for step, index in enumerate(changing):
            if text[index] != new[step : step + 1]:
                yield index, new[step : step + 1], None
        if extra := new[len(changing) :]:
            if changing:
                yield changing[-1], extra, True
            elif indices:
                yield indices[0], extra, False
            elif start == len(text) or text[start - 1 : start].isalnum():
                yield start - 1, extra, True
            else:
                yield start, extra, False
