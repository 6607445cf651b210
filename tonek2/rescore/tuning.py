"""``tonek2 tune``: score every arc once, then search the weights.

What tuned weights gain, how much of that is tone, and how sure it is.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tonek2.corpus.data import read_data
from tonek2.errors import InputError
from tonek2.evaluate.cer import count_errors
from tonek2.io.claims import protect, writes
from tonek2.io.files import PathLike
from tonek2.io.parallel import Workers
from tonek2.lattice.reading import Sources, source_files
from tonek2.lattice.system import System
from tonek2.models.scorer import TONE_STREAMS
from tonek2.rescore.batch import Batch
from tonek2.rescore.pipeline import Job, Pipeline, Scored
from tonek2.rescore.problems import Tally
from tonek2.rescore.weight_search import TuningLattice, search_weights
from tonek2.scorers import Models, load_scorers
from tonek2.weights import Weights

_RESAMPLES = 2000
_FEWEST_UTTERANCES = 20  # with fewer, resampling them says nothing
_WIDEST_INTERVAL = 10.0  # points of relative gain; a wider one that holds 0 tells nothing

logger = logging.getLogger(__name__)


def tuning_report(
    lattices: Sequence[TuningLattice],
    references: Mapping[str, str],
    weights: Weights,
    streams: Sequence[str],
) -> Iterator[tuple[int, str]]:
    """(logging level, line) pairs. Gains are per cent fewer errors."""

    def tuned(names: Sequence[str], on: Sequence[TuningLattice]) -> Weights:
        usable = [lattice for lattice in on if not lattice.problem]
        return search_weights(usable or on, {name: streams.index(name) for name in names})

    def errors(chosen: Weights, of: Sequence[TuningLattice], rescored: bool = True) -> np.ndarray:
        texts = ((x.id, x.best_text(chosen, streams if rescored else None)) for x in of)
        return np.array([count_errors(references[name], text).errors for name, text in texts])

    def cross_validated(names: Sequence[str]) -> np.ndarray:
        """Each half's errors under the weights of the other half."""
        even, odd = lattices[::2], lattices[1::2]
        return np.append(errors(tuned(names, odd), even), errors(tuned(names, even), odd))

    # The first pass gets a character bonus of its own, so that tones are not credited with it.
    rows = {
        "first pass": errors(weights, lattices, rescored=False).sum(),
        "with its own tuned bonus": errors(tuned([], lattices), lattices).sum(),
    }
    tones = [name for name in streams if name.split("-")[0] in TONE_STREAMS]
    if 0 < len(tones) < len(streams):
        rows["and the tone stream"] = errors(tuned(tones, lattices), lattices).sum()
    rows["and all streams"] = errors(weights, lattices).sum()
    total = sum(count_errors(references[lattice.id], "").total for lattice in lattices)
    yield logging.INFO, _table(rows, total)

    if len(lattices) < _FEWEST_UTTERANCES:
        yield logging.WARNING, _too_small(len(lattices))
    else:
        yield from _verdict(cross_validated([]), cross_validated(streams))


def _table(errors: Mapping[str, int], total: int) -> str:
    first_pass, with_bonus, *_ = errors.values()
    lines = [f"{'on the tuning set':<26}   CER  errors   gain  over the bonus"]
    for index, (name, count) in enumerate(errors.items()):
        gains = [f"{_gain(before, count):6.1f}%" for before in (first_pass, with_bonus)[:index]]
        lines.append(f"{name:<26}{100 * count / max(1, total):6.2f}{count:8d}{' '.join(gains)}")
    return "\n".join(lines)


def _verdict(before: np.ndarray, after: np.ndarray) -> Iterator[tuple[int, str]]:
    """From (utterances,) errors under weights that were not tuned on them."""
    pairs, counts = np.unique(np.column_stack([before, after]), axis=0, return_counts=True)
    draws = np.random.default_rng(0).multinomial(len(before), counts / len(before), _RESAMPLES)
    low, high = np.quantile([_gain(*sums) for sums in draws @ pairs], [0.025, 0.975])
    yield (
        logging.INFO,
        f"tuned on one half and tried on the other, the gain over the bonus is "
        f"{_gain(before.sum(), after.sum()):.1f}% (95% interval: {low:.1f}% to {high:.1f}%)",
    )
    if low <= 0 and (high - low > _WIDEST_INTERVAL or before.sum() < _FEWEST_UTTERANCES):
        yield logging.WARNING, _too_small(len(before))
    elif low <= 0:
        yield logging.WARNING, "that gain may be chance: rescoring does little for this system"


def _too_small(utterances: int) -> str:
    return (
        f"the tuning set, of {utterances} utterances, is too small to tell whether these weights "
        "help; tune on more speech, or use the default weights"
    )


def _gain(before: int, after: int) -> float:
    return 100 * (before - after) / max(1, before)


@writes("save_adapted")
def tune_weights(
    data: PathLike,
    lattices: Sources,
    *,
    lang: PathLike | None = None,
    kaldi_model: PathLike | None = None,
    frame_shift: float | None = None,
    model: Models = None,
    language_model: PathLike | None = None,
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
        language_model: as in `rescore_lattices`.
        pinyin_overrides: a file of words with their readings, which replace ours.
        adapt: first fine-tune the neural scorer on the first pass's confident words.
        save_adapted: adapt, and write the adapted model to this file.
        nj: how many local processes work.
        scheduler: the address of a Dask cluster, to work there instead.
        device: where the large models run, such as "cuda".
    """
    protect(source_files(lattices), "--lattices")
    utterances = read_data(data)
    references = {name: u.text for name, u in utterances.items() if u.text is not None}
    if not references:
        raise InputError(f"{data}: it has no transcripts to tune against")
    system = System.read(lang, kaldi_model, frame_shift, data)
    batch = Batch(utterances, lattices, Workers(nj, scheduler))
    scorers = load_scorers(model, device)
    pipeline = batch.pipeline(system, scorers, pinyin_overrides, None, device, language_model)
    pipeline.system.warn_of_scale()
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
    for lattice in batch.map(pipeline, _Reduction(pipeline.system), "score arcs"):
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
