"""Choosing a vocabulary and its readings."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from tonek2.text.lexicons.lang import UNKNOWN, Lang
from tonek2.text.lexicons.units import SILENCE, inventory, spell
from tonek2.text.readings.dictionary import look_up
from tonek2.text.readings.pinyin import Reading
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.readings.sandhi import surface_tones, syllable_characters

Readings = dict[str, list[Reading]]

# Rarer readings add more confusion to a lexicon than they remove.
_MIN_READING_SHARE = 0.08  # of those counted in the corpus
_MIN_PRIOR = 0.1
_SANDHI_TONES = {"一": (2, 4), "不": (2,)}


def choose_readings(
    counts: Counter[str],
    size: int,
    attested: Iterable[tuple[str, Reading]] = (),
    overrides: Mapping[str, list[Reading]] | None = None,
) -> Readings:
    """Readings of the commonest longer words and of every character.

    Args:
        counts: of each word in the text.
        size: how many words of several characters to keep.
        attested: each (word, reading) of the corpus's own pinyin, which beats our guess.
        overrides: the user's readings, which beat both.
    """
    longer = sorted((word for word in counts if len(word) > 1), key=lambda w: (-counts[w], w))
    pronouncer = Pronouncer(overrides)
    guessed = {word: _likely(word, pronouncer) for word in longer[:size]}
    guessed |= _character_readings(counts, pronouncer)
    heard: dict[str, Counter[Reading]] = defaultdict(Counter)
    for word, reading in attested:
        heard[word][reading] += 1
    readings = guessed | {word: _common(seen) for word, seen in heard.items()}
    for word in readings:  # an override also holds inside longer words
        if overridden := pronouncer.overridden([word])[0]:
            readings[word] = [reading for reading, _ in overridden]
    readings |= overrides or {}
    return {word: readings[word] for word in sorted(readings) if readings[word]}


def spoken_forms(word: str, readings: Sequence[Reading]) -> list[Reading]:
    """The readings in surface tones, with the forms that 一 and 不 take before other words.

    Args:
        word: in Han characters.
        readings: in citation tones.
    """
    forms = [surface_tones(word, reading) for reading in readings]
    forms += [form for reading in readings for form in _after_one_syllable(word, reading)]
    forms += [(forms[0][0].with_tone(tone),) for tone in _SANDHI_TONES.get(word, ())]
    return list(dict.fromkeys(forms))


def _after_one_syllable(word: str, reading: Reading) -> list[Reading]:
    """Of three third tones, the first may stay if the other two are a word: 小老虎 as 3 2 3."""
    if [syllable.tone for syllable in reading[:3]] == [3, 3, 3] and look_up(word[1:3]):
        return [(reading[0], *surface_tones(word[1:], reading[1:]))]
    return []


def build_lang(readings: Readings, unit_set: str) -> Lang:
    """A lexicon with each spoken form of each word.

    Args:
        readings: of each word, in citation tones.
        unit_set: one of `units.UNIT_SETS`.
    """
    lexicon = [
        (word, spell(form, unit_set))
        for word in readings
        for form in spoken_forms(word, readings[word])
    ]
    return Lang.from_lexicon([(UNKNOWN, (SILENCE,)), *lexicon], inventory(unit_set))


def pinyin_lang(forms: Iterable[Reading], unit_set: str) -> Lang:
    """A lang whose words are spoken forms, such as ``ni2-hao3``. Homophones are one word.

    Args:
        forms: readings in surface tones.
        unit_set: one of `units.UNIT_SETS`.
    """
    lexicon = sorted(("-".join(map(str, form)), spell(form, unit_set)) for form in forms)
    return Lang.from_lexicon(lexicon, inventory(unit_set))


def _likely(word: str, pronouncer: Pronouncer) -> list[Reading]:
    candidates = pronouncer.readings(word)
    return [reading for reading, prior in candidates if prior >= _MIN_PRIOR]


def _character_readings(counts: Counter[str], pronouncer: Pronouncer) -> Readings:
    """A character alone may take any reading that is common inside words."""
    inside: dict[str, Counter[Reading]] = defaultdict(Counter)
    for word, count in counts.items():
        whole = [reading for reading, _ in pronouncer.readings(word) if len(reading) == len(word)]
        for reading in whole[:1]:
            for char, syllable in zip(syllable_characters(word, reading), reading, strict=True):
                inside[char][(syllable,)] += count if len(word) > 1 else 0
    return {
        char: list(dict.fromkeys([*_likely(char, pronouncer), *_common(seen)]))
        for char, seen in inside.items()
    }


def _common(seen: Counter[Reading]) -> list[Reading]:
    """The readings that are not rare among those `seen`, commonest first."""
    floor = max(1.0, _MIN_READING_SHARE * seen.total())
    return [reading for reading, count in seen.most_common() if count >= floor]
