"""Sequence training of the large acoustic model: lattice-free MMI (Povey et al., 2016).

Trained frame by frame, a model pays little for a click that it takes for a syllable, or for a quick
syllable that it misses: each is only a few frames. MMI scores whole paths, as the decoder does. It
raises the *numerator*, the paths that keep close to the alignment, against the *denominator*, all
the paths through a phone bigram.

With one state a phone, both are the forward algorithm over one small dense matrix, which is a
product in torch for each frame. So this needs no FSA.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn

from tonek2.models.frame_network import PHONES
from tonek2.models.large import LargeAcousticModel
from tonek2.models.topology import ENTRY_LABELS, LOOP_LABELS, is_loop, state_of
from tonek2.train.fitting import Schedule, fit
from tonek2.train.frame_cache import EncodedSpeech
from tonek2.train.large import IGNORED, Corpus, NoisyCrops

_STATES = len(PHONES) - 1
_TOLERANCE = 2  # frames by which a phone may begin early or end late
_BOOST = 0.1  # for each wrong frame of a path in the denominator, which asks for a margin
_FRAME_LOSS_WEIGHT = 0.15  # keeps the outputs posteriors, and the model from overfitting
_UNSEEN_COUNT = 0.01
_FLOOR = 1e-20  # on a frame's likelihoods, against its best: no path's probability is ever 0


def train_mmi(
    model: LargeAcousticModel, pieces: Sequence[EncodedSpeech], schedule: Schedule
) -> None:
    """Go on training `model`, in place. Its projection and its priors are kept."""
    network = model.network
    corpus = Corpus(pieces, network)
    crops = NoisyCrops(corpus, network, schedule.seed)
    bigram = phone_bigram(corpus.phone_labels)

    def loss(random: np.random.Generator) -> torch.Tensor:
        device = network.log_prior.device
        rows, features = crops.draw(random)
        labels = torch.from_numpy(corpus.phone_labels[rows]).to(device)
        logits = network.phone_logits(network(features.to(device)))
        by_frame = nn.functional.cross_entropy(logits.flatten(0, 1), labels.flatten())
        with torch.autocast(device.type, enabled=False):
            scores = model.likelihoods(logits) / model.lm_weight
            by_path = model.lm_weight * mmi_loss(scores, labels, bigram.to(device))
        return by_path + _FRAME_LOSS_WEIGHT * by_frame

    fit(network, loss, schedule.steps(crops.batches_an_epoch), schedule)


def phone_bigram(labels: np.ndarray) -> torch.Tensor:
    """(states, states) the probability of each phone after each other, from (frames,) labels."""
    entries = state_of(labels[(labels != IGNORED) & ~is_loop(labels)])
    counts = np.full((_STATES, _STATES), _UNSEEN_COUNT)
    np.add.at(counts, (entries[:-1], entries[1:]), 1)
    np.fill_diagonal(counts, _UNSEEN_COUNT)  # one piece's last pause, and the next one's first
    return torch.from_numpy(counts / counts.sum(1, keepdims=True)).float()


def mmi_loss(scores: torch.Tensor, labels: torch.Tensor, bigram: torch.Tensor) -> torch.Tensor:
    """The log of the denominator over the numerator, for each frame.

    Args:
        scores: (crops, frames, labels) log likelihoods, scaled to weigh against the bigram.
        labels: (crops, frames) of the alignment. Where one is `IGNORED`, any phone is right.
    """
    phones = nn.functional.one_hot(state_of(labels.clamp(min=1)), len(bigram)).float()
    phones[labels == IGNORED] = 1
    near = nn.functional.max_pool1d(phones.transpose(1, 2), 2 * _TOLERANCE + 1, 1, _TOLERANCE)
    is_right = near.transpose(1, 2)
    likelihoods = (scores - scores.detach().amax(2, keepdim=True)).exp() + _FLOOR
    entry, loop = likelihoods[..., ENTRY_LABELS], likelihoods[..., LOOP_LABELS]
    # The denominator's crops, and then the numerator's, go through one pass together.
    factors = torch.cat([torch.exp(_BOOST * (1 - is_right)), is_right])
    totals = log_total(entry.repeat(2, 1, 1) * factors, loop.repeat(2, 1, 1) * factors, bigram)
    denominator, numerator = totals.chunk(2)
    return (denominator - numerator).sum() / labels.numel()


def log_total(entry: torch.Tensor, loop: torch.Tensor, bigram: torch.Tensor) -> torch.Tensor:
    """(crops,) the log of the summed likelihood of all paths. A crop may begin in any phone.

    Args:
        entry, loop: (crops, frames, states) the likelihood of a phone's first frame, and of others.
    """
    forward = torch.ones_like(entry[:, 0]) / len(bigram)
    sums = []
    for entering, staying in zip(entry.unbind(1), loop.unbind(1), strict=True):
        forward = (forward @ bigram) * entering + forward * staying
        sums.append(forward.sum(1, keepdim=True))
        forward = forward / sums[-1]
    return torch.cat(sums, 1).log().sum(1)
