"""Running over a batch of lattices, and telling bad utterances from a bad set-up."""

import itertools
import logging
import pickle
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import IO, Generic, TypeVar

import numpy as np

from tonek2.corpus.data import Data
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.parallel import Workers
from tonek2.lattice.formats.nbest import NbestList
from tonek2.lattice.lattice import Lattice
from tonek2.lattice.reading import Sources, as_list, read_lattices, reads_stdin
from tonek2.lattice.system import System
from tonek2.prosody.loading import load_scorer
from tonek2.prosody.scorer import Scorer
from tonek2.rescore.arcs import CRASHED, MISMATCH, UNALIGNED, ArcScorer, Job, Problem, Scored
from tonek2.rescore.nbest import ListScorer
from tonek2.text.pronouncer import Pronouncer

Result = TypeVar("Result")
Models = PathLike | Sequence[PathLike] | None

_EARLY_VERDICT = 20  # utterances
_WARNINGS = 10

logger = logging.getLogger(__name__)


def load_scorers(models: Models) -> list[Scorer]:
    return [load_scorer(path) for path in as_list(models or ["shipped"])]


def arc_scorer(
    system: System,
    scorers: Sequence[Scorer],
    pinyin_overrides: PathLike | None = None,
    for_lists: bool = False,
) -> ArcScorer:
    kind = ListScorer if for_lists else ArcScorer
    return kind(system, scorers, pronouncer=Pronouncer(pinyin_overrides))


@dataclass
class Batch:
    """The `lattices` of some `data`, streamed. `shard` is (K, N): every N-th, from the K-th on."""

    data: Data
    lattices: Sources
    workers: Workers = field(default_factory=Workers)
    shard: tuple[int, int] = (1, 1)
    _begun: Iterator[Lattice] | None = field(default=None, init=False)  # a pipe is read only once

    def holds_lists(self) -> bool:
        """Whether these are n-best lists, by the first of them."""
        lattices = self._read()
        first = next(lattices)
        self._begun = itertools.chain([first], lattices)
        return isinstance(first, NbestList)

    def map(
        self, scorer: ArcScorer, finish: Callable[[Job, Scored], Result], label: str
    ) -> Iterator[Result]:
        """Score each lattice, and `finish` it in the same worker, so that little travels back."""
        index, count = self.shard
        with tempfile.TemporaryFile() as spool:
            lattices = self._read()
            speakers = {}
            if any(item.by_speaker for item in scorer.scorers):
                # Every shard sees all of a speaker, so that sharding changes no result.
                once = reads_stdin(self.lattices)
                first_reading = _spooled(lattices, spool) if once else lattices
                speakers = self._speaker_statistics(scorer, first_reading)
                lattices = _replayed(spool) if once else self._read()
            jobs = (
                job._replace(statistics=speakers.get(job.utterance.speaker))
                if job.utterance
                else job
                for job in map(self._job, itertools.islice(lattices, index - 1, None, count))
            )
            total = len(range(index - 1, len(self.data), count))
            task = _Task(scorer, finish)
            yield from self.workers.map(task, jobs, label, total, on_crash=task.after_crash)

    def _job(self, lattice: Lattice) -> Job:
        return Job(lattice, self.data.get(lattice.id))

    def _read(self) -> Iterator[Lattice]:
        lattices = self._begun or _distinct(read_lattices(self.lattices))
        self._begun = None
        return lattices

    def _speaker_statistics(
        self, scorer: ArcScorer, lattices: Iterable[Lattice]
    ) -> dict[str, list[np.ndarray]]:
        jobs, same_jobs = itertools.tee(map(self._job, lattices))
        found = self.workers.map(
            scorer.statistics, jobs, "speakers", len(self.data), on_crash=lambda _: None
        )
        totals: dict[str, list[np.ndarray]] = {}
        for statistics, job in zip(found, same_jobs, strict=True):
            if statistics and job.utterance:
                if earlier := totals.get(job.utterance.speaker):
                    statistics = [a + b for a, b in zip(earlier, statistics, strict=True)]
                totals[job.utterance.speaker] = statistics
        return totals


@dataclass
class _Task(Generic[Result]):
    scorer: ArcScorer
    finish: Callable[[Job, Scored], Result]

    def __call__(self, job: Job) -> Result:
        return self.finish(job, self.scorer(job))

    def after_crash(self, job: Job) -> Result:
        problem = Problem(CRASHED, "it killed its worker, perhaps for want of memory")
        return self.finish(job, self.scorer.unscored(job, problem))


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


def _distinct(lattices: Iterable[Lattice]) -> Iterator[Lattice]:
    seen = set()
    for lattice in lattices:
        if lattice.id in seen:
            logger.warning("%s has a second lattice; the first is used", lattice.id)
        else:
            seen.add(lattice.id)
            yield lattice


def _spooled(lattices: Iterable[Lattice], spool: IO[bytes]) -> Iterator[Lattice]:
    for lattice in lattices:
        pickle.dump(lattice, spool)
        yield lattice


def _replayed(spool: IO[bytes]) -> Iterator[Lattice]:
    end = spool.tell()
    spool.seek(0)
    while spool.tell() < end:
        yield pickle.load(spool)  # our own unnamed temporary file
