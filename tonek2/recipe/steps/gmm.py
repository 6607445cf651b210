"""Training the monophone HMM-GMM, and aligning with it."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from tonek2.corpus.alignments import Alignment, ctm_lines, with_alignment
from tonek2.corpus.data import Utterance, read_data
from tonek2.corpus.describing import cuts_of
from tonek2.corpus.manifests import write_manifest
from tonek2.errors import InputError
from tonek2.io.files import PathLike, atomic_write
from tonek2.io.parallel import Workers, threads
from tonek2.models.acoustic import AcousticModel, load_acoustic_model
from tonek2.recipe.asr.gmm_training import GmmConfig, GmmTrainer
from tonek2.recipe.asr.k2_alignment import Aligner
from tonek2.recipe.steps.data import read_sets, tracker_of
from tonek2.text.lexicons.lang import Lang

logger = logging.getLogger(__name__)


def train_mono(
    data: PathLike,
    lang: PathLike,
    out: PathLike,
    *,
    gaussians: int,
    pitch_weight: float,
    baum_welch: bool,
    workers: Workers,
) -> None:
    utterances = list(read_data(data).values())
    config = GmmConfig(gaussians, baum_welch, lda=True)
    with threads(workers.nj):
        trainer = GmmTrainer(utterances, Lang.read(lang), tracker_of(utterances), config, workers)
        trainer.train({"mfcc": 1.0, "normalised-f0": pitch_weight}).save(out)


def align_sets(
    data: Sequence[PathLike], model: PathLike, lang: PathLike, out: Path, workers: Workers
) -> None:
    """Write cuts_NAME.jsonl.gz, NAME.words.ctm and NAME.phones.ctm for each data set."""
    aligner = Aligner(*load_model_and_lang(model, lang))
    if not aligner.model.topology.states:
        raise InputError(f"{model}: a CTC model does not say where phones begin and end")
    for name, utterances in read_sets(data).items():
        with (
            atomic_write(out / f"{name}.words.ctm") as words,
            atomic_write(out / f"{name}.phones.ctm") as phones,
        ):
            cuts = _aligned_cuts(aligner, utterances, workers, ctms=[words, phones])
            write_manifest(out / f"cuts_{name}.jsonl.gz", cuts)


def load_model_and_lang(
    model: PathLike, lang: PathLike, device: str = "cpu"
) -> tuple[AcousticModel, Lang]:
    """Both number the phones, and must number them alike."""
    acoustic_model = load_acoustic_model(model, device)
    tables = Lang.read(lang)
    if acoustic_model.phones != tables.phones:
        raise InputError(f"{model}: it was trained on other phones than those of {lang}")
    return acoustic_model, tables


def _aligned_cuts(
    aligner: Aligner, utterances: Sequence[Utterance], workers: Workers, ctms: list[BinaryIO]
) -> Iterator[Any]:
    paths = aligner.over(utterances, workers)
    for utterance, cut, path in zip(utterances, cuts_of(utterances), paths, strict=True):
        if path is None:
            logger.warning("%s could not be aligned", utterance.id)
            yield cut
            continue
        alignment = Alignment.of(aligner.timed_words(aligner.words(utterance.text or ""), path))
        for stream, tier in zip(ctms, alignment, strict=True):
            stream.writelines(f"{line}\n".encode() for line in ctm_lines(utterance.id, tier))
        yield with_alignment(cut, alignment)
