"""The streams that need no model of their own: the aligner's fit, the dictionary, and likeness."""

from collections.abc import Sequence

import numpy as np

from tonek2.correct.candidates import HOTWORD, SOUND_ALIKE, Candidate, OneBest
from tonek2.text.writing.characters import simplify
from tonek2.text.writing.segmentation import in_long_word, replacement_gain
from tonek2.transcripts.segment import apply_edits


class AlignmentStream:
    """How well the words' sounds fit their frames. Only words that were aligned afresh gain."""

    names = ("alignment",)

    def gains(self, one_best: OneBest, candidates: Sequence[Candidate]) -> np.ndarray:
        gains = np.zeros((len(candidates), 1))
        for row, candidate in zip(gains, candidates, strict=True):
            row += sum(word.sound_score + word.log_prior for word in candidate.words)
            replaced = (one_best.words[index] for index in candidate.span)
            row -= sum(word.sound_score + word.log_prior for word in replaced)
        return gains


class DictionaryStream:
    """What jieba's dictionary says of a candidate.

    ``dictionary`` is how much likelier the words around it become, by their frequencies. ``phrase``
    is 1 where it completes a word of three characters or more, and -1 where it breaks one: such a
    word hardly ever comes about by chance, however rare it is.
    """

    names = ("dictionary", "phrase")

    def gains(self, one_best: OneBest, candidates: Sequence[Candidate]) -> np.ndarray:
        return np.array([self._gains(one_best.text, x) for x in candidates]).reshape(-1, 2)

    def _gains(self, text: str, candidate: Candidate) -> tuple[float, float]:
        if candidate.source == HOTWORD:  # no dictionary has the user's words
            return 0.0, 0.0
        gain = sum(replacement_gain(text, e.start, e.end, simplify(e.new)) for e in candidate.edits)
        changed = apply_edits(text, candidate.edits)
        start, end = candidate.start, candidate.end
        new_end = end + len(changed) - len(text)
        return gain, in_long_word(changed, start, new_end) - in_long_word(text, start, end)


class LikenessStream:
    """What is known of a sound-alike before anything is heard or read.

    ``likeness`` is how like the recogniser's own syllables it is. ``changes`` is -1 for each, and
    ``characters`` is -1 more for each of its characters after the first.
    """

    names = ("likeness", "changes", "characters")

    def gains(self, one_best: OneBest, candidates: Sequence[Candidate]) -> np.ndarray:
        gains = np.zeros((len(candidates), len(self.names)))
        for row, candidate in zip(gains, candidates, strict=True):
            if candidate.source == SOUND_ALIKE:
                row[:] = candidate.likeness, -1, 1 - sum(len(edit.new) for edit in candidate.edits)
        return gains
