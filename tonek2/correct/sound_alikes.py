"""Proposing characters and words that sound like the 1-best's, or like what is heard there.

Thousands are conceivable, so a rough score narrows them down. It only has to keep the right one:
the streams then judge what is left.

1. For each slot and each run of slots, guess by ear and by the dictionary.
2. With a language model, read the text once unmasked, to see which places look suspect.
3. Mask those places, which costs a pass of the model each, and rank their guesses again.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tonek2.correct.candidates import SOUND_ALIKE, Candidate, OneBest
from tonek2.correct.context import ContextStream
from tonek2.correct.realigning import FILLERS
from tonek2.correct.slots import Slots
from tonek2.models.masked_lm import MaskedModel, MaskedText
from tonek2.models.scorer import Scorer
from tonek2.text.readings.by_sound import SoundIndex, likeness, sound_index
from tonek2.text.readings.pinyin import Reading
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.writing.segmentation import replacement_gain, word_log_probability

# Neither ear nor context can choose within one of these groups, and writers disagree too.
_UNSETTLED = "他她它祂 的得地 作做 象像 唯惟 账帐 份分 那哪 元圆 零〇 需须".split()

_BASES_A_SLOT = 8  # syllables from which words are put together
_KEPT_A_PLACE = 5
_MOST_CHANGED = 3  # characters of one word
# The rough score's weights.
_DICTIONARY, _FREQUENCY, _UNMASKED, _MASKED = 0.3, 0.5, 0.3, 0.6
_WORTH_MASKING = -4.7
_MOST_MASKED = 0.45  # of the slots, singly
_MOST_MASKED_TOGETHER = 0.2  # places of several, as a share of the slots
_WORTH_PROPOSING = -5.0
_WORTH_REREADING = -2.4


class _Guess(NamedTuple):
    """Other characters for the slots from `first` on. The first and the last of them differ.

    Attributes:
        by_ear: the rough score's part from their likeness and from the audio.
        score: the whole rough score.
        promising: as in `Candidate`.
    """

    first: int
    characters: str
    syllables: Reading
    likeness: float
    by_ear: float
    score: float = 0.0
    promising: bool = False

    @property
    def place(self) -> range:
        """The slots that it fills."""
        return range(self.first, self.first + len(self.characters))


_Ranking = dict[range, list[_Guess]]  # each place's guesses, best first


@dataclass(frozen=True)
class SoundAlikes:
    """A `Proposer`. Without a language model as its `context`, it goes by the dictionary."""

    scorer: Scorer
    pronouncer: Pronouncer
    context: ContextStream | None

    def __call__(self, one_best: OneBest) -> Iterator[Candidate]:
        slots = Slots.of(one_best, self.scorer, self.pronouncer)
        if not len(slots):
            return
        index = sound_index(self.pronouncer)
        if self.context:
            ranking = _by_context(slots, index, self.context.read(one_best))
        else:
            frequent = _FREQUENCY * index.characters.log_frequency
            ranking = _by_dictionary(slots, index, [frequent] * len(slots))
        for guess in itertools.chain(*(own[:_KEPT_A_PLACE] for own in ranking.values())):
            if guess.score > _WORTH_PROPOSING:
                found = slots.candidate(guess.place, guess.characters, guess.syllables, SOUND_ALIKE)
                if found.edits:
                    yield found._replace(likeness=guess.likeness, promising=guess.promising)


def _by_dictionary(slots: Slots, index: SoundIndex, preferences: Iterable[np.ndarray]) -> _Ranking:
    """`preferences` has, for each slot, a score for each row of the index's characters."""
    guesses = list(_words(slots, index))
    for slot, preference in enumerate(preferences):
        guesses += _characters(slots, index, slot, preference)

    def scored(guess: _Guess) -> _Guess:
        gain = replacement_gain(slots.text, *slots.span(guess.place), guess.characters)
        return guess._replace(score=guess.by_ear + _DICTIONARY * gain)

    return _ranked(map(scored, guesses))


def _by_context(slots: Slots, index: SoundIndex, text: MaskedText) -> _Ranking:
    columns = _columns(text.model, index.characters.text)
    unmasked = text.unmasked([slot.offset for slot in slots.items])
    rough = _by_dictionary(slots, index, _MASKED * unmasked[:, columns])
    places = _worth_masking(slots, rough, unmasked, text.model)
    text.mask(map(slots.span, places))

    scored = []
    for place in places:
        span = slots.span(place)
        guesses = list(rough[place])
        if len(place) == 1:  # the mask may bring up characters that the first reading did not
            guesses += _characters(slots, index, place[0], _MASKED * text.masked(span)[0, columns])
        old = text.log_probability(span, slots.characters(place))
        scored += [_in_context(x, old, text.log_probability(span, x.characters)) for x in guesses]
    return _ranked(scored)


def _worth_masking(
    slots: Slots, ranking: _Ranking, unmasked: np.ndarray, model: MaskedModel
) -> list[range]:
    """The places with the best guesses, given (slots, columns) `unmasked` log probabilities."""
    suspicion = {
        place: max(
            guess.score + _UNMASKED * unmasked[place, model.columns(guess.characters)].mean()
            for guess in guesses[:_KEPT_A_PLACE]
        )
        for place, guesses in ranking.items()
        if not slots.has_gap(place)  # or it is no one stretch of the text to mask
    }
    suspect = [place for place in suspicion if suspicion[place] > _WORTH_MASKING]
    suspect.sort(key=lambda place: -suspicion[place])
    single = [place for place in suspect if len(place) == 1]
    longer = [place for place in suspect if len(place) > 1]
    return [
        *single[: 2 + int(_MOST_MASKED * len(slots))],
        *longer[: 1 + int(_MOST_MASKED_TOGETHER * len(slots))],
    ]


def _in_context(guess: _Guess, old: float, new: float) -> _Guess:
    """Scored by the masked log probabilities of the `old` characters and of its own, `new` ones."""
    length = len(guess.characters)
    # A forecast of its log odds, in about the proportions of the default weights.
    forecast = guess.by_ear + 0.32 * (new - old) + 0.35 * new / length + 2.2 * (length - 1)
    score = guess.by_ear + _MASKED * (new - old)
    return guess._replace(score=score, promising=forecast > _WORTH_REREADING)


def _ranked(guesses: Iterable[_Guess]) -> _Ranking:
    """Where a text comes in several readings, its best stays."""
    best: dict[range, dict[str, _Guess]] = defaultdict(dict)
    for guess in sorted(guesses, key=lambda guess: (guess.score, guess), reverse=True):
        best[guess.place].setdefault(guess.characters, guess)
    return {place: list(by_text.values()) for place, by_text in best.items()}


def _characters(slots: Slots, index: SoundIndex, slot: int, preference: np.ndarray) -> list[_Guess]:
    """The best few for one slot, by ear and by their (characters,) `preference`."""
    table = index.characters
    alike = likeness(slots.sounds[slot], table.sounds) + table.log_prior
    by_ear = alike + slots.heard(slot, table.sounds)
    best = np.argpartition(-(by_ear + preference), _KEPT_A_PLACE + 2)[: _KEPT_A_PLACE + 2]
    return [
        _Guess(slot, table.text[row], (table.syllables[row],), alike[row], by_ear[row])
        for row in best.tolist()
        if _may_replace(slots.items[slot].character, table.text[row])
    ]


def _words(slots: Slots, index: SoundIndex) -> Iterator[_Guess]:
    """Dictionary words whose every syllable is among the likeliest for its slot."""
    likely = slots.likely_bases(_BASES_A_SLOT)
    for first in range(len(slots) - 1):
        by_length = defaultdict(list)
        for pair in itertools.product(sorted(likely[first]), sorted(likely[first + 1])):
            for word in index.words.get(pair, ()):
                rest = zip(index.reading(word)[2:], likely[first + 2 : first + 4], strict=False)
                if all(syllable[:2] in bases for syllable, bases in rest):
                    by_length[len(word)].append(word)
        for length, words in by_length.items():
            if slots.is_unbroken(place := range(first, first + length)):
                yield from _best_words(slots, index, place, words)


def _best_words(
    slots: Slots, index: SoundIndex, place: range, words: Sequence[str]
) -> Iterator[_Guess]:
    """Of `words` for one place, without the characters at either end that the 1-best has."""
    where = np.array(place)
    old = slots.characters(place)
    sounds = np.array([index.sounds(word) for word in words])
    differs = np.array(list(map(list, words))) != list(old)
    alike = (likeness(slots.sounds[where], sounds) * differs).sum(1)
    by_ear = alike + (slots.heard(where, sounds) * differs).sum(1)
    scores = by_ear + _FREQUENCY * np.array(list(map(word_log_probability, words)))
    for row in np.argsort(-scores)[: 2 * _KEPT_A_PLACE].tolist():
        changed = np.flatnonzero(differs[row]).tolist()
        word = words[row]
        if 0 < len(changed) <= _MOST_CHANGED and all(
            _may_replace(old[i], word[i]) for i in changed
        ):
            kept = slice(changed[0], changed[-1] + 1)
            syllables = index.reading(word)[kept]
            yield _Guess(place[kept.start], word[kept], syllables, alike[row], by_ear[row])


@lru_cache(maxsize=1 << 14)
def _may_replace(old: str, new: str) -> bool:
    if old == new or old in FILLERS or new in FILLERS:
        return False
    return not any(old in group and new in group for group in _UNSETTLED)


@lru_cache(maxsize=4)
def _columns(model: MaskedModel, characters: str) -> np.ndarray:
    return model.columns(characters)
