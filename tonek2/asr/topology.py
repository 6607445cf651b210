"""How phones become frame labels."""

from dataclasses import dataclass

import numpy as np

from tonek2.lattice.phone_starts import Transitions


@dataclass(frozen=True)
class Topology:
    """Left-to-right HMMs of `states` states for phones 1 to `phones`, or CTC if `states` is 0.

    HMM state s, counted over all phones, has label 2s + 1 on its first frame and 2s + 2 after.
    These are laid out as Kaldi's transition ids are, so our lattices are Kaldi lattices too.
    """

    phones: int
    states: int
    frame_shift: float

    @property
    def labels(self) -> int:
        """How many columns of scores a frame has. Column 0 is CTC's blank."""
        return 1 + self.phones * (2 * self.states or 1)

    def entry_label(self, phone: np.ndarray) -> np.ndarray:
        return 2 * self.states * (phone - 1) + 1

    def transitions(self) -> Transitions:
        label = np.arange(self.labels)
        state = (label - 1) // 2
        position, loops = state % self.states, label % 2 == 0
        final = (position == self.states - 1) & ~loops
        return Transitions(
            state // self.states + 1, state + 1, position == 0, loops, final, self.frame_shift
        )
