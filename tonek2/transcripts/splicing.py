"""Making edits where a file has a segment's text, and in every copy of it.

Characters are changed one by one, so that the markup, times and word boundaries between them stay.
pages/review_saving.js does the same in a browser, and a test holds the two together.
"""

import itertools
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from tonek2.transcripts.copies import TIMED_UNIT, TextCopy
from tonek2.transcripts.segment import Edit, Hypothesis
from tonek2.transcripts.source_text import Run, SourceText, Style, UnwritableEdit, letters_of

BEFORE, INSTEAD, AFTER = range(3)


class Step(NamedTuple):
    """`new` comes `BEFORE`, `INSTEAD` of or `AFTER` the character at `at`."""

    at: int
    side: int
    new: str


class Splice(NamedTuple):
    """``source[start:end]`` becomes `new`. If that is nothing, one `gap` beside it goes too."""

    start: int
    end: int
    new: str
    gap: str = ""


@dataclass
class SourceSegment:
    """A segment as its file holds it.

    Attributes:
        name: of its utterance or recording, where the file gives one.
        reference: what was really said, where the file has that too.
        lines: the ranges of the text that are lines of a cue, which an empty line would end.
    """

    text: SourceText
    start: float | None = None
    end: float | None = None
    name: str | None = None
    score: float | None = None
    rivals: list[Hypothesis] = field(default_factory=list)
    copies: list[TextCopy] = field(default_factory=list)
    reference: str | None = None
    lines: list[range] = field(default_factory=list)

    def splices(self, edits: Iterable[Edit]) -> tuple[list[Splice], list[str]]:
        """What makes `edits`, and the names of the copies that differ there and cannot follow."""
        text = self.text.text
        changed = _rewritten(text, (step for edit in edits for step in steps_of(text, edit)))
        if any(all(changed.get(index) == "" for index in line) for line in self.lines):
            raise UnwritableEdit("it would leave an empty line, which ends a cue")
        splices: list[Splice] = []
        behind = []
        for index, new in changed.items():
            character, old = self.text.character(index), text[index]
            splices += _spliced(character, old, new, self.text.style)
            for copy in self.copies:
                style = copy.text.style
                if place := copy.places.get(character[:2]):
                    own = new if copy.takes_marks or new == " " else letters_of(new)
                    splices += _spliced(place, old, own, style)
                elif character[:2] in copy.places:
                    if not style.is_times:
                        behind.append(copy.name)
                    elif len(letters_of(new)) != 1:
                        raise UnwritableEdit("the file's times cannot be matched to its characters")
        return splices, list(dict.fromkeys(behind))


def steps_of(text: str, edit: Edit) -> list[Step]:
    if text[edit.start : edit.end] != edit.old:
        raise ValueError(f"the text has no '{edit.old}' at {edit.start}")
    if not text:
        raise UnwritableEdit("the segment is empty")
    old, new, start = edit.old, edit.new, edit.start
    # A common end is set aside first, so that 会议 to 开会议 leaves both where they are.
    while old and new and old[-1] == new[-1]:
        old, new = old[:-1], new[:-1]
    steps = [
        Step(start + offset, INSTEAD, new[offset : offset + 1])
        for offset, char in enumerate(old)
        if char != new[offset : offset + 1]
    ]
    if extra := new[len(old) :]:
        follows = old or (not edit.old and (start == len(text) or text[:start][-1:].isalnum()))
        steps.append(
            Step(start + len(old) - 1, AFTER, extra) if follows else Step(start, BEFORE, extra)
        )
    return steps


def _rewritten(text: str, steps: Iterable[Step]) -> dict[int, str]:
    """What each character that changes becomes."""
    sides: dict[int, list[str]] = defaultdict(lambda: ["", "", ""])
    replaced = set()
    for at, side, new in steps:
        sides[at][side] += new
        replaced |= {at} if side == INSTEAD else set()
    changed = {
        at: before + (instead if at in replaced else text[at]) + after
        for at, (before, instead, after) in sorted(sides.items())
    }
    # A copy may lack a mark, so letters in a mark's place go to the letter beside it.
    for at in [at for at, new in changed.items() if letters_of(new) and not text[at].isalnum()]:
        if text[at - 1 : at].isalnum():
            changed[at - 1] = changed.get(at - 1, text[at - 1]) + changed[at]
            changed[at] = ""
        elif text[at + 1 : at + 2].isalnum():
            changed[at + 1] = changed[at] + changed.get(at + 1, text[at + 1])
            changed[at] = ""
    return {at: new for at, new in sorted(changed.items()) if new != text[at]}


def _spliced(place: Run, old: str, new: str, style: Style) -> Iterator[Splice]:
    """The character `old`, at `place`, becomes `new`. If it stays, so do its very bytes."""
    start, end, written, rest = place
    gap = style.gap
    if style.is_times:
        if (count := len(TIMED_UNIT.findall(new))) != 1:
            yield Splice(start, end, gap.join(_shared_out(written, count)), gap)
    elif new.startswith(old):
        end = rest[-1][1] if rest else end
        yield Splice(end, end, "".join(gap + style.escaped(char) for char in new[1:]))
    elif new.endswith(old):
        yield Splice(start, start, "".join(style.escaped(char) + gap for char in new[:-1]))
    else:
        yield Splice(start, end, gap.join(map(style.escaped, new)), gap)
        yield from (Splice(*span, "") for span in rest)


def _shared_out(pair: str, count: int) -> Iterator[str]:
    """``[from, to]`` cut into `count` such pairs."""
    first, last = (float(time) for time in pair.strip("[]").split(","))
    scale = 1000 if "." in pair else 1
    edges = [
        int((first + (last - first) * n / max(1, count)) * scale + 0.5) for n in range(count + 1)
    ]
    times = [json.dumps(edge / scale).removesuffix(".0") for edge in edges]
    return (f"[{start}, {end}]" for start, end in itertools.pairwise(times))
