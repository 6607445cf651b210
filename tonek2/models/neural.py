"""The neural scorer: encode the utterance once, then judge each distinct syllable span.

`SpanNetwork` judges spans from any encoder's frames, and `SpanScorer` turns its outputs into the
streams of words. `NeuralScorer` is the two on our small encoder; large.py puts them on Whisper's.
"""

import threading
from abc import abstractmethod
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import nn

from tonek2.features.signal import Signal
from tonek2.io.files import PathLike
from tonek2.io.stored import Arrays, save_arrays
from tonek2.models.encoder import Encoder, EncoderConfig, encoder_inputs, load_module, module_arrays
from tonek2.models.frame_network import FrameNetwork
from tonek2.models.scorer import Scorer
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.ragged import distinct_rows
from tonek2.text.readings.pinyin import FINALS, INITIALS, TONES
from tonek2.text.word_batch import WordBatch, either_tone

ENCODER = EncoderConfig(stride=2, width=192, dilations=(1, 2, 1, 3, 1, 4, 2, 6))
_HIDDEN = 256
_NARROW = 64
_PARTS = 4  # of a span: the initial, and the final in thirds
_LEFT_TONES = 1 + TONES  # a pause, or a tone
_TYPICAL_FRAMES = 12  # of an initial or a final
_MIN_PART = 0.1  # encoder frames

_SPANS_AT_ONCE = 2000
_WINDOW = 6000  # frames; a longer recording is encoded a window at a time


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


class SpanScorer(Scorer):
    """Scores words with a `SpanNetwork`, in three streams.

    ``tone`` is the tone's log likelihood ratio. ``span`` is the log probability that the stretch is
    one whole syllable, which takes in its duration. ``syllable`` is the log likelihood ratio of the
    initial and final: a second acoustic opinion, and no prosody.
    """

    streams = ("tone", "span", "syllable")
    needs_spectrum = True
    network: SpanNetwork
    temperature = 1.0  # of the logits of tones, initials and finals

    @torch.no_grad()
    def score(self, signal: Signal, words: WordBatch, statistics: np.ndarray) -> np.ndarray:
        hidden, span = self._describe(signal, words)
        tone = self._tone_ratios(hidden, span, words)

        initials, finals, whole = self.network.segments(hidden)
        is_syllable = nn.functional.logsigmoid(whole[:, 0]).numpy()[span]
        # (spans, initials + finals), as `syllable_prior` has them.
        posteriors = torch.cat([self._log_softmax(initials), self._log_softmax(finals)], 1)
        ratios = (posteriors - self.network.syllable_prior).numpy()
        syllable = ratios[span, words.initial] + ratios[span, len(INITIALS) + words.final]
        return np.column_stack([words.word_sums(x) for x in (tone, is_syllable, syllable)])

    @torch.no_grad()
    def tone_posteriors(self, signal: Signal, words: WordBatch) -> np.ndarray:
        hidden, span = self._describe(signal, words)
        return (self.network.heard(hidden) / self.temperature).softmax(1).numpy()[span]

    @torch.no_grad()
    def heard_posteriors(self, signal: Signal, words: WordBatch) -> np.ndarray:
        hidden, span = self._describe(signal, words)
        context = torch.from_numpy(np.column_stack([words.initial, words.final, words.left_tone]))
        evidence = self.network.tone_evidence(hidden, torch.from_numpy(span), context)
        # The plain head alone leans to a syllable's usual tones.
        logits = (evidence.mean(0) + self.network.heard(hidden)[span]) / 2
        return (logits / self.temperature).softmax(1).numpy()

    @torch.no_grad()
    def syllable_vectors(self, signal: Signal, words: WordBatch) -> np.ndarray:
        """(syllables, hidden): all that the network's outputs are made from."""
        hidden, span = self._describe(signal, words)
        return hidden.numpy()[span]

    @torch.no_grad()
    def sound_posteriors(self, signal: Signal, words: WordBatch) -> tuple[np.ndarray, np.ndarray]:
        """Log probabilities: (syllables, `INITIALS`) and (syllables, `FINALS`).

        Only the words' times have a say, and not their sounds.
        """
        hidden, span = self._describe(signal, words)
        initials, finals, _ = self.network.segments(hidden)
        return self._log_softmax(initials).numpy()[span], self._log_softmax(finals).numpy()[span]

    @abstractmethod
    def stored(self) -> tuple[str, dict[str, Any], Arrays]:
        """Its file's format, settings and arrays."""

    def save(self, path: PathLike) -> None:
        save_arrays(path, *self.stored())

    def _log_softmax(self, logits: torch.Tensor) -> torch.Tensor:
        return (logits / self.temperature).log_softmax(1)

    def _tone_ratios(self, hidden: torch.Tensor, span: np.ndarray, words: WordBatch) -> np.ndarray:
        """(syllables,) log p(sound | its tone) - log p(sound), averaged over the two tone heads."""
        questions = np.column_stack([span, words.initial, words.final, words.left_tone])
        first, question = distinct_rows(questions)
        distinct = torch.from_numpy(questions[first])
        evidence = self.network.tone_evidence(hidden, span=distinct[:, 0], context=distinct[:, 1:])
        evidence = evidence / self.temperature
        any_tone = (evidence + self.network.tone_prior).logsumexp(2, keepdim=True)
        ratios = (evidence - any_tone).mean(0).numpy()  # (distinct questions, tones)
        return either_tone(ratios[question, words.tone - 1], ratios[question, words.other_tone - 1])

    def _describe(self, signal: Signal, words: WordBatch) -> tuple[torch.Tensor, np.ndarray]:
        """The (spans, hidden) vectors of the distinct spans, and (syllables,) the row of each."""
        seconds = np.column_stack([words.start, words.middle, words.end])
        frames = np.rint(seconds / FRAME_SHIFT).astype(np.int64)
        first, span = distinct_rows(frames)
        frames = frames[first]  # sorted by start, so the windows keep their order
        starts = frames[:, 0].clip(0, len(signal) - 1) // _WINDOW * _WINDOW  # of each one's window
        blocks = []
        for start in np.unique(starts).tolist() or [0]:
            inside = frames[starts == start]
            end = inside.max(initial=0) + self.network.encoder.config.stride
            sums = self._running_sums(signal, start, max(end, start + _WINDOW))
            blocks += [
                self.network.describe(sums, torch.zeros(len(spans), dtype=torch.long), spans)
                for spans in torch.from_numpy(inside - start).float().split(_SPANS_AT_ONCE)
            ]
        return torch.cat(blocks), span

    @abstractmethod
    def _running_sums(self, signal: Signal, start: int, end: int) -> torch.Tensor:
        """`SpanNetwork.running_sums` of the frames of 10 ms from `start` to `end`."""


class NeuralScorer(SpanScorer):
    """The small model, whose encoder hears the spectrum and pitch."""

    default_weights = (1.0, 1.5, 0.4)  # the best for four first passes together, on dev

    def __init__(self, network: SpanNetwork, tracker: str) -> None:
        self.network = network
        self.tracker = tracker
        self._last = threading.local()  # what each thread last encoded

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.network, self.tracker)

    def stored(self) -> tuple[str, dict[str, Any], Arrays]:
        settings = {"tracker": self.tracker, "encoder": asdict(self.network.encoder.config)}
        return "neural-scorer", settings, module_arrays(self.network)

    @classmethod
    def restore(cls, settings: dict[str, Any], arrays: Arrays) -> "NeuralScorer":
        network = SpanNetwork(Encoder(EncoderConfig(**settings["encoder"])))
        load_module(network, arrays)
        return cls(network, settings["tracker"])

    def _running_sums(self, signal: Signal, start: int, end: int) -> torch.Tensor:
        """Encode the frames from `start` to `end`, unless this thread just has."""
        last = self._last  # a lattice may come in several batches
        if getattr(last, "features", None) is not signal.features:
            last.features = signal.features
            last.inputs = encoder_inputs(signal)
            last.stretch = None
        if last.stretch != (start, end):
            encoded = self.network.encoder.encode(last.inputs, start, end)
            last.sums = self.network.running_sums(encoded[None])
            last.stretch = (start, end)
        return last.sums
