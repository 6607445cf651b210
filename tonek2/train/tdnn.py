"""Training the neural acoustic model from alignments."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn

from tonek2.errors import InputError
from tonek2.models.tdnn import NeuralModel
from tonek2.models.topology import entry_label, is_loop, loop_label, state_of
from tonek2.train.examples import Crop, Cropper, Example
from tonek2.train.fitting import Schedule, fit

_BATCH = 24
_CROP_FRAMES = 288  # of 10 ms
_SILENCE = 1  # its phone id
_LABEL_SMOOTHING = 0.03
_MIN_CTC_STEPS = 200  # before that, it says little but blank
_PRIOR_BATCHES = 20


def train_acoustic_model(
    model: NeuralModel, examples: Sequence[Example], schedule: Schedule
) -> None:
    """Frame cross-entropy for a hybrid model. CTC takes from the alignment only a crop's phones."""
    phone_ids = {phone: index for index, phone in enumerate(model.phones)}
    examples = [example for example in examples if _phones_of(example) <= phone_ids.keys()]
    if not examples:
        raise InputError("no alignment keeps to the model's phones; are they of another system?")
    cropper = Cropper(examples, _CROP_FRAMES, margin=0.5, isolated_share=0.04)
    stride = model.encoder.config.stride

    def loss(random: np.random.Generator) -> torch.Tensor:
        crops = [cropper.draw(random) for _ in range(_BATCH)]
        logits = _logits(model, crops)
        labels = np.stack([_frame_labels(crop, phone_ids, stride) for crop in crops])
        if model.ctc:
            return _ctc_loss(logits, labels)
        targets = torch.from_numpy(labels).to(logits.device)
        return nn.functional.cross_entropy(
            logits.flatten(0, 1), targets.flatten(), label_smoothing=_LABEL_SMOOTHING
        )

    steps = schedule.steps(cropper.crops_an_epoch / _BATCH)
    fit(model, loss, max(steps, _MIN_CTC_STEPS) if model.ctc else steps, schedule)
    if not model.ctc:
        model.log_prior = _mean_posterior(model, cropper).log()


def _phones_of(example: Example) -> set[str]:
    return {phone for word in example.words for phone in word.pronunciation.phones}


def _logits(model: NeuralModel, crops: Sequence[Crop]) -> torch.Tensor:
    """(crops, output frames, labels)."""
    inputs = torch.from_numpy(np.stack([crop.inputs for crop in crops]))
    return model.logits(model.encoder(inputs.to(model.output.device)))


def _frame_labels(crop: Crop, phone_ids: dict[str, int], stride: int) -> np.ndarray:
    """(output frames,) one-state HMM labels, by the phone at each frame's centre."""
    edges: list[float] = []
    phones = [_SILENCE]  # what lies before each edge, and after the last
    for pronunciation, times in crop.example.words:
        edges += times
        phones += [phone_ids[phone] for phone in pronunciation.phones] or [_SILENCE]
        phones.append(_SILENCE)
    # From one frame before the crop, to know whether its first frame begins a phone.
    centres = (np.arange(-1, _CROP_FRAMES // stride) + 0.5) * stride
    segment = np.searchsorted(crop.frames(np.array(edges)), centres)
    state = np.array(phones)[segment[1:]] - 1
    return np.asarray(np.where(np.diff(segment) > 0, entry_label(state), loop_label(state)))


def _ctc_loss(logits: torch.Tensor, labels: np.ndarray) -> torch.Tensor:
    """Per phone. `logits` is (crops, frames, phones + 1), and `labels` (crops, frames) HMM ones."""
    phones = state_of(labels) + 1
    begins = ~is_loop(labels)
    begins[:, 0] = phones[:, 0] == phones[:, 1]  # a phone that the crop cuts needs two frames
    begins &= phones != _SILENCE
    counts = torch.from_numpy(begins.sum(1))
    frames = torch.full_like(counts, logits.shape[1])
    log_posteriors = logits.log_softmax(2).transpose(0, 1)
    targets = torch.from_numpy(phones[begins]).to(logits.device)
    total = nn.functional.ctc_loss(
        log_posteriors, targets, frames, counts, reduction="sum", zero_infinity=True
    )
    return total / counts.sum().clamp(min=1)


@torch.no_grad()
def _mean_posterior(model: NeuralModel, cropper: Cropper) -> torch.Tensor:
    """(labels,): the prior that the model has learned."""
    random = np.random.default_rng(0)
    total = torch.zeros(model.topology.labels)
    for _ in range(_PRIOR_BATCHES):
        crops = [cropper.draw(random) for _ in range(_BATCH)]
        total += _logits(model, crops).softmax(2).mean((0, 1))
    return total / _PRIOR_BATCHES
