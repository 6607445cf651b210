"""Text that remembers where in its file each character stands, so that it can be edited there."""

import bisect
import itertools
import json
import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Literal, NamedTuple

Span = tuple[int, int]  # of the decoded file

_UNDECODED = re.compile("[\ud800-\udfff]")
_ESCAPE_CODE = re.compile(r"\\\\|(?<=\\u)[0-9a-f]{4}")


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


class Style(NamedTuple):
    """How new characters are written at some place in a file.

    Attributes:
        reserved: characters that have another meaning there.
        json: in a JSON string, whether Han characters are bare, or escaped in either case.
        gap: what stands between every two characters.
        is_times: each character is there only as its times, ``[from, to]``.
    """

    reserved: str = ""
    json: Literal["", "bare", "lower", "upper"] = ""
    gap: str = ""
    is_times: bool = False

    def escaped(self, text: str) -> str:
        if not self.json:
            if any(char in self.reserved or char < " " for char in text):
                raise UnwritableEdit(
                    "the file's format gives one of its characters another meaning"
                )
            return text
        written = json.dumps(text, ensure_ascii=self.json != "bare")[1:-1]
        if self.json == "upper":
            return _ESCAPE_CODE.sub(lambda code: code[0].upper(), written)
        return written


PLAIN = Style()


class SourceText:
    """Runs of a file that read as one text. Whatever lies between them is markup.

    Args:
        runs: in the order of reading.
    """

    def __init__(self, runs: Iterable[Run], style: Style = PLAIN) -> None:
        self.runs = [run for run in runs if run.text]
        self.style = style
        self.text = _UNDECODED.sub("\ufffd", "".join(run.text for run in self.runs))

    @cached_property
    def firsts(self) -> list[int]:
        """Where in the text each run begins, and then where the last one ends."""
        return [0, *itertools.accumulate(len(run.text) for run in self.runs)]

    def character(self, index: int) -> Run:
        number = bisect.bisect_right(self.firsts, index) - 1
        run = self.runs[number]
        if len(run.text) == 1:
            return run
        start = run.start + index - self.firsts[number]
        return Run(start, start + 1, self.text[index])

    def part(self, first: int, last: int) -> "SourceText":
        return SourceText(self._runs_between(first, last), self.style)

    def without(self, markup: re.Pattern[str]) -> "SourceText":
        """The same text, less what `markup` matches."""
        return self.without_spans(found.span() for found in markup.finditer(self.text))

    def without_spans(self, spans: Iterable[tuple[int, int]]) -> "SourceText":
        """`spans` are of the text, and in order."""
        bounds = [bound for span in spans for bound in span]
        if not bounds:
            return self
        kept = zip([0, *bounds[1::2]], [*bounds[::2], len(self.text)], strict=True)
        runs = (run for first, last in kept for run in self._runs_between(first, last))
        return SourceText(runs, self.style)

    def _runs_between(self, first: int, last: int) -> Iterator[Run]:
        while first < last:
            stop = min(last, self.firsts[bisect.bisect_right(self.firsts, first)])
            head = self.character(first)
            yield head._replace(end=self.character(stop - 1).end, text=self.text[first:stop])
            first = stop


def joined(texts: list[SourceText]) -> SourceText:
    """Lines or words as one text. Chinese runs on, and other words get a space between them."""
    runs: list[Run] = []
    for text in filter(lambda text: text.runs, texts):
        if runs and re.fullmatch("[!-~]{2}", runs[-1].text[-1] + text.text[0]):
            runs.append(Run(runs[-1].end, runs[-1].end, " "))
        runs += text.runs
    return SourceText(runs, texts[0].style if texts else PLAIN)


def letter_places(text: str) -> list[int]:
    """Where the characters are that copies of a text share: all but spaces and punctuation."""
    return [index for index, char in enumerate(text) if char.isalnum()]


def letters_of(text: str) -> str:
    return "".join(filter(str.isalnum, text))
