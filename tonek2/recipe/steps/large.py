"""The large system's stages: the encoder's frames, and training our layers on them."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from lhotse import fastcopy

from tonek2.align.aligner import TextAligner
from tonek2.corpus.data import read_data
from tonek2.corpus.describing import cuts_of
from tonek2.corpus.manifests import write_manifest
from tonek2.corpus.utterance import STORE_FIELD, Utterance
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.parallel import Workers, threads
from tonek2.models.acoustic import load_acoustic_model
from tonek2.models.large import LargeAcousticModel
from tonek2.models.pretrained import torch_device
from tonek2.models.whisper import WHISPER_SMALL
from tonek2.pitch.trackers import DEFAULT_TRACKER, current_version
from tonek2.recipe.steps.data import read_sets
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.train import large, mmi
from tonek2.train.alignments import align_for_training, describe_left_out
from tonek2.train.fitting import Schedule
from tonek2.train.frame_cache import EncodedSpeech, PieceMaker, cache_pieces, open_piece
from tonek2.train.journal import digest

_TRACKER = current_version(DEFAULT_TRACKER)
_MMI_LEARNING_RATE = 1e-3

logger = logging.getLogger(__name__)


def make_frames(
    data: Sequence[PathLike], out: Path, most: int | None, device: str, workers: Workers
) -> None:
    """Fill the store OUT/store, and write for each data set a cuts_NAME.jsonl.gz that points there.

    A run that was killed goes on from what the store has.
    """
    torch_device(device)
    WHISPER_SMALL.folder()  # fetched now, and not by every worker at once
    store = str(out.resolve() / "store")
    for name, utterances in read_sets(data).items():
        sample = set(sorted((each.id for each in utterances), key=lambda x: digest([x]))[:most])
        chosen = [replace(each, store=store) for each in utterances if each.id in sample]
        problems = workers.map(_Encode(device), chosen, f"frames of {name}", on_crash=_crashed)
        for utterance, problem in zip(chosen, problems, strict=True):
            if problem:
                logger.warning("%s has no frames: %s", utterance.id, problem)
        cuts = (
            fastcopy(x, custom=(x.custom or {}) | {STORE_FIELD: store}) for x in cuts_of(chosen)
        )
        write_manifest(out / f"cuts_{name}.jsonl.gz", cuts)


def perturb_frames(
    data: PathLike,
    out: Path,
    pinyin_overrides: PathLike | None,
    seed: int,
    device: str,
    workers: Workers,
) -> None:
    """Align the transcripts, and cache each utterance's labelled pieces: as it is, and altered."""
    utterances = read_data(data)
    aligner = TextAligner(pronouncer=Pronouncer(pinyin_overrides or None))
    aligned, left_out = align_for_training(utterances, aligner, out / "alignments.jsonl", workers)
    if not aligned:
        raise InputError(f"{data}: no utterance could be aligned: {describe_left_out(left_out)}")
    logger.info(
        "%d utterances aligned; left out %s", len(aligned), describe_left_out(left_out) or 0
    )
    cache_pieces(
        out, utterances, aligned, PieceMaker(WHISPER_SMALL, _TRACKER, seed, device), workers
    )


def train_large(pieces: Path, out: Path, schedule: Schedule, workers: Workers) -> None:
    checkpoint = _checkpoint_of(out)
    with threads(workers.nj):
        resumable = replace(schedule, checkpoint=checkpoint)
        large.train_large(_open_pieces(pieces), WHISPER_SMALL, _TRACKER, resumable).save(out)
    checkpoint.unlink(missing_ok=True)


def train_mmi(
    pieces: Path, model: PathLike, out: Path, schedule: Schedule, workers: Workers
) -> None:
    trained = load_acoustic_model(model)
    if not isinstance(trained, LargeAcousticModel):
        raise InputError(f"{model}: sequence training starts from a large model")
    checkpoint = _checkpoint_of(out)
    with threads(workers.nj):
        resumable = replace(schedule, learning_rate=_MMI_LEARNING_RATE, checkpoint=checkpoint)
        mmi.train_mmi(trained, _open_pieces(pieces), resumable)
    trained.save(out)
    checkpoint.unlink(missing_ok=True)


def _checkpoint_of(model: Path) -> Path:
    return model.with_name(f"{model.stem}.checkpoint.safetensors")


def _open_pieces(directory: Path) -> list[EncodedSpeech]:
    pieces = [open_piece(path) for path in sorted(directory.glob("[!.]*.safetensors"))]
    if not pieces:
        raise InputError(f"{directory}: it has no pieces; make them with 'tonek2 perturb-frames'")
    return pieces


@dataclass(frozen=True)
class _Encode:
    device: str

    def __call__(self, utterance: Utterance) -> str:
        """Why the utterance has no frames; empty if they are stored."""
        try:
            WHISPER_SMALL.frames_of(utterance.audio(), self.device)
        except InputError as error:
            return str(error)
        return ""


def _crashed(_utterance: Utterance) -> str:
    return "it killed its worker, perhaps for want of memory"
