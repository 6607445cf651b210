"""The streams that need no model: they know Chinese words, and how alike they sound."""

from collections.abc import Sequence

import numpy as np

from tonek2.streams.stream import HOTWORD, SOUND_ALIKE, Change, ChangeStream, Choices, Stream
from tonek2.text.writing.simplified import simplify
from tonek2.text.writing.word_frequency import replacement_gain


class WordCountStream(Stream):
    """-1 for each word, which favours characters that join into a word of the dictionary."""

    names = ("words",)

    def default_weights(self, for_text: bool) -> Sequence[float]:
        return [3.2]

    def score(self, choices: Choices) -> np.ndarray:
        is_cut_by_us = choices.lattice.fit is not None  # a recogniser's own tokens are no words
        return -1.0 * is_cut_by_us * (choices.lattice.word != 0)[:, None]


class DictionaryStream(ChangeStream):
    """How much likelier a change makes the words around it, by their frequencies."""

    names = ("dictionary",)

    def default_weights(self, for_text: bool) -> Sequence[float]:
        return [0.3]

    def judge(self, choices: Choices) -> np.ndarray:
        return np.array([[self._gain(choices.answer, change)] for change in choices.changes])

    def _gain(self, text: str, change: Change) -> float:
        if change.source == HOTWORD:  # the user's words are in no dictionary of ours
            return 0.0
        return sum(replacement_gain(text, e.start, e.end, simplify(e.new)) for e in change.edits)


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
