"""Why an utterance keeps its first pass, and telling bad utterances from a bad set-up."""

import itertools
import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from tonek2.errors import InputError

# The kinds of `Problem`, as summary.json counts them.
EMPTY = "empty_lattice"
NO_AUDIO = "missing_audio"
MISMATCH = "mismatch"  # the lattice is certainly not of this system or this audio
UNALIGNED = "unalignable"
NO_FIT = "text_does_not_fit"
CRASHED = "worker_died"

_EARLY_VERDICT = 20  # utterances
_WARNINGS = 10

logger = logging.getLogger(__name__)


class Problem(NamedTuple):
    kind: str
    message: str


class Unusable(Exception):
    """Raised with the fields of a `Problem`. It ends the work on one utterance, never a batch."""


@dataclass
class Tally:
    """Counts problems. A few bad utterances are warnings; when most misfit, the set-up is wrong."""

    seen: int = 0
    problems: dict[str, Problem] = field(default_factory=dict)

    def add(self, name: str, problem: Problem | None) -> None:
        self.seen += 1
        if problem:
            self.problems[name] = problem
        if self.seen == _EARLY_VERDICT:
            self._refuse_misfits(share=0.9)

    def finish(self) -> None:
        self._refuse_misfits(share=0.5)
        for name, problem in itertools.islice(self.problems.items(), _WARNINGS):
            logger.warning("%s keeps its first-pass result: %s", name, problem.message)
        if len(self.problems) > _WARNINGS:
            logger.warning("so do %d more utterances", len(self.problems) - _WARNINGS)

    def counts(self) -> dict[str, int]:
        """By kind, the commonest first."""
        return dict(Counter(problem.kind for problem in self.problems.values()).most_common())

    def commonest_cause(self) -> str:
        """The commonest kind of problem, with an example; "" if there is none."""
        for kind in self.counts():
            name = next(name for name, problem in self.problems.items() if problem.kind == kind)
            return f"{kind.replace('_', ' ')}, as in {name}: {self.problems[name].message}"
        return ""

    def _refuse_misfits(self, share: float) -> None:
        """Raise if more than `share` of the lattices that had audio do not fit it or the system."""
        misfits = {name: p for name, p in self.problems.items() if p.kind in (MISMATCH, UNALIGNED)}
        certain = [name for name, problem in misfits.items() if problem.kind == MISMATCH]
        tried = self.seen - len(self.problems) + len(misfits)
        if len(misfits) > share * tried and (len(misfits) >= 3 or len(certain) == tried):
            name = next(iter(certain or misfits))
            raise InputError(
                f"{len(misfits)} of {tried} lattices do not fit the other inputs. "
                f"The lattice of {name}: {misfits[name].message}"
            )
