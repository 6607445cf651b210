"""Training a `SpanNetwork` from alignments.

It learns each true syllable's tone and sounds, and to tell its span from false ones made out of
it. That loss and the priors serve either encoder. The phases of training are the small scorer's;
large.py has the large one's.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from tonek2.models.neural import SpanNetwork
from tonek2.text.readings.pinyin import FINALS, INITIALS, TONES
from tonek2.text.word_batch import SANDHI_SHARE
from tonek2.train.examples import Crop, Cropper, Example
from tonek2.train.fitting import Schedule, fit

CROP_FRAMES = 256  # of 10 ms
_JITTER = 1.2  # frames: other systems put their boundaries elsewhere
# Alignments and dictionary tones are sometimes wrong. With none, posteriors are too sure on dev.
_SMOOTHING = 0.03
_FALSE_SPANS = 0.6  # for each true one
_MIN_NEIGHBOUR = 15  # frames that a false span takes a neighbouring syllable to have


class Labels(NamedTuple):
    """What is true of a batch's syllables. Each field is (syllables,) integers."""

    row: torch.Tensor  # of the syllable's crop in the batch
    initial: torch.Tensor
    final: torch.Tensor
    left_tone: torch.Tensor
    tone_index: torch.Tensor  # from 0
    other_tone_index: torch.Tensor
    isolated: torch.Tensor
    made_up: torch.Tensor  # 1 where the tone was drawn at random


def span_loss(
    network: SpanNetwork,
    sums: torch.Tensor,
    true_spans: np.ndarray,
    labels: Labels,
    random: np.random.Generator,
) -> torch.Tensor:
    """The loss of a batch of crops, from their running `sums` and (syllables, 3) frames."""
    device = sums.device
    false_spans, made_from = _false_spans(true_spans, random)
    spans = np.vstack([_jittered(true_spans, labels.isolated.numpy(), random), false_spans])
    rows = torch.cat([labels.row, labels.row[made_from]]).to(device)
    hidden = network.describe(sums, rows, torch.from_numpy(spans).float().to(device))
    return _loss(network, hidden, Labels(*(column.to(device) for column in labels)))


def _loss(network: SpanNetwork, hidden: torch.Tensor, labels: Labels) -> torch.Tensor:
    """The first rows of (spans, hidden) `hidden` are the true syllables; the rest are false."""
    count = len(labels.row)
    true = torch.arange(count, device=hidden.device)

    def tone_loss(logits: torch.Tensor, prior: torch.Tensor) -> torch.Tensor:
        posterior = (logits.float() + prior).log_softmax(1)
        either = torch.logaddexp(
            posterior[true, labels.tone_index] + np.log(SANDHI_SHARE),
            posterior[true, labels.other_tone_index] + np.log(1 - SANDHI_SHARE),
        )
        # Smoothing toward even odds would teach the logits to undo the prior.
        smooth = (prior.softmax(1) * posterior).sum(1)
        return -((1 - _SMOOTHING) * either + _SMOOTHING * smooth).mean()

    def sound_loss(logits: torch.Tensor, truth: torch.Tensor) -> torch.Tensor:
        return nn.functional.cross_entropy(logits[:count], truth, label_smoothing=_SMOOTHING)

    prior = network.lexical_prior[labels.initial, labels.final] * (1 - labels.made_up[:, None])
    context = torch.stack([labels.initial, labels.final, labels.left_tone], 1)
    evidence = network.tone_evidence(hidden[:count], true, context)
    initials, finals, is_syllable = network.segments(hidden)
    is_true = (torch.arange(len(hidden), device=hidden.device) < count).float()
    return (
        0.7 * tone_loss(network.heard(hidden[:count]), torch.zeros_like(prior))
        + 0.6 * sum(tone_loss(head, prior) for head in evidence)
        + 0.3 * (sound_loss(initials, labels.initial) + sound_loss(finals, labels.final))
        + 0.5 * nn.functional.binary_cross_entropy_with_logits(is_syllable[:, 0], is_true)
    )


def _jittered(spans: np.ndarray, isolated: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Move the (syllables, 3) frames as other aligners might, and more in isolated speech."""
    deviation = np.where(isolated, 3 * _JITTER, _JITTER)[:, None]
    start, middle, end = random.normal(spans, deviation).T
    # Lattices with word or syllable times only do not say where the final begins.
    # In a syllable said alone, an aligner may put it anywhere.
    initial_share = random.uniform(np.where(isolated, 0.08, 0.28), np.where(isolated, 0.85, 0.5))
    is_guessed = random.random(len(spans)) < np.where(isolated, 0.3, 0.15)
    middle = np.where(is_guessed, start + (end - start) * initial_share, middle)
    return np.sort(np.column_stack([start, middle, end]), axis=1)


def _false_spans(spans: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Cut speech as wrong words do: (false spans, 3) frames, and the true span behind each."""
    made_from = np.flatnonzero(random.random(len(spans)) < _FALSE_SPANS)
    count = len(made_from)
    start, middle, end = spans[made_from].T
    share = random.uniform(0.35, 0.65, count)
    neighbour = np.maximum(end - start, _MIN_NEIGHBOUR) * random.uniform(0.7, 1.2, count)
    mid_final = middle + (end - middle) * share
    faults = {
        "its first half": (start, start + (end - start) * share),
        "the end of its final": (mid_final, end),
        "joined with the next": (start, end + neighbour),
        "joined with the last": (start - neighbour, end),
        "from its final into the next": (mid_final, end + neighbour),
        "from the last into its final": (start - neighbour * share, mid_final),
        "a scrap of the next": (end, end + neighbour * share / 2),
    }
    fault = random.integers(len(faults), size=count)
    starts, ends = np.array(list(faults.values()))[fault, :, np.arange(count)].T
    middles = starts + (ends - starts) * random.uniform(0.15, 0.55, count)
    keeps_initial = fault == list(faults).index("joined with the next")
    middles = np.where(keeps_initial & (random.random(count) < 0.7), middle, middles)
    inside = (starts > 0) & (ends < CROP_FRAMES)
    return np.column_stack([starts, middles, ends])[inside], made_from[inside]


def set_priors(network: SpanNetwork, counts: np.ndarray) -> None:
    """From the (initials, finals, tones) `counts` of the training data's syllables."""

    def add_one(totals: np.ndarray) -> np.ndarray:
        return (totals + 1) / (totals + 1).sum()

    def as_logs(prior: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(np.log(prior)).float()

    tones = add_one(counts.sum((0, 1)))
    initials = add_one(counts.sum((1, 2)))
    finals = add_one(counts.sum((0, 2)))
    # Three examples' worth of the overall shares, and then a floor: no tone is ever ruled out.
    by_syllable = (counts + 3 * tones) / (counts.sum(2, keepdims=True) + 3)
    network.tone_prior = as_logs(tones)
    network.lexical_prior = as_logs(0.95 * by_syllable + 0.05 * tones)
    network.syllable_prior = as_logs(np.append(initials, finals))


class _Phase(NamedTuple):
    """How to train. The last three fields are as in `Cropper`."""

    batch: int  # crops
    rate: float  # as a share of the schedule's learning rate
    isolated_share: float
    clipped: bool
    other_habits: bool = True


_MARGIN = 0.25  # seconds around the words
_LAST_EPOCHS = 0.08  # the last phase, as a share of the main one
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
