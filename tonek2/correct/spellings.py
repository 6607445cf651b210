"""A name that a document spells one way several times is evidence for that spelling."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from tonek2.correct.candidates import Candidate
from tonek2.text.writing.characters import HAN, simplify
from tonek2.text.writing.segmentation import is_word, surroundings, word_log_probability

_HAN_RUN = re.compile(f"[{HAN}]+")
_MOST_BY_CHANCE = 0.01  # times that a pair would be expected, from its characters' frequencies
_MOST_COUNTED = 6  # a recogniser repeats its errors too, so more copies prove no more


class Spellings:
    """The pairs of characters in some texts that are no word, and yet not there by chance."""

    def __init__(self, texts: Iterable[str]) -> None:
        self._counts: Counter[str] = Counter()
        for text in texts:
            for run in _HAN_RUN.findall("".join(text.split())):
                self._counts.update(_pairs(simplify(run)))
        self._rarest = math.log(_MOST_BY_CHANCE / max(1, self._counts.total()))

    def evidence(self, text: str, candidate: Candidate) -> float:
        """The log of how often the new spelling stands elsewhere, less that of the old."""
        total = 0.0
        for edit in candidate.edits:
            before, after = surroundings(text, edit.start, edit.end)
            old, new = (before[-1:] + simplify(x) + after[:1] for x in (edit.old, edit.new))
            total += math.log(1 + self._copies(new, 0)) - math.log(1 + self._copies(old, 1))
        return total

    def _copies(self, characters: str, own: int) -> int:
        copies = (
            self._counts[pair] - own
            for pair in _pairs(characters)
            if self._counts[pair] > 1
            and not is_word(pair)
            and sum(map(word_log_probability, pair)) < self._rarest
        )
        return min(max(copies, default=0), _MOST_COUNTED)


def _pairs(characters: str) -> Iterator[str]:
    return map(str.__add__, characters, characters[1:])
