"""Reading a reference and a hypothesis so that only what was said differently is an error.

A text becomes a row of slots, each with the ways to say that part of it. The hypothesis takes those
closest to the reference, and then the reference takes those closest to the hypothesis.
"""

import itertools
import re

from tonek2.evaluate.edit_distance import Units, closest_choices
from tonek2.text.writing.normalise import (
    cut_into_pieces,
    is_han,
    join_spaced_digits,
    join_spelled_letters,
    scoring_units,
    units_of,
)
from tonek2.text.writing.numerals import in_turn
from tonek2.text.writing.symbols import spell_out_rivals

Slot = list[Units]  # the likeliest first

_VERBATIM_UNIT = re.compile(r"[!-~]+|\S")
_NUMBERS_IN_A_ROW = re.compile(r"(?<![\d.:/%-])[\d.:/%-]+(?:\s+[\d.:/%-]+)+")
_LONGEST_ROW = 200  # characters of such numbers
_LONGEST_WORD = 40  # letters


def matched_units(reference: str, hypothesis: str) -> tuple[Units, Units]:
    """The units of the reference and of the hypothesis, each read as the other bears out.

    Args:
        reference: what was said.
        hypothesis: what a recogniser wrote.
    """
    reference, hypothesis = (
        spell_out_rivals(reference, hypothesis),
        spell_out_rivals(hypothesis, reference),
    )
    said = scoring_units(reference)
    heard = _read_towards(hypothesis, said, resplit=True)
    if heard != said:
        said = _read_towards(reference, heard, resplit=False)
    return said, heard


def verbatim_units(text: str) -> Units:
    """The units of ``sclite -c NOASCII``: ASCII words in either case, and each other character."""
    return [unit.upper() if unit.isascii() else unit for unit in _VERBATIM_UNIT.findall(text)]


def _read_towards(text: str, other: Units, resplit: bool) -> Units:
    """With `resplit`, foreign words may be split again as `other` splits them."""
    pieces = cut_into_pieces(_without_spaces_in_numbers(text, "".join(other)))
    parts = [[units_of(form) for form in piece.spoken] for piece in pieces if piece.spoken]
    mandarin = any(piece.kind == "han" for piece in pieces)
    slots: list[Slot] = []
    for kind, run in itertools.groupby(parts, _kind):
        if kind == "choice":
            slots += run
            continue
        units = [unit for part in run for unit in part[0]]
        slot = [join_spelled_letters(units) if mandarin else units]
        if kind == "foreign" and resplit and (split := _split_like(units, other)) != slot[0]:
            slot.append(split)
        slots.append(slot)
    if all(len(slot) == 1 for slot in slots):
        return [unit for slot in slots for unit in slot[0]]
    return closest_choices(slots, other)


def _kind(part: Slot) -> str:
    if len(part) > 1:
        return "choice"
    return "han" if is_han(part[0][0]) else "foreign"


def _without_spaces_in_numbers(text: str, other: str) -> str:
    """Join spaced digits, unless `other` shows that they are separate numbers: 100 200."""

    def close(found: re.Match[str]) -> str:
        if len(found[0]) > _LONGEST_ROW or not re.search(r"\d\d", found[0]):
            return found[0]
        forms = [piece.spoken for piece in cut_into_pieces(found[0]) if piece.spoken]
        # Digit by digit, the two ways sound the same, so that shows nothing.
        telling = (said for said in in_turn(*forms) if said.strip("零一幺二两三四五六七八九"))
        if any(said in other for said in telling):
            return re.sub(r"(?<=\d)\s+(?=\d)", "、", found[0])
        return found[0]

    return join_spaced_digits(_NUMBERS_IN_A_ROW.sub(close, text))


def _split_like(words: Units, other: Units) -> Units:
    """Split the letters of `words` into the words of `other`, and their own where none fits."""
    letters = "".join(words)
    known = set(other)
    own_ends = dict(itertools.pairwise([0, *itertools.accumulate(map(len, words))]))
    # For each place reached: (letters in unknown words, words not its own), and the place before.
    best = {0: ((0, 0), 0)}
    for start in range(len(letters)):
        if start not in best:
            continue
        (unknown, changed), _ = best[start]
        last = min(start + _LONGEST_WORD, len(letters))
        ends = [end for end in range(start + 1, last + 1) if letters[start:end] in known]
        if start in own_ends:
            ends.append(own_ends[start])
        for end in ends:
            cost = (
                unknown + (0 if letters[start:end] in known else end - start),
                changed + (end != own_ends.get(start)),
            )
            if end not in best or cost < best[end][0]:
                best[end] = (cost, start)
    cuts = [len(letters)]
    while cuts[-1]:
        cuts.append(best[cuts[-1]][1])
    return [letters[start:end] for start, end in itertools.pairwise(cuts[::-1])]
