"""Running over a batch of lattices, and telling bad utterances from a bad set-up."""

import itertools
import logging
import pickle
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from tonek2.corpus.data import Data
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.parallel import Workers
from tonek2.lattice.lattice import Lattice
from tonek2.lattice.reading import Sources, as_list, read_lattices, reads_stdin
from tonek2.prosody.loading import load_scorer
from tonek2.prosody.scorer import Scorer
from tonek2.rescore.arcs import MISMATCH, UNALIGNED, ArcScorer, Job, Problem

Result = TypeVar("Result")
Models = PathLike | Sequence[PathLike] | None

_EARLY_VERDICT = 20  # utterances
_WARNINGS = 10

logger = logging.getLogger(__name__)


def load_scorers(models: Models) -> list[Scorer]:
    return [load_scorer(path) for path in as_list(models or ["shipped"])]


@dataclass
class Batch:
    data: Data
    lattices: Sources
    workers: Workers = field(default_factory=Workers)
    shard: tuple[int, int] = (1, 1)

    def map(self, scorer: ArcScorer, task: Callable[[Job], Result], label: str) -> Iterator[Result]:
        index, count = self.shard
        with tempfile.TemporaryFile() as spool:
            lattices, speakers = self._distinct(), {}
            if any(item.by_speaker for item in scorer.scorers):
                # Every shard sees all of a speaker, so that sharding changes no result.
                once = reads_stdin(self.lattices)
                speakers = self._speaker_statistics(
                    scorer, _spooled(lattices, spool) if once else lattices
                )
                lattices = _replayed(spool) if once else self._distinct()
            jobs = map(self._job, itertools.islice(lattices, index - 1, None, count))
            adapted = (
                job._replace(statistics=speakers.get(job.utterance and job.utterance.speaker))
                for job in jobs
            )
            yield from self.workers.map(task, adapted, label)

    def _job(self, lattice: Lattice) -> Job:
        return Job(lattice, self.data.get(lattice.id))

    def _distinct(self) -> Iterator[Lattice]:
        seen = set()
        for lattice in read_lattices(self.lattices):
            if lattice.id in seen:
                logger.warning("%s has a second lattice; the first is used", lattice.id)
            else:
                seen.add(lattice.id)
                yield lattice

    def _speaker_statistics(
        self, scorer: ArcScorer, lattices: Iterable[Lattice]
    ) -> dict[Any, list[np.ndarray]]:
        jobs, same_jobs = itertools.tee(map(self._job, lattices))
        totals: dict[Any, list[np.ndarray]] = {}
        for statistics, job in zip(
            self.workers.map(scorer.statistics, jobs, "speakers"), same_jobs, strict=True
        ):
            if statistics and job.utterance:
                earlier = totals.get(job.utterance.speaker)
                totals[job.utterance.speaker] = (
                    [a + b for a, b in zip(earlier, statistics, strict=True)]
                    if earlier
                    else statistics
                )
        return totals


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
            self._judge(0.9)

    def finish(self) -> None:
        self._judge(0.5)
        for name, problem in itertools.islice(self.problems.items(), _WARNINGS):
            logger.warning("%s keeps its first-pass result: %s", name, problem.message)
        if len(self.problems) > _WARNINGS:
            logger.warning("so do %d more utterances", len(self.problems) - _WARNINGS)

    def counts(self) -> dict[str, int]:
        return dict(Counter(problem.kind for problem in self.problems.values()))

    def _judge(self, share: float) -> None:
        misfits = {name: p for name, p in self.problems.items() if p.kind in (MISMATCH, UNALIGNED)}
        certain = [name for name, problem in misfits.items() if problem.kind == MISMATCH]
        tried = self.seen - len(self.problems) + len(misfits)
        if len(misfits) > share * tried and (len(misfits) >= 3 or len(certain) == tried):
            name = next(iter(certain or misfits))
            raise InputError(
                f"{len(misfits)} of {tried} lattices do not fit the other inputs. "
                f"The lattice of {name}: {misfits[name].message}"
            )


def _spooled(lattices: Iterable[Lattice], spool: Any) -> Iterator[Lattice]:
    for lattice in lattices:
        pickle.dump(lattice, spool)
        yield lattice


def _replayed(spool: Any) -> Iterator[Lattice]:
    end = spool.tell()
    spool.seek(0)
    while spool.tell() < end:
        yield pickle.load(spool)  # our own unnamed temporary file
