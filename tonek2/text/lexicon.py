"""Choosing a vocabulary and its readings."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from tonek2.text.lang import UNKNOWN, Lang
from tonek2.text.readings import Reading, guess_readings
from tonek2.text.sandhi import surface_tones, syllable_characters
from tonek2.text.units import SILENCE, inventory, spell

Readings = dict[str, list[Reading]]

_MIN_READING_SHARE = 0.08  # rarer readings of a character add more confusion than they remove


def choose_readings(
    counts: Counter[str],
    size: int,
    attested: Iterable[tuple[str, Reading]] = (),
    overrides: Mapping[str, list[Reading]] | None = None,
) -> Readings:
    """Readings of the `size` commonest longer words and of every character.

    The user's `overrides` beat the corpus's own `attested` pinyin, which beats our guess.
    """
    longer = sorted((word for word in counts if len(word) > 1), key=lambda w: (-counts[w], w))
    guessed = {word: list(guess_readings(word)) for word in longer[:size]}
    guessed |= _character_readings(counts)
    heard: dict[str, Counter[Reading]] = defaultdict(Counter)
    for word, reading in attested:
        heard[word][reading] += 1
    readings = (
        guessed | {word: _common(seen) for word, seen in heard.items()} | dict(overrides or {})
    )
    return {word: readings[word] for word in sorted(readings) if readings[word]}


def spoken_forms(word: str, readings: Sequence[Reading]) -> list[Reading]:
    """The readings in surface tones, with the forms that 一 and 不 take before other words."""
    forms = [surface_tones(word, reading) for reading in readings]
    forms += [(forms[0][0].with_tone(tone),) for tone in {"一": (2, 4), "不": (2,)}.get(word, ())]
    return list(dict.fromkeys(forms))


def build_lang(readings: Readings, unit_set: str) -> Lang:
    lexicon = [
        (word, spell(form, unit_set))
        for word in readings
        for form in spoken_forms(word, readings[word])
    ]
    return Lang.from_lexicon([(UNKNOWN, (SILENCE,)), *lexicon], inventory(unit_set))


def pinyin_lang(forms: Iterable[Reading], unit_set: str) -> Lang:
    """A lang whose words are spoken forms, such as ``ni2-hao3``. Homophones are one word."""
    lexicon = sorted(("-".join(map(str, form)), spell(form, unit_set)) for form in forms)
    return Lang.from_lexicon(lexicon, inventory(unit_set))


def _character_readings(counts: Counter[str]) -> Readings:
    """A character alone may take any reading that is common inside words."""
    inside: dict[str, Counter[Reading]] = defaultdict(Counter)
    for word, count in counts.items():
        for reading in guess_readings(word)[-1:]:
            for char, syllable in zip(syllable_characters(word, reading), reading, strict=True):
                inside[char][(syllable,)] += count if len(word) > 1 else 0
    return {
        char: list(dict.fromkeys([*guess_readings(char), *_common(seen)]))
        for char, seen in inside.items()
    }


def _common(seen: Counter[Reading]) -> list[Reading]:
    floor = max(1.0, _MIN_READING_SHARE * seen.total())
    return [reading for reading, count in seen.most_common() if count >= floor]
