"""The characters of an answer that others could replace, and what is heard in each one's place."""

import itertools
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from tonek2.align.aligner import AlignedWord
from tonek2.features.signal import Audio
from tonek2.models.scorer import Scorer
from tonek2.ragged import Ragged
from tonek2.rescore.answer import Answer, Detour
from tonek2.streams.listening import TONE_STREAMS, signal_for
from tonek2.streams.stream import Change
from tonek2.text.readings.by_sound import Base, bases, likeness, numbered
from tonek2.text.readings.dictionary import look_up
from tonek2.text.readings.pinyin import FINALS, INITIALS, TONES, Reading, Syllable
from tonek2.text.readings.pronunciation import Marks, Pronunciation, TimedWord
from tonek2.text.readings.sandhi import surface_tones, syllable_characters
from tonek2.text.transcript import Word
from tonek2.text.word_batch import PAUSE, WordBatch
from tonek2.text.writing.characters import is_han, to_traditional
from tonek2.text.writing.segmentation import surroundings
from tonek2.transcripts.segment import Edit

_COST = 1e-3  # streams price these detours; this only keeps the answer as the first pass
_SOUND_WEIGHT, _TONE_WEIGHT = 0.3, 0.5


class Slot(NamedTuple):
    """One character that is said as one syllable.

    Attributes:
        part, place: its word among the answer's parts, and its syllable in that word.
        offset: into the answer's text.
        character: simplified.
        syllable: in its citation tone.
        run: slots with the same number follow one another, with no mark or other word between.
    """

    part: int
    place: int
    offset: int
    character: str
    syllable: Syllable
    run: int


class Slots:
    """An answer's slots, and the evidence of a `scorer` on each sound and tone in each of them.

    Attributes:
        text, parts: the answer's.
        sounds: (slots, 3) their syllables, as `numbered` gives them.
    """

    def __init__(self, answer: Answer, scorer: Scorer) -> None:
        # Not the answer itself: its audio keeps these slots, and a cycle is freed only much later.
        self.text, self.parts, self._traditional = answer.text, answer.parts, answer.traditional
        self.items = _slots(answer)
        self.sounds = np.array([numbered(slot.syllable) for slot in self.items], int).reshape(-1, 3)
        self._initials, self._finals, self._tones = self._probed(answer.audio, scorer)

    @staticmethod
    def of(answer: Answer, scorer: Scorer) -> "Slots":
        """Made once, for all the proposers."""
        return answer.audio.computed((Slots, answer.text), lambda: Slots(answer, scorer))

    def __len__(self) -> int:
        return len(self.items)

    def is_unbroken(self, first: int, count: int) -> bool:
        last = first + count - 1
        return first >= 0 and last < len(self) and self.items[first].run == self.items[last].run

    def span(self, first: int, count: int) -> tuple[int, int]:
        """Where those slots lie in the text."""
        return self.items[first].offset, self.items[first + count - 1].offset + 1

    def likely_bases(self, count: int) -> list[dict[Base, float]]:
        """For each slot, the `count` syllables that are most like the answer's or what is heard.

        Each has its rough log odds against the slot's own, tones aside.
        """
        names, sounds = bases()
        likely = []
        for slot, own in enumerate(self.sounds):
            in_own_tone = sounds * [1, 1, own[2]]
            scores = likeness(own, in_own_tone) + self.heard(slot, in_own_tone)
            best = np.argpartition(-scores, count)[:count]
            found = {names[row]: float(scores[row]) for row in best}
            likely.append(found | {self.items[slot].syllable[:2]: 0.0})
        return likely

    def heard(self, slot: int | np.ndarray, sounds: np.ndarray) -> np.ndarray:
        """Rough log odds, by ear, of (..., 3) `sounds` against the slot's own."""
        segments = self._initials[slot, sounds[..., 0]] + self._finals[slot, sounds[..., 1]]
        return _SOUND_WEIGHT * segments + _TONE_WEIGHT * self.tone_evidence(slot, sounds)

    def tone_evidence(self, slot: int | np.ndarray, sounds: np.ndarray) -> np.ndarray:
        """The log likelihood ratio of the tones of (..., 3) `sounds` to the slot's own."""
        return self._tones[slot, sounds[..., 2] - 1]

    def detour(
        self, first: int, characters: str, syllables: Sequence[Syllable], change: Change
    ) -> Detour:
        """The answer's words, with these `characters` in the slots from `first` on.

        They keep their times, so that all proposals for a slot are judged on the same sound.
        """
        slots = self.items[first : first + len(characters)]
        parts = list(self.parts[slots[0].part : slots[-1].part + 1])
        for slot, character, syllable in zip(slots, characters, syllables, strict=True):
            if character != slot.character:
                index = slot.part - slots[0].part
                parts[index] = _with_syllable(parts[index], slot.place, character, syllable)
        change = change._replace(edits=self._edits(first, characters))
        return Detour(slots[0].part, slots[-1].part + 1, parts, _COST, change)

    def _edits(self, first: int, characters: str) -> tuple[Edit, ...]:
        text = self.text
        written = characters
        if self._traditional:
            before, after = surroundings(text, *self.span(first, len(characters)))
            written = to_traditional(before + characters + after)[len(before) :]
        edits: list[Edit] = []
        for slot, character, new in zip(self.items[first:], characters, written, strict=False):
            if character != slot.character and new != text[slot.offset]:
                start = slot.offset
                if edits and edits[-1].end == start:
                    start, new = edits[-1].start, edits.pop().new + new
                edits.append(Edit(start, slot.offset + 1, text[start : slot.offset + 1], new))
        return tuple(edits)

    def _probed(self, audio: Audio, scorer: Scorer) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(slots, initials), (slots, finals) and (slots, tones), each against the slot's own."""
        probes = _probes()
        scores = np.zeros((len(self), len(probes), len(scorer.streams)))
        if self.items:
            edges = [_syllable_edges(self.parts[s.part].timed)[s.place] for s in self.items]
            slot = np.repeat(np.arange(len(self)), len(probes))
            probe = np.tile(np.arange(len(probes)), len(self))
            runs = np.array([item.run for item in self.items])
            left_tone = np.append(PAUSE, np.where(np.diff(runs), PAUSE, self.sounds[:-1, 2]))
            timed = Ragged.from_rows(edges, np.float64)[slot]
            words = WordBatch.build(
                probes, probe, timed, left_tone[slot], np.full_like(slot, PAUSE)
            )
            signal = signal_for(scorer, audio)
            spoken = WordBatch.of_sequence([part.timed for part in self.parts])
            scores = scorer.score(signal, words, scorer.statistics(signal, spoken))
            scores = scores.reshape(len(self), len(probes), -1)
        is_tone = np.isin(scorer.streams, TONE_STREAMS)
        initials, finals, _ = np.split(scores @ ~is_tone, [len(INITIALS), -TONES], axis=1)
        tones = (scores @ is_tone)[:, -TONES:]
        before_third = np.flatnonzero(self.sounds[1:, 2] == 3)  # where a third tone is said rising
        tones[before_third, 2] = tones[before_third, 1:3].max(axis=1)
        own = self.sounds - [0, 0, 1]
        initials, finals, tones = (
            table - np.take_along_axis(table, own[:, [column]], axis=1)
            for column, table in enumerate((initials, finals, tones))
        )
        return initials, finals, tones


def _slots(answer: Answer) -> list[Slot]:
    """Numbers in digits, foreign words and the syllables of erhua have none."""
    slots: list[Slot] = []
    for index, (word, (pronunciation, _), *_) in enumerate(answer.parts):
        if not (word and pronunciation.syllables):
            continue
        offsets = [i for i, x in enumerate(word.written, answer.offsets[index]) if is_han(x)]
        if len(offsets) != len(pronunciation.word) or any(map(str.isdigit, word.written)):
            continue
        texts = syllable_characters(pronunciation.word, pronunciation.syllables)
        starts = itertools.accumulate(map(len, texts), initial=0)
        for place, (text, start) in enumerate(zip(texts, starts, strict=False)):
            if len(text) == 1:
                offset = offsets[start]
                is_apart = bool(slots and answer.text[slots[-1].offset + 1 : offset].strip())
                run = slots[-1].run + is_apart if slots else 0
                syllable = _in_citation_tone(text, pronunciation.syllables[place])
                slots.append(Slot(index, place, offset, text, syllable, run))
    return slots


@lru_cache(maxsize=1 << 14)
def _in_citation_tone(character: str, said: Syllable) -> Syllable:
    listed = [reading[0] for reading, _ in look_up(character) if reading[0][:2] == said[:2]]
    return said if said in listed or not listed else listed[0]


@cache
def _probes() -> list[Pronunciation]:
    """A syllable for each initial, each final and each tone."""
    syllables = [
        *(Syllable(initial, "a", 1) for initial in INITIALS),
        *(Syllable("b", final, 1) for final in FINALS),
        *(Syllable("b", "a", tone) for tone in range(1, TONES + 1)),
    ]
    return [Pronunciation("?", (), (syllable,), ((0, 1, 2),)) for syllable in syllables]


def _syllable_edges(timed: TimedWord) -> list[list[float]]:
    """For each syllable, the seconds of its start, its final's start and its end."""
    marks = np.array(timed.pronunciation.marks)
    return np.interp(marks, np.arange(len(timed.edges)), timed.edges).tolist()


def _with_syllable(part: AlignedWord, place: int, character: str, new: Syllable) -> AlignedWord:
    old = part.timed.pronunciation
    texts = syllable_characters(old.word, old.syllables)
    texts[place] = character
    text = "".join(texts)
    syllables = surface_tones(text, (*old.syllables[:place], new, *old.syllables[place + 1 :]))
    timed = TimedWord(_pronunciation(text, syllables, old.marks), part.timed.edges)
    return part._replace(word=Word(text, text, ()), timed=timed)


@lru_cache(maxsize=1 << 14)  # `WordBatch` keeps what it learns of one by its identity
def _pronunciation(text: str, syllables: Reading, marks: tuple[Marks, ...]) -> Pronunciation:
    return Pronunciation(text, (), syllables, marks)
