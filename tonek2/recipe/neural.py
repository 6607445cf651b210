"""Stages that train the neural acoustic models and the neural scorer."""

from dataclasses import replace
from pathlib import Path

import torch

from tonek2.asr.acoustic import load_acoustic_model
from tonek2.asr.neural_model import NeuralModel
from tonek2.asr.neural_training import train_acoustic_model
from tonek2.nn.encoder import EncoderConfig
from tonek2.nn.examples import Example, load_examples
from tonek2.nn.fitting import Schedule
from tonek2.nn.training_cache import build_cache
from tonek2.recipe.layout import MODEL, experiment_lang, split_alignments, split_audio
from tonek2.recipe.stages import Experiment
from tonek2.train.scorers import neural_scorer


def augment(experiment: Experiment, directory: Path) -> None:
    options, utterances = experiment.options, list(split_audio(experiment, "train").values())
    build_cache(directory, utterances, options.tracker, options.seed, experiment.workers)


def tdnn(experiment: Experiment, directory: Path) -> None:
    _train(experiment, directory, _new_model(experiment, EncoderConfig()))


def tdnn_without_pitch(experiment: Experiment, directory: Path) -> None:
    _train(experiment, directory, _new_model(experiment, EncoderConfig(pitch=False)))


def ctc(experiment: Experiment, directory: Path) -> None:
    """A CTC model that starts from the hybrid model's encoder, and so needs few passes."""
    hybrid = load_acoustic_model(experiment.root / "tdnn" / MODEL)
    assert isinstance(hybrid, NeuralModel)
    model = _new_model(experiment, hybrid.encoder.config, is_ctc=True)
    model.encoder = hybrid.encoder
    _train(experiment, directory, model, share=0.25)


def scorer(experiment: Experiment, directory: Path) -> None:
    schedule = _schedule(experiment, directory, experiment.options.scorer_epochs)
    neural_scorer(_examples(experiment), experiment.options.tracker, schedule).save(
        directory / MODEL
    )
    _finished(schedule)


def _new_model(experiment: Experiment, config: EncoderConfig, is_ctc: bool = False) -> NeuralModel:
    torch.manual_seed(experiment.options.seed)
    return NeuralModel(
        experiment_lang(experiment).phones, experiment.options.tracker, config, is_ctc
    )


def _train(experiment: Experiment, directory: Path, model: NeuralModel, share: float = 1.0) -> None:
    schedule = _schedule(experiment, directory, share * experiment.options.tdnn_epochs)
    if model.ctc:
        schedule = replace(schedule, learning_rate=schedule.learning_rate / 2)
    train_acoustic_model(model, _examples(experiment, clipped=False), schedule)
    model.save(directory / MODEL)
    _finished(schedule)


def _schedule(experiment: Experiment, directory: Path, epochs: float) -> Schedule:
    options = experiment.options
    return Schedule(
        epochs, options.seed, options.device, checkpoint=directory / "checkpoint.safetensors"
    )


def _finished(schedule: Schedule) -> None:
    if schedule.checkpoint:
        schedule.checkpoint.unlink(missing_ok=True)


def _examples(experiment: Experiment, clipped: bool = True) -> list[Example]:
    options, (data, aligned) = experiment.options, split_alignments(experiment, "train")
    return load_examples(
        experiment.root / "augment",
        data,
        aligned,
        options.tracker,
        options.seed,
        experiment.workers,
        clipped,
    )
