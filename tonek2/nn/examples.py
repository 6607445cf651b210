"""Training examples for the neural models, and augmented crops of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from tonek2.corpus.data import Data, Utterance
from tonek2.errors import InputError
from tonek2.features.signal import MEL_FILTERS, Signal
from tonek2.io.audio import SAMPLE_RATE, resample
from tonek2.io.parallel import Workers
from tonek2.nn.encoder import encoder_inputs
from tonek2.nn.isolated import isolated_syllables
from tonek2.nn.training_cache import Copy, open_cache, seeded
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.text.pronunciation import TimedWord, pronounce
from tonek2.text.units import spell
from tonek2.text.word_batch import WordBatch

_ISOLATED_SOURCES = 0.15  # the share of utterances that give isolated syllables
_MAX_ISOLATED_SOURCES = 1000
_ISOLATED_EACH = 5

Kind = Literal["sentence", "isolated", "clipped"]


@dataclass(frozen=True)
class Example:
    copies: list[Copy]
    words: Sequence[TimedWord]
    kind: Kind = "sentence"

    @property
    def isolated(self) -> bool:
        return self.kind != "sentence"

    @cached_property
    def syllables(self) -> WordBatch:
        return WordBatch.of_sequence(self.words)


@dataclass(frozen=True)
class Crop:
    example: Example
    inputs: np.ndarray
    origin: float  # the example's time at the crop's start
    step: float  # the example's seconds in one frame of the crop

    def frames(self, times: np.ndarray) -> np.ndarray:
        return (times - self.origin) / self.step


def load_examples(
    cache: Path,
    data: Data,
    alignments: Mapping[str, Sequence[TimedWord]],
    tracker: str,
    seed: int,
    workers: Workers,
    clipped: bool = True,
) -> list[Example]:
    """The aligned utterances, and syllables made from them as if said alone."""
    copies = open_cache(cache)
    names = [
        name
        for name in alignments
        if name in copies and any(w.pronunciation.syllables for w in alignments[name])
    ]
    if not names:
        raise InputError("no utterance has both audio and aligned Mandarin syllables")
    count = min(_MAX_ISOLATED_SOURCES, round(_ISOLATED_SOURCES * len(names)))
    examples = [Example(copies[name], alignments[name]) for name in names]
    order = np.random.default_rng(seed).permutation(names)
    for is_clipped, chosen in [(False, order[:count]), (True, order[::-1][: count * clipped])]:
        sources = [(data[name], alignments[name]) for name in chosen]
        task = _Isolator(tracker, seed, is_clipped)
        examples += filter(None, workers.map(task, sources, "isolated syllables"))
    return examples


class Cropper:
    """Draws crops evenly from the examples' speech, with `margin` seconds of what surrounds it."""

    def __init__(
        self, examples: Sequence[Example], frames: int, margin: float, isolated_share: float
    ) -> None:
        self.examples, self.frames, self.margin = examples, frames, margin
        seconds = np.array([e.words[-1].edges[-1] - e.words[0].edges[0] + margin for e in examples])
        isolated = np.array([example.isolated for example in examples])
        self.crops_an_epoch = seconds[~isolated].sum() / FRAME_SHIFT / frames
        if isolated.any():
            seconds[isolated] *= isolated_share * seconds[~isolated].sum() / seconds[isolated].sum()
        self._cumulative = np.cumsum(seconds) / seconds.sum()

    def draw(self, random: np.random.Generator) -> Crop:
        example = self.examples[int(np.searchsorted(self._cumulative, random.random()))]
        copy = example.copies[random.integers(len(example.copies))]
        speed = np.exp(random.uniform(-0.12, 0.12))
        step = FRAME_SHIFT * speed / copy.stretch
        span = step * self.frames
        first, last = (
            example.words[0].edges[0] - self.margin,
            example.words[-1].edges[-1] + self.margin - span,
        )
        # Overshooting and clipping lets the first and last words be seen as often as the rest.
        origin = float(
            np.clip(
                random.uniform(first - span / 3, max(first, last) + span / 3),
                first,
                max(first, last),
            )
        )
        rows = origin * copy.stretch / FRAME_SHIFT + speed * (np.arange(self.frames) + 0.5)
        inputs = copy.inputs[rows.clip(0, len(copy.inputs) - 1).astype(int)].astype(np.float32)
        return Crop(example, _perturbed(inputs, random), origin, step)


def _perturbed(inputs: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Warp, tilt and mask the spectrum, and change the pitch range."""
    bins = np.arange(MEL_FILTERS)
    warped = np.interp(
        bins, [0, 12, 50, 63], np.array([0, 12, 50, 63]) + random.normal(0, [0.3, 0.8, 1.2, 0.3])
    )
    mel = inputs[:, np.rint(warped).clip(0, MEL_FILTERS - 1).astype(int)]
    mel *= random.uniform(0.85, 1.15)
    mel += np.interp(bins, np.linspace(0, 63, 6), random.normal(0, 0.15, 6)).astype(np.float32)
    for _ in range(2):
        low = random.integers(-4, MEL_FILTERS)
        mel[:, max(0, low) : max(0, low + random.integers(11))] = 0
    for _ in range(len(inputs) // 90):
        first = random.integers(len(inputs))
        mel[first : first + random.integers(10)] = 0
    inputs[:, :MEL_FILTERS] = mel
    inputs[:, MEL_FILTERS + 1 :] *= np.exp(random.uniform(-0.25, 0.25))
    return inputs


@dataclass(frozen=True)
class _Isolator:
    tracker: str
    seed: int
    clipped: bool

    def __call__(self, source: tuple[Utterance, Sequence[TimedWord]]) -> Example | None:
        """One example of several syllables, each normalised as if it were a file of its own."""
        utterance, aligned = source
        samples, random = resample(*utterance.samples()), seeded(self.seed + 1, utterance.id)
        pieces: list[np.ndarray] = []
        words = []
        for audio, syllable, times in isolated_syllables(
            samples, WordBatch.of_sequence(aligned), _ISOLATED_EACH, self.clipped, random
        ):
            offset = FRAME_SHIFT * (sum(map(len, pieces)) + 10)
            pronunciation = pronounce(str(syllable), spell([syllable], "initial-final"))
            if pronunciation.syllables:
                words.append(TimedWord(pronunciation, tuple(offset + time for time in times)))
                inputs = encoder_inputs(Signal.from_samples(audio, SAMPLE_RATE, self.tracker))
                pieces.append(np.pad(inputs, ((10, 10), (0, 0)), "edge"))
        if not words:
            return None
        copy = Copy(np.concatenate(pieces).astype(np.float16), 1.0)
        return Example([copy], words, "clipped" if self.clipped else "isolated")
