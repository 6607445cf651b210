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
from tonek2.rescore.arcs import ArcScorer, Job, Scored
from tonek2.rescore.batch import Batch, Models, Tally, arc_scorer, load_scorers
from tonek2.rescore.search import search_weights
from tonek2.rescore.tuning_lattice import TuningLattice
from tonek2.rescore.tuning_report import tuning_report
from tonek2.rescore.weights import Weights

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
) -> Weights:
    """The weights that give the fewest errors against the transcripts in `data`.

    `model` is one scorer or several, whose scores are weighted together. The default is the
    shipped scorer, which a list can name as ``"shipped"``. What the weights gain, and how sure
    that is, goes to the ``tonek2`` logger.

    `adapt` first fine-tunes the neural scorer on the first pass's confident words. `save_adapted`
    does so too, and names a file for the adapted model.
    """
    utterances = read_data(data)
    references = {name: u.text for name, u in utterances.items() if u.text is not None}
    if not references:
        raise InputError(f"{data}: it has no transcripts to tune against")
    system = System.read(lang, kaldi_model, frame_shift)
    batch = Batch(utterances, lattices, Workers(nj, scheduler))
    scorer = arc_scorer(system, load_scorers(model), pinyin_overrides, batch.holds_lists())
    if adapt or save_adapted:
        from tonek2.rescore.adapt import adapt_to_batch  # training's libraries are slow to import

        adapt_to_batch(scorer, batch, save_adapted)
    scored = [lattice for lattice in tuning_lattices(batch, scorer) if lattice.id in references]
    usable = [lattice for lattice in scored if not lattice.problem]
    if not usable:
        cause = (
            f"; {scored[0].id}: {scored[0].problem.message}" if scored and scored[0].problem else ""
        )
        raise InputError(
            f"{data}: no utterance has a transcript, audio and a usable lattice{cause}"
        )
    weights = search_weights(usable, {name: i for i, name in enumerate(scorer.streams)})
    for level, line in tuning_report(scored, references, weights, scorer.streams):
        logger.log(level, "%s", line)
    return weights


def tuning_lattices(batch: Batch, scorer: ArcScorer) -> list[TuningLattice]:
    """Score the batch, and keep what trying out weights needs."""
    tally = Tally()
    lattices = []
    for lattice in batch.map(scorer, _Reduction(scorer), "score arcs"):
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
    scorer: ArcScorer

    def __call__(self, job: Job, scored: Scored) -> TuningLattice:
        transcript = (job.utterance and job.utterance.text) or ""
        return TuningLattice.of(scored, self.scorer.system.symbols(scored.lattice), transcript)
