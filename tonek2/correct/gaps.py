"""Characters that a recogniser dropped or added, found by listening without its text.

Free recognition gives a row of syllables, which is lined up with the 1-best's letters. A *gap* is
one syllable with no letter, or one letter with no syllable, between two pairs that are whole.
A longer stretch is speech that the transcript leaves out on purpose, or that we do not hear well.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tonek2.align.aligner import TextAligner
from tonek2.align.syllable_loop import recognise_at_tempo
from tonek2.correct.candidates import GAP_FILLER, Candidate, OneBest
from tonek2.correct.context import ContextStream
from tonek2.correct.matching import GAP, NO_LETTER, SAME_SOUND, Letter, letters_of, line_up
from tonek2.correct.realigning import realigned
from tonek2.correct.slots import Slots
from tonek2.correct.streams import alignment_gain
from tonek2.models.scorer import Scorer
from tonek2.text.readings.by_sound import likeness, numbered, sound_index
from tonek2.text.readings.pinyin import Syllable
from tonek2.text.writing.characters import is_han, simplify, to_traditional
from tonek2.transcripts.segment import Edit, apply_edits

_TRIED = 2  # characters for one syllable
_MASKED = 0.6  # the weight of the language model against likeness, in choosing those
_LEAST_REFIT = 2.0  # an alignment gain; on dev, 19 in 20 right changes have more
_DISCOURSE_MARKERS = "那就"  # words in writing, but mostly fillers in speech


@dataclass(frozen=True)
class Gaps:
    """A `Proposer`, and the `Stream` that prices its candidates.

    ``neighbours`` is how much better the characters on each side then fit the sentence. For an
    added character, ``filled`` is its log probability there, and ``filling`` is -1. For a dropped
    one, ``emptying`` is -1.
    """

    scorer: Scorer
    aligner: TextAligner
    context: ContextStream
    names = ("neighbours", "filled", "filling", "emptying")

    def __call__(self, one_best: OneBest) -> Iterator[Candidate]:
        edits = (x for x in self._edits(one_best) if x.old + x.new not in _DISCOURSE_MARKERS)
        aligned = realigned(self.aligner, one_best, [Candidate((x,), GAP_FILLER) for x in edits])
        return (x for x in aligned if alignment_gain(one_best, x) > _LEAST_REFIT)

    def gains(self, one_best: OneBest, candidates: Sequence[Candidate]) -> np.ndarray:
        gains = np.zeros((len(candidates), len(self.names)))
        for row, candidate in zip(gains, candidates, strict=True):
            if candidate.source == GAP_FILLER:
                (edit,) = candidate.edits
                start, end = edit.start, edit.start + len(edit.new)
                changed = apply_edits(one_best.text, [edit])
                row[0] = self._fit(one_best, changed, start - 1, end)
                row[0] -= self._fit(one_best, one_best.text, start - 1, edit.end)
                if edit.new:
                    row[1:3] = self._fit(one_best, changed, start), -1
                else:
                    row[3] = -1
        return gains

    def _edits(self, one_best: OneBest) -> Iterator[Edit]:
        slots = Slots.of(one_best, self.scorer, self.aligner.pronouncer)
        letters = letters_of(one_best.text, slots)
        heard = self._heard(one_best) if len(slots) else []
        if not heard:
            return
        sounds = np.array(list(map(numbered, heard)))
        scores = np.zeros((len(heard), len(letters)))
        for column, letter in zip(scores.T, letters, strict=True):
            if letter.slot is not None:
                column[:] = SAME_SOUND + likeness(slots.sounds[letter.slot], sounds)
        pairs = line_up(scores, GAP, whole=True)
        for before, pair, after in zip(pairs, pairs[1:], pairs[2:], strict=False):
            if NO_LETTER in (before.written, before.given, after.written, after.given):
                continue
            around = letters[before.written : after.written + 1]
            if any(letter.slot is None for letter in around):  # a digit may be several syllables
                continue
            if pair.given == NO_LETTER:
                offset = letters[pair.written].offset
                yield Edit(offset, offset + 1, one_best.text[offset], "")
            elif pair.written == NO_LETTER:
                yield from self._fillings(one_best, around, sounds[pair.given])

    def _heard(self, one_best: OneBest) -> list[Syllable]:
        tempo = float(np.mean(one_best.spoken.end - one_best.spoken.start))
        signal = one_best.audio.signal(self.aligner.tracker)
        return recognise_at_tempo(signal, self.aligner.sounds, tempo)

    def _fillings(
        self, one_best: OneBest, around: Sequence[Letter], sound: np.ndarray
    ) -> Iterator[Edit]:
        """The likeliest characters for a `sound` between two letters, on each side of any mark."""
        table = sound_index(self.aligner.pronouncer).characters
        by_ear = likeness(sound, table.sounds) + table.log_prior
        for offset in sorted({around[0].offset + 1, around[-1].offset}):
            with_room = f"{one_best.text[:offset]}的{one_best.text[offset:]}"  # any one token
            text = self.context.read(one_best, with_room)
            text.mask([span := (offset, offset + 1)])
            scores = by_ear + _MASKED * text.masked(span)[0, text.model.columns(table.text)]
            for new in dict.fromkeys(table.text[row] for row in np.argsort(-scores)[:_TRIED]):
                yield Edit(offset, offset, "", to_traditional(new) if one_best.traditional else new)

    def _fit(self, one_best: OneBest, text: str, *offsets: int) -> float:
        """The total log probability of the Han characters at these offsets, each masked in turn."""
        spans = [(offset, offset + 1) for offset in offsets if is_han(text[offset])]
        masked = self.context.read(one_best, text)
        masked.mask(spans)
        return sum(masked.log_probability(span, simplify(text[span[0]])) for span in spans)
