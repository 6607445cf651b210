"""The counts behind the report, gathered from rescoring's details one utterance at a time."""

from collections import Counter
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from tonek2.evaluate.matching import Units, align_units, matched_units
from tonek2.text.readings.pinyin import TONES, Syllable
from tonek2.text.readings.pronouncer import Pronouncer

EXAMPLES = 12  # of fixed utterances, and of broken ones
_LISTED_EDITS = 1000
_AROUND_AN_EDIT = 6  # characters

Details = dict[str, Any]  # one line of details.jsonl.gz, which `details.describe` documents


class ErrorKind(Enum):
    """How a wrong character sounds beside the right one. Tones can fix only the first two."""

    TONE_ONLY = "the same syllable in another tone"
    TONE_AND_SOUNDS = "another syllable in another tone"
    SOUNDS_ONLY = "another syllable in the same tone"
    HOMOPHONE = "a homophone"
    OTHER = "a deletion, insertion or foreign word"


class ChangedUtterance(NamedTuple):
    """An utterance whose number of errors rescoring changed."""

    errors_saved: int  # negative if it made more
    details: Details


@dataclass
class Changes:
    """How many utterances changed in one direction, and those that changed most."""

    count: int = 0
    largest: list[ChangedUtterance] = field(default_factory=list)

    def add(self, change: ChangedUtterance) -> None:
        self.count += 1
        self.largest.append(change)
        self.largest.sort(key=lambda kept: -abs(kept.errors_saved))
        del self.largest[EXAMPLES:]


class Analysis:
    """Running totals. Only utterances with a reference count towards errors and confusions.

    Attributes:
        references: texts by utterance, as they were written.
        errors_before, errors_after: errors by kind, in the first pass and after rescoring.
        confusion: (tones, tones) counts of syllables, at [tone said - 1, tone heard - 1].
        contours: by (tone heard, tone before it), each syllable's pitch summed at each point of
            its final, in semitones from the speaker's mean.
        contour_counts: how many syllables went into each of those sums.
        levels: how many syllables each backoff level scored.
        edits: the first of them, each with its utterance's id and the text before and after it.
    """

    def __init__(self) -> None:
        self.references: dict[str, str] = {}
        self.errors_before: Counter[ErrorKind] = Counter()
        self.errors_after: Counter[ErrorKind] = Counter()
        self.confusion = np.zeros((TONES, TONES), int)
        self.contours: dict[tuple[int, int], np.ndarray] = {}
        self.contour_counts: Counter[tuple[int, int]] = Counter()
        self.levels: Counter[str] = Counter()
        self.edits: list[Details] = []
        self.edit_count = 0
        self.fixed = Changes()
        self.broken = Changes()
        self._pronouncer = Pronouncer()

    def add(self, details: Details) -> None:
        syllables = details.get("before")  # an utterance that was not rescored has none
        self.levels.update(details.get("levels", []))
        self._add_edits(details)
        if syllables:
            self._add_contours(syllables)
        if details["reference"] is not None:
            self._add_errors(details)
            if syllables:
                self._add_confusions(details["reference"], syllables)

    def mean_contours(self, min_syllables: int) -> dict[tuple[int, int], np.ndarray]:
        return {
            tones: total / self.contour_counts[tones]
            for tones, total in self.contours.items()
            if self.contour_counts[tones] >= min_syllables
        }

    def _add_edits(self, details: Details) -> None:
        text = details["first_pass"]
        for edit in details.get("edits", []):  # earlier releases recorded none
            self.edit_count += 1
            if len(self.edits) < _LISTED_EDITS:
                before = text[: edit["start"]][-_AROUND_AN_EDIT:]
                after = text[edit["end"] :][:_AROUND_AN_EDIT]
                self.edits.append(edit | {"id": details["id"], "before": before, "after": after})

    def _add_contours(self, syllables: Details) -> None:
        columns = (syllables["heard"], syllables["left"], syllables["contours"])
        for heard, left, contour in zip(*columns, strict=True):
            self.contours[heard, left] = self.contours.get((heard, left), 0) + np.array(contour)
            self.contour_counts[heard, left] += 1

    def _add_errors(self, details: Details) -> None:
        name = details["id"]
        reference = self.references[name] = details["reference"]
        before, after = details["first_pass"], details["rescored"]
        kinds_before = self._error_kinds(reference, before)
        kinds_after = kinds_before if after == before else self._error_kinds(reference, after)
        self.errors_before.update(kinds_before)
        self.errors_after.update(kinds_after)
        if saved := len(kinds_before) - len(kinds_after):
            changes = self.fixed if saved > 0 else self.broken
            changes.add(ChangedUtterance(saved, details))

    def _add_confusions(self, reference: str, syllables: Details) -> None:
        """Where the first pass has the right character, its times and its tone can be trusted."""
        # One unit a syllable, even where erhua gives it two characters or a foreign word none.
        characters = [text[:1] or "?" for text in syllables["text"]]
        said, _ = matched_units(reference, "".join(syllables["text"]))
        aligned = [pair for pair in align_units(said, characters) if pair[1]]
        columns = (aligned, syllables["tone"], syllables["heard"])
        for (expected, found), tone, heard in zip(*columns, strict=True):
            if expected == found:
                self.confusion[tone - 1, heard - 1] += 1

    def _error_kinds(self, reference: str, hypothesis: str) -> list[ErrorKind]:
        """One for each error that `score` counts."""
        said, heard = matched_units(reference, hypothesis)
        if said == heard:
            return []
        said_syllables = iter(self._syllables(said))
        heard_syllables = iter(self._syllables(heard))
        kinds = []
        for said_unit, heard_unit in align_units(said, heard):
            right = next(said_syllables) if said_unit else None
            wrong = next(heard_syllables) if heard_unit else None
            if said_unit != heard_unit:
                kinds.append(_error_kind(right, wrong))
        return kinds

    def _syllables(self, units: Units) -> list[Syllable | None]:
        """Each unit's likeliest reading, in its citation tone; None for a foreign word."""
        return [
            candidates[0].reading[0] if candidates and len(candidates[0].reading) == 1 else None
            for candidates in self._pronouncer.in_sentence(units)
        ]


def _error_kind(right: Syllable | None, wrong: Syllable | None) -> ErrorKind:
    if right is None or wrong is None:
        return ErrorKind.OTHER
    if right.base == wrong.base:
        return ErrorKind.HOMOPHONE if right.tone == wrong.tone else ErrorKind.TONE_ONLY
    return ErrorKind.SOUNDS_ONLY if right.tone == wrong.tone else ErrorKind.TONE_AND_SOUNDS
