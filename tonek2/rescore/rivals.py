"""Detours from the recogniser's own rivals, so that one's right word can meet another's.

A detour leaves the answer and rejoins it at word boundaries that the rival has too.
"""

import math
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from tonek2.align.aligner import AlignedWord
from tonek2.rescore.answer import Answer, Detour
from tonek2.streams.stream import RIVAL, Change
from tonek2.text.writing.characters import is_han
from tonek2.transcripts.rewording import edits_between

# In lists of log probabilities, the k-th of the rivals lies about this times log(k) below the best.
_USUAL_FALL = 0.8
_ROUNDING = 1e-6
# In natural logs.
_CHANGE_COST = 0.7  # what any change must earn, so that a toss-up leaves the answer alone
_SURE_GAP = 4.0  # a gap of this size counts double, and wider ones more than that
_OUT_OF_REACH = 1e4

_Span = tuple[int, int, Sequence[AlignedWord]]  # the answer's parts, and a rival's in their place


def rival_detours(answer: Answer) -> Iterator[Detour]:
    """A detour for each change, and one for all of a rival's changes together.

    A change that several rivals have keeps the least of its costs.
    """
    cheapest: dict[tuple[int, int, str], tuple[float, Sequence[AlignedWord]]] = {}
    for rival in answer.rivals:
        spans = list(_differences(answer.parts, rival.parts))
        priced = [(span, change_cost(rival.gap, len(spans))) for span in spans]
        if len(spans) > 1:
            frames = range(spans[0][2][0].start, spans[-1][2][-1].end)
            together = [part for part in rival.parts if part.start in frames]
            priced.append(((spans[0][0], spans[-1][1], together), change_cost(rival.gap)))
        for (first, last, parts), cost in priced:
            key = (first, last, _said(parts))
            if key not in cheapest or cost < cheapest[key][0]:
                cheapest[key] = cost, parts

    is_mandarin = any(part.word and part.word.forms for part in answer.parts)
    for (first, last, _), (cost, parts) in cheapest.items():
        # Our models cannot hear English, so they would trade it for any Chinese that is like it.
        if is_mandarin and _drops_foreign(answer.parts[first:last], parts):
            continue
        written = "".join(part.word.written for part in parts if part.word)
        offsets = answer.offsets[first], answer.offsets[last]
        if edits := edits_between(answer.text, written, *offsets, answer.traditional):
            yield Detour(first, last, parts, cost, Change(tuple(edits), RIVAL))


def _drops_foreign(old: Sequence[AlignedWord], new: Sequence[AlignedWord]) -> bool:
    """Whether `new` lacks a foreign word or letter of `old`."""
    kept = iter(_said(new))
    return not all(letter in kept for letter in _said(old) if not is_han(letter))


def gaps_below_answer(keys: Sequence[Hashable], scores: Sequence[float | None]) -> dict[int, float]:
    """How far each distinct hypothesis lies below the first, by its place in the list.

    Hypotheses with equal `keys` are one, under the first of them, and their probabilities add.
    Where a score is unknown, the gap is the usual one for that place.
    """
    gaps = _USUAL_FALL * np.log1p(np.arange(len(scores)))
    if scores[0] is not None:
        known = [index for index, score in enumerate(scores) if score is not None]
        below = [
            min(max(scores[0] - (scores[i] or 0), -_OUT_OF_REACH), _OUT_OF_REACH) for i in known
        ]
        gaps[known] = np.array(below) * _stretch(scores[0], np.array(below))
    firsts: dict[Hashable, int] = {}
    totals: dict[int, float] = {}
    for index, (key, gap) in enumerate(zip(keys, gaps, strict=True)):
        first = firsts.setdefault(key, index)
        totals[first] = float(np.logaddexp(totals.get(first, -np.inf), -gap))
    return {index: totals[0] - total for index, total in totals.items()}


def change_cost(gap: float, changes: int = 1) -> float:
    """The cost of one of the `changes` in a rival that lies `gap` below the answer.

    It is always above 0, and grows with the square of a wide gap: our models are weaker than a
    recogniser that is sure, and at times as sure of themselves.
    """
    gap = max(gap, 0.0)
    return _CHANGE_COST + (gap + gap**2 / _SURE_GAP) / changes


def _stretch(answer_score: float, gaps: np.ndarray) -> float:
    """The factor on scores that lie too close together to be log probabilities; else 1.

    Probabilities cannot sum to more than 1, but those of means over tokens do. The stretch is
    measured among the rivals alone, so that the answer's lead, its confidence, is kept.
    """
    if answer_score + np.logaddexp.reduce(-gaps) <= _ROUNDING:
        return 1.0
    rivals = gaps[1:] if len(gaps) > 3 else gaps
    spread = float(np.ptp(rivals))
    usual = _USUAL_FALL * math.log(len(rivals))
    return usual / spread if _ROUNDING < spread < usual else 1.0


def _differences(answer: Sequence[AlignedWord], rival: Sequence[AlignedWord]) -> Iterator[_Span]:
    """The rival's stretches, between boundaries that the answer has too, that say other words."""
    parts_until = {part.end: count for count, part in enumerate(answer, 1)}
    first = 0
    stretch = []
    for part in rival:
        stretch.append(part)
        if last := parts_until.get(part.end):
            if _said(stretch) != _said(answer[first:last]):
                yield first, last, stretch
            first, stretch = last, []


def _said(parts: Sequence[AlignedWord]) -> str:
    return "".join(part.word.text for part in parts if part.word)
