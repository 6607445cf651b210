"""Training the neural scorer from alignments."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from tonek2.nn.examples import Crop, Cropper, Example
from tonek2.nn.fitting import Schedule, fit
from tonek2.prosody.span_network import SpanNetwork
from tonek2.text.pinyin import FINALS, INITIALS, TONES
from tonek2.text.word_batch import SANDHI_SHARE

_BATCH = 24
_FRAMES = 256
_LAST_PHASE = 0.08  # of the epochs
_JITTER = 1.2  # frames: other systems put their boundaries elsewhere
_SMOOTHING = 0.03  # alignments and dictionary tones are sometimes wrong


def train_network(network: SpanNetwork, examples: Sequence[Example], schedule: Schedule) -> None:
    """Train from scratch. Clipped syllables come only in a short last phase."""
    _set_priors(network, [example for example in examples if not example.isolated])
    _fit(network, [example for example in examples if example.kind != "clipped"], schedule, 0.1)
    last = replace(
        schedule, epochs=_LAST_PHASE * schedule.epochs, seed=schedule.seed + 1, checkpoint=None
    )
    fine_tune_network(network, examples, last, 0.25)


def fine_tune_network(
    network: SpanNetwork,
    examples: Sequence[Example],
    schedule: Schedule,
    isolated_share: float = 0.1,
) -> None:
    _fit(
        network,
        examples,
        replace(schedule, learning_rate=schedule.learning_rate / 8),
        isolated_share,
    )


def _fit(
    network: SpanNetwork, examples: Sequence[Example], schedule: Schedule, isolated_share: float
) -> None:
    cropper = Cropper(examples, _FRAMES, margin=0.25, isolated_share=isolated_share)

    def loss(random: np.random.Generator) -> torch.Tensor:
        crops = [cropper.draw(random) for _ in range(_BATCH)]
        device = network.tone_prior.device
        inputs = torch.from_numpy(np.stack([crop.inputs for crop in crops])).to(device)
        sums = network.running_sums(network.encoder(inputs))
        table = np.concatenate([_syllables(row, crop) for row, crop in enumerate(crops)])
        spans, labels = table[:, :3], torch.from_numpy(table[:, 3:]).long().to(device)
        false_spans, source = _competing_spans(spans, random)
        spans = np.vstack([_jittered(spans, table[:, -1], random), false_spans])
        rows = torch.cat([labels[:, 0], labels[source, 0]])
        return _loss(
            network,
            network.describe(sums, rows, torch.from_numpy(spans).float().to(device)),
            labels[:, 1:],
        )

    fit(network, loss, schedule.steps(cropper.crops_an_epoch / _BATCH), schedule)


def _loss(network: SpanNetwork, hidden: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
    """The first rows of `hidden` are true syllables, with `labels`; the rest are false ones."""
    initial, final, _, tone, other, isolated = labels.T
    rows, true = torch.arange(len(labels)), hidden[: len(labels)]

    def tone_loss(logits: torch.Tensor, prior: torch.Tensor) -> torch.Tensor:
        posterior = (logits.float() + prior).log_softmax(1)
        either = torch.logaddexp(
            posterior[rows, tone] + np.log(SANDHI_SHARE),
            posterior[rows, other] + np.log(1 - SANDHI_SHARE),
        )
        # Smoothing toward even odds would teach the logits to undo the prior.
        smooth = (prior.softmax(1) * posterior).sum(1)
        return -((1 - _SMOOTHING) * either + _SMOOTHING * smooth).mean()

    lexical = network.lexical_prior[initial, final] * (1 - isolated[:, None])
    initials, finals, is_syllable = network.segments(hidden)
    truth = (torch.arange(len(hidden), device=hidden.device) < len(labels)).float()
    return (
        0.7 * tone_loss(network.heard(true), lexical * 0)
        + 0.6
        * sum(
            tone_loss(logits, lexical)
            for logits in network.tone_evidence(true, rows, labels[:, :3])
        )
        + 0.3 * nn.functional.cross_entropy(initials[rows], initial, label_smoothing=_SMOOTHING)
        + 0.3 * nn.functional.cross_entropy(finals[rows], final, label_smoothing=_SMOOTHING)
        + 0.5 * nn.functional.binary_cross_entropy_with_logits(is_syllable[:, 0], truth)
    )


def _syllables(row: int, crop: Crop) -> np.ndarray:
    """Rows of: start, middle, end, `row`, initial, final, left tone, two tone indexes, isolated."""
    s = crop.example.syllables
    times = [crop.frames(time) for time in (s.start, s.middle, s.end)]
    labels = [s.initial, s.final, s.left_tone, s.tone - 1, s.other_tone - 1]
    table = np.column_stack([*times, s.tone * 0 + row, *labels, s.tone * 0 + crop.example.isolated])
    return table[(times[0] > 1) & (times[2] < _FRAMES - 1)]


def _jittered(spans: np.ndarray, isolated: np.ndarray, random: np.random.Generator) -> np.ndarray:
    spans = spans + random.normal(0, _JITTER, spans.shape) * (1 + 2 * isolated[:, None])
    # Lattices with word or syllable times only do not say where the final begins.
    # In a syllable said alone, an aligner may put it anywhere.
    share = random.uniform(0.28 - 0.2 * isolated, 0.5 + 0.35 * isolated)
    guessed = spans[:, 0] + (spans[:, 2] - spans[:, 0]) * share
    spans[:, 1] = np.where(random.random(len(spans)) < 0.15 + 0.15 * isolated, guessed, spans[:, 1])
    return np.sort(spans, axis=1)


def _competing_spans(
    spans: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The ways that wrong words cut speech: a part of a syllable, two as one, or astride a join."""
    source = np.flatnonzero(random.random(len(spans)) < 0.6)
    start, middle, end = spans[source].T
    length, kind, share = (
        end - start,
        random.integers(7, size=len(source)),
        random.uniform(0.35, 0.65, len(source)),
    )
    more = np.maximum(length, 15) * random.uniform(0.7, 1.2, len(source))
    cut = middle + (end - middle) * share
    before = start - more
    starts = np.choose(kind, [start, cut, start, before, cut, start - more * share, end])
    ends = np.choose(
        kind,
        [start + length * share, end, end + more, end, end + more, cut, end + more * share / 2],
    )
    middles = starts + (ends - starts) * random.uniform(0.15, 0.55, len(source))
    middles = np.where((kind == 2) & (random.random(len(source)) < 0.7), middle, middles)
    inside = (starts > 0) & (ends < _FRAMES)
    return np.column_stack([starts, middles, ends])[inside], source[inside]


def _set_priors(network: SpanNetwork, examples: Sequence[Example]) -> None:
    counts = np.zeros((len(INITIALS), len(FINALS), TONES))
    for example in examples:
        s = example.syllables
        np.add.at(counts, (s.initial, s.final, s.tone - 1), 1)
    tones, initials, finals = (
        (x + 1) / (x + 1).sum()
        for x in (counts.sum((0, 1)), counts.sum((1, 2)), counts.sum((0, 2)))
    )
    lexical = 0.95 * (counts + 3 * tones) / (counts.sum(2, keepdims=True) + 3) + 0.05 * tones
    for name, prior in {
        "tone": tones,
        "lexical": lexical,
        "syllable": np.append(initials, finals),
    }.items():
        setattr(network, f"{name}_prior", torch.from_numpy(np.log(prior)).float())
