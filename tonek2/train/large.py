"""Training the large model's own layers, on the cached frames of its pretrained encoder."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from tonek2.io.parallel import progress
from tonek2.models.frame_network import PHONES, FrameNetwork
from tonek2.models.large import LargeScorer
from tonek2.models.lda import discriminants
from tonek2.models.neural import SpanNetwork
from tonek2.models.topology import entry_label, loop_label
from tonek2.models.whisper import STRIDE, WhisperLayers
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.text.readings.pinyin import FINALS, INITIALS, TONES
from tonek2.train.fitting import Schedule, fit
from tonek2.train.frame_cache import UNKNOWN, EncodedSpeech
from tonek2.train.neural import CROP_FRAMES, Labels, set_priors, span_loss

_PROJECTED = 512
_WIDTH = 512
_BLOCKS = 4
_HIDDEN = 512
_DROPOUT = 0.3

_SECONDS_A_FRAME = FRAME_SHIFT * STRIDE
_CROP = CROP_FRAMES // STRIDE
_GAP = 3  # empty frames between pieces
_BATCH = 12  # crops
IGNORED = -100  # torch's label for a frame that teaches nothing
_PHONE_SHARE = 4  # one frame in so many trains the aligner's outputs
_NOISE = 1.1  # on Whisper's features, whose deviation within a phone is 1
_WITHOUT_PITCH = 0.3  # of crops, since the tracker fails in some voices and rooms
_FINE_TUNING_RATE = 0.2

_THIRDS = 3  # of a phone: the classes that the projection keeps apart
_PROJECTION_PIECES = 2500
_COVARIANCE_SHARE = 4  # one frame in so many; its neighbours are much the same
_SHRINKAGE = 0.1


def train_large(
    pieces: Sequence[EncodedSpeech], whisper: WhisperLayers, tracker: str, schedule: Schedule
) -> LargeScorer:
    """Train from scratch. The `pieces` were made with `whisper` and `tracker`."""
    torch.manual_seed(schedule.seed)
    encoder = FrameNetwork(whisper, _PROJECTED, _WIDTH, _BLOCKS)
    set_projection(encoder.projection, pieces[:_PROJECTION_PIECES])
    network = SpanNetwork(encoder, _HIDDEN, _DROPOUT)
    corpus = Corpus(pieces, encoder)
    corpus.set_priors(network)
    fit_large(network, corpus, schedule)
    return LargeScorer(network, tracker)


def fine_tune_large(
    scorer: LargeScorer, pieces: Sequence[EncodedSpeech], schedule: Schedule
) -> LargeScorer:
    """Go on training in place. The projection and the priors are kept."""
    slower = replace(schedule, learning_rate=_FINE_TUNING_RATE * schedule.learning_rate)
    fit_large(scorer.network, Corpus(pieces, scorer.encoder), slower)
    return scorer


@torch.no_grad()
def set_projection(projection: nn.Linear, pieces: Sequence[EncodedSpeech]) -> None:
    """Linear discriminant analysis: the directions that best tell thirds of tonal phones apart."""
    inputs = projection.in_features
    sums = torch.zeros(len(PHONES) * _THIRDS, inputs)
    counts = torch.zeros(len(sums))
    scatter = torch.zeros(inputs, inputs)
    sample_sum = torch.zeros(inputs)
    sampled = 0
    centre = torch.from_numpy(pieces[0].read()[0]).flatten(1).float().mean(0)  # for precision
    for piece in progress(pieces, "project", len(pieces)):
        frames = torch.from_numpy(piece.read()[0]).flatten(1).float() - centre
        phone, _, position = _frame_phones(piece)
        classes = torch.from_numpy(phone * _THIRDS + (position * _THIRDS).astype(int))
        sums.index_add_(0, classes, frames)
        counts += torch.bincount(classes, minlength=len(counts))
        some = frames[::_COVARIANCE_SHARE]
        scatter.addmm_(some.T, some)
        sample_sum += some.sum(0)
        sampled += len(some)
    mean = sums.sum(0) / counts.sum()
    total = (scatter - torch.outer(sample_sum, sample_sum) / sampled) / sampled
    total += _SHRINKAGE * torch.diag(total.diag()) + 1e-6 * torch.eye(inputs)
    shares, directions = discriminants(sums, counts, total, best=projection.out_features)
    scaled = directions / np.sqrt((1 - shares).clip(0.05))  # to a variance of 1 within a class
    weight = torch.from_numpy(scaled).flip(1).T.half().float()
    projection.weight.copy_(weight)
    projection.bias.copy_(-weight @ (mean + centre))


class Corpus:
    """All the pieces' features and labels, end to end, in memory: 190 MB an hour."""

    def __init__(self, pieces: Sequence[EncodedSpeech], encoder: FrameNetwork) -> None:
        starts = np.cumsum([_GAP, *(piece.length + _GAP for piece in pieces)])
        length = max(int(starts[-1]), _CROP)
        self.features = torch.zeros(length, encoder.stem.in_features, dtype=torch.float16)
        self.phone_labels = np.full(length, IGNORED)
        spans = []
        labels = []
        for start, piece in progress(zip(starts, pieces, strict=False), "features", len(pieces)):
            rows = slice(start, start + piece.length)
            self.features[rows] = encoder.features(*piece.read())
            phone, begins, _ = _frame_phones(piece)
            hmm_labels = np.where(begins, entry_label(phone - 1), loop_label(phone - 1))
            self.phone_labels[rows] = np.where(phone == UNKNOWN, IGNORED, hmm_labels)
            spans.append(start * STRIDE + piece.syllables[:, :3].astype(float) / FRAME_SHIFT)
            initial, final, left_tone, tone, other_tone = piece.syllables[:, 3:].astype(int).T
            columns = (initial, final, left_tone, tone - 1, other_tone - 1)
            labels.append(np.stack(np.broadcast_arrays(*columns, piece.alone, piece.made_up), 1))
        self.spans = np.vstack(spans)  # (syllables, 3) frames of 10 ms
        self.labels = np.vstack(labels)  # (syllables, the fields of `Labels` after the first)

    def set_priors(self, network: SpanNetwork) -> None:
        initial, final, _, tone_index, _, _, made_up = self.labels.T
        counts = np.zeros((len(INITIALS), len(FINALS), TONES))
        np.add.at(counts, (initial, final, tone_index), 1 - made_up)
        set_priors(network, counts)
        known = self.phone_labels[self.phone_labels != IGNORED]
        frames = np.bincount(known, minlength=len(network.encoder.log_prior))
        # The floor keeps a label that was never seen from being the likeliest of all.
        shares = frames / frames.sum() + 0.05 / len(frames)
        network.encoder.log_prior = torch.from_numpy(np.log(shares)).float()

    def syllables(self, starts: np.ndarray) -> tuple[np.ndarray, Labels]:
        """Those inside the crops that begin at `starts`: (syllables, 3) frames, and the labels."""
        origins = starts * STRIDE
        firsts = np.searchsorted(self.spans[:, 0], origins + 1)
        ends = np.searchsorted(self.spans[:, 2], origins + CROP_FRAMES - 1)
        chosen = [np.arange(first, end) for first, end in zip(firsts, ends, strict=True)]
        row = np.repeat(np.arange(len(starts)), list(map(len, chosen)))
        index = np.concatenate(chosen)
        labels = torch.from_numpy(np.column_stack([row, self.labels[index]])).long()
        return self.spans[index] - origins[row, None], Labels(*labels.T)


class NoisyCrops:
    """Draws batches from a corpus, with noise on Whisper's features, and some without pitch."""

    def __init__(self, corpus: Corpus, encoder: FrameNetwork, seed: int) -> None:
        self._features = corpus.features
        self._projected = encoder.projection.out_features
        # Drawn once, as fresh random numbers for each batch would cost more than the network.
        seeded = torch.Generator().manual_seed(seed)
        self._noise = _NOISE * torch.randn(16 * _BATCH * _CROP, self._projected, generator=seeded)
        self.batches_an_epoch = len(corpus.features) / (_BATCH * _CROP)

    def draw(self, random: np.random.Generator) -> tuple[np.ndarray, torch.Tensor]:
        """(crops, frames) rows of the corpus, and their (crops, frames, features)."""
        projected = self._projected
        starts = random.integers(len(self._features) - _CROP + 1, size=_BATCH)
        rows = starts[:, None] + np.arange(_CROP)
        features = self._features.index_select(0, torch.from_numpy(rows.ravel())).float()
        first = random.integers(len(self._noise) - len(features))
        features[:, :projected] += self._noise[first : first + len(features)]
        features = features.view(_BATCH, _CROP, -1)
        features[torch.from_numpy(random.random(_BATCH) < _WITHOUT_PITCH), :, projected:] = 0
        return rows, features


def fit_large(network: SpanNetwork, corpus: Corpus, schedule: Schedule) -> None:
    encoder = network.encoder
    crops = NoisyCrops(corpus, encoder, schedule.seed)

    def loss(random: np.random.Generator) -> torch.Tensor:
        device = network.tone_prior.device
        rows, features = crops.draw(random)
        hidden = encoder(features.to(device))

        some = slice(random.integers(_PHONE_SHARE), None, _PHONE_SHARE)
        phone_loss = nn.functional.cross_entropy(
            encoder.phone_logits(hidden[:, some]).flatten(0, 1),
            torch.from_numpy(corpus.phone_labels[rows[:, some]].ravel()).to(device),
            label_smoothing=0.03,
        )
        sums = network.running_sums(hidden)
        return span_loss(network, sums, *corpus.syllables(rows[:, 0]), random) + 0.5 * phone_loss

    fit(network, loss, schedule.steps(crops.batches_an_epoch), schedule)


def _frame_phones(piece: EncodedSpeech) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each frame: its phone, whether that begins there, and how far into it the frame is."""
    times, phones = piece.phones.T
    centres = (np.arange(piece.length) + 0.5) * _SECONDS_A_FRAME
    stretch = np.searchsorted(np.maximum.accumulate(times), centres) - 1
    _, firsts, run, lengths = np.unique(
        stretch, return_index=True, return_inverse=True, return_counts=True
    )
    frames_in = np.arange(piece.length) - firsts[run]
    return phones[stretch].astype(int), frames_in == 0, (frames_in + 0.5) / lengths[run]
