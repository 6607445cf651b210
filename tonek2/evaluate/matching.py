"""Aligning a reference and a hypothesis so that only what was said differently is an error.

A text becomes a row of slots, each with the ways to say that part of it. The hypothesis takes those
closest to the reference, and then the reference takes those closest to the hypothesis.

The two are then aligned as sclite would align them. kaldialign has sclite's costs but not its order
among ties, so its counts can differ.
"""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from tonek2.errors import InputError
from tonek2.io.kernels import kernel
from tonek2.limits import MAX_UTTERANCE_PAIRS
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
Block = TypeVar("Block")
_Choices = list[np.ndarray]  # a slot, with its units numbered

_VERBATIM_UNIT = re.compile(r"[!-~]+|\S")
_NUMBERS_IN_A_ROW = re.compile(r"(?<![\d.:/%-])[\d.:/%-]+(?:\s+[\d.:/%-]+)+")
_LONGEST_ROW = 200  # characters of such numbers
_LONGEST_WORD = 40  # letters
_BLOCK = 1024  # units whose back pointers are held at once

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
    said, heard = _numbered(reference, ids), _numbered(hypothesis, ids)
    _check_size(len(said), len(heard))
    blocks = [said[first : first + _BLOCK] for first in range(0, len(said), _BLOCK)]
    moves, leading = _traced(blocks, heard, _advance, _moves_through)
    left, right = iter(reference), iter(hypothesis)
    return [
        ("" if move == _INSERT else next(left), "" if move == _DELETE else next(right))
        for move in [_INSERT] * leading + moves
    ]


def closest_choices(slots: Sequence[Sequence[Units]], target: Units) -> Units:
    """Take one choice from each slot, so that together they come closest to `target`.

    Ties go to a slot's earlier choice. So does a slot that nothing in `target` answers to, which
    would otherwise get its shortest choice merely for being cheaper to delete.

    Args:
        slots: for each stretch of a text, the ways to say it, likeliest first.
        target: the other text's units.
    """
    ids: dict[str, int] = {}
    blocks: list[list[_Choices]] = [[]]
    size = 0
    for choices in slots:
        if size >= _BLOCK * len(blocks):
            blocks.append([])
        blocks[-1].append([_numbered(choice, ids) for choice in choices])
        size += len(choices[0])
    _check_size(size, len(target))
    chosen, _ = _traced(blocks, _numbered(target, ids), _advance_slots, _choices_through)
    return [unit for choices, index in zip(slots, chosen, strict=True) for unit in choices[index]]


def _check_size(first: int, second: int) -> None:
    if first * second > MAX_UTTERANCE_PAIRS:
        raise InputError(
            f"texts of {first:,} and {second:,} characters are too long to compare as one "
            "utterance; divide them"
        )


def _traced(
    blocks: Sequence[Block],
    target: np.ndarray,
    advance: Callable[[Block, np.ndarray, np.ndarray], None],
    trace: Callable[[Block, np.ndarray, np.ndarray], tuple[list[int], int]],
) -> tuple[list[int], int]:
    """(the steps of the best path through `blocks`, the place in `target` where it enters them).

    A table of all back pointers would take gigabytes for an hour's text. So only the costs between
    blocks are kept, and each block is aligned again on the way back, within reach of the path.

    Args:
        advance: given a block, the target and the row of edit costs before it, carries that row on.
        trace: given the same, returns the block's steps, last first, and where they enter it.
    """
    rows = [_GAP_COST * np.arange(len(target) + 1, dtype=np.int32)]
    for block in blocks if len(blocks) > 1 else ():
        rows.append(rows[-1].copy())
        advance(block, target, rows[-1])
    steps: list[int] = []
    end = len(target)
    for index in reversed(range(len(blocks))):
        # Costs never fall along a path, so it cannot enter where they are above those at its end.
        first = int(np.argmax(rows[index] <= rows[index + 1][end])) if index else 0
        own, start = trace(blocks[index], target[first:end], rows[index][first : end + 1].copy())
        steps += own
        end = first + start
    return steps[::-1], end


def _moves_through(said: np.ndarray, heard: np.ndarray, costs: np.ndarray) -> tuple[list[int], int]:
    moves = np.empty((len(said) + 1, len(costs)), np.int8)
    _find_moves(said, heard, costs, moves)
    path = []
    row = len(said)
    column = len(heard)
    while row:
        path.append(move := int(moves[row, column]))
        row -= move != _INSERT
        column -= move != _DELETE
    return path, column


def _advance_slots(slots: list[_Choices], target: np.ndarray, costs: np.ndarray) -> None:
    for choices in slots:
        all_costs = np.tile(costs, (len(choices), 1))
        for choice, own in zip(choices, all_costs, strict=True):
            _advance(choice, target, own)
        all_costs.min(axis=0, out=costs)


def _choices_through(
    slots: list[_Choices], target: np.ndarray, costs: np.ndarray
) -> tuple[list[int], int]:
    trace: list[tuple[np.ndarray, np.ndarray]] = []
    for choices in slots:
        all_costs = np.tile(costs, (len(choices), 1))
        all_starts = np.tile(np.arange(len(costs)), (len(choices), 1))
        for index, choice in enumerate(choices):
            _extend(choice, target, all_costs[index], all_starts[index])
        best = all_costs.argmin(axis=0)
        costs = all_costs.min(axis=0)
        starts = np.take_along_axis(all_starts, best[None], axis=0)[0]
        trace.append((best.astype(np.int16), starts.astype(np.int32)))
    chosen = []
    end = len(target)
    for choices, (best, starts) in zip(slots[::-1], trace[::-1], strict=True):
        unanswered = len(choices[best[end]]) and starts[end] == end
        chosen.append(0 if unanswered else int(best[end]))
        end = int(starts[end])
    return chosen, end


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
def _advance(said: np.ndarray, heard: np.ndarray, costs: np.ndarray) -> None:
    """`_find_moves` without the moves, which is several times as quick."""
    for unit in said:
        diagonal = costs[0]
        best = costs[0] = diagonal + _GAP_COST
        for j in range(len(heard)):
            paired = diagonal + _SUBSTITUTION_COST * (unit != heard[j])
            diagonal = costs[j + 1]
            best = min(min(paired, diagonal + _GAP_COST), best + _GAP_COST)
            costs[j + 1] = best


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
