"""The user's documents as one string of letters, which can be searched by sound."""

import bisect
import itertools
from collections.abc import Sequence

import numpy as np

from tonek2.correct.document_files import Line
from tonek2.correct.matching import Alphabet, folded
from tonek2.text.readings.by_sound import usual_syllables
from tonek2.text.readings.pinyin import Reading, Syllable
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.readings.sandhi import by_character
from tonek2.text.writing.characters import is_han, simplify
from tonek2.text.writing.segmentation import cut

_AROUND = 8  # letters on each side, which may decide how a character is read


class DocumentText:
    """Lines run on into one another, since people wrap their text, and cues break anywhere.

    Attributes:
        letters: simplified and `folded`.
        rows: (letters,) where each is in the `alphabet`.
        breaks: (letters + 1,) whether a mark or a line's end comes before each, and after the last.
    """

    def __init__(self, lines: Sequence[Line], pronouncer: Pronouncer) -> None:
        self._pronouncer = pronouncer
        texts = [simplify("".join(line.text.split())) for line in lines]
        whole = "\n".join(texts)
        foldings = {ord(character): folded(character) or "\n" for character in set(whole)}
        codes = np.frombuffer(whole.translate(foldings).encode("utf-32-le"), np.uint32)
        places = np.flatnonzero(codes != ord("\n"))
        self.letters = codes[places].tobytes().decode("utf-32-le")
        self.breaks = np.append(np.diff(places, prepend=-2) > 1, True)

        line_starts = list(itertools.accumulate((len(text) + 1 for text in texts), initial=0))
        self._first_letters = np.searchsorted(places, line_starts).tolist()
        self._origins = [(line.file, line.number) for line in lines]

        distinct, rows = np.unique(codes[places], return_inverse=True)
        self.rows = rows.astype(np.int32)
        self.alphabet = Alphabet((x, usual_syllables(x, pronouncer)) for x in map(chr, distinct))

    def origin(self, index: int) -> str:
        """The file and the line of a letter, as in ``script.md:12``."""
        file, number = self._origins[bisect.bisect_right(self._first_letters, index) - 1]
        return f"{file}:{number}"

    def syllables(self, start: int, end: int) -> Reading:
        """How these Han letters are said where they stand. Fewer, if some have no reading."""
        first, last = start, end
        while start - first < _AROUND and not self.breaks[first] and self._is_han(first - 1):
            first -= 1
        while last - end < _AROUND and not self.breaks[last] and self._is_han(last):
            last += 1
        words = cut(self.letters[first:last])
        said: list[Syllable | None] = []
        for word, readings in zip(words, self._pronouncer.in_sentence(words), strict=True):
            said += by_character(word, readings[0].reading) if readings else [None] * len(word)
        return tuple(filter(None, said[start - first : end - first]))

    def _is_han(self, index: int) -> bool:
        return is_han(self.letters[index])
