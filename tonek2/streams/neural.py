"""The neural scorer: encode the utterance once, then judge each distinct syllable span."""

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
from tonek2.nn.encoder import Encoder, EncoderConfig, encoder_inputs, load_module, module_arrays
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.ragged import distinct_rows
from tonek2.streams.scorer import Scorer
from tonek2.streams.span_network import SpanNetwork
from tonek2.text.readings.pinyin import INITIALS
from tonek2.text.word_batch import WordBatch, either_tone

_SPANS_AT_ONCE = 2000
_WINDOW = 6000  # frames; a longer recording is encoded a window at a time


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
