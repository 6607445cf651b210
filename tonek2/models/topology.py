"""How phones become frame labels, and which labels share weights in a network's output layer.

HMM states count from 0 over all phones. State s has label 2s + 1 on its first frame, and its
self-loop's label, 2s + 2, on the rest. Kaldi lays out its transition ids in the same way, so our
lattices are Kaldi lattices too. Label 0 is unused, or is CTC's blank.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from tonek2.lattice.phone_starts import Transitions
from tonek2.text.readings.pinyin import split_tone

Ids = Any  # an int, or an array or tensor of them

# Where the two kinds of label lie among a frame's scores, each in the order of the states.
ENTRY_LABELS = slice(1, None, 2)
LOOP_LABELS = slice(2, None, 2)


def entry_label(state: Ids) -> Ids:
    return 2 * state + 1


def loop_label(state: Ids) -> Ids:
    return 2 * state + 2


def state_of(label: Ids) -> Ids:
    return (label - 1) >> 1  # not //, which torch 1.13 warns of


def is_loop(label: Ids) -> Ids:
    return label % 2 == 0


@dataclass(frozen=True)
class Topology:
    """Left-to-right HMMs of `states` states for phones 1 to `phones`, or CTC if `states` is 0."""

    phones: int
    states: int
    frame_shift: float  # seconds

    @property
    def labels(self) -> int:
        """How many columns of scores a frame has."""
        return 1 + self.phones * (2 * self.states or 1)

    def entry_label(self, phone: np.ndarray) -> np.ndarray:
        """The label of each phone's first frame."""
        return entry_label(self.states * (phone - 1))

    def transitions(self) -> Transitions:
        """What each label means, as a Kaldi transition model would say it. HMMs only."""
        label = np.arange(self.labels)
        state = state_of(label)
        position = state % self.states
        return Transitions(
            phone=state // self.states + 1,
            state=state + 1,
            in_first_state=position == 0,
            is_self_loop=is_loop(label),
            is_final=(position == self.states - 1) & ~is_loop(label),
            frame_shift=self.frame_shift,
        )


def label_parts(phones: list[str], labels_a_phone: int) -> torch.Tensor:
    """(labels, 3): the rows of the output layer that add up to each label's weights.

    One is its own, one its toneless phone's and one its tone's, so that rare tonal finals learn
    from common ones. Entering a phone and staying in it share nothing.

    Caution:
        Stored models depend on the order in which the rows are numbered.
    """
    labels = [(0, ""), *((kind, phone) for phone in phones[1:] for kind in range(labels_a_phone))]
    rows: dict[tuple[Any, ...], int] = {}
    table = []
    for kind, phone in labels:
        base, tone = split_tone(phone)
        parts = [("label", kind, phone), ("base", kind, base), ("tone", kind, tone)]
        table.append([rows.setdefault(part, len(rows)) for part in parts])
    return torch.tensor(table)
