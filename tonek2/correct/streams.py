"""The streams that need no model of their own: the aligner's fit, the dictionary, and likeness."""

import math
from collections.abc import Sequence

import numpy as np

from tonek2.correct.candidates import DOCUMENT, HOTWORD, SOUND_ALIKE, Candidate, OneBest
from tonek2.text.writing.characters import simplify
from tonek2.text.writing.segmentation import (
    in_long_word,
    replacement_gain,
    surroundings,
    text_log_probability,
)
from tonek2.transcripts.segment import apply_edits


class AlignmentStream:
    """How well the words' sounds fit their frames. Only words that were aligned afresh gain."""

    names = ("alignment",)

    def gains(self, one_best: OneBest, candidates: Sequence[Candidate]) -> np.ndarray:
        return np.array([alignment_gain(one_best, x) for x in candidates]).reshape(-1, 1)


def alignment_gain(one_best: OneBest, candidate: Candidate) -> float:
    replaced = [one_best.words[index] for index in candidate.span]
    new, old = (
        sum(x.sound_score + x.log_prior for x in own) for own in (candidate.words, replaced)
    )
    return new - old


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
        if candidate.source == HOTWORD:  # its prior has counted it as a word of the dictionary
            return 0.0, 0.0
        gain = dictionary_gain(text, candidate)
        if candidate.source == DOCUMENT:  # no dictionary has the user's phrases
            return gain, 0.0
        changed = apply_edits(text, candidate.edits)
        start, end = candidate.start, candidate.end
        new_end = end + len(changed) - len(text)
        return gain, in_long_word(changed, start, new_end) - in_long_word(text, start, end)


def dictionary_gain(text: str, candidate: Candidate) -> float:
    """How much likelier the words around it become. What its proposer expects is a word too."""
    edits = candidate.edits
    gain = sum(replacement_gain(text, edit.start, edit.end, simplify(edit.new)) for edit in edits)
    if candidate.expected == -math.inf:
        return gain
    as_expected = candidate.expected
    for edit in edits:
        before, after = surroundings(text, edit.start, edit.end)
        as_expected += text_log_probability(before) + text_log_probability(after)
        as_expected -= text_log_probability(before + simplify(edit.old) + after)
    return float(np.logaddexp(gain, as_expected))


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
