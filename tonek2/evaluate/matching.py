"""Aligning a reference and a hypothesis so that only what was said differently is an error.

A text becomes a row of slots, each with the ways to say that part of it. The hypothesis takes those
closest to the reference, and then the reference takes those closest to the hypothesis.

The two are then aligned as sclite would align them. kaldialign has sclite's costs but not its order
among ties, so its counts can differ.
"""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from tonek2.io.kernels import kernel
from tonek2.text.writing.normalise import (
    cut_into_pieces,
    is_han,
    join_spaced_digits,
    join_spelled_letters,
    scoring_units,
    units_of,
)
from tonek2.text.writing.numerals import in_turn, spell_out_rivals

Units = list[str]
Slot = list[Units]  # the likeliest first

_VERBATIM_UNIT = re.compile(r"[!-~]+|\S")
_NUMBERS_IN_A_ROW = re.compile(r"(?<![\d.:/%-])[\d.:/%-]+(?:\s+[\d.:/%-]+)+")
_LONGEST_ROW = 200  # characters of such numbers
_LONGEST_WORD = 40  # letters

_SUBSTITUTION_COST = 4
_GAP_COST = 3  # of an insertion or a deletion

# The last step of the best path into a cell, in sclite's order of preference.
_PAIR = 0
_INSERT = 1
_DELETE = 2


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


def align_units(reference: Units, hypothesis: Units) -> list[tuple[str, str]]:
    """(reference unit, hypothesis unit) pairs, with "" for a gap.

    Args:
        reference: the characters and words that were said.
        hypothesis: those that were recognised.
    """
    ids: dict[str, int] = {}
    moves = np.full((len(reference) + 1, len(hypothesis) + 1), _INSERT, np.int8)
    costs = _GAP_COST * np.arange(len(hypothesis) + 1)
    _find_moves(_numbered(reference, ids), _numbered(hypothesis, ids), costs, moves)
    pairs = []
    row = len(reference)
    column = len(hypothesis)
    while row or column:
        move = moves[row, column]
        said = heard = ""
        if move != _INSERT:
            row -= 1
            said = reference[row]
        if move != _DELETE:
            column -= 1
            heard = hypothesis[column]
        pairs.append((said, heard))
    return pairs[::-1]


def closest_choices(slots: Sequence[Sequence[Units]], target: Units) -> Units:
    """Take one choice from each slot, so that together they come closest to `target`.

    Ties go to a slot's earlier choice. So does a slot that nothing in `target` answers to, which
    would otherwise get its shortest choice merely for being cheaper to delete.

    Args:
        slots: for each stretch of a text, the ways to say it, likeliest first.
        target: the other text's units.
    """
    ids: dict[str, int] = {}
    target_ids = _numbered(target, ids)
    # costs[j] is the least cost of aligning the slots so far with target[:j].
    costs = _GAP_COST * np.arange(len(target) + 1)
    trace: list[tuple[np.ndarray, np.ndarray]] = []
    for choices in slots:
        all_costs = np.tile(costs, (len(choices), 1))
        all_starts = np.tile(np.arange(len(costs)), (len(choices), 1))
        for index, choice in enumerate(choices):
            _extend(_numbered(choice, ids), target_ids, all_costs[index], all_starts[index])
        best = all_costs.argmin(axis=0)
        costs = all_costs.min(axis=0)
        starts = np.take_along_axis(all_starts, best[None], axis=0)[0]
        trace.append((best.astype(np.int16), starts.astype(np.int32)))  # small, for long texts
    chosen = []
    end = len(target)
    for choices, (best, starts) in zip(slots[::-1], trace[::-1], strict=True):
        choice = choices[best[end]]
        unanswered = choice and starts[end] == end
        chosen.append(choices[0] if unanswered else choice)
        end = starts[end]
    return [unit for choice in chosen[::-1] for unit in choice]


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


def _numbered(units: Units, ids: dict[str, int]) -> np.ndarray:
    return np.array([ids.setdefault(unit, len(ids)) for unit in units], np.int64)


@kernel
def _find_moves(said: np.ndarray, heard: np.ndarray, costs: np.ndarray, moves: np.ndarray) -> None:
    """Set moves[i, j] to the last move in aligning said[:i] with heard[:j], for i from 1.

    Args:
        costs: (len(heard) + 1,), the first row of edit costs. Each later row overwrites it.
        moves: (len(said) + 1, len(heard) + 1).
    """
    for i in range(len(said)):
        diagonal = costs[0]
        costs[0] += _GAP_COST
        moves[i + 1, 0] = _DELETE
        for j in range(len(heard)):
            paired = diagonal + _SUBSTITUTION_COST * (said[i] != heard[j])
            inserted = costs[j] + _GAP_COST
            deleted = costs[j + 1] + _GAP_COST
            best = min(paired, inserted, deleted)
            moves[i + 1, j + 1] = (
                _PAIR if best == paired else _INSERT if best == inserted else _DELETE
            )
            diagonal = costs[j + 1]
            costs[j + 1] = best


@kernel
def _extend(units: np.ndarray, target: np.ndarray, costs: np.ndarray, starts: np.ndarray) -> None:
    """Carry a row of edit costs on through `units`, in place.

    Args:
        costs: (len(target) + 1,), the cost of aligning what came before with each target[:j].
        starts: (len(target) + 1,), at first each j itself. It becomes the j at which the best
            path to each cell entered `units`.
    """
    for unit in units:
        diagonal = costs[0]
        diagonal_start = starts[0]
        costs[0] += _GAP_COST
        for j in range(1, len(costs)):
            best = diagonal + _SUBSTITUTION_COST * (unit != target[j - 1])
            start = diagonal_start
            diagonal = costs[j]
            diagonal_start = starts[j]
            if costs[j] + _GAP_COST < best:
                best = costs[j] + _GAP_COST
                start = starts[j]
            if costs[j - 1] + _GAP_COST < best:
                best = costs[j - 1] + _GAP_COST
                start = starts[j - 1]
            costs[j] = best
            starts[j] = start
