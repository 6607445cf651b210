"""The network of the neural scorer."""

import torch
from torch import nn

from tonek2.nn.encoder import Encoder, EncoderConfig
from tonek2.nn.frame_network import FrameNetwork
from tonek2.text.readings.pinyin import FINALS, INITIALS, TONES

ENCODER = EncoderConfig(stride=2, width=192, dilations=(1, 2, 1, 3, 1, 4, 2, 6))
_HIDDEN = 256
_NARROW = 64
_PARTS = 4  # of a span: the initial, and the final in thirds
_LEFT_TONES = 1 + TONES  # a pause, or a tone
_TYPICAL_FRAMES = 12  # of an initial or a final
_MIN_PART = 0.1  # encoder frames


class SpanNetwork(nn.Module):
    """Judges a span's tone, its initial and final, and whether it is a syllable at all.

    A *span* is a syllable's start, the start of its final, and its end. The data flows:

        inputs -> `encoder` -> `running_sums` -> `describe` -> `heard`, `tone_evidence`, `segments`

    The first two steps run once an utterance, and the rest for each span.

    `heard` is the plain tone posterior. The two heads of `tone_evidence` are trained with the
    lexical prior P(tone | initial, final) added to their logits. They thus gain nothing from
    recognising the syllable, which the language model has counted already, and give the sound's
    evidence alone.

    Caution:
        The names of the layers and buffers are the keys of stored models.
    """

    def __init__(
        self, encoder: Encoder | FrameNetwork, hidden: int = _HIDDEN, dropout: float = 0.15
    ) -> None:
        super().__init__()
        config = encoder.config
        self.encoder = encoder
        self.norm = nn.LayerNorm(config.width)
        self.span = nn.Sequential(nn.Linear(_PARTS * config.width, hidden), nn.Dropout(dropout))
        self.durations = nn.Linear(3, hidden)
        self.heard = nn.Linear(hidden, TONES)
        self.by_left_tone = nn.Linear(hidden, _LEFT_TONES * TONES)
        self.syllable = nn.Linear(hidden, len(INITIALS) + len(FINALS) + 1)
        self.context = nn.Embedding(len(INITIALS) + len(FINALS) + _LEFT_TONES, _NARROW)
        nn.init.normal_(self.context.weight, std=0.2)
        self.narrow = nn.Linear(hidden, _NARROW)
        self.by_context = nn.Linear(_NARROW, TONES)
        # Log probabilities in the training data.
        self.register_buffer("tone_prior", torch.zeros(TONES))
        self.register_buffer("lexical_prior", torch.zeros(len(INITIALS), len(FINALS), TONES))
        self.register_buffer("syllable_prior", torch.zeros(len(INITIALS) + len(FINALS)))

    def running_sums(self, encoded: torch.Tensor) -> torch.Tensor:
        """(batch, frames, width) -> (batch, frames + 1, width): a mean is then two look-ups."""
        return nn.functional.pad(self.norm(encoded.float()).cumsum(1), (0, 0, 1, 0))

    def describe(self, sums: torch.Tensor, row: torch.Tensor, spans: torch.Tensor) -> torch.Tensor:
        """Sum up each span in one vector, from the mean of each of its parts and their lengths.

        Args:
            sums: (batch, encoder frames + 1, width), from `running_sums`.
            row: (spans,) the index in the batch of each span's utterance.
            spans: (spans, 3) start, middle and end, in fractional input frames of 10 ms.

        Returns:
            (spans, hidden).
        """
        start, middle, end = spans.T
        thirds = [middle + (end - middle) * i / 3 for i in range(4)]
        edges = torch.stack([start, *thirds], 1) / self.encoder.config.stride
        edges = edges.clamp(0, sums.shape[1] - 1 - 1e-2)  # so that each has a sum above it
        part_sums = _interpolate(sums, row, edges).diff(dim=1)  # (spans, parts, width)
        means = part_sums / edges.diff(dim=1).clamp(min=_MIN_PART)[..., None]
        lengths = torch.stack([middle - start, end - middle, end - start], 1).clamp(min=1)
        log_lengths = 2 * (lengths / _TYPICAL_FRAMES).log()  # of about unit scale
        return (self.span(means.flatten(1)) + self.durations(log_lengths)).relu()

    def tone_evidence(
        self, hidden: torch.Tensor, span: torch.Tensor, context: torch.Tensor
    ) -> torch.Tensor:
        """Logits of each tone from two heads: one knows the left tone, and one the syllable too.

        Args:
            hidden: (spans, hidden), from `describe`.
            span: (syllables,) each syllable's row of `hidden`.
            context: (syllables, 3) its initial, final and left tone, as `WordBatch` has them.

        Returns:
            (2 heads, syllables, tones).
        """
        left_tone = context[:, 2]
        by_left_tone = self.by_left_tone(hidden).view(-1, _LEFT_TONES, TONES)[span, left_tone]
        # One embedding table holds the initials, then the finals, then the left tones.
        first_rows = context.new_tensor([0, len(INITIALS), len(INITIALS) + len(FINALS)])
        mixed = self.narrow(hidden)[span] + self.context(context + first_rows).sum(1)
        return torch.stack([by_left_tone.float(), self.by_context(mixed.relu()).float()])

    def segments(self, hidden: torch.Tensor) -> list[torch.Tensor]:
        """Logits: (spans, initials), (spans, finals), and (spans, 1) of being a syllable."""
        return self.syllable(hidden).float().split([len(INITIALS), len(FINALS), 1], 1)


def _interpolate(sums: torch.Tensor, row: torch.Tensor, frames: torch.Tensor) -> torch.Tensor:
    """``sums[row[:, None], frames]`` for fractional (spans, edges) `frames`."""
    _, length, width = sums.shape
    whole = frames.floor()
    # One flat index: its gradient is several times faster than that of two.
    index = (row[:, None] * length + whole.long()).flatten()
    table = sums.flatten(0, 1)
    below = table.index_select(0, index)
    above = table.index_select(0, index + 1)
    return torch.lerp(below, above, (frames - whole).view(-1, 1)).view(*frames.shape, width)
