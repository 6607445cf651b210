"""Text as people write it, cut into words that keep their spelling and know how they may sound."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tonek2.text.normalise import HAN, is_han, is_tag, normalise
from tonek2.text.pronouncer import Pronouncer
from tonek2.text.readings import Reading
from tonek2.text.segment import segment

_RAREST_READING = 0.02  # rarer ones add more confusion than they remove
_SPACED_WORD = 3.0  # characters; text with shorter stretches between its spaces is segmented


class Form(NamedTuple):
    """One way to say a word: its characters as spoken, their reading, and its probability."""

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


class Piece(NamedTuple):
    written: str
    spoken: tuple[str, ...]


def spoken_pieces(text: str) -> list[Piece]:
    found = re.findall(rf"[{HAN}]|<[^<>]*>|\d[\d.]*[%年]?|[A-Za-z]+(?:'[A-Za-z]+)?|.", text, re.S)
    return [
        Piece(p, tuple(filter(None, ["".join(t for t in normalise(p) if not is_tag(t))])))
        for p in found
    ]


def transcript_words(text: str, pronouncer: Pronouncer) -> list[Word]:
    """The words of `text`. If it has any, their `written` forms join back into it exactly."""
    groups = list(_word_groups(spoken_pieces(text)))
    words = [Word(written, spoken[0], ()) for written, spoken in groups]
    in_sentence = pronouncer.in_sentence([word.text for word in words])
    for index, (_, spoken) in enumerate(groups):
        candidates = [in_sentence[index], *map(pronouncer.readings, spoken[1:])]
        # Each way of saying a number is half as likely as the one before it.
        forms = [
            Form(said, candidate.reading, candidate.prior / 2**rank)
            for rank, (said, readings) in enumerate(zip(spoken, candidates, strict=True))
            for place, candidate in enumerate(readings)
            if not place or candidate.prior >= _RAREST_READING
        ]
        words[index] = words[index]._replace(forms=tuple(forms))
    return words


def _word_groups(pieces: Sequence[Piece]) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Each word's (written form, ways of saying it)."""
    units = _with_punctuation(pieces)
    stretches = "".join(piece.written for piece in pieces).split()
    mean_stretch = sum(map(_is_character, units)) / max(1, len(stretches))
    # A recogniser's character tokens have a space after each, which marks no word.
    spaces_divide = mean_stretch > 1
    segmented = spaces_divide and len(stretches) > 1 and mean_stretch <= _SPACED_WORD
    run: list[Piece] = []
    for unit, following in itertools.zip_longest(units, units[1:]):
        if not _is_character(unit):
            yield unit.written, unit.spoken
            continue
        run.append(unit)
        written = unit.written if spaces_divide else unit.written.rstrip()
        if following and _is_character(following) and is_han(written[-1]):
            continue
        characters = "".join(member.spoken[0] for member in run)
        for size in [len(run)] if segmented else map(len, segment(characters)):
            yield "".join(member.written for member in run[:size]), (characters[:size],)
            run = run[size:]
            characters = characters[size:]


def _with_punctuation(pieces: Sequence[Piece]) -> list[Piece]:
    """The pieces that are spoken, each with the silent ones after it; the first, before it too."""
    units: list[Piece] = []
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


def _is_character(piece: Piece) -> bool:
    """Whether it is one Han character, and not a number that is said as one."""
    return (
        len(piece.spoken[0]) == 1
        and is_han(piece.spoken[0])
        and not re.search(r"\d", piece.written)
    )
