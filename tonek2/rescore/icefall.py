"""Rescoring inside icefall's decode.py."""

import logging
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.parallel import threads
from tonek2.lattice.formats.fsa import (
    LABELS,
    arc_tables,
    fsa_as_dict,
    fsa_from_dict,
    lattices_as_dict,
    lattices_from_dict,
)
from tonek2.lattice.reading import as_list
from tonek2.lattice.system import System
from tonek2.prosody.scorer import Scorer
from tonek2.rescore.arcs import MISMATCH, Job
from tonek2.rescore.batch import Models, load_scorers
from tonek2.rescore.rescoring import weighted_scorer
from tonek2.rescore.weights import Weights

logger = logging.getLogger(__name__)


def rescore_fsa(
    lattice: Any,
    cuts: Iterable[Any],
    lang: PathLike,
    *,
    model: Models = None,
    weights: Weights | PathLike | None = None,
    lm_weight: float | None = None,
    prosody_weight: float | None = None,
    char_bonus: float | None = None,
    frame_shift: float | None = None,
    kaldi_model: PathLike | None = None,
) -> Any:
    """Rescore the ``k2.Fsa`` batch from ``get_lattice``; the result suits ``one_best_decoding``.

    Args:
        lattice: one FSA a supervision, with token labels and word ``aux_labels``, ragged or not.
        cuts: the lhotse cuts of those FSAs, in the same order. Each needs its recording.
        lang: the directory with tokens.txt, words.txt and lexicon.txt.
        frame_shift: seconds a frame after subsampling. By default it is found from the lengths.
        kaldi_model: for lattices whose labels are transition ids rather than CTC tokens.

    Returns:
        A new FsaVec on the same device, with one arc a word: both labels and ``aux_labels`` are
        words. Its ``scores`` are
        ``lm_scores + am_scores / A + B * prosody_scores + G * characters``.
        An FSA that cannot be rescored keeps its paths and scores, with a warning.
    """
    import torch

    from tonek2.corpus.manifests import utterances_of

    system, scorers = _loaded(lang, kaldi_model, frame_shift, tuple(as_list(model or ["shipped"])))
    scorer, chosen = weighted_scorer(
        system, scorers, weights, lm_weight, prosody_weight, char_bonus
    )
    fsa = fsa_as_dict(lattice) | ({LABELS: "transition-ids"} if kaldi_model else {})
    count, cuts = len(arc_tables(fsa)[1]) - 1, list(cuts)
    utterances = [utterance for cut in cuts for utterance in utterances_of(cut)]
    if len(utterances) != count:  # lhotse's batches repeat a cut for each of its supervisions
        utterances = list({utterance.id: utterance for utterance in utterances}.values())
    if len(utterances) != count:
        raise InputError(
            f"there are {count} lattices, but the cuts have {len(utterances)} supervisions"
        )

    with threads(1):
        inputs = lattices_from_dict(fsa, [utterance.id for utterance in utterances])
        results = [
            scorer(Job(item, utterance)) for item, utterance in zip(inputs, utterances, strict=True)
        ]
    problems = {result.lattice.id: result.problem for result in results if result.problem}
    if sum(problem.kind == MISMATCH for problem in problems.values()) == count > 1:
        name, problem = next(iter(problems.items()))
        raise InputError(
            f"no lattice fits its cut and {lang}. The lattice of {name}: {problem.message}"
        )
    for name, problem in problems.items():
        logger.warning("%s keeps its first-pass result: %s", name, problem.message)

    rescored, prosody = zip(
        *(result.rescored(chosen, chosen._mix_of(scorer.streams)) for result in results),
        strict=True,
    )
    extra = {
        "prosody_scores": list(prosody),
        "scores": [-item.cost(item.lm_weight) for item in rescored],
    }
    parts = lattices_as_dict([result.lattice for result in results], frames=False, extra=extra)
    scores = torch.from_numpy(parts.pop("scores"))
    output = fsa_from_dict(parts)
    output.scores = scores
    return output.to(lattice.device)


def _loaded(
    lang: PathLike, kaldi_model: PathLike | None, frame_shift: float | None, models: tuple[str, ...]
) -> tuple[System, list[Scorer]]:
    """decode.py calls once a batch, so files are read again only when they change."""
    files = [*Path(lang).glob("*.txt"), *map(Path, models), Path(kaldi_model or lang)]
    return _read(
        str(lang),
        str(kaldi_model or ""),
        frame_shift,
        models,
        tuple(f.stat().st_mtime_ns for f in files if f.exists()),
    )


@lru_cache(maxsize=2)
def _read(
    lang: str,
    kaldi_model: PathLike | None,
    frame_shift: float | None,
    models: tuple[str, ...],
    _times: tuple[int, ...],
) -> tuple[System, list[Scorer]]:
    return System.read(lang, kaldi_model, frame_shift), load_scorers(models)
