"""Augmenting the training speech, and training a neural acoustic model on it."""

from dataclasses import replace
from pathlib import Path

import torch

from tonek2.corpus.data import read_data
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.parallel import Workers, threads
from tonek2.models.acoustic import load_acoustic_model
from tonek2.models.encoder import EncoderConfig
from tonek2.models.tdnn import NeuralModel
from tonek2.pitch.trackers import current_version
from tonek2.recipe.steps.data import read_aligned
from tonek2.text.lexicons.lang import read_symbols
from tonek2.train.examples import load_examples
from tonek2.train.fitting import Schedule
from tonek2.train.tdnn import train_acoustic_model
from tonek2.train.training_cache import TrainingCache, build_cache

# A CTC model starts from a trained encoder, and so needs fewer and gentler passes.
_CTC_SHARE_OF_EPOCHS = 0.25
_CTC_SHARE_OF_LEARNING_RATE = 0.5


def perturb_data(data: PathLike, out: Path, tracker: str, seed: int, workers: Workers) -> None:
    out.mkdir(parents=True, exist_ok=True)
    build_cache(out, list(read_data(data).values()), current_version(tracker), seed, workers)


def train_tdnn(
    data: PathLike,
    augmented: Path,
    phones: PathLike,
    out: Path,
    *,
    pitch: bool,
    ctc_from: PathLike | None,
    schedule: Schedule,
    workers: Workers,
) -> None:
    """A hybrid model; or a CTC model on the encoder of the hybrid model `ctc_from`."""
    tracker = TrainingCache(augmented).tracker
    checkpoint = out.with_name(f"{out.stem}.checkpoint.safetensors")
    schedule = replace(schedule, checkpoint=checkpoint)
    hybrid = load_acoustic_model(ctc_from) if ctc_from else None
    torch.manual_seed(schedule.seed)
    if hybrid is None:
        model = NeuralModel(read_symbols(phones), tracker, EncoderConfig(pitch=pitch), ctc=False)
    elif isinstance(hybrid, NeuralModel):
        model = NeuralModel(read_symbols(phones), tracker, hybrid.encoder.config, ctc=True)
        model.encoder = hybrid.encoder
        schedule = replace(
            schedule,
            epochs=_CTC_SHARE_OF_EPOCHS * schedule.epochs,
            learning_rate=_CTC_SHARE_OF_LEARNING_RATE * schedule.learning_rate,
        )
    else:
        raise InputError(f"{ctc_from}: --ctc-from needs a neural model, not an HMM-GMM")
    utterances, aligned = read_aligned(data)
    examples = load_examples(
        augmented, utterances, aligned, tracker, schedule.seed, workers, clipped=False
    )
    with threads(workers.nj):
        train_acoustic_model(model, examples, schedule)
    model.save(out)
    checkpoint.unlink(missing_ok=True)
