"""Candidates from the recogniser's n-best list, so that one rival's right word can meet another's.

A candidate leaves the 1-best and rejoins it at word boundaries that its rival has too.
"""

import math
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from tonek2.align.aligner import AlignedWord
from tonek2.correct.candidates import RIVAL, Candidate, OneBest
from tonek2.text.writing.characters import is_han
from tonek2.transcripts.rewording import edits_between

# In lists of log probabilities, the k-th of the rivals lies about this times log(k) below the best.
_USUAL_FALL = 0.8
_ROUNDING = 1e-6
# In natural logs.
_CHANGE_COST = 0.7  # what any change must earn, so that a toss-up leaves the 1-best alone
_SURE_GAP = 4.0  # a gap of this size counts double, and wider ones more than that
_OUT_OF_REACH = 1e4


def rival_candidates(one_best: OneBest) -> Iterator[Candidate]:
    """A candidate for each difference in a rival, and one for all of a rival's together.

    A difference that several rivals have keeps the least of its costs.
    """
    cheapest: dict[tuple[range, str], Candidate] = {}
    for rival in one_best.others:
        differences = list(_differences(one_best.words, rival.words))
        cost = change_cost(rival.gap, max(1, len(differences)))
        found = [Candidate((), RIVAL, span, words, cost) for span, words in differences]
        if len(found) > 1:
            frames = range(found[0].words[0].start, found[-1].words[-1].end)
            together = [word for word in rival.words if word.start in frames]
            span = range(found[0].span.start, found[-1].span.stop)
            found.append(Candidate((), RIVAL, span, together, change_cost(rival.gap)))
        for candidate in found:
            key = candidate.span, _said(candidate.words)
            if key not in cheapest or candidate.cost < cheapest[key].cost:
                cheapest[key] = candidate

    is_mandarin = any(aligned.word and aligned.word.forms for aligned in one_best.words)
    for candidate in cheapest.values():
        first, last = candidate.span.start, candidate.span.stop
        # Our models cannot hear English, so they would trade it for any Chinese that is like it.
        if is_mandarin and _drops_foreign(one_best.words[first:last], candidate.words):
            continue
        written = "".join(aligned.word.written for aligned in candidate.words if aligned.word)
        offsets = one_best.offsets[first], one_best.offsets[last]
        if edits := edits_between(one_best.text, written, *offsets, one_best.traditional):
            yield candidate._replace(edits=tuple(edits))


def _drops_foreign(old: Sequence[AlignedWord], new: Sequence[AlignedWord]) -> bool:
    """Whether `new` lacks a foreign word or letter of `old`."""
    kept = iter(_said(new))
    return not all(letter in kept for letter in _said(old) if not is_han(letter))


def gaps_below_one_best(
    keys: Sequence[Hashable], scores: Sequence[float | None]
) -> dict[int, float]:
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
    """The cost of one of the `changes` in a rival that lies `gap` below the 1-best.

    It is always above 0, and grows with the square of a wide gap: our models are weaker than a
    recogniser that is sure, and at times as sure of themselves.
    """
    gap = max(gap, 0.0)
    return _CHANGE_COST + (gap + gap**2 / _SURE_GAP) / changes


def _stretch(best_score: float, gaps: np.ndarray) -> float:
    """The factor on scores that lie too close together to be log probabilities; else 1.

    Probabilities cannot sum to more than 1, but those of means over tokens do. The stretch is
    measured among the rivals alone, so that the 1-best's lead, its confidence, is kept.
    """
    if best_score + np.logaddexp.reduce(-gaps) <= _ROUNDING:
        return 1.0
    rivals = gaps[1:] if len(gaps) > 3 else gaps
    spread = float(np.ptp(rivals))
    usual = _USUAL_FALL * math.log(len(rivals))
    return usual / spread if _ROUNDING < spread < usual else 1.0


def _differences(
    one_best: Sequence[AlignedWord], rival: Sequence[AlignedWord]
) -> Iterator[tuple[range, list[AlignedWord]]]:
    """Between the boundaries that both have: spans of the 1-best, and the rival's other words."""
    words_until = {word.end: count for count, word in enumerate(one_best, 1)}
    first = 0
    words = []
    for word in rival:
        words.append(word)
        if last := words_until.get(word.end):
            if _said(words) != _said(one_best[first:last]):
                yield range(first, last), words
            first, words = last, []


def _said(words: Sequence[AlignedWord]) -> str:
    return "".join(aligned.word.text for aligned in words if aligned.word)
