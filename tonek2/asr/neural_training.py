"""Training the neural acoustic model from alignments."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn

from tonek2.asr.neural_model import NeuralModel
from tonek2.nn.examples import Crop, Cropper, Example
from tonek2.nn.fitting import Schedule, fit

_BATCH = 24
_FRAMES = 288
_SILENCE = 1
_MIN_CTC_STEPS = 200  # before that, it says little but blank


def train_acoustic_model(
    model: NeuralModel, examples: Sequence[Example], schedule: Schedule
) -> None:
    """Frame cross-entropy for a hybrid model. CTC takes from the alignment only a crop's phones."""
    ids = {phone: index for index, phone in enumerate(model.phones)}
    examples = [
        e for e in examples if all(p in ids for w in e.words for p in w.pronunciation.phones)
    ]
    cropper = Cropper(examples, _FRAMES, margin=0.5, isolated_share=0.04)
    stride = model.encoder.config.stride

    def loss(random: np.random.Generator) -> torch.Tensor:
        crops = [cropper.draw(random) for _ in range(_BATCH)]
        device = model.output.device
        logits = model.logits(
            model.encoder(torch.from_numpy(np.stack([c.inputs for c in crops])).to(device))
        )
        labels = np.stack([_frame_labels(crop, ids, stride) for crop in crops])
        if model.ctc:
            return _ctc_loss(logits, labels)
        targets = torch.from_numpy(labels).to(device)
        return nn.functional.cross_entropy(
            logits.flatten(0, 1), targets.flatten(), label_smoothing=0.03
        )

    steps = schedule.steps(cropper.crops_an_epoch / _BATCH)
    fit(model, loss, max(steps, _MIN_CTC_STEPS * model.ctc), schedule)
    if not model.ctc:
        model.log_prior = _mean_posterior(model, cropper).log()


def _frame_labels(crop: Crop, ids: dict[str, int], stride: int) -> np.ndarray:
    """One-state HMM labels at the centres of the output frames."""
    edges: list[float] = []
    phones = [_SILENCE]
    for pronunciation, times in crop.example.words:
        edges += times
        phones += [*(ids[phone] for phone in pronunciation.phones or ["sil"]), _SILENCE]
    centres = (np.arange(-1, _FRAMES // stride) + 0.5) * stride
    index = np.searchsorted(crop.frames(np.array(edges)), centres)
    return 2 * np.array(phones)[index[1:]] - (np.diff(index) > 0)


def _ctc_loss(logits: torch.Tensor, labels: np.ndarray) -> torch.Tensor:
    phones = (labels + 1) // 2
    begins = labels % 2 == 1
    begins[:, 0] = (
        phones[:, 0] == phones[:, 1]
    )  # a phone that the crop cuts counts if enough is left
    begins &= phones != _SILENCE
    counts = torch.from_numpy(begins.sum(1))
    frames = torch.full_like(counts, logits.shape[1])
    log_posteriors = logits.log_softmax(2).transpose(0, 1)
    targets = torch.from_numpy(phones[begins]).to(logits.device)
    return nn.functional.ctc_loss(
        log_posteriors, targets, frames, counts, reduction="sum", zero_infinity=True
    ) / counts.sum().clamp(min=1)


@torch.no_grad()
def _mean_posterior(model: NeuralModel, cropper: Cropper) -> torch.Tensor:
    random, total = np.random.default_rng(0), 0
    for _ in range(20):
        inputs = torch.from_numpy(np.stack([cropper.draw(random).inputs for _ in range(_BATCH)]))
        total = total + model.logits(model.encoder(inputs)).softmax(2).mean((0, 1))
    return torch.as_tensor(total) / 20
