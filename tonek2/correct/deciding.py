"""Which candidates to take. It is decided for a whole document or corpus at once.

People forgive a missed error, and not a right word spoiled. So the odds of every candidate follow
how often this recogniser seems to err, and how well our models hear this audio.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tonek2.correct.candidates import DOCUMENT, GAP_FILLER, HOTWORD, SOUND_ALIKE, Candidate
from tonek2.correct.conflicts import Conflicts, claimed
from tonek2.correct.pipeline import ScoredText
from tonek2.correct.spellings import Spellings
from tonek2.transcripts.rewording import without_stray_marks
from tonek2.transcripts.segment import Edit

# The weights give a candidate's odds for a recogniser with this many mendable errors a syllable.
USUAL_ERROR_ODDS = 0.05
# The rest were chosen on dev. Another recogniser's log odds are shifted, and so are those of terms
# and documents, by how much they have to do with the text. Before the text is seen, a shift is
# taken to be normal: on the side of caution for our own proposals, and less so for the user's.
_SHIFT_MEANS = {SOUND_ALIKE: -1.5, HOTWORD: 0.5, DOCUMENT: -0.5}
_SHIFT_SPREAD = 1.5
_SHIFTS = np.arange(-6, 1.01, 0.25)
# A listed term beats our own guess at the same sounds, unless the list is about something else.
_HOTWORD_BONUS, _BONUS_FADING = 1.75, 0.5
_LEAST_SHIFT_OF_A_PASSAGE = -1.5  # a long match is no chance, however few others there are
_CLEAR_TONES = 0.6  # the `tone` score a syllable, of speech that the models hear well
_UNCLEAR_WEIGHT = 2.0
# Casual speakers swallow syllables, so a gap counts only in speech that is as clear as reading.
_READ_TONES, _CASUAL_WEIGHT = 1.1, 20.0
_SPELLING_WEIGHT = 0.8
_LEAST_PROBABILITY = 0.4  # under a half: where a change is wrong, the old text is often wrong too
_LEAST_DOUBT = 0.15  # the probability from which a change that was not made is worth a look

SPELLING = "spelling"  # the name of that evidence, beside the streams' in `Edit.streams`


class Decision(NamedTuple):
    """The `edits` to make in one text, and the likeliest of those that were not made."""

    edits: list[Edit]
    doubts: list[Edit]


def decide(
    texts: Sequence[ScoredText], streams: Sequence[str], weights: np.ndarray, boldness: float
) -> Iterator[Decision]:
    """A decision for each of `texts`.

    Args:
        streams: the name of each column of the gains.
        weights: (streams,) the factor on each.
        boldness: multiplies the odds of every candidate.
    """
    # These arrays have a row for each candidate of each text, one text after another.
    gains = np.vstack([np.zeros((0, len(streams))), *(scored.gains for scored in texts)])
    evidence = np.column_stack([gains * weights, _SPELLING_WEIGHT * _spelling_evidence(texts)])
    log_odds = evidence.sum(1) + np.concatenate([[], *(scored.priors for scored in texts)])
    conflicts = Conflicts.among(texts)
    log_odds = _suited_to_the_document(log_odds, texts, conflicts)
    probabilities, _ = conflicts.probabilities(log_odds + math.log(max(boldness, 1e-300)))

    names = [*streams, SPELLING]
    first = 0
    for scored in texts:
        rows = slice(first, first + len(scored.candidates))
        first = rows.stop
        reasons = [dict(zip(names, row, strict=True)) for row in evidence[rows].round(2).tolist()]
        yield _decision(scored, probabilities[rows].tolist(), reasons)


def _spelling_evidence(texts: Sequence[ScoredText]) -> np.ndarray:
    """(candidates,) what the rest of the document says. It has no say on the user's terms."""
    spellings = Spellings(scored.text for scored in texts)
    return np.array(
        [
            0.0 if candidate.source == HOTWORD else spellings.evidence(scored.text, candidate)
            for scored in texts
            for candidate in scored.candidates
        ]
    )


def _suited_to_the_document(
    log_odds: np.ndarray, texts: Sequence[ScoredText], conflicts: Conflicts
) -> np.ndarray:
    """The log odds, shifted for each proposer by how often it seems to be right here."""
    candidates = [candidate for scored in texts for candidate in scored.candidates]
    sources = np.array([candidate.source for candidate in candidates], object)
    is_gap = sources == GAP_FILLER
    log_odds = log_odds - _CASUAL_WEIGHT * _unclearness(texts, _READ_TONES) * is_gap
    sources[is_gap] = SOUND_ALIKE  # too few to judge by themselves
    shifts = np.zeros(len(candidates))
    for source, usual_shift in _SHIFT_MEANS.items():
        if (is_its := sources == source).any():
            # That a few terms are seldom said does not show that they are not wanted.
            syllables = sum(x.syllables * (x.reach if source == HOTWORD else 1) for x in texts)
            own_odds = np.where(is_its, log_odds, -np.inf)
            shift = _likeliest_shift(conflicts, own_odds, syllables, usual_shift)
            if source == HOTWORD:
                shift += _HOTWORD_BONUS + _BONUS_FADING * min(shift, 0)
            shifts[is_its] = shift
    is_followed = np.array([candidate.support > 0 for candidate in candidates], bool)
    shifts[is_followed] = shifts[is_followed].clip(min=_LEAST_SHIFT_OF_A_PASSAGE)
    is_proposed = np.isin(sources, list(_SHIFT_MEANS))
    caution = _UNCLEAR_WEIGHT * _unclearness(texts, _CLEAR_TONES) * is_proposed
    return log_odds + shifts - caution


def _likeliest_shift(
    conflicts: Conflicts, log_odds: np.ndarray, syllables: float, mean: float
) -> float:
    """The log of how often these candidates are right, over `USUAL_ERROR_ODDS`; `mean` a priori.

    Where many have strong evidence, that is often. A short text moves the estimate little.
    """
    evidence = [conflicts.probabilities(log_odds + shift)[1] for shift in _SHIFTS]
    normaliser = syllables * np.log1p(USUAL_ERROR_ODDS * np.exp(_SHIFTS))
    prior = -(((_SHIFTS - mean) / _SHIFT_SPREAD) ** 2) / 2
    return float(_SHIFTS[np.argmax(evidence - normaliser + prior)])


def _unclearness(texts: Sequence[ScoredText], clear: float) -> float:
    """How far the texts' own `tone` score a syllable falls short of a `clear` one; at least 0."""
    scores = [scored.tone_score for scored in texts if scored.tone_score is not None]
    syllables = sum(scored.syllables for scored in texts)
    return max(0.0, clear - sum(scores) / syllables) if scores and syllables else 0.0


def _decision(
    scored: ScoredText, probabilities: Sequence[float], reasons: Sequence[dict[str, float]]
) -> Decision:
    """Candidates pool their probability: 金, 金田 and 金甜 all vote for 金 in the first place."""
    votes: dict[tuple[int, int, str], float] = defaultdict(float)
    for candidate, probability in zip(scored.candidates, probabilities, strict=True):
        for replacement in _replacements(candidate):
            votes[replacement] += probability
    supports = [[votes[each] for each in _replacements(x)] for x in scored.candidates]

    def merit(index: int) -> tuple[bool, float, bool, float]:
        """First those that are likely enough, and of those the one that mends most.

        Among equals, one that can say where in the user's files it comes from.
        """
        margins = [support - _LEAST_PROBABILITY for support in supports[index]]
        has_origin = bool(scored.candidates[index].edits[0].origin)
        return min(margins) > 0, sum(margins), has_origin, probabilities[index]

    edits: list[Edit] = []
    doubts: list[Edit] = []
    taken: set[int] = set()
    for index in sorted(range(len(supports)), key=merit, reverse=True):
        candidate, confidence = scored.candidates[index], min(*supports[index], 1.0)
        if confidence >= _LEAST_DOUBT and taken.isdisjoint(claimed(candidate)):
            taken.update(claimed(candidate))
            (edits if confidence > _LEAST_PROBABILITY else doubts).extend(
                replace(
                    edit,
                    confidence=round(confidence, 3),
                    streams=reasons[index],
                    source=candidate.source,
                )
                for edit in candidate.edits
            )
    for own in edits, doubts:
        own.sort(key=lambda edit: (edit.start, edit.end))
    return Decision(without_stray_marks(scored.text, edits), doubts)


def _replacements(candidate: Candidate) -> Iterator[tuple[int, int, str]]:
    """(start, end, new) for each character that it replaces; an edit of another length is one."""
    for edit in candidate.edits:
        if len(edit.old) == len(edit.new):
            yield from ((i, i + 1, new) for i, new in enumerate(edit.new, edit.start))
        else:
            yield edit.start, edit.end, edit.new
