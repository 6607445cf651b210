"""Where phones begin in a lattice's frame labels: all that word alignment needs from a system."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tonek2.lattice.lattice import Lattice
from tonek2.lattice.neighbours import EDGE, TRANSPARENT, with_neighbours
from tonek2.ragged import Ragged

BLANK = 0
_INSIDE_PHONE = EDGE + 1  # as the class of an arc's end


class LatticeMismatch(Exception):
    """A lattice does not fit the model, lexicon or audio. `certain` if nothing else explains it."""

    def __init__(self, message: str, certain: bool = False) -> None:
        super().__init__(message)
        self.certain = certain


@dataclass(frozen=True)
class Transitions:
    """What each of an HMM system's transition ids means.

    Each array has the shape (transition ids + 1,), as the ids count from 1.

    Attributes:
        phone: the phone's id.
        state: Kaldi's transition-state, which is an HMM state of a phone in some context.
        in_first_state: whether the transition leaves its phone's first HMM state.
        is_final: whether it leaves its phone.
        frame_shift: seconds.
        lm_weight: the usual one for such a system, or else its own if that `is_recorded`.
        path: its file, for messages.
    """

    phone: np.ndarray
    state: np.ndarray
    in_first_state: np.ndarray
    is_self_loop: np.ndarray
    is_final: np.ndarray
    frame_shift: float = 0.01
    lm_weight: float = 14.0
    path: str = "the transition model"
    is_recorded: bool = False


class PhoneStarts(NamedTuple):
    """Phone starts, on a lattice with the same paths as the one that they were asked for.

    Attributes:
        lattice: its arcs' frame `labels` lie end to end in `labels.values`.
        labels: the lattice's own.
        phone: (labels,) for each of `labels.values`, the phone or token that begins there, or 0.
    """

    lattice: Lattice
    labels: Ragged
    phone: np.ndarray


def hmm_phone_starts(lattice: Lattice, model: Transitions) -> PhoneStarts:
    """For a lattice of transition ids.

    Caution:
        A change of phone id will not do, since a phone may follow itself. And Kaldi usually puts a
        state's self-loops after its forward transition, but can put them before.
    """
    lattice, labels = _packed(lattice)
    ids = labels.values
    _check_range(ids, 1, len(model.phone), f"transition id {{}} is not in {model.path}")
    # For each pair of neighbours in `ids`, whether they are on one arc.
    same_arc = np.ones(len(ids), bool)
    same_arc[labels.starts[labels.lengths > 0]] = False
    same_arc = same_arc[1:]

    if same_arc.any():
        loops_lead, loops_trail = _loop_order(ids, same_arc, model)
    else:  # with one frame an arc, the best path shows the order
        best = labels[lattice.best_path(lattice.cost(1.0))].flat()
        loops_lead, loops_trail = _loop_order(best, np.ones(len(best), bool)[1:], model)
    phone = model.phone[ids]
    changes_midway = same_arc & (phone[1:] != phone[:-1]) & ~model.in_first_state[ids[1:]]
    if (loops_lead and loops_trail) or changes_midway.any():
        raise LatticeMismatch(f"its transition ids make no sense under {model.path}", certain=True)

    if loops_lead:
        return _after_final_transitions(lattice, labels, model)
    leaves_first_state = model.in_first_state & ~model.is_self_loop
    return PhoneStarts(lattice, labels, phone * leaves_first_state[ids])


def ctc_phone_starts(lattice: Lattice, tokens: int, table: str) -> PhoneStarts:
    """For a lattice of tokens, with ids below `tokens`. `table` names their file, for messages.

    Unless the decoder said where tokens begin, CTC's rule holds: a token on several frames in a row
    is one token.
    """
    lattice, labels = _packed(lattice)
    _check_range(labels.values, BLANK, tokens, f"token id {{}} is not in {table}")
    if lattice.emits is not None:
        first_frames = labels.starts[lattice.emits & (labels.lengths > 0)]
        begins = np.zeros(len(labels.values), bool)
        begins[first_frames] = True
        return PhoneStarts(lattice, labels, labels.values * begins)
    lattice, label_before, _ = with_neighbours(lattice, ends_with=labels.last(TRANSPARENT))
    lattice, labels = _packed(lattice)
    begins = labels.values != _of_previous_frames(labels.values, labels, label_before)
    return PhoneStarts(lattice, labels, labels.values * begins)


def _loop_order(ids: np.ndarray, adjacent: np.ndarray, model: Transitions) -> tuple[bool, bool]:
    """Whether a self-loop ever comes first in its HMM state, and whether one ever comes last.

    Args:
        ids: (frames,) transition ids.
        adjacent: (frames - 1,) whether each is followed in time by the next.
    """
    changes_state = adjacent & (np.diff(model.state[ids]) != 0)
    loops = model.is_self_loop[ids]
    return bool((changes_state & loops[1:]).any()), bool((changes_state & loops[:-1]).any())


def _after_final_transitions(lattice: Lattice, labels: Ragged, model: Transitions) -> PhoneStarts:
    """Where self-loops lead, a phone begins after the frame that ends the one before."""
    ends_with = np.where(model.is_final[labels.last()], EDGE, _INSIDE_PHONE)
    ends_with[labels.lengths == 0] = TRANSPARENT
    lattice, before, _ = with_neighbours(lattice, ends_with)
    lattice, labels = _packed(lattice)
    begins = _of_previous_frames(model.is_final[labels.values], labels, before == EDGE)
    return PhoneStarts(lattice, labels, model.phone[labels.values] * begins)


def _of_previous_frames(values: np.ndarray, labels: Ragged, before: np.ndarray) -> np.ndarray:
    """Delay (labels,) `values` by a frame. First frames take theirs from (arcs,) `before`."""
    delayed = np.roll(values, 1)
    framed = labels.lengths > 0
    delayed[labels.starts[framed]] = before[framed]
    return delayed


def _packed(lattice: Lattice) -> tuple[Lattice, Ragged]:
    labels = lattice.labels
    assert labels is not None
    in_order = np.array_equal(labels.starts, np.cumsum(labels.lengths) - labels.lengths)
    if not in_order or labels.lengths.sum() != len(labels.values):
        labels = labels.repacked()
    return replace(lattice, labels=labels), labels


def _check_range(labels: np.ndarray, low: int, high: int, message: str) -> None:
    for label in (labels.min(initial=low), labels.max(initial=low)):
        if not low <= label < high:
            raise LatticeMismatch(message.format(label), certain=True)
