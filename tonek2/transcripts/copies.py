"""Where a file says its text again: whole, word by word, in a later cue, or as a list of times."""

import itertools
import re
from functools import cached_property

from tonek2.transcripts.agreement import agreeing_runs
from tonek2.transcripts.source_text import Run, SourceText, Span, Style, letter_places, letters_of

_TIME_PAIR = r"\[\s*\d[\d.]*\s*,\s*\d[\d.]*\s*\]"
TIME_PAIRS = re.compile(rf"\[\s*{_TIME_PAIR}(?:\s*,\s*{_TIME_PAIR})*\s*\]")
TIMED_UNIT = re.compile(r"[A-Za-z0-9']+|[^\W_]")  # what FunASR gives a pair of times

_LEAST_SHARED = 0.5  # of a copy's letters
_EXCERPT_LETTERS = 8  # from which a small part of a text is not there by chance


class TextCopy:
    """Text that may repeat the `originals`. Whether it does, and where, is told by its content.

    Args:
        name: for people, such as ``sentences.words.text``.
        is_listed: it is a list of words or tokens.
    """

    def __init__(
        self, originals: list[SourceText], text: SourceText, name: str, is_listed: bool = False
    ) -> None:
        self._originals = originals
        self._is_listed = is_listed
        self.text = text
        self.name = name

    @cached_property
    def takes_marks(self) -> bool:
        """Whether punctuation belongs in it."""
        if _has_marks(self.text.text):
            return True
        is_bare = self._is_listed or self.text.style.gap
        return not (is_bare or any(_has_marks(original.text) for original in self._originals))

    @cached_property
    def places(self) -> dict[Span, Run | None]:
        """Where each character of the originals stands here; None for a letter that differs.

        It is empty if this is no copy, and lacks what lies outside an excerpt.
        """
        characters = [x.character(i) for x in self._originals for i in range(len(x.text))]
        whole, own = "".join(original.text for original in self._originals), self.text.text
        letters, own_letters = letter_places(whole), letter_places(own)
        runs = agreeing_runs(letters_of(whole), letters_of(own))
        shared = sum(length for _, _, length in runs if length > 1 or len(letters) == 1)
        is_excerpt = shared < _LEAST_SHARED * len(letters)
        if shared < _LEAST_SHARED * len(own_letters) or (is_excerpt and shared < _EXCERPT_LETTERS):
            return {}
        covered = letters[runs[0][0] : runs[-1][0] + runs[-1][2]] if is_excerpt else letters
        places: dict[Span, Run | None] = dict.fromkeys(characters[i][:2] for i in covered)
        for first, second, length in runs:
            for step in range(length):
                i, j = letters[first + step], own_letters[second + step]
                places[characters[i][:2]] = self.text.character(j)
                for i, j in zip(range(i + 1, len(whole)), range(j + 1, len(own)), strict=False):  # noqa: B020
                    if whole[i] != own[j] or whole[i].isalnum():
                        break
                    places[characters[i][:2]] = self.text.character(j)
        return places


class TimesCopy(TextCopy):
    """FunASR's ``[[from, to], ...]`` at `span` of the file, with a pair for each character."""

    def __init__(self, originals: list[SourceText], source: str, span: Span, name: str) -> None:
        found = re.compile(_TIME_PAIR).finditer(source, *span)
        self._pairs = [Run(*pair.span(), pair[0]) for pair in found]
        gaps = (source[a.end : b.start] for a, b in itertools.pairwise(self._pairs))
        style = Style(gap=next(gaps, ", "), is_times=True)
        super().__init__(originals, SourceText([], style), name, is_listed=True)

    @cached_property
    def places(self) -> dict[Span, Run | None]:
        """None for a foreign word's letters; and for all, if the pairs cannot be shared out."""
        units = [
            [original.character(index) for index in range(*unit.span())]
            for original in self._originals
            for unit in TIMED_UNIT.finditer(original.text)
        ]
        places: dict[Span, Run | None] = dict.fromkeys(x[:2] for unit in units for x in unit)
        if len(units) == len(self._pairs):
            for (character, *others), pair in zip(units, self._pairs, strict=True):
                places[character[:2]] = None if others else pair
        return places


def _has_marks(text: str) -> bool:
    return any(not (char.isalnum() or char.isspace()) for char in text)
