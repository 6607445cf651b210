"""Running a pipeline over a batch of lattices or n-best lists, on any workers."""

import itertools
import logging
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import IO, Generic, TypeVar

import numpy as np

from tonek2.corpus.data import Data
from tonek2.correct.context import ContextStream
from tonek2.correct.hotwords import Terms
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.parallel import Workers
from tonek2.lattice.acoustic_scale import sample
from tonek2.lattice.formats.nbest import NbestLattice
from tonek2.lattice.lattice import Lattice
from tonek2.lattice.reading import Sources, read_lattices, reads_stdin, warn_of_no_lattices
from tonek2.lattice.system import System
from tonek2.models.scorer import Scorer
from tonek2.rescore.nbest import list_pipeline
from tonek2.rescore.pipeline import Job, Pipeline, Scored, lattice_pipeline, speaker_totals
from tonek2.rescore.problems import CRASHED, Problem

Result = TypeVar("Result")

logger = logging.getLogger(__name__)


@dataclass
class Batch:
    """The `lattices` of some `data`, streamed.

    Attributes:
        shard: (K, N) takes every N-th, from the K-th on.
        part_of: all the lattices, if these are one job's. Every job then finds the same scale.
    """

    data: Data
    lattices: Sources
    workers: Workers = field(default_factory=Workers)
    shard: tuple[int, int] = (1, 1)
    part_of: Sources | None = None
    _begun: Iterator[Lattice] | None = field(default=None, init=False)  # a pipe is read only once

    def pipeline(
        self,
        system: System,
        scorers: Sequence[Scorer],
        pinyin_overrides: PathLike | None = None,
        hotwords: Terms | None = None,
        device: str = "cpu",
        language_model: PathLike | None = None,
    ) -> Pipeline:
        """The one for n-best lists or the one for lattices, by the first of the batch."""
        lattices = self._read()
        first = list(sample(lattices))
        self._begun = itertools.chain(first, lattices)
        if not first:
            warn_of_no_lattices(self.lattices)
        if first and isinstance(first[0], NbestLattice):
            return list_pipeline(
                system, scorers, pinyin_overrides, hotwords, device, language_model
            )
        if hotwords is not None and first:
            raise InputError(
                "a lattice has no room for new words; rescore without --hotwords, and give them to "
                "'tonek2 correct' with the text that results"
            )
        if self.part_of:
            first = list(sample(read_lattices(self.part_of)))
        context = ContextStream.if_named(language_model, device)
        return lattice_pipeline(system.fitted_to(first), scorers, pinyin_overrides, context, first)

    def map(
        self, pipeline: Pipeline, finish: Callable[[Job, Scored], Result], label: str
    ) -> Iterator[Result]:
        """Score each lattice, and `finish` it in the same worker, so that little travels back."""
        index, count = self.shard
        with tempfile.TemporaryFile() as spool:
            lattices = self._read()
            speakers = {}
            if any(scorer.by_speaker for scorer in pipeline.scorers):
                # Every shard sees all of a speaker, so that sharding changes no result.
                once = reads_stdin(self.lattices)
                first_reading = _spooled(lattices, spool) if once else lattices
                speakers = self._speaker_statistics(pipeline, first_reading)
                lattices = _replayed(spool) if once else self._read()
            jobs = (
                job._replace(statistics=speakers.get(job.utterance.speaker))
                if job.utterance
                else job
                for job in itertools.islice(self._jobs(lattices), index - 1, None, count)
            )
            total = None if self.part_of else len(range(index - 1, len(self.data), count))
            task = _Task(pipeline, finish)
            yield from self.workers.map(task, jobs, label, total, on_crash=task.after_crash)

    def _jobs(self, lattices: Iterable[Lattice]) -> Iterator[Job]:
        """An id that is no single word, as our outputs need, gets one that nothing else has."""
        taken = set()
        for lattice in lattices:
            name = plain = "_".join(lattice.id.split()) or "_"
            known_as = lattice.id if lattice.id in self.data else plain  # as audio files are named
            copies = itertools.count(2)
            while name in taken or (name != known_as and name in self.data):
                name = f"{plain}~{next(copies)}"
            taken.add(name)
            utterance = self.data.get(known_as)
            if name != lattice.id:
                logger.warning("the id '%s' is written as %s", lattice.id, name)
                lattice = replace(lattice, id=name)
            yield Job(lattice, utterance)

    def _read(self) -> Iterator[Lattice]:
        lattices = self._begun or _distinct(read_lattices(self.lattices))
        self._begun = None
        return lattices

    def _speaker_statistics(
        self, pipeline: Pipeline, lattices: Iterable[Lattice]
    ) -> dict[str, list[np.ndarray]]:
        jobs, same_jobs = itertools.tee(self._jobs(lattices))
        found = self.workers.map(
            pipeline.statistics, jobs, "speakers", len(self.data), on_crash=lambda _: None
        )
        pairs = zip(same_jobs, found, strict=True)
        return speaker_totals((job.utterance.speaker, own) for job, own in pairs if job.utterance)


@dataclass
class _Task(Generic[Result]):
    """What a worker does with each job."""

    pipeline: Pipeline
    finish: Callable[[Job, Scored], Result]

    def __call__(self, job: Job) -> Result:
        return self.finish(job, self.pipeline.score(job))

    def after_crash(self, job: Job) -> Result:
        problem = Problem(CRASHED, "it killed its worker, perhaps for want of memory")
        return self.finish(job, self.pipeline.unscored(job, problem))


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
