"""Text as people write it, cut into words that keep their spelling and know how they may sound."""

import itertools
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from tonek2.text.lexicons.vocabulary import spoken_forms
from tonek2.text.readings.pinyin import TONES, Reading, Syllable
from tonek2.text.readings.pronouncer import Pronouncer, WeightedReading
from tonek2.text.readings.typed_pinyin import scan_typed_pinyin
from tonek2.text.writing.normalise import SpokenSpan, is_han, spoken_pieces
from tonek2.text.writing.segmentation import cut

_RAREST_READING = 0.02  # rarer ones add more confusion than they remove
_SPACED_WORD = 3.0  # characters; text with shorter stretches between its spaces is segmented


class Form(NamedTuple):
    """One way to say a word: its characters as spoken, their surface tones, its probability."""

    text: str
    reading: Reading
    prior: float


class Word(NamedTuple):
    """A word of a transcript.

    Attributes:
        written: as the user wrote it, with the punctuation and spaces after it.
        text: normalised, with a number in the likeliest way of saying it.
        forms: likeliest first. A foreign word has none.
    """

    written: str
    text: str
    forms: tuple[Form, ...]


def transcript_words(text: str, pronouncer: Pronouncer, keep_words: bool = True) -> list[Word]:
    """The words of `text`. If it has any, their `written` forms join back into it exactly.

    Text that has spaces between its words keeps those words, unless `keep_words` is False.
    """
    groups = list(_word_groups(_pieces(text), keep_words))
    in_sentence = pronouncer.in_sentence([spoken[0] for _, spoken in groups])
    words = []
    for (written, spoken), likeliest in zip(groups, in_sentence, strict=True):
        # Each way of saying a number is half as likely as the one before it.
        readings = [likeliest, *map(pronouncer.readings, spoken[1:])]
        forms = [
            form._replace(prior=form.prior / 2**rank)
            for rank, (way, candidates) in enumerate(zip(spoken, readings, strict=True))
            for form in _forms(way, candidates)
        ]
        words.append(Word(written, spoken[0], tuple(forms)))
    return words


def said(text: str) -> str:
    """The `text` of all its words, joined. Texts that are only written differently agree in it."""
    return "".join(piece.spoken[0] for piece in _pieces(text) if piece.spoken)


def pinyin_words(text: str) -> list[Word] | None:
    """A word for each syllable of typed pinyin, or None if the text is not pinyin.

    Their `written` forms join back into the text. Foreign words may lie among them.
    """
    typed = None if any(map(is_han, text)) else scan_typed_pinyin(text)
    if not typed:
        return None
    edges = [0, *(item.start for item in typed[1:]), len(text)]
    words = []
    for item, (first, last) in zip(typed, itertools.pairwise(edges), strict=True):
        if item.syllable:
            words.append(syllable_word(item.syllable)._replace(written=text[first:last]))
        else:
            name = "_".join(re.findall(r"\w+", text[item.start : item.end])).upper()
            words.append(Word(text[first:last], name, ()))
    return words


def character_offsets(word: Word, count: int) -> list[int]:
    """Where in `word.written` each of the `count` characters that are spoken for it is.

    All those of a number, and the letters of pinyin, are at its start.
    """
    pieces = spoken_pieces(word.written)
    starts = itertools.accumulate((len(piece.written) for piece in pieces), initial=0)
    offsets = [start for start, piece in zip(starts, pieces, strict=False) if piece.spoken] or [0]
    return offsets if len(offsets) == count and is_han(word.text) else offsets[:1] * count


def syllable_word(syllable: Syllable) -> Word:
    """A syllable whose tone is 0, or unknown, has a form in every tone."""
    tonals = [syllable] if syllable.tone else map(syllable.with_tone, range(1, TONES + 1))
    name = str(syllable) if syllable.tone else syllable.base
    return Word(f"{name} ", name, tuple(Form(str(tonal), (tonal,), 1.0) for tonal in tonals))


@lru_cache(maxsize=256)  # a text is asked what it says, and then for its words
def _pieces(text: str) -> list[SpokenSpan]:
    return spoken_pieces(text)


def _forms(word: str, candidates: Sequence[WeightedReading]) -> Iterator[Form]:
    for place, (reading, prior) in enumerate(candidates):
        if not place or prior >= _RAREST_READING:
            # Alone, 一 and 不 get their tone from the next word, once that is known.
            surface = [reading] if len(word) == 1 else spoken_forms(word, [reading])
            yield from (Form(word, form, prior) for form in surface)


def _word_groups(
    pieces: Sequence[SpokenSpan], keep_words: bool
) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Each word's (written form, ways of saying it)."""
    units = _with_punctuation(pieces)
    stretches = "".join(piece.written for piece in pieces).split()
    mean_stretch = sum(unit.kind == "han" for unit in units) / max(1, len(stretches))
    # Character tokens have a space after each, which marks no word.
    keep_words = keep_words and len(stretches) > 1 and 1 < mean_stretch <= _SPACED_WORD
    run: list[SpokenSpan] = []  # Han characters with nothing between them that ends a word
    for unit, following in itertools.zip_longest(units, units[1:]):
        if unit.kind != "han":
            yield unit.written, unit.spoken
            continue
        run.append(unit)
        written = unit.written if keep_words else unit.written.rstrip()
        if following and following.kind == "han" and is_han(written[-1:]):
            continue
        characters = "".join(member.spoken[0] for member in run)
        for word in [characters] if keep_words else cut(characters):
            yield "".join(member.written for member in run[: len(word)]), (word,)
            run = run[len(word) :]


def _with_punctuation(pieces: Sequence[SpokenSpan]) -> list[SpokenSpan]:
    """The pieces that are spoken, each with the silent ones after it; the first, before it too."""
    units: list[SpokenSpan] = []
    leading = ""
    for piece in pieces:
        if piece.spoken:
            units.append(piece._replace(written=leading + piece.written))
            leading = ""
        elif units:
            units[-1] = units[-1]._replace(written=units[-1].written + piece.written)
        else:
            leading += piece.written
    return units
