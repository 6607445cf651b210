"""Proposing characters and words that sound like the answer's, or like what is heard there.

Thousands are conceivable, so a rough score narrows them down. It only has to keep the right one:
the streams then judge what is left.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from tonek2.models.masked_lm import MaskedModel, MaskedText
from tonek2.models.scorer import Scorer
from tonek2.rescore.answer import Answer, Detour
from tonek2.rescore.slots import Slots
from tonek2.streams.context import ContextStream
from tonek2.streams.stream import SOUND_ALIKE, Change
from tonek2.text.readings.by_sound import likeness, numbered, sound_index
from tonek2.text.readings.dictionary import look_up
from tonek2.text.readings.pinyin import Reading
from tonek2.text.writing.segmentation import replacement_gain, word_log_probability

# Neither ear nor context can choose within one of these groups, and writers disagree too.
_UNSETTLED = "他她它祂 的得地 作做 象像 唯惟 账帐 份分 那哪 元圆 零〇 需须".split()
_FILLERS = set("啊呀哇呐吧吗嘛呢哦噢喔嗯呃哎唉诶欸哈啦啰喽咯哟呗嘞呵嘿儿")

_BASES_A_SLOT = 8  # syllables from which words are put together
_KEPT_A_SPAN = 5
# The rough score's weights.
_DICTIONARY, _FREQUENCY, _UNMASKED, _MASKED = 0.3, 0.5, 0.3, 0.6
_WORTH_MASKING = -4.7
_MOST_MASKED = 0.45  # of the slots, singly
_MOST_MASKED_TOGETHER = 0.2  # spans of several, as a share of the slots
_WORTH_PROPOSING = -5.0
_WORTH_REREADING = -2.4


class _Guess(NamedTuple):
    """Other characters for the slots from `first` on. The first and the last of them differ.

    Attributes:
        by_ear: the rough score's part from their likeness and from the audio.
        promising: as in `Change`.
    """

    first: int
    characters: str
    syllables: Reading
    likeness: float
    by_ear: float
    promising: bool = False


_Place = tuple[int, int]  # the first slot, and how many
_Ranked = list[tuple[float, _Guess]]


@dataclass(frozen=True)
class SoundAlikes:
    """A `Proposer`. Without a language model as its `context`, it goes by the dictionary."""

    scorer: Scorer
    context: ContextStream | None

    def __call__(self, answer: Answer) -> Iterator[Detour]:
        slots = Slots.of(answer, self.scorer)
        if not len(slots):
            return
        if self.context:
            text = self.context.read(
                answer.audio, answer.text_before, answer.text, answer.text_after
            )
            ranked = _by_context(slots, text)
        else:
            frequent = _FREQUENCY * sound_index().characters.log_frequency
            ranked = _by_dictionary(slots, [frequent] * len(slots))
        for score, guess in itertools.chain(*(own[:_KEPT_A_SPAN] for own in ranked.values())):
            if score > _WORTH_PROPOSING:
                change = Change((), SOUND_ALIKE, guess.likeness, promising=guess.promising)
                detour = slots.detour(guess.first, guess.characters, guess.syllables, change)
                if detour.change.edits:
                    yield detour


def _by_dictionary(slots: Slots, preferences: Sequence[np.ndarray]) -> dict[_Place, _Ranked]:
    """Each place's guesses, best first. `preferences` has (characters,) scores for each slot."""
    guesses = list(_words(slots))
    for slot, preference in enumerate(preferences):
        guesses += _characters(slots, slot, preference)
    scored = []
    for guess in guesses:
        span = slots.span(guess.first, len(guess.characters))
        gain = replacement_gain(slots.text, *span, guess.characters)
        scored.append((guess.by_ear + _DICTIONARY * gain, guess))
    return _by_place(scored)


def _by_context(slots: Slots, text: MaskedText) -> dict[_Place, _Ranked]:
    """Masking a span takes a pass of the model, so one unmasked pass first finds where to look."""
    model = text.model
    columns = _columns(model)
    unmasked = text.unmasked([slot.offset for slot in slots.items])
    ranked = _by_dictionary(slots, _MASKED * unmasked[:, columns])

    def suspicion(place: _Place) -> float:
        rows = range(place[0], sum(place))
        return max(
            score + _UNMASKED * unmasked[rows, model.columns(guess.characters)].mean()
            for score, guess in ranked[place][:_KEPT_A_SPAN]
        )

    suspect = {place: suspicion(place) for place in ranked}
    worth = [p for p in sorted(suspect, key=lambda p: -suspect[p]) if suspect[p] > _WORTH_MASKING]
    # A span with a space in it has no one place in the text to mask.
    worth = [place for place in worth if np.diff(slots.span(*place)) == place[1]]
    single = [place for place in worth if place[1] == 1][: 2 + int(_MOST_MASKED * len(slots))]
    longer = [p for p in worth if p[1] > 1][: 1 + int(_MOST_MASKED_TOGETHER * len(slots))]
    text.mask(slots.span(*place) for place in single + longer)

    scored = []
    for first, count in single + longer:
        span = slots.span(first, count)
        guesses = [guess for _, guess in ranked[first, count]]
        if count == 1:
            guesses += _characters(slots, first, _MASKED * text.masked(span)[0, columns])
        old = text.log_probability(span, "".join(s.character for s in slots.items[first:][:count]))
        for guess in guesses:
            new = text.log_probability(span, guess.characters)
            promising = _promise(guess, old, new) > _WORTH_REREADING
            score = guess.by_ear + _MASKED * (new - old)
            scored.append((score, guess._replace(promising=promising)))
    return _by_place(scored)


def _promise(guess: _Guess, old: float, new: float) -> float:
    """From BERT's log probabilities, in about the proportions of the default weights."""
    length = len(guess.characters)
    return guess.by_ear + 0.32 * (new - old) + 0.35 * new / length + 2.2 * (length - 1)


def _by_place(scored: Iterable[tuple[float, _Guess]]) -> dict[_Place, _Ranked]:
    """Best first, with each text once."""
    best: dict[_Place, dict[str, tuple[float, _Guess]]] = defaultdict(dict)
    for score, guess in sorted(scored, reverse=True):
        best[guess.first, len(guess.characters)].setdefault(guess.characters, (score, guess))
    return {place: list(by_text.values()) for place, by_text in best.items()}


def _characters(slots: Slots, slot: int, preference: np.ndarray) -> list[_Guess]:
    """The best few for one slot, by ear and by their (characters,) `preference`."""
    table = sound_index().characters
    alike = likeness(slots.sounds[slot], table.sounds) + table.log_prior
    by_ear = alike + slots.heard(slot, table.sounds)
    best = np.argpartition(-(by_ear + preference), _KEPT_A_SPAN + 2)[: _KEPT_A_SPAN + 2]
    return [
        _Guess(slot, table.text[row], (table.syllables[row],), alike[row], by_ear[row])
        for row in best.tolist()
        if _may_replace(slots.items[slot].character, table.text[row])
    ]


def _words(slots: Slots) -> Iterator[_Guess]:
    """Dictionary words whose every syllable is among the likeliest for its slot."""
    index = sound_index()
    likely = slots.likely_bases(_BASES_A_SLOT)
    for first in range(len(slots) - 1):
        by_length = defaultdict(list)
        for pair in itertools.product(sorted(likely[first]), sorted(likely[first + 1])):
            for word in index.words.get(pair, ()):
                rest = zip(_reading(word)[2:], likely[first + 2 : first + 4], strict=False)
                if all(syllable[:2] in bases for syllable, bases in rest):
                    by_length[len(word)].append(word)
        for length, words in by_length.items():
            if slots.is_unbroken(first, length):
                yield from _best_words(slots, first, words)


def _best_words(slots: Slots, first: int, words: Sequence[str]) -> Iterator[_Guess]:
    """Of `words` of one length, without the characters at either end that the answer has."""
    where = np.arange(first, first + len(words[0]))
    old = [slots.items[slot].character for slot in where]
    sounds = np.array([_sounds(word) for word in words])
    differs = np.array(list(map(list, words))) != old
    alike = (likeness(slots.sounds[where], sounds) * differs).sum(1)
    by_ear = alike + (slots.heard(where, sounds) * differs).sum(1)
    scores = by_ear + _FREQUENCY * np.array(list(map(word_log_probability, words)))
    for row in np.argsort(-scores)[: 2 * _KEPT_A_SPAN].tolist():
        changed = np.flatnonzero(differs[row]).tolist()
        word = words[row]
        if 0 < len(changed) <= 3 and all(_may_replace(old[i], word[i]) for i in changed):
            kept = slice(changed[0], changed[-1] + 1)
            yield _Guess(
                first + kept.start, word[kept], _reading(word)[kept], alike[row], by_ear[row]
            )


@lru_cache(maxsize=1 << 14)
def _may_replace(old: str, new: str) -> bool:
    if old == new or old in _FILLERS or new in _FILLERS:
        return False
    return not any(old in group and new in group for group in _UNSETTLED)


@cache
def _reading(word: str) -> Reading:
    return look_up(word)[0].reading


@cache
def _sounds(word: str) -> list[tuple[int, int, int]]:
    return list(map(numbered, _reading(word)))


@cache
def _columns(model: MaskedModel) -> np.ndarray:
    """(characters,) the model's output for each row of the index."""
    return model.columns(sound_index().characters.text)
