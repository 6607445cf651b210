"""The counts behind the report, gathered from rescoring's details."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tonek2.evaluate.cer import count_errors
from tonek2.evaluate.edits import align_units
from tonek2.text.normalise import is_han, scoring_units
from tonek2.text.pinyin import TONES, Syllable
from tonek2.text.readings import guess_readings
from tonek2.text.sandhi import citation_tones
from tonek2.text.segment import segment

TONE_ONLY, TONE_AND_SOUNDS = "the same syllable in another tone", "another syllable in another tone"
ERROR_KINDS = (
    TONE_ONLY,
    TONE_AND_SOUNDS,
    "another syllable in the same tone",
    "a homophone",
    "a deletion, insertion or foreign word",
)
EXAMPLES = 12

Details = dict[str, Any]


@dataclass
class Analysis:
    """`fixed` and `broken` hold the largest changes, as (errors saved, the utterance's details)."""

    references: dict[str, str] = field(default_factory=dict)
    first_pass: dict[str, str] = field(default_factory=dict)
    rescored: dict[str, str] = field(default_factory=dict)
    errors: tuple[Counter[str], Counter[str]] = field(
        default_factory=lambda: (Counter(), Counter())
    )
    confusion: np.ndarray = field(default_factory=lambda: np.zeros((TONES, TONES), int))
    contours: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)  # count, then sums
    levels: Counter[str] = field(default_factory=Counter)
    outcomes: Counter[str] = field(default_factory=Counter)
    fixed: list[tuple[int, Details]] = field(default_factory=list)
    broken: list[tuple[int, Details]] = field(default_factory=list)

    def add(self, details: Details) -> None:
        self.levels.update(details.get("levels", []))
        if syllables := details.get("before"):
            for key, contour in zip(
                zip(syllables["heard"], syllables["left"], strict=True),
                syllables["contours"],
                strict=True,
            ):
                self.contours[key] = self.contours.get(key, 0) + np.array([1, *contour])
        name, reference = details["id"], details["reference"]
        if reference is None:
            return
        texts = details["first_pass"], details["rescored"]
        self.references[name], (self.first_pass[name], self.rescored[name]) = reference, texts
        for counter, text in zip(self.errors, texts, strict=True):
            counter.update(_error_kinds(reference, text))
        if syllables:
            self._add_confusions(reference, syllables)
        saved = sum(count_errors(reference, texts[0])[:3]) - sum(
            count_errors(reference, texts[1])[:3]
        )
        if saved:
            self.outcomes["fixed" if saved > 0 else "broken"] += 1
            kept = self.fixed if saved > 0 else self.broken
            kept[:] = sorted([*kept, (saved, details)], key=lambda item: -abs(item[0]))[:EXAMPLES]

    def _add_confusions(self, reference: str, syllables: Details) -> None:
        """Where the first pass has the right character, its times and its tone can be trusted."""
        index = 0
        for said, heard in align_units(
            scoring_units(reference), [text[:1] for text in syllables["text"]]
        ):
            if said == heard:
                self.confusion[syllables["tone"][index] - 1, syllables["heard"][index] - 1] += 1
            index += bool(heard)


def _error_kinds(reference: str, hypothesis: str) -> list[str]:
    said, heard = iter(_unit_readings(reference)), iter(_unit_readings(hypothesis))
    kinds = []
    for expected, found in align_units(scoring_units(reference), scoring_units(hypothesis)):
        a, b = next(said, None) if expected else None, next(heard, None) if found else None
        if expected != found:
            kinds.append(
                ERROR_KINDS[
                    4
                    if not (a and b)
                    else {(0, 1): 0, (1, 1): 1, (1, 0): 2, (0, 0): 3}[
                        a[:2] != b[:2], a.tone != b.tone
                    ]
                ]
            )
    return kinds


def _unit_readings(text: str) -> list[Syllable | None]:
    readings: list[Syllable | None] = []
    for word in segment(text):
        known = guess_readings(word) if is_han(word) else ()
        whole = [reading for reading in known if len(reading) == len(word)]
        readings += citation_tones(word, whole[0]) if whole else [None] * len(scoring_units(word))
    return readings
