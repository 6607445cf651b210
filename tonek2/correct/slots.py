"""The characters of a 1-best that others could replace, and what is heard in each one's place."""

import itertools
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from tonek2.align.aligner import AlignedWord
from tonek2.correct.candidates import LEAST_COST, Candidate, OneBest
from tonek2.models.scorer import TONE_STREAMS, Scorer, signal_for
from tonek2.ragged import Ragged
from tonek2.text.readings.by_sound import Base, bases, likeness, numbered
from tonek2.text.readings.pinyin import FINALS, INITIALS, TONES, Reading, Syllable
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.readings.pronunciation import Marks, Pronunciation, TimedWord
from tonek2.text.readings.sandhi import surface_tones, syllable_characters
from tonek2.text.transcript import Word
from tonek2.text.word_batch import PAUSE, WordBatch
from tonek2.text.writing.characters import is_han, simplify, to_traditional
from tonek2.text.writing.segmentation import surroundings
from tonek2.transcripts.segment import Edit

_SOUND_WEIGHT, _TONE_WEIGHT = 0.3, 0.5


class Slot(NamedTuple):
    """One character that is said as one syllable.

    Attributes:
        word, position: its word among the 1-best's, and its syllable in that word.
        offset: into the 1-best's text.
        character: simplified.
        syllable: in its citation tone.
        run: slots with the same number follow one another, with no mark or other word between.
    """

    word: int
    position: int
    offset: int
    character: str
    syllable: Syllable
    run: int


class Slots:
    """A 1-best's slots, and the evidence of a `scorer` on each sound and tone in each of them.

    Attributes:
        text, words: the 1-best's.
        sounds: (slots, 3) their syllables, as `numbered` gives them.
    """

    def __init__(self, one_best: OneBest, scorer: Scorer, pronouncer: Pronouncer) -> None:
        # Not the 1-best itself: its audio keeps these slots, and a cycle is freed only much later.
        self.text, self.words = one_best.text, one_best.words
        self._traditional = one_best.traditional
        self.items = _slots(one_best, pronouncer)
        self.sounds = np.array([numbered(slot.syllable) for slot in self.items], int).reshape(-1, 3)
        self._initials, self._finals, self._tones = self._probed(one_best, scorer)

    @staticmethod
    def of(one_best: OneBest, scorer: Scorer, pronouncer: Pronouncer) -> "Slots":
        """Made once, for all the proposers."""
        key = (Slots, one_best.text)
        return one_best.audio.computed(key, lambda: Slots(one_best, scorer, pronouncer))

    def __len__(self) -> int:
        return len(self.items)

    def is_unbroken(self, place: range) -> bool:
        """Whether there are such slots, and no mark or other word lies between them."""
        first, last = place[0], place[-1]
        return first >= 0 and last < len(self) and self.items[first].run == self.items[last].run

    def has_gap(self, place: range) -> bool:
        """Whether anything lies between those slots in the text, be it only a space."""
        start, end = self.span(place)
        return end - start != len(place)

    def span(self, place: range) -> tuple[int, int]:
        """Where those slots lie in the text."""
        return self.items[place[0]].offset, self.items[place[-1]].offset + 1

    def characters(self, place: range) -> str:
        return "".join(self.items[slot].character for slot in place)

    def likely_bases(self, count: int) -> list[dict[Base, float]]:
        """For each slot, the `count` syllables that are most like the 1-best's or what is heard.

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

    def likeness(self, place: Sequence[int], syllables: Reading) -> float:
        """Of `syllables` to those that the 1-best has in these slots."""
        sounds = np.array(list(map(numbered, syllables)), int).reshape(-1, 3)
        return float(likeness(self.sounds[list(place)], sounds).sum())

    def heard(self, slot: int | np.ndarray, sounds: np.ndarray) -> np.ndarray:
        """Rough log odds, by ear, of (..., 3) `sounds` against the slot's own."""
        segments = self._initials[slot, sounds[..., 0]] + self._finals[slot, sounds[..., 1]]
        return _SOUND_WEIGHT * segments + _TONE_WEIGHT * self.tone_evidence(slot, sounds)

    def tone_evidence(self, slot: int | np.ndarray, sounds: np.ndarray) -> np.ndarray:
        """The log likelihood ratio of the tones of (..., 3) `sounds` to the slot's own."""
        return self._tones[slot, sounds[..., 2] - 1]

    def candidate(
        self, place: Iterable[int], characters: Iterable[str], syllables: Reading, source: str
    ) -> Candidate:
        """The 1-best's words, with these `characters` in the slots of `place`.

        They keep their times, so that all candidates for a slot are judged on the same sound.
        """
        new = list(zip((self.items[slot] for slot in place), characters, syllables, strict=True))
        span = range(new[0][0].word, new[-1][0].word + 1)
        words = [self.words[index] for index in span]
        changed = {}
        for slot, character, syllable in new:
            if character != slot.character:
                index = slot.word - span.start
                words[index] = _with_syllable(words[index], slot.position, character, syllable)
                changed[slot.offset] = character
        return Candidate(self._edits(changed), source, span, words, LEAST_COST)

    def _edits(self, characters: dict[int, str]) -> tuple[Edit, ...]:
        """Those that write the simplified `characters` at their offsets, in the text's script."""
        text = self.text
        if self._traditional and characters:
            start, end = min(characters), max(characters) + 1
            before, after = surroundings(text, start, end)
            inside = (characters.get(*old) for old in enumerate(simplify(text[start:end]), start))
            written = to_traditional(before + "".join(inside) + after)[len(before) :]
            characters = {offset: written[offset - start] for offset in characters}
        edits: list[Edit] = []
        for offset, new in characters.items():
            if new != text[offset]:
                start = offset
                if edits and edits[-1].end == start:
                    start, new = edits[-1].start, edits.pop().new + new
                edits.append(Edit(start, offset + 1, text[start : offset + 1], new))
        return tuple(edits)

    def _probed(
        self, one_best: OneBest, scorer: Scorer
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(slots, initials), (slots, finals) and (slots, tones), each against the slot's own."""
        probes = _probes()
        scores = np.zeros((len(self), len(probes), len(scorer.streams)))
        if self.items:
            edges = [_syllable_edges(self.words[s.word].timed)[s.position] for s in self.items]
            slot = np.repeat(np.arange(len(self)), len(probes))
            probe = np.tile(np.arange(len(probes)), len(self))
            runs = np.array([item.run for item in self.items])
            left_tone = np.append(PAUSE, np.where(np.diff(runs), PAUSE, self.sounds[:-1, 2]))
            timed = Ragged.from_rows(edges, np.float64)[slot]
            words = WordBatch.build(
                probes, probe, timed, left_tone[slot], np.full_like(slot, PAUSE)
            )
            signal = signal_for(scorer, one_best.audio)
            scores = scorer.score(signal, words, scorer.statistics(signal, one_best.spoken))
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


def _slots(one_best: OneBest, pronouncer: Pronouncer) -> list[Slot]:
    """Numbers in digits, foreign words and the syllables of erhua have none."""
    slots: list[Slot] = []
    for index, (word, (pronunciation, _), *_) in enumerate(one_best.words):
        if not (word and pronunciation.syllables):
            continue
        offsets = [i for i, x in enumerate(word.written, one_best.offsets[index]) if is_han(x)]
        if len(offsets) != len(pronunciation.word) or any(map(str.isdigit, word.written)):
            continue
        texts = syllable_characters(pronunciation.word, pronunciation.syllables)
        starts = itertools.accumulate(map(len, texts), initial=0)
        for place, (text, start) in enumerate(zip(texts, starts, strict=False)):
            if len(text) == 1:
                offset = offsets[start]
                is_apart = bool(slots and one_best.text[slots[-1].offset + 1 : offset].strip())
                run = slots[-1].run + is_apart if slots else 0
                syllable = _in_citation_tone(text, pronunciation.syllables[place], pronouncer)
                slots.append(Slot(index, place, offset, text, syllable, run))
    return slots


@lru_cache(maxsize=1 << 14)
def _in_citation_tone(character: str, said: Syllable, pronouncer: Pronouncer) -> Syllable:
    listed = [
        reading[0] for reading, _ in pronouncer.listed(character) if reading[0][:2] == said[:2]
    ]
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


def _with_syllable(word: AlignedWord, place: int, character: str, new: Syllable) -> AlignedWord:
    old = word.timed.pronunciation
    texts = syllable_characters(old.word, old.syllables)
    texts[place] = character
    text = "".join(texts)
    syllables = surface_tones(text, (*old.syllables[:place], new, *old.syllables[place + 1 :]))
    timed = TimedWord(_pronunciation(text, syllables, old.marks), word.timed.edges)
    return word._replace(word=Word(text, text, ()), timed=timed)


@lru_cache(maxsize=1 << 14)  # `WordBatch` keeps what it learns of one by its identity
def _pronunciation(text: str, syllables: Reading, marks: tuple[Marks, ...]) -> Pronunciation:
    return Pronunciation(text, (), syllables, marks)
