"""``tonek2 tune``: score every arc once, then search the weights."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from tonek2.corpus.data import read_data
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.parallel import Workers
from tonek2.lattice.reading import Sources
from tonek2.lattice.system import System
from tonek2.rescore.assembly import Models, lattice_pipeline, list_pipeline, load_scorers
from tonek2.rescore.batch import Batch
from tonek2.rescore.pipeline import Pipeline, Scored
from tonek2.rescore.problems import Tally
from tonek2.rescore.source import Job
from tonek2.rescore.weights import Weights
from tonek2.tune.tuning_lattice import TuningLattice
from tonek2.tune.tuning_report import tuning_report
from tonek2.tune.weight_search import search_weights

logger = logging.getLogger(__name__)


def tune_weights(
    data: PathLike,
    lattices: Sources,
    *,
    lang: PathLike | None = None,
    kaldi_model: PathLike | None = None,
    frame_shift: float | None = None,
    model: Models = None,
    pinyin_overrides: PathLike | None = None,
    adapt: bool = False,
    save_adapted: PathLike | None = None,
    nj: int = 1,
    scheduler: str | None = None,
    device: str = "cpu",
) -> Weights:
    """The weights that give the fewest errors against the transcripts in `data`.

    What they gain, and how sure that is, goes to the ``tonek2`` logger.

    Args:
        data: a Kaldi data directory or lhotse manifests, with reference transcripts.
        lattices: the recogniser's lattices or n-best lists for them.
        lang, kaldi_model, frame_shift: describe the recogniser, as in `rescore_lattices`.
        model: one or more scorers, whose streams are weighted together: a file, "shipped" (the
            default), "shipped-backoff" or "large".
        pinyin_overrides: a file of words with their readings, which replace ours.
        adapt: first fine-tune the neural scorer on the first pass's confident words.
        save_adapted: adapt, and write the adapted model to this file.
        nj: how many local processes work.
        scheduler: the address of a Dask cluster, to work there instead.
        device: where the large models run, such as "cuda".
    """
    utterances = read_data(data)
    references = {name: u.text for name, u in utterances.items() if u.text is not None}
    if not references:
        raise InputError(f"{data}: it has no transcripts to tune against")
    system = System.read(lang, kaldi_model, frame_shift)
    batch = Batch(utterances, lattices, Workers(nj, scheduler))
    build = list_pipeline if batch.holds_text() else lattice_pipeline
    pipeline = build(system, load_scorers(model, device), pinyin_overrides, device=device)
    if adapt or save_adapted:
        from tonek2.rescore.adapt import adapted  # training's libraries are slow to import

        pipeline = adapted(pipeline, batch, save_adapted)
    scored = [lattice for lattice in tuning_lattices(batch, pipeline) if lattice.id in references]
    usable = [lattice for lattice in scored if not lattice.problem]
    if not usable:
        cause = (
            f"; {scored[0].id}: {scored[0].problem.message}" if scored and scored[0].problem else ""
        )
        raise InputError(
            f"{data}: no utterance has a transcript, audio and a usable lattice{cause}"
        )
    weights = search_weights(usable, {name: i for i, name in enumerate(pipeline.streams)})
    for level, line in tuning_report(scored, references, weights, pipeline.streams):
        logger.log(level, "%s", line)
    return weights


def tuning_lattices(batch: Batch, pipeline: Pipeline) -> list[TuningLattice]:
    """Score the batch, and keep what trying out weights needs."""
    tally = Tally()
    lattices = []
    for lattice in batch.map(pipeline, _Reduction(pipeline.source.system), "score arcs"):
        tally.add(lattice.id, lattice.problem)
        lattices.append(lattice)
    tally.finish()
    return lattices


def best_texts(
    lattices: Sequence[TuningLattice], weights: Weights, streams: Sequence[str] | None = None
) -> dict[str, str]:
    """The best texts under `weights`, given the lattices' `streams`; else the first pass's."""
    return {lattice.id: lattice.best_text(weights, streams) for lattice in lattices}


@dataclass
class _Reduction:
    system: System

    def __call__(self, job: Job, scored: Scored) -> TuningLattice:
        transcript = (job.utterance and job.utterance.text) or ""
        return TuningLattice.of(scored, self.system.symbols(scored.lattice), transcript)
