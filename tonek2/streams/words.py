"""The streams that need no model: they know Chinese words, and how alike they sound."""

from collections.abc import Sequence

import numpy as np

from tonek2.streams.stream import HOTWORD, SOUND_ALIKE, Change, ChangeStream, Choices, Stream
from tonek2.text.writing.characters import simplify
from tonek2.text.writing.segmentation import in_long_word, replacement_gain
from tonek2.transcripts.segment import apply_edits


class WordCountStream(Stream):
    """-1 for each word, which favours characters that join into a word of the dictionary."""

    names = ("words",)

    def default_weights(self, for_text: bool) -> Sequence[float]:
        return [3.2]

    def score(self, choices: Choices) -> np.ndarray:
        is_cut_by_us = choices.lattice.fit is not None  # a recogniser's own tokens are no words
        return -1.0 * is_cut_by_us * (choices.lattice.word != 0)[:, None]


class DictionaryStream(ChangeStream):
    """What jieba's dictionary says of a change.

    ``dictionary`` is how much likelier the words around it become, by their frequencies. ``phrase``
    is 1 where it completes a word of three characters or more, and -1 where it breaks one: such a
    word hardly ever comes about by chance, however rare it is.
    """

    names = ("dictionary", "phrase")

    def default_weights(self, for_text: bool) -> Sequence[float]:
        return [0.3, 1.0]

    def judge(self, choices: Choices) -> np.ndarray:
        return np.array([self._gains(choices.answer, change) for change in choices.changes])

    def _gains(self, text: str, change: Change) -> tuple[float, float]:
        if change.source == HOTWORD or not change.edits:  # no dictionary has the user's words
            return 0.0, 0.0
        gain = sum(replacement_gain(text, e.start, e.end, simplify(e.new)) for e in change.edits)
        start, end = change.edits[0].start, change.edits[-1].end
        changed = apply_edits(text, change.edits)
        new_end = end + len(changed) - len(text)
        return gain, in_long_word(changed, start, new_end) - in_long_word(text, start, end)


class LikenessStream(ChangeStream):
    """What is known of a sound-alike before anything is heard or read.

    ``likeness`` is how like the recogniser's own syllables it is. ``changes`` is -1 for each, and
    ``characters`` is -1 more for each of its characters after the first.
    """

    names = ("likeness", "changes", "characters")

    def default_weights(self, for_text: bool) -> Sequence[float]:
        return [1.0, 2.0, 1.0]

    def judge(self, choices: Choices) -> np.ndarray:
        scores = np.zeros((len(choices.changes), len(self.names)))
        for row, change in zip(scores, choices.changes, strict=True):
            if change.source == SOUND_ALIKE:
                row[:] = change.likeness, -1, 1 - sum(len(edit.new) for edit in change.edits)
        return scores
