"""Rescoring inside icefall's decode.py."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from tonek2.corpus.data import Utterance
from tonek2.correct.context import ContextStream
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.parallel import threads
from tonek2.lattice.formats.fsa import (
    LABELS,
    arc_tables,
    fsa_as_dict,
    fsa_from_dict,
    lattices_from_dict,
)
from tonek2.lattice.formats.fsa_writing import lattices_as_dict
from tonek2.lattice.frame_shift import likeliest_shift
from tonek2.lattice.lattice import Lattice
from tonek2.lattice.reading import as_list
from tonek2.lattice.system import System
from tonek2.models.scorer import Scorer
from tonek2.rescore.pipeline import Job, Scored, lattice_pipeline
from tonek2.rescore.problems import MISMATCH
from tonek2.scorers import Models, load_scorers
from tonek2.weights import Weights, stream_weights

# When icefall intersects a lattice with an n-gram model, each of the model's back-off arcs uses up
# an epsilon arc of the lattice, and a path with too few is lost. Its own lattices have their blank
# frames for that. This many between two words is enough for a 5-gram.
_BACKOFF_ARCS = 4

logger = logging.getLogger(__name__)


def rescore_fsa(
    lattice: Any,
    cuts: Iterable[Any],
    lang: PathLike,
    *,
    model: Models = None,
    language_model: PathLike | None = None,
    weights: Weights | PathLike | None = None,
    lm_weight: float | None = None,
    prosody_weight: float | None = None,
    char_bonus: float | None = None,
    frame_shift: float | None = None,
    kaldi_model: PathLike | None = None,
    pinyin_overrides: PathLike | None = None,
    device: str = "cpu",
) -> Any:
    """Rescore the lattices of ``get_lattice`` or ``fast_beam_search``, for icefall's next step.

    Args:
        lattice: a ``k2.Fsa`` with the axes [supervision][state][arc], and a token or blank for each
            frame as its labels. Its ``aux_labels``, ragged or not, are words or else those tokens.
        cuts: the lhotse cuts of those supervisions, in the same order. Each needs its recording.
        lang: the directory with tokens.txt and, if there are words, words.txt and lexicon.txt.
        model: one or more scorers' files; by default the shipped one.
        language_model: a Chinese BERT to read the close rivals with: "default", its folder, or
            its name on the hub.
        weights: from ``tonek2 tune``. The next three arguments override them.
        lm_weight: A, below.
        prosody_weight: B.
        char_bonus: G.
        frame_shift: seconds a frame after subsampling. By default it is found from the lengths.
        kaldi_model: for lattices whose labels are transition ids rather than tokens.
        pinyin_overrides: a file of words with their readings, for tokens that have no tones.
        device: where the large models run, such as "cuda".

    Returns:
        A new FsaVec on the same device, with one arc a word. Its labels and ``aux_labels`` are both
        the ids that the input had as ``aux_labels``. Its ``scores`` are
        ``lm_scores + am_scores / A + B * prosody_scores + G * characters``, and it has ``tokens``
        if the input did. An FSA that cannot be rescored keeps its place, paths and scores, with a
        warning.

    Caution:
        An arc is no longer a frame, so take times from ``end_times``. Arcs with the label 0 lie
        between the words. icefall's later steps take ``scores - lm_scores`` as the acoustic score,
        and so they keep the prosody in it.
    """
    import torch

    models = tuple(as_list(model or ["shipped"]))
    system, scorers = _loaded(lang, kaldi_model, frame_shift, models, device)
    context = ContextStream.if_named(language_model, device)
    pipeline = lattice_pipeline(system, scorers, pinyin_overrides, context)
    pipeline = pipeline.with_weights(weights, lm_weight, prosody_weight, char_bonus)
    fsa = fsa_as_dict(lattice) | ({LABELS: "transition-ids"} if kaldi_model else {})
    utterances = _utterances(cuts, count=len(arc_tables(fsa)[1]) - 1)
    with threads(1):
        inputs = lattices_from_dict(fsa, [utterance.id for utterance in utterances])
        inputs = _with_common_frame_shift(inputs, utterances)
        results = [pipeline.score(Job(*pair)) for pair in zip(inputs, utterances, strict=True)]
    _report_problems(results, lang)

    mix = stream_weights(replace(pipeline.weights, prosody_weight=1.0), pipeline.streams)
    rescored = map(pipeline.weighted, results)
    parts = lattices_as_dict(
        [result.lattice for result in results],
        frames=False,
        extra={
            "prosody_scores": [result.streams @ mix for result in results],
            "scores": [-item.cost(item.lm_weight or 1.0) for item in rescored],
        },
        tokens="tokens" in fsa,
        epsilons=_BACKOFF_ARCS,
    )
    scores = torch.from_numpy(parts.pop("scores"))
    output = fsa_from_dict(parts)
    output.scores = scores
    return output.to(lattice.device)


def _utterances(cuts: Iterable[Any], count: int) -> list[Utterance]:
    """The cuts' supervisions, of which there must be `count`."""
    from tonek2.corpus.manifests import utterances_of

    utterances = [utterance for cut in cuts for utterance in utterances_of(cut)]
    if len(utterances) != count:  # lhotse's batches repeat a cut for each of its supervisions
        utterances = list({utterance.id: utterance for utterance in utterances}.values())
    if len(utterances) != count:
        raise InputError(
            f"there are {count} lattices, but the cuts have {len(utterances)} supervisions"
        )
    return utterances


def _with_common_frame_shift(lattices: list[Lattice], utterances: list[Utterance]) -> list[Lattice]:
    """One model decoded the whole batch, so its lattices can settle the frame shift together."""
    lengths = [
        (int(lattice.frames()[-1]), utterance.cut.duration)
        for lattice, utterance in zip(lattices, utterances, strict=True)
        if lattice.ctc and len(lattice) and not lattice.frame_shift
    ]
    if not lengths:
        return lattices
    frames, durations = zip(*lengths, strict=True)
    shift = likeliest_shift(frames, durations, padded=True)
    return [replace(lattice, frame_shift=shift) for lattice in lattices]


def _report_problems(results: list[Scored], lang: PathLike) -> None:
    """Warn of each lattice that was not rescored. If none of several fits, the call is wrong."""
    problems = [(result.lattice.id, result.problem) for result in results if result.problem]
    if sum(problem.kind == MISMATCH for _, problem in problems) == len(results) > 1:
        name, problem = problems[0]
        raise InputError(
            f"no lattice fits its cut and {lang}. The lattice of {name}: {problem.message}"
        )
    for name, problem in problems:
        logger.warning("%s keeps its first-pass result: %s", name, problem.message)


def _loaded(
    lang: PathLike,
    kaldi_model: PathLike | None,
    frame_shift: float | None,
    models: tuple[str, ...],
    device: str,
) -> tuple[System, list[Scorer]]:
    """decode.py calls once a batch, so files are read again only when they change."""
    files = [*Path(lang).glob("*.txt"), *map(Path, models), Path(kaldi_model or lang)]
    modified = tuple(file.stat().st_mtime_ns for file in files if file.exists())
    return _read(str(lang), str(kaldi_model or ""), frame_shift, models, device, modified)


@lru_cache(maxsize=2)
def _read(
    lang: str,
    kaldi_model: str,
    frame_shift: float | None,
    models: tuple[str, ...],
    device: str,
    _modified: tuple[int, ...],  # only a part of the cache's key
) -> tuple[System, list[Scorer]]:
    return System.read(lang, kaldi_model, frame_shift), load_scorers(models, device)
