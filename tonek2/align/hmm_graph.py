"""Small HMM graphs, and their best paths by Kaldi's decoder. None of this needs k2."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import kaldi_decoder
import kaldifst
import numpy as np

_MIN_ACTIVE = 50
_MAX_ACTIVE = 5000
_WIDER = 10  # times the beam, for a second try where no path ends inside it


class Path(NamedTuple):
    """The best path through a graph.

    Attributes:
        labels: (frames,) each frame's label, numbered as in `Topology`.
        marks: the marks of the chains that it went through, in order, without those that are 0.
    """

    labels: np.ndarray
    marks: list[int]


class HmmGraph:
    """A graph of left-to-right HMMs, built up chain by chain. It starts in state 0."""

    def __init__(self, states_a_phone: int) -> None:
        self._states_a_phone = states_a_phone
        self._lines: list[str] = []  # OpenFst's text form: from, to, label, mark, cost
        self._size = 1

    def new_state(self) -> int:
        self._size += 1
        return self._size - 1

    def add_link(self, source: int, target: int, mark: int = 0, cost: float = 0.0) -> None:
        """An arc that takes no frame."""
        self._lines.append(f"{source} {target} 0 {mark} {cost:.3f}")

    def add_chain(
        self, source: int, target: int, phones: Iterable[int], mark: int = 0, cost: float = 0.0
    ) -> None:
        """A way from `source` to `target` through the HMMs of `phones`, which count from 1."""
        for phone in phones:
            first_state = (phone - 1) * self._states_a_phone
            for hmm_state in range(first_state, first_state + self._states_a_phone):
                state = self.new_state()
                entry_label = 2 * hmm_state + 1
                self._lines.append(f"{source} {state} {entry_label} {mark} {cost:.3f}")
                self._lines.append(f"{state} {state} {entry_label + 1} 0")
                source = state
                mark = 0
                cost = 0.0
        self.add_link(source, target, mark, cost)

    def compiled(self, final: int) -> kaldifst.StdVectorFst:
        """Caution: the first arc that was added must leave state 0."""
        return kaldifst.compile("\n".join([*self._lines, str(final)]))


def best_path(graph: kaldifst.StdVectorFst, scores: np.ndarray, beam: float = 60.0) -> Path | None:
    """Search (frames, labels) log `scores`, whose column 0 is unused. None if no path fits."""
    frames = kaldi_decoder.DecodableCtc(scores[:, 1:])  # it reads label i from column i - 1
    for width in (beam, _WIDER * beam):
        options = kaldi_decoder.FasterDecoderOptions(width, _MAX_ACTIVE, _MIN_ACTIVE)
        decoder = kaldi_decoder.FasterDecoder(graph, options)
        decoder.decode(frames)
        if decoder.reached_final():
            _, labels, marks, _ = kaldifst.get_linear_symbol_sequence(decoder.get_best_path()[1])
            return Path(np.array(labels, np.int64), marks)
    return None


def phone_starts(labels: np.ndarray, states_a_phone: int) -> np.ndarray:
    """The frames at which a phone begins: those that enter the first state of an HMM."""
    return np.flatnonzero((labels - 1) % (2 * states_a_phone) == 0)


def label_phones(labels: Sequence[int] | np.ndarray, states_a_phone: int) -> np.ndarray:
    """The phone, counted from 1, that each label belongs to."""
    return (np.asarray(labels) - 1) // (2 * states_a_phone) + 1
