"""The neural scorer: encode the utterance once, then judge each distinct syllable span."""

from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import nn

from tonek2.features.signal import Signal
from tonek2.io.files import PathLike
from tonek2.io.stored import Arrays, save_arrays
from tonek2.nn.encoder import (
    Encoder,
    EncoderConfig,
    encoder_inputs,
    load_module,
    module_arrays,
)
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.prosody.scorer import Scorer
from tonek2.ragged import distinct_rows
from tonek2.text.pinyin import FINALS, INITIALS, TONES
from tonek2.text.word_batch import WordBatch, either_tone

ENCODER = EncoderConfig(stride=2, width=192, dilations=(1, 2, 1, 3, 1, 4, 2, 6))
_HIDDEN, _NARROW = 256, 64
_PARTS = 4  # the initial, and the final in thirds
_SPANS_AT_ONCE = 2000


class SpanNetwork(nn.Module):
    """Judges a span's tone, its initial and final, and whether it is a syllable at all.

    `heard` is the plain tone posterior. The two other tone heads are trained with the lexical prior
    P(tone | initial, final) added to their logits. They thus gain nothing from recognising the
    syllable, which the language model has counted already, and give the sound's evidence alone.
    """

    def __init__(self, config: EncoderConfig) -> None:
        super().__init__()
        self.encoder = Encoder(config)
        self.norm = nn.LayerNorm(config.width)
        self.span = nn.Sequential(nn.Linear(_PARTS * config.width, _HIDDEN), nn.Dropout(0.15))
        self.durations = nn.Linear(3, _HIDDEN)
        self.heard = nn.Linear(_HIDDEN, TONES)
        self.by_left_tone = nn.Linear(_HIDDEN, (TONES + 1) * TONES)
        self.syllable = nn.Linear(_HIDDEN, len(INITIALS) + len(FINALS) + 1)
        self.context = nn.Embedding(len(INITIALS) + len(FINALS) + TONES + 1, _NARROW)
        nn.init.normal_(self.context.weight, std=0.2)
        self.narrow = nn.Linear(_HIDDEN, _NARROW)
        self.by_context = nn.Linear(_NARROW, TONES)
        self.register_buffer("tone_prior", torch.zeros(TONES))
        self.register_buffer("lexical_prior", torch.zeros(len(INITIALS), len(FINALS), TONES))
        self.register_buffer("syllable_prior", torch.zeros(len(INITIALS) + len(FINALS)))

    def running_sums(self, encoded: torch.Tensor) -> torch.Tensor:
        """(batch, frames + 1, width): any span's mean is then two look-ups."""
        return nn.functional.pad(self.norm(encoded.float()).cumsum(1), (0, 0, 1, 0))

    def describe(self, sums: torch.Tensor, row: torch.Tensor, spans: torch.Tensor) -> torch.Tensor:
        """(spans, hidden) for (start, middle, end) in input frames of utterances `row`."""
        start, middle, end = spans.T
        thirds = [middle + (end - middle) * i / 3 for i in range(4)]
        last = sums.shape[1] - 1
        edges = (torch.stack([start, *thirds], 1) / self.encoder.config.stride).clamp(
            0, last - 1e-2
        )
        low = edges.floor()
        index, table = (low.long() + row[:, None] * (last + 1)).flatten(), sums.flatten(0, 1)
        below, above = table.index_select(0, index), table.index_select(0, index + 1)
        at_edges = torch.lerp(below, above, (edges - low).view(-1, 1)).view(
            len(spans), _PARTS + 1, sums.shape[2]
        )
        means = at_edges.diff(dim=1) / edges.diff(dim=1).clamp(min=0.1)[..., None]
        lengths = torch.stack([middle - start, end - middle, end - start], 1).clamp(min=1)
        return (self.span(means.flatten(1)) + self.durations(2 * (lengths / 12).log())).relu()

    def tone_evidence(
        self, hidden: torch.Tensor, span: torch.Tensor, context: torch.Tensor
    ) -> torch.Tensor:
        """(2, syllables, tones) logits. `context` has rows of initial, final and left tone."""
        by_left_tone = self.by_left_tone(hidden).view(-1, TONES + 1, TONES)[span, context[:, 2]]
        offsets = context.new_tensor([0, len(INITIALS), len(INITIALS) + len(FINALS)])
        mixed = self.narrow(hidden)[span] + self.context(context + offsets).sum(1)
        return torch.stack([by_left_tone.float(), self.by_context(mixed.relu()).float()])

    def segments(self, hidden: torch.Tensor) -> list[torch.Tensor]:
        """Logits of the initial, of the final, and of being a syllable."""
        return self.syllable(hidden).float().split([len(INITIALS), len(FINALS), 1], 1)


class NeuralScorer(Scorer):
    """Three streams.

    ``tone`` is the tone's log likelihood ratio. ``span`` is the log probability that the stretch is
    one whole syllable, which takes in its duration. ``syllable`` is the log likelihood ratio of the
    initial and final: a second acoustic opinion, and no prosody.
    """

    streams = ("tone", "span", "syllable")
    default_weights = (1.0, 1.5, 0.4)  # the best for four first passes together, on dev
    needs_spectrum = True

    def __init__(self, network: SpanNetwork, tracker: str) -> None:
        self.network, self.tracker = network, tracker
        self._encoded: tuple[Signal, torch.Tensor] | None = None

    @torch.no_grad()
    def score(self, signal: Signal, words: WordBatch, statistics: np.ndarray) -> np.ndarray:
        network = self.network
        hidden, span = self._describe(signal, words)
        table = np.column_stack([span, words.initial, words.final, words.left_tone])
        first, same = distinct_rows(table)
        distinct = torch.from_numpy(table[first])
        evidence = network.tone_evidence(hidden, distinct[:, 0], distinct[:, 1:])
        ratios = (
            (evidence - (evidence + network.tone_prior).logsumexp(2, keepdim=True)).mean(0).numpy()
        )
        tone = either_tone(ratios[same, words.tone - 1], ratios[same, words.other_tone - 1])

        initials, finals, whole = network.segments(hidden)
        sounds = (
            torch.cat([initials.log_softmax(1), finals.log_softmax(1)], 1) - network.syllable_prior
        ).numpy()
        syllable = sounds[span, words.initial] + sounds[span, len(INITIALS) + words.final]
        is_syllable = nn.functional.logsigmoid(whole[:, 0]).numpy()[span]
        return np.column_stack(
            [words.word_sums(values) for values in (tone, is_syllable, syllable)]
        )

    @torch.no_grad()
    def tone_posteriors(self, signal: Signal, words: WordBatch) -> np.ndarray:
        hidden, span = self._describe(signal, words)
        return self.network.heard(hidden).softmax(1).numpy()[span]

    @torch.no_grad()
    def heard_posteriors(self, signal: Signal, words: WordBatch) -> np.ndarray:
        hidden, span = self._describe(signal, words)
        context = torch.from_numpy(np.column_stack([words.initial, words.final, words.left_tone]))
        evidence = self.network.tone_evidence(hidden, torch.from_numpy(span), context)
        # The plain head alone leans to a syllable's usual tones.
        return ((evidence.mean(0) + self.network.heard(hidden)[span]) / 2).softmax(1).numpy()

    def _describe(self, signal: Signal, words: WordBatch) -> tuple[torch.Tensor, np.ndarray]:
        """(the hidden vector of each distinct span, each syllable's span)."""
        network, encoded = self.network, self._encoded
        if encoded is None or encoded[0] is not signal:
            encoded = self._encoded = (
                signal,
                network.running_sums(network.encoder.encode(encoder_inputs(signal))[None]),
            )
        frames = np.rint(
            np.column_stack([words.start, words.middle, words.end]) / FRAME_SHIFT
        ).astype(np.int64)
        first, span = distinct_rows(frames)
        parts = torch.from_numpy(frames[first]).float().split(_SPANS_AT_ONCE)
        return torch.cat(
            [network.describe(encoded[1], torch.zeros(len(p), dtype=torch.long), p) for p in parts]
        ), span

    def save(self, path: PathLike) -> None:
        settings = {"tracker": self.tracker, "encoder": asdict(self.network.encoder.config)}
        save_arrays(path, "neural-scorer", settings, module_arrays(self.network))

    @classmethod
    def restore(cls, settings: dict[str, Any], arrays: Arrays) -> "NeuralScorer":
        network = SpanNetwork(EncoderConfig(**settings["encoder"]))
        load_module(network, arrays)
        return cls(network, settings["tracker"])
