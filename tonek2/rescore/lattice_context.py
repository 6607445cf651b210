"""A masked language model's scores for a lattice's arcs.

The model reads whole sentences, and a lattice has too many. So it reads the best path. Each arc
lies over some of that path's characters, and is a candidate for them. The close rivals among those
candidates are scored as `correct` scores its own, and their gains go back on to their arcs.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tonek2.correct.candidates import RIVAL, Candidate, OneBest
from tonek2.correct.context import ContextStream
from tonek2.features.signal import Audio
from tonek2.lattice.lattice import WordLattice
from tonek2.lattice.paths import slack
from tonek2.ragged import distinct_rows
from tonek2.text.readings.pronunciation import Pronunciation, TimedWord
from tonek2.text.word_batch import WordBatch
from tonek2.text.writing.characters import is_han
from tonek2.transcripts.segment import Edit

# A rival's *gap* is how much dearer than the best path the best path through it is.
_CLOSE_GAP = 10.0
_MOST_MASKED = 0.8  # places, as a share of the best path's characters


class _Rival(NamedTuple):
    """What some arcs do to the best path's text. It is one of the distinct `row`s of arcs."""

    gap: float
    row: int
    edit: Edit

    @property
    def place(self) -> tuple[int, int]:
        return self.edit.start, self.edit.end


@dataclass(frozen=True)
class LatticeContext:
    """``context`` is that of `correct`. Arcs that agree with the best path get 0.

    ``unread`` is -1 for an arc that differs from it and was not read: one of another length, or one
    at a place where no rival is close.
    """

    context: ContextStream
    names = ("context", "unread")

    def scores(self, lattice: WordLattice, cost: np.ndarray, audio: Audio) -> np.ndarray:
        """(arcs, 2), around the best path under (arcs,) `cost`."""
        text, middles = _characters(lattice.timed_words(lattice.best_path(cost)))
        # By their middles, the characters are shared out among the arcs of any path.
        first = np.searchsorted(middles, lattice.edges.first())
        stop = np.searchsorted(middles, lattice.edges.last())
        arcs, row_of_arc = distinct_rows(np.column_stack([first, stop, lattice.pronunciation]))
        gaps = np.full(len(arcs), np.inf)
        np.minimum.at(gaps, row_of_arc, slack(lattice.src, lattice.dst, cost))

        scores = np.zeros((len(arcs), len(self.names)))
        rivals = []
        for row, arc in enumerate(arcs.tolist()):
            old = text[first[arc] : stop[arc]]
            new = _han(lattice.pronunciations[lattice.pronunciation[arc]])
            if old != new:
                scores[row] = 0, -1
                if len(old) == len(new):
                    rivals.append(_Rival(gaps[row], row, _edit(int(first[arc]), old, new)))
        read = _worth_reading(rivals, len(text))
        candidates = [Candidate((rival.edit,), RIVAL) for rival in read]
        gains = self.context.gains(OneBest(text, (), audio), candidates)
        scores[[rival.row for rival in read]] = gains * [1, 0]
        return scores[row_of_arc]


def _han(pronunciation: Pronunciation) -> str:
    """Its text; or none, for a pause, a noise or a foreign word."""
    return pronunciation.text if is_han(pronunciation.text) else ""


def _characters(words: list[TimedWord]) -> tuple[str, np.ndarray]:
    """The words' Han characters, and (characters,) the second at the middle of each."""
    syllables = WordBatch.of_sequence(words)
    middles = [np.zeros(0)]
    for index, (pronunciation, edges) in enumerate(words):
        own = (syllables.start + syllables.end)[syllables.owner == index] / 2
        count = len(_han(pronunciation))
        if len(own) != count:  # as with 哪儿
            own = np.linspace(edges[0], edges[-1], 2 * count + 1)[1::2]
        middles.append(own)
    return "".join(_han(word.pronunciation) for word in words), np.concatenate(middles)


def _edit(offset: int, old: str, new: str) -> Edit:
    """From the first character that differs to the last."""
    differ = [index for index, pair in enumerate(zip(old, new, strict=True)) if len(set(pair)) > 1]
    start, end = differ[0], differ[-1] + 1
    return Edit(offset + start, offset + end, old[start:end], new[start:end])


def _worth_reading(rivals: list[_Rival], characters: int) -> list[_Rival]:
    """Masking a place is what costs, so every rival at the place of a close one is read."""
    rivals = sorted(rivals, key=lambda rival: rival.gap)
    close = [rival.place for rival in rivals if rival.gap < _CLOSE_GAP]
    places = set(list(dict.fromkeys(close))[: 2 + int(_MOST_MASKED * characters)])
    return [rival for rival in rivals if rival.place in places]
