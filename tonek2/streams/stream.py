"""What every source of scores has in common, and what it is shown of an utterance."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tonek2.features.signal import Audio
from tonek2.lattice.lattice import WordLattice
from tonek2.text.word_batch import WordBatch
from tonek2.transcripts.segment import Edit

# What proposed a change, as `Edit.source` names it.
RIVAL = "rival"
SOUND_ALIKE = "sound-alike"
HOTWORD = "hotword"


class Change(NamedTuple):
    """What one detour does to the answer's text.

    Attributes:
        edits: in order. They are made together or not at all.
        likeness: how like the answer's its syllables are: 0 for homophones, and less for others.
        prior: log odds that its proposer adds. Unlike a detour's cost, they may favour it.
        promising: whether its proposer thinks it worth the costliest streams.
    """

    edits: tuple[Edit, ...]
    source: str
    likeness: float = 0.0
    prior: float = 0.0
    promising: bool = False


@dataclass(frozen=True)
class Choices:
    """A word lattice whose arcs are to be scored, each with one tone before it and one after.

    Attributes:
        tone_before, tone_after: (arcs,) as `WordBatch.build` takes them.
        first_pass: the words of the recogniser's own path.
        answer: the recogniser's text as written; "" where it gave a lattice.
        changes: to the answer. `lattice.change` indexes them.
        text_before, text_after: of the neighbouring segments, where known.
        speaker_statistics: by stream, what it has learned from all of the speaker's utterances.
    """

    lattice: WordLattice
    tone_before: np.ndarray
    tone_after: np.ndarray
    first_pass: WordBatch
    audio: Audio
    answer: str
    changes: Sequence[Change]
    text_before: str
    text_after: str
    speaker_statistics: dict["Stream", np.ndarray]


class Stream(ABC):
    """Scores the arcs of a lattice, in one column or several.

    Attributes:
        names: of the columns, as weights files know them.

    Caution:
        A stream is pickled to reach other processes, and may be called from several threads.
    """

    names: tuple[str, ...]

    @abstractmethod
    def default_weights(self, for_text: bool) -> Sequence[float]:
        """Each column's weight where nothing was tuned: for n-best lists, or for lattices."""

    @abstractmethod
    def score(self, choices: Choices) -> np.ndarray:
        """(arcs, columns) finite natural logs, where more is better."""


class ChangeStream(Stream):
    """Judges changes to a text, each against the answer as it stands, which scores 0."""

    @abstractmethod
    def judge(self, choices: Choices) -> np.ndarray:
        """(changes, columns) natural logs."""

    def score(self, choices: Choices) -> np.ndarray:
        by_change = np.zeros((len(choices.changes) + 1, len(self.names)))  # the last is for none
        if not choices.changes or choices.lattice.change is None:
            return by_change[np.full(len(choices.lattice), -1)]
        by_change[:-1] = self.judge(choices)
        return by_change[choices.lattice.change]
