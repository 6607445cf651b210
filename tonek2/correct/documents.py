"""Correcting from the user's own documents: a script, slides, or earlier transcripts.

A *passage* is a stretch of them that sounds like a stretch of the 1-best. Where the two differ, the
passage's characters are proposed. What speaks for them is the rest of the passage: the less likely
it is that documents of this size would match so far by chance, the surer it is that the speaker is
following them. That is only ever a reason to expect those characters. They are heard like any other
candidate, and speakers do leave their script.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tonek2.align.aligner import TextAligner
from tonek2.correct.candidates import DOCUMENT, GAP_FILLER, SOUND_ALIKE, Candidate, OneBest
from tonek2.correct.document_files import Files, read_documents
from tonek2.correct.document_text import DocumentText
from tonek2.correct.matching import (
    GAP,
    NEVER,
    NO_LETTER,
    SAME_LETTER,
    SAME_SOUND,
    Letter,
    Pair,
    best_passages,
    letters_of,
    line_up,
)
from tonek2.correct.realigning import FILLERS, realigned
from tonek2.correct.slots import Slots
from tonek2.correct.streams import dictionary_gain
from tonek2.models.scorer import Scorer
from tonek2.text.writing.characters import is_han, simplify
from tonek2.text.writing.segmentation import text_log_probability
from tonek2.transcripts.rewording import edits_between

_FROM_NEIGHBOURS = 12  # characters of each neighbouring segment, through which a passage may run
_LEAST_SIZE = 1000  # letters; a few lines are not all that their speaker might say
_LEAST_SCORE = 7.0  # of a passage: about two homophones
_LONGEST_DIFFERENCE = 12  # letters
_LONGEST_ENDING = 5  # letters by which a passage is drawn out to the end of its clause
# Chosen on dev. The dictionary knows no common phrases, so a match seems rarer than it is.
_SURPRISE_SHARE, _SURPRISE_OF_A_PHRASE = 0.7, 5.0
_COPYING = -3.0  # the log odds that a word is said because the documents have it
_STANDING_ALONE = 7.0  # for a passage between marks or line ends, as a name on a slide is
_SURE = 16.0  # support past which a longer passage proves no more
_WORTH_PROPOSING = -2.5  # a forecast of its log odds
_PROPOSALS_A_SLOT = 0.1  # from passages that may well be chance


class _Passage(NamedTuple):
    """`pairs` of the 1-best's `letters` and the documents'.

    Attributes:
        evidence: (pairs,) log odds against a match by chance.
        prior: the log odds that its text is said, before any of that.
    """

    letters: Sequence[Letter]
    pairs: Sequence[Pair]
    evidence: np.ndarray
    prior: float


class _Expected(NamedTuple):
    letter: str
    support: float


class Documents:
    """A `Proposer`, and the `Stream` that prices its candidates.

    For one of its own, ``passage`` is the support, and ``resemblance`` the likeness. ``copied`` is
    -1, and ``replaced``, ``added`` and ``dropped`` are -1 for each such character.

    For one of ours, ``agreed`` is less than 0 by the support of any passage that it contradicts.
    """

    names = ("passage", "resemblance", "copied", "replaced", "added", "dropped", "agreed")

    def __init__(self, files: Files, scorer: Scorer, aligner: TextAligner) -> None:
        self._scorer = scorer
        self._aligner = aligner
        self._text = DocumentText(read_documents(files), aligner.pronouncer)
        self._log_size = math.log(max(len(self._text.letters), _LEAST_SIZE))

    def __call__(self, one_best: OneBest) -> Iterator[Candidate]:
        slots = self._slots(one_best)
        sure, unsure = [], []
        for passage in self._passages(one_best):
            for place in _differences(passage.pairs):
                candidate = self._candidate(one_best, slots, passage, place)
                if candidate and candidate.support > 0:
                    sure.append(candidate)
                elif candidate:
                    unsure.append((_forecast(one_best, passage.pairs[place], candidate), candidate))
        # Each costs a pass of the language model, and large documents have many such matches.
        unsure.sort(key=lambda item: -item[0])
        best = unsure[: 1 + int(_PROPOSALS_A_SLOT * len(slots))]
        kept = [candidate for forecast, candidate in best if forecast > _WORTH_PROPOSING]
        return realigned(self._aligner, one_best, sure + kept)

    def gains(self, one_best: OneBest, candidates: Sequence[Candidate]) -> np.ndarray:
        gains = np.zeros((len(candidates), len(self.names)))
        expected = self._expected(one_best)
        for row, candidate in zip(gains, candidates, strict=True):
            if candidate.source == DOCUMENT:
                old = sum(len(edit.old) for edit in candidate.edits)
                new = sum(len(edit.new) for edit in candidate.edits)
                row[:3] = np.clip(candidate.support, 0, _SURE), candidate.likeness, -1
                row[3:6] = -min(old, new), -max(new - old, 0), -max(old - new, 0)
            elif candidate.source == SOUND_ALIKE:
                contradicted = (
                    expected[offset].support
                    for edit in candidate.edits
                    for offset, new in enumerate(simplify(edit.new), edit.start)
                    if offset in expected and expected[offset].letter != new
                )
                row[6] = -max(contradicted, default=0)
            elif candidate.source == GAP_FILLER:  # a passage on both sides has its own say
                sides = [expected.get(offset) for offset in (candidate.start - 1, candidate.end)]
                row[6] = -min(side.support if side else 0 for side in sides)
        return gains

    def _slots(self, one_best: OneBest) -> Slots:
        return Slots.of(one_best, self._scorer, self._aligner.pronouncer)

    def _passages(self, one_best: OneBest) -> list[_Passage]:
        """Best first. No two share a letter of the 1-best."""
        return one_best.audio.computed((self, one_best.text), lambda: list(self._found(one_best)))

    def _found(self, one_best: OneBest) -> Iterator[_Passage]:
        slots, given = self._slots(one_best), self._text.rows
        if not (len(slots) and len(given)):
            return
        before = one_best.text_before[-_FROM_NEIGHBOURS:]
        letters = [
            *letters_of(before, start=-len(before) - 1),
            *letters_of(one_best.text, slots),
            *letters_of(one_best.text_after[:_FROM_NEIGHBOURS], start=len(one_best.text) + 1),
        ]
        table = self._text.alphabet.scores(letters, slots)
        scores, ends = best_passages(table, given)
        is_free = np.ones(len(letters), bool)
        for last in np.argsort(-scores)[: np.count_nonzero(scores >= _LEAST_SCORE)].tolist():
            if not is_free[last]:
                continue
            first = max(0, ends[last] - 2 * last - _LONGEST_DIFFERENCE)
            window = given[first : ends[last] + len(letters) - last + _LONGEST_DIFFERENCE]
            pairs = [
                pair if pair.given == NO_LETTER else pair._replace(given=first + pair.given)
                for pair in line_up(np.where(is_free, table[window], NEVER), GAP, whole=False)
            ]
            if sum(pair.score for pair in pairs) >= _LEAST_SCORE:
                if self._evidence(pairs).sum() > self._log_size:
                    start = self._ending(letters, table, is_free, pairs[0], -1)
                    end = self._ending(letters, table, is_free, pairs[-1], 1)
                    pairs = start[::-1] + pairs + end
                is_free[[pair.written for pair in pairs if pair.written != NO_LETTER]] = False
                yield _Passage(letters, pairs, self._evidence(pairs), self._prior(pairs))

    def _prior(self, pairs: Sequence[Pair]) -> float:
        """The log odds that this text is said, from how often the documents have it."""
        given = [pair.given for pair in pairs if pair.given != NO_LETTER]
        start, end = given[0], given[-1] + 1
        copies = self._text.letters.count(self._text.letters[start:end])
        stands_alone = self._text.breaks[start] and self._text.breaks[end]
        return _COPYING + math.log(copies) - self._log_size + _STANDING_ALONE * stands_alone

    def _ending(
        self, letters: Sequence[Letter], table: np.ndarray, is_free: np.ndarray, at: Pair, step: int
    ) -> list[Pair]:
        """The pairs from `at` outwards, if both texts soon come to the end of a clause.

        A name there may be misheard so badly that the match is better without it.
        """
        written, given = [at.written], [at.given]
        while (
            0 <= (index := written[-1] + step) < len(letters)
            and is_free[index]
            and letters[index].offset == letters[written[-1]].offset + step
        ):
            written.append(index)
        while len(given) <= _LONGEST_ENDING + 1 and not self._text.breaks[given[-1] + (step > 0)]:
            given.append(given[-1] + step)
        if max(len(written), len(given)) > _LONGEST_ENDING + 1:
            return []
        return [
            Pair(i, j, GAP if NO_LETTER in (i, j) else float(table[self._text.rows[j], i]))
            for i, j in itertools.zip_longest(written[1:], given[1:], fillvalue=NO_LETTER)
        ]

    def _evidence(self, pairs: Sequence[Pair]) -> np.ndarray:
        """(pairs,) log odds against chance. Letters that agree count by their words' rarity."""
        evidence = []
        for agree, run in itertools.groupby(pairs, _agrees):
            own = list(run)
            if agree:
                letters = self._text.letters[own[0].given : own[-1].given + 1]
                evidence += [-_SURPRISE_SHARE * text_log_probability(letters) / len(own)] * len(own)
            else:
                evidence += [_SURPRISE_SHARE * pair.score for pair in own]
        return np.array(evidence)

    def _candidate(
        self, one_best: OneBest, slots: Slots, passage: _Passage, place: slice
    ) -> Candidate | None:
        """The passage's characters for those pairs; None if either side has digits or English."""
        pairs = passage.pairs[place]
        old = [passage.letters[pair.written] for pair in pairs if pair.written != NO_LETTER]
        given = [pair.given for pair in pairs if pair.given != NO_LETTER]
        new = "".join(self._text.letters[index] for index in given)
        both = "".join(letter.text for letter in old) + new
        start, end = (old[0].offset, old[-1].offset + 1) if old else self._gap(passage, place)
        if not is_han(both) or FILLERS.issuperset(both) or start < 0 or end > len(one_best.text):
            return None
        own = [letter.slot for letter in old if letter.slot is not None]
        if len(own) == len(old) == len(new):
            syllables = self._text.syllables(given[0], given[-1] + 1)
            if len(syllables) != len(new):
                return None
            candidate = slots.candidate(own, new, syllables, DOCUMENT)
            alike = slots.likeness(own, syllables)
        else:
            edits = edits_between(one_best.text, new, start, end, one_best.traditional)
            candidate, alike = Candidate(tuple(edits), DOCUMENT), 0.0
        if not candidate.edits:
            return None
        sides = passage.evidence[: place.start][::-1], passage.evidence[place.stop :]
        support = _support(sum(np.cumsum(side).max(initial=0) for side in sides), passage.prior)
        origin = self._text.origin(given[0] if given else _given_beside(passage.pairs, place))
        if support > 0 and len(old) == len(new):  # the rest of the passage can spare a neighbour
            candidate = candidate._replace(extent=(start, end))
        return candidate._replace(likeness=alike, support=support).coming_from(origin)

    def _gap(self, passage: _Passage, place: slice) -> tuple[int, int]:
        """Where letters go that the 1-best lacks: on the same side of a mark as in the document."""
        before, after = passage.pairs[: place.start][-1:], passage.pairs[place.stop :][:1]
        if before and not (after and self._text.breaks[passage.pairs[place.start].given]):
            offset = passage.letters[before[0].written].offset + 1
        else:
            offset = passage.letters[after[0].written].offset
        return offset, offset

    def _expected(self, one_best: OneBest) -> dict[int, _Expected]:
        """By offset: the letter of a passage that sounds like the 1-best there, and its support."""
        expected = {}
        for letters, pairs, evidence, prior in self._passages(one_best):
            for pair, own in zip(pairs, evidence, strict=True):
                support = min(_support(evidence.sum() - own, prior), _SURE)
                if pair.score > 0 and support > 0:
                    expected[letters[pair.written].offset] = _Expected(
                        self._text.letters[pair.given], support
                    )
        return expected


def _support(evidence: float, prior: float) -> float:
    """The log odds that the speaker follows a passage, given the `evidence` of the rest of it."""
    return float(prior + max(evidence - _SURPRISE_OF_A_PHRASE, 0))


def _forecast(one_best: OneBest, pairs: Sequence[Pair], candidate: Candidate) -> float:
    """Of the log odds of a candidate with little support, as fitted on dev."""
    by_ear = sum(pair.score - SAME_SOUND for pair in pairs)
    return 0.5 * by_ear + 0.26 * dictionary_gain(one_best.text, candidate) - 0.4 * len(pairs) - 1


def _agrees(pair: Pair) -> bool:
    return pair.score == SAME_LETTER


def _differences(pairs: Sequence[Pair]) -> Iterator[slice]:
    """Each run of pairs that differ, and the parts of it that sound alike.

    The speaker may have left the script right beside a word that was misheard.
    """
    runs = _runs([not _agrees(pair) for pair in pairs])
    runs += _runs([not _agrees(pair) and pair.score > 0 for pair in pairs])
    return (slice(*run) for run in dict.fromkeys(runs) if run[1] - run[0] <= _LONGEST_DIFFERENCE)


def _runs(flags: Sequence[bool]) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff([False, *flags, False])).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _given_beside(pairs: Sequence[Pair], place: slice) -> int:
    return pairs[place.start - 1 if place.start else place.stop].given
