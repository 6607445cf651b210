"""Training the neural scorer from alignments."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from tonek2.nn.examples import Crop, Cropper, Example
from tonek2.nn.fitting import Schedule, fit
from tonek2.streams.span_loss import CROP_FRAMES, Labels, set_priors, span_loss
from tonek2.streams.span_network import SpanNetwork
from tonek2.text.readings.pinyin import FINALS, INITIALS, TONES

_MARGIN = 0.25  # seconds around the words
_LAST_EPOCHS = 0.08  # the last phase, as a share of the main one


class _Phase(NamedTuple):
    """How to train. The last three fields are as in `Cropper`."""

    batch: int  # crops
    rate: float  # as a share of the schedule's learning rate
    isolated_share: float
    clipped: bool
    other_habits: bool = True


_MAIN_PHASE = _Phase(batch=24, rate=1.0, isolated_share=0.18, clipped=False)
_LAST_PHASE = _Phase(batch=24, rate=1 / 8, isolated_share=0.42, clipped=True)
_FINE_TUNING = _Phase(batch=8, rate=0.4, isolated_share=0.1, clipped=True, other_habits=False)


def train_network(network: SpanNetwork, examples: Sequence[Example], schedule: Schedule) -> None:
    """Train in place, on a corpus that is large enough to give the priors of tones and syllables.

    Clipped syllables come only in a short last phase.
    """
    counts = np.zeros((len(INITIALS), len(FINALS), TONES))
    for example in examples:
        if not example.isolated:
            words = example.syllables
            np.add.at(counts, (words.initial, words.final, words.tone - 1), 1)
    set_priors(network, counts)
    _fit(network, examples, schedule, _MAIN_PHASE)
    last = replace(
        schedule, epochs=_LAST_EPOCHS * schedule.epochs, seed=schedule.seed + 1, checkpoint=None
    )
    _fit(network, examples, last, _LAST_PHASE)


def fine_tune_network(
    network: SpanNetwork, examples: Sequence[Example], schedule: Schedule
) -> None:
    """Go on training in place, on what may be only a minute of speech. The priors are kept."""
    _fit(network, examples, schedule, _FINE_TUNING)


def _fit(
    network: SpanNetwork, examples: Sequence[Example], schedule: Schedule, phase: _Phase
) -> None:
    cropper = Cropper(
        examples, CROP_FRAMES, _MARGIN, phase.isolated_share, phase.clipped, phase.other_habits
    )

    def loss(random: np.random.Generator) -> torch.Tensor:
        device = network.tone_prior.device
        crops = [cropper.draw(random) for _ in range(phase.batch)]
        inputs = torch.from_numpy(np.stack([crop.inputs for crop in crops])).to(device)
        sums = network.running_sums(network.encoder(inputs))
        return span_loss(network, sums, *_syllables(crops), random)

    steps = schedule.steps(cropper.crops_an_epoch / phase.batch)
    fit(network, loss, steps, replace(schedule, learning_rate=phase.rate * schedule.learning_rate))


def _syllables(crops: Sequence[Crop]) -> tuple[np.ndarray, Labels]:
    """The trusted syllables that lie inside their crops: (syllables, 3) frames, and the labels."""
    spans = []
    labels = []
    for row, crop in enumerate(crops):
        example = crop.example
        words = example.syllables
        start, middle, end = map(crop.frames, (words.start, words.middle, words.end))
        used = (start > 1) & (end < CROP_FRAMES - 1)
        if example.trusted is not None:
            used &= example.trusted[words.owner]
        spans.append(np.column_stack([start, middle, end])[used])
        columns = np.broadcast_arrays(
            row,
            words.initial,
            words.final,
            words.left_tone,
            words.tone - 1,
            words.other_tone - 1,
            example.isolated,
            example.isolated,
        )
        labels.append(np.stack(columns)[:, used])
    return np.vstack(spans), Labels(*torch.from_numpy(np.hstack(labels)).long())
