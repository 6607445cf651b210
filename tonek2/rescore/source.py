"""The step that turns a recogniser's output into a word lattice, and its form for lattices."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from tonek2.corpus.data import Utterance
from tonek2.features.signal import Audio
from tonek2.lattice.lattice import Lattice, WordLattice
from tonek2.lattice.phone_starts import LatticeMismatch
from tonek2.lattice.system import System
from tonek2.models.scorer import Scorer
from tonek2.rescore.confidence import untuned_scale
from tonek2.rescore.problems import MISMATCH, UNALIGNED, Unusable
from tonek2.rescore.readings import with_chosen_readings
from tonek2.rescore.spikes import with_spans
from tonek2.rescore.wording import LatticeWording, Wording
from tonek2.streams.listening import signal_for
from tonek2.text.readings.pronouncer import Pronouncer


class Job(NamedTuple):
    """One utterance's work.

    Attributes:
        lattice: as it was read. Text comes as a lattice that keeps its `segments`.
        utterance: None if the data does not have it.
        statistics: the speaker's, for each scorer.
        text_before, text_after: what was said just before and after it, where known.
    """

    lattice: Lattice
    utterance: Utterance | None
    statistics: Sequence[np.ndarray] | None = None
    text_before: str = ""
    text_after: str = ""


class Source(Protocol):
    """One kind of first pass.

    Attributes:
        is_text: whether it is text, for which streams have other default weights.
    """

    @property
    def is_text(self) -> bool: ...

    @property
    def system(self) -> System: ...

    def propose(self, job: Job, audio: Audio, lm_weight: float) -> tuple[WordLattice, Wording]:
        """A lattice with one arc a word, and how to write its paths. Raises `Unusable`."""

    def wording(self, job: Job, lm_weight: float) -> Wording:
        """How to write the first pass, where nothing could be proposed."""

    def untuned_scale(self, lattice: WordLattice, lm_weight: float) -> float:
        """The factor on all of a lattice's scores, under the default weights."""


@dataclass(frozen=True)
class LatticeSource:
    """A recogniser's lattice holds its proposals already. They lack only times and readings.

    Attributes:
        scorer: places a CTC model's syllables, and chooses among readings.
    """

    system: System
    scorer: Scorer
    pronouncer: Pronouncer = field(default_factory=Pronouncer)
    is_text = False

    def propose(self, job: Job, audio: Audio, lm_weight: float) -> tuple[WordLattice, Wording]:
        signal = signal_for(self.scorer, audio)
        try:
            words = self.system.word_lattice(job.lattice, signal.duration, lm_weight)
        except LatticeMismatch as mismatch:
            raise Unusable(MISMATCH if mismatch.certain else UNALIGNED, str(mismatch)) from None
        # At the lattice's own weight, so that tuning and rescoring give an arc the same scores.
        own_weight = self.system.lm_weight(job.lattice)
        if words.ctc:
            words = with_spans(words, words.best_path(words.cost(own_weight)), signal, self.scorer)
        cost = words.cost(own_weight)
        words = with_chosen_readings(words, cost, signal, self.scorer, self.pronouncer)
        return words, LatticeWording(self.system)

    def wording(self, job: Job, lm_weight: float) -> Wording:
        return LatticeWording(self.system)

    def untuned_scale(self, lattice: WordLattice, lm_weight: float) -> float:
        return untuned_scale(lattice, lattice.cost(lm_weight))
