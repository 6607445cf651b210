"""Which of the proposed changes to make. It is decided for a whole document or corpus at once.

People forgive a missed error, and not a right word spoiled. So the odds of every change follow how
often this recogniser seems to err, and how well our models hear this audio.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tonek2.correct.odds import Contest
from tonek2.correct.proposals import Candidates
from tonek2.correct.spellings import Spellings
from tonek2.streams.stream import HOTWORD, SOUND_ALIKE, Change
from tonek2.transcripts.rewording import without_stray_marks
from tonek2.transcripts.segment import Edit

# The weights give the odds of a change for a recogniser with this many mendable errors a syllable.
USUAL_ERROR_ODDS = 0.05
# The rest were chosen on dev. Another recogniser's log odds are shifted, and so are those of a list
# of hotwords, by how much it has to do with the text. Before the text is seen, a shift is taken to
# be normal: on the side of caution for our own proposals, and not for the user's.
_SHIFT_MEANS = {SOUND_ALIKE: -1.5, HOTWORD: 0.5}
_SHIFT_SPREAD = 1.5
_HOTWORD_BONUS = 1.5  # a term that the user listed beats our own guess at the same sounds
_SHIFTS = np.arange(-6, 1.01, 0.25)
_CLEAR_TONES = 0.6  # the `tone` score a syllable, of speech that the models hear well
_UNCLEAR_WEIGHT = 2.0
_SPELLING_WEIGHT = 0.8
_LEAST_PROBABILITY = 0.4  # under a half: where a change is wrong, the old text is often wrong too
_LEAST_DOUBT = 0.15  # the probability from which a change that was not made is worth a look

SPELLING = "spelling"  # its name among an edit's streams


class Decision(NamedTuple):
    """The `edits` to make in one text, and the likeliest of those that were not made."""

    edits: list[Edit]
    doubts: list[Edit]


def decide(
    found: Sequence[Candidates], streams: Sequence[str], weights: np.ndarray, boldness: float
) -> Iterator[Decision]:
    """A decision for each of `found`.

    Args:
        streams: the name of each column of the gains.
        weights: (streams,) the factor on each.
        boldness: multiplies the odds of every change.
    """
    spellings = Spellings(item.text for item in found)
    changes = [(item.text, change) for item in found for change in item.changes]
    spelling = [(c.source != HOTWORD) and spellings.evidence(text, c) for text, c in changes]
    gains = np.vstack([np.zeros((0, len(streams))), *(item.gains for item in found)])
    parts = np.column_stack([gains * weights, _SPELLING_WEIGHT * np.array(spelling, float)])
    log_odds = parts.sum(1) + np.concatenate([[], *(item.priors for item in found)])

    contest = Contest.of(found)
    syllables = sum(item.syllables for item in found)
    unclear = _UNCLEAR_WEIGHT * _unclearness(found, streams)
    for source, mean in _SHIFT_MEANS.items():
        is_its = np.array([change.source == source for _, change in changes], bool)
        if is_its.any():
            own_odds = np.where(is_its, log_odds, -np.inf)
            log_odds += is_its * (likeliest_shift(contest, own_odds, syllables, mean) - unclear)
    log_odds += [_HOTWORD_BONUS * (change.source == HOTWORD) for _, change in changes]
    probabilities, _ = contest.probabilities(log_odds + math.log(max(boldness, 1e-300)))

    first = 0
    for item in found:
        own = slice(first, first + len(item.changes))
        first = own.stop
        explained = [
            dict(zip([*streams, SPELLING], row, strict=True))
            for row in parts[own].round(2).tolist()
        ]
        yield _chosen(item, probabilities[own], explained)


def likeliest_shift(contest: Contest, log_odds: np.ndarray, syllables: int, mean: float) -> float:
    """The log of how often these changes are right, over `USUAL_ERROR_ODDS`; `mean` a priori.

    Where many changes have strong evidence, that is often. A short text moves the estimate little.
    """
    evidence = [contest.probabilities(log_odds + shift)[1] for shift in _SHIFTS]
    normaliser = syllables * np.log1p(USUAL_ERROR_ODDS * np.exp(_SHIFTS))
    prior = -(((_SHIFTS - mean) / _SHIFT_SPREAD) ** 2) / 2
    return float(_SHIFTS[np.argmax(evidence - normaliser + prior)])


def _unclearness(found: Sequence[Candidates], streams: Sequence[str]) -> float:
    """How far the answers' own tones fall short of being heard as in clear speech; at least 0."""
    syllables = sum(item.syllables for item in found)
    if "tone" not in streams or not syllables:
        return 0.0
    heard = sum(item.answer_scores[streams.index("tone")] for item in found) / syllables
    return max(0.0, _CLEAR_TONES - float(heard))


def _chosen(
    item: Candidates, probabilities: np.ndarray, parts: Sequence[dict[str, float]]
) -> Decision:
    """A character that several changes agree on has the sum of their probabilities."""
    support: dict[tuple[int, int, str], float] = defaultdict(float)
    for change, probability in zip(item.changes, probabilities.tolist(), strict=True):
        for atom in _atoms(change):
            support[atom] += probability
    confidences = [min(support[atom] for atom in _atoms(change)) for change in item.changes]
    # Of those that are likely enough, the one that mends most; then the others, likeliest first.
    merits = [
        (sum(support[atom] - _LEAST_PROBABILITY for atom in _atoms(change)), probability)
        for change, probability in zip(item.changes, probabilities, strict=True)
    ]
    is_made = [confidence > _LEAST_PROBABILITY for confidence in confidences]
    decision = Decision([], [])
    taken: set[int] = set()
    for i in sorted(range(len(merits)), key=lambda i: (is_made[i], merits[i]), reverse=True):
        change = item.changes[i]
        covered = range(change.edits[0].start, change.edits[-1].end + 1)
        if confidences[i] >= _LEAST_DOUBT and taken.isdisjoint(covered):
            taken.update(covered)
            confidence = round(min(confidences[i], 1.0), 3)
            (decision.edits if is_made[i] else decision.doubts).extend(
                replace(edit, confidence=confidence, streams=parts[i], source=change.source)
                for edit in change.edits
            )
    edits, doubts = (sorted(own, key=lambda edit: edit.start) for own in decision)
    return Decision(without_stray_marks(item.text, edits), doubts)


def _atoms(change: Change) -> Iterator[tuple[int, int, str]]:
    """(start, end, new) for each character that it replaces; an edit of another length is one."""
    for edit in change.edits:
        if len(edit.old) == len(edit.new):
            yield from ((i, i + 1, new) for i, new in enumerate(edit.new, edit.start))
        else:
            yield edit.start, edit.end, edit.new
