"""Where phones begin in a lattice's frame labels: all that word alignment needs from a system."""

from dataclasses import dataclass

import numpy as np

from tonek2.lattice import paths
from tonek2.lattice.lattice import Lattice
from tonek2.ragged import Ragged, ranges


class Mismatch(Exception):
    """A lattice does not fit the model, lexicon or audio. `certain` if nothing else explains it."""

    def __init__(self, message: str, certain: bool = False) -> None:
        super().__init__(message)
        self.certain = certain


@dataclass(frozen=True)
class Transitions:
    """What each of an HMM system's transition ids means. Index 0 is unused."""

    phone: np.ndarray
    state: np.ndarray  # Kaldi's transition-state
    in_first_state: np.ndarray
    is_self_loop: np.ndarray
    is_final: np.ndarray
    frame_shift: float = 0.01
    lm_weight: float = 14.0
    path: str = "the transition model"


def hmm_phone_starts(lattice: Lattice, model: Transitions) -> tuple[Lattice, np.ndarray]:
    """(the lattice with packed labels, the phone that each label begins or 0)."""
    lattice, labels = _packed(lattice)
    _check_range(labels.values, 1, len(model.phone), f"transition id {{}} is not in {model.path}")
    ids = labels.values
    inner = np.ones(len(ids), bool)
    inner[labels.starts[labels.lengths > 0]] = False
    state, loops = model.state[ids], model.is_self_loop[ids]
    moved = (state[1:] != state[:-1]) & inner[1:]
    # Kaldi usually puts a state's self-loops after its forward transition, but can put them before.
    loops_lead, loops_trail = (moved & loops[1:]).any(), (moved & loops[:-1]).any()
    if not inner.any():
        loops_lead, loops_trail = _loop_order_between_arcs(lattice, labels, model)
    phone = model.phone[ids]
    changes_midway = (phone[1:] != phone[:-1]) & inner[1:] & ~model.in_first_state[ids[1:]]
    if (loops_lead and loops_trail) or changes_midway.any():
        raise Mismatch(f"its transition ids make no sense under {model.path}", certain=True)
    if not loops_lead:
        return lattice, phone * (model.in_first_state[ids] & ~loops)

    ends_phone = np.append(model.is_final[ids], False)[labels.starts + labels.lengths - 1]
    leaves = np.where(labels.lengths > 0, ~ends_phone, -1)
    nothing = np.zeros(len(lattice), np.int64)
    arcs, src, dst, _, _ = paths.split_states(
        lattice.src, lattice.dst, leaves, nothing, nothing > 0
    )
    # `emits` carries, through the renumbering, whether the arc before ended a phone.
    split = lattice.take(arcs, src, dst, emits=src % 64 < 8).connected(7, dst.max())
    lattice, labels = _packed(split)
    begins = np.roll(model.is_final[labels.values], 1)
    begins[labels.starts[labels.lengths > 0]] = np.asarray(lattice.emits)[labels.lengths > 0]
    return lattice, model.phone[labels.values] * begins


def ctc_phone_starts(lattice: Lattice, tokens: int, table: str) -> tuple[Lattice, np.ndarray]:
    """As `hmm_phone_starts`. A token begins where the label changes to one that is not blank."""
    lattice, labels = _packed(lattice)
    _check_range(labels.values, 0, tokens, f"token id {{}} is not in {table}")
    if lattice.emits is not None:
        return lattice, labels.values * np.repeat(lattice.emits, labels.lengths)
    lattice, before = _split_by_last_label(lattice, labels)
    lattice, labels = _packed(lattice)
    previous = np.roll(labels.values, 1)
    previous[labels.starts[labels.lengths > 0]] = before[lattice.src][labels.lengths > 0]
    return lattice, labels.values * (labels.values != previous)


def _packed(lattice: Lattice) -> tuple[Lattice, Ragged]:
    assert lattice.labels is not None
    labels = lattice.labels
    if (
        labels.starts != np.cumsum(labels.lengths) - labels.lengths
    ).any() or labels.lengths.sum() != len(labels.values):
        labels = Ragged.packed(labels.flat(), labels.lengths)
    return lattice.take(np.arange(len(lattice)), lattice.src, lattice.dst, labels=labels), labels


def _check_range(labels: np.ndarray, low: int, high: int, message: str) -> None:
    for label in (labels.min(initial=low), labels.max(initial=low)):
        if not low <= label < high:
            raise Mismatch(message.format(label), certain=True)


def _loop_order_between_arcs(
    lattice: Lattice, labels: Ragged, model: Transitions
) -> tuple[bool, bool]:
    """With one frame an arc, the best path shows the order."""
    ids = labels[lattice.best_path(lattice.graph + lattice.acoustic)].flat()
    moved, loops = np.diff(model.state[ids]) != 0, model.is_self_loop[ids]
    return bool((moved & loops[1:]).any()), bool((moved & loops[:-1]).any())


def _split_by_last_label(lattice: Lattice, labels: Ragged) -> tuple[Lattice, np.ndarray]:
    """(an equal lattice in which one label leads into each state, that label for each state)."""
    width = int(labels.values.max(initial=0)) + 1
    last = np.append(labels.values, 0)[labels.starts + labels.lengths - 1].astype(np.int64)
    offsets = np.searchsorted(lattice.src, np.arange(lattice.final + 2))
    framed = labels.lengths > 0
    copies = np.unique(np.append((lattice.dst * width + last)[framed], 0))
    while True:  # arcs with no frames pass the label on
        fan_out = np.diff(offsets)[copies // width]
        arcs, src = ranges(offsets[copies // width], fan_out), np.repeat(copies, fan_out)
        dst = lattice.dst[arcs] * width + np.where(framed[arcs], last[arcs], src % width)
        dst = np.minimum(dst, lattice.final * width)
        copies, known = np.union1d(copies, dst), len(copies)
        if len(copies) == known:
            break
    split = lattice.take(arcs, np.searchsorted(copies, src), np.searchsorted(copies, dst))
    return split, copies % width
