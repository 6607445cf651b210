"""Training examples for the neural models, and augmented crops of them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import scipy.signal

from tonek2.corpus.alignments import Aligned
from tonek2.corpus.data import Data
from tonek2.errors import InputError
from tonek2.features.signal import MEL_FILTERS
from tonek2.io.parallel import Workers
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.text.readings.pronunciation import TimedWord
from tonek2.text.word_batch import WordBatch
from tonek2.train.isolated import Isolator, Style
from tonek2.train.training_cache import TrainingCache, TrainingInputs

_ISOLATED_SOURCES = 0.15  # the share of utterances that each style of isolated speech is made from
_MAX_ISOLATED_SOURCES = 1000
_TEMPO_RANGE = 0.12  # the log of how much faster or slower a crop is played, at its own pitch
_PITCH_SHAPE = slice(MEL_FILTERS + 1, None)  # the input columns after the spectrum and voicing
# Speakers differ in how late their pitch follows their sounds, and a lag of 20 ms costs a model
# that has never met one 5 points of tone accuracy.
_PITCH_OFFSET = 0.6  # frames: the deviation of a crop's constant lead or lag
_HURRIED_SHARE = 0.25  # of the crops of sentences
_HURRIED_TEMPO = (1.05, 1.3)
_HURRIED_INERTIA = (0.5, 2.5)  # frames: the time constant with which pitch then follows
_PITCH_RANGE = (-0.2, 0.1)  # the log of a further factor on all pitch movement


@dataclass(frozen=True)
class Example:
    """An utterance to learn from.

    Attributes:
        copies: versions of its audio, of which each crop takes one.
        words: its alignment.
        kind: running speech, or the style in which its words were resynthesised as said alone.
        trusted: (words,) whether to learn each word's label. The others are only context.
            None trusts them all.
    """

    copies: Sequence[TrainingInputs]
    words: Sequence[TimedWord]
    kind: Literal["sentence"] | Style = "sentence"
    trusted: np.ndarray | None = None

    @property
    def isolated(self) -> bool:
        return self.kind != "sentence"

    @cached_property
    def syllables(self) -> WordBatch:
        return WordBatch.of_sequence(self.words)


class Examples(Sequence[Example]):
    """The sentences `names`, each fetched when it is asked for, and then the `isolated` ones."""

    def __init__(
        self,
        names: Sequence[str],
        copies: Mapping[str, Sequence[TrainingInputs]],
        alignments: Aligned,
        isolated: Sequence[Example] = (),
    ) -> None:
        self._names = names
        self._copies = copies
        self._alignments = alignments
        self._isolated = isolated

    def __len__(self) -> int:
        return len(self._names) + len(self._isolated)

    def __getitem__(self, index: Any) -> Any:
        """`index` counts from 0; there are no slices."""
        if index >= len(self._names):
            return self._isolated[index - len(self._names)]
        name = self._names[index]
        return Example(self._copies[name], self._alignments[name])


def load_examples(
    cache: Path,
    data: Data,
    alignments: Aligned,
    tracker: str,
    seed: int,
    workers: Workers,
    clipped: bool = True,
) -> Examples:
    """The aligned utterances, and syllables and words made from them as if said alone.

    Args:
        cache: a directory from `build_cache`. Utterances that it lacks are left out.
        clipped: whether to make clipped syllables and two-syllable words too, which only the
            scorer learns from.
    """
    copies = TrainingCache(cache)
    if copies.tracker != tracker:
        raise InputError(f"{cache}: its pitch is from '{copies.tracker}', not from '{tracker}'")
    names = [
        name
        for name, words in alignments.items()
        if name in copies and any(word.pronunciation.syllables for word in words)
    ]
    if not names:
        raise InputError("no utterance has both audio and aligned Mandarin syllables")
    count = min(_MAX_ISOLATED_SOURCES, round(_ISOLATED_SOURCES * len(names)))
    order = iter(np.random.default_rng(seed).permutation(len(names)))
    styles: list[Style] = ["isolated", "clipped", "word"] if clipped else ["isolated"]
    isolated = []
    for style in styles:
        chosen = [names[next(order)] for _ in range(count)]
        sources = ((data[name], alignments[name]) for name in chosen)
        made = workers.map(Isolator(tracker, seed, style), sources, f"said alone ({style})", count)
        isolated += [Example([copy], words, style) for copy, words in made if words]
    return Examples(names, copies, alignments, isolated)


@dataclass(frozen=True)
class Crop:
    """A stretch of one of an example's copies, at a changed tempo.

    Attributes:
        inputs: (frames, 69), as the encoder takes them.
        origin: the example's time, in seconds, at the crop's start.
        step: the example's seconds in one frame of the crop.
    """

    example: Example
    inputs: np.ndarray
    origin: float
    step: float

    def frames(self, times: np.ndarray) -> np.ndarray:
        """The example's `times` as fractional frames of the crop. They may lie outside it."""
        return (times - self.origin) / self.step


class Cropper:
    """Draws crops evenly from the examples' speech.

    Args:
        frames: the length of a crop.
        margin: the seconds before the first word and after the last that count as speech.
        isolated_share: how many crops of isolated speech to draw for each crop of a sentence.
        clipped: whether the clipped syllables are among them.
        other_habits: whether to vary how pitch is timed and how far it moves, as other speakers
            would. That is for a model of everyone, and not for one of these speakers.
    """

    def __init__(
        self,
        examples: Sequence[Example],
        frames: int,
        margin: float,
        isolated_share: float,
        clipped: bool = True,
        other_habits: bool = False,
    ) -> None:
        self.examples = examples
        self.other_habits = other_habits
        self.frames = frames
        self.margin = margin
        table = np.fromiter(self._lengths(clipped), [("seconds", float), ("isolated", bool)])
        seconds = table["seconds"]
        isolated = table["isolated"]
        sentence_seconds = seconds[~isolated].sum()
        self.crops_an_epoch = sentence_seconds / FRAME_SHIFT / frames
        if seconds[isolated].any():
            seconds[isolated] *= isolated_share * sentence_seconds / seconds[isolated].sum()
        self._cumulative = np.cumsum(seconds)

    def draw(self, random: np.random.Generator) -> Crop:
        chosen = np.searchsorted(self._cumulative, random.random() * self._cumulative[-1])
        example = self.examples[int(chosen)]
        copy = example.copies[int(random.integers(len(example.copies)))]
        tempo = np.exp(random.uniform(-_TEMPO_RANGE, _TEMPO_RANGE))
        hurried = self.other_habits and not example.isolated and random.random() < _HURRIED_SHARE
        if hurried:
            tempo = random.uniform(*_HURRIED_TEMPO)
        step = FRAME_SHIFT * tempo / copy.stretch
        origin = self._origin(example, step * self.frames, random)
        source = copy.inputs
        rows = origin * copy.stretch / FRAME_SHIFT + tempo * (np.arange(self.frames) + 0.5)
        inputs = source[rows.clip(0, len(source) - 1).astype(int)].astype(np.float32)
        if self.other_habits:
            rows += random.normal(0, _PITCH_OFFSET)
            pitch = source[rows.clip(0, len(source) - 1).astype(int), _PITCH_SHAPE]
            inputs[:, _PITCH_SHAPE] = pitch * np.exp(random.uniform(*_PITCH_RANGE))
        if hurried:
            _hurry(inputs[:, _PITCH_SHAPE], tempo, random.uniform(*_HURRIED_INERTIA))
        _perturb(inputs, random)
        return Crop(example, inputs, origin, step)

    def _lengths(self, clipped: bool) -> Iterator[tuple[float, bool]]:
        for example in self.examples:
            seconds = example.words[-1].edges[-1] - example.words[0].edges[0] + self.margin
            yield seconds if clipped or example.kind != "clipped" else 0.0, example.isolated

    def _origin(self, example: Example, seconds: float, random: np.random.Generator) -> float:
        """Where a crop that lasts `seconds` is to start."""
        earliest = example.words[0].edges[0] - self.margin
        latest = max(earliest, example.words[-1].edges[-1] + self.margin - seconds)
        # Overshooting and clipping lets the first and last words be seen as often as the rest.
        origin = random.uniform(earliest - seconds / 3, latest + seconds / 3)
        return min(max(origin, earliest), latest)


def _hurry(pitch: np.ndarray, tempo: float, inertia: float) -> None:
    """In place: make (frames, 4) pitch inputs those of fast speech, where the larynx trails behind.

    The columns are two of pitch, its slope and its curvature. They were sped up by `tempo`.
    """
    pitch[:, 2:] *= [tempo, tempo**2]
    kept = inertia / (1 + inertia)  # of the frame before
    pitch[:] = pitch[0] + scipy.signal.lfilter([1 - kept], [1, -kept], pitch - pitch[0], axis=0)


def _perturb(inputs: np.ndarray, random: np.random.Generator) -> None:
    """In place: warp, tilt and mask the spectrum of (frames, 69) inputs, and scale their pitch."""
    filters = np.arange(MEL_FILTERS)
    top = MEL_FILTERS - 1
    knots = np.array([0, 12, 50, top])  # the warp is linear between these filters
    warped = np.interp(filters, knots, knots + random.normal(0, [0.3, 0.8, 1.2, 0.3]))
    mel = inputs[:, np.rint(warped).clip(0, top).astype(int)]
    mel *= random.uniform(0.85, 1.15)  # dynamic range
    tilt = np.interp(filters, np.linspace(0, top, 6), random.normal(0, 0.15, 6))
    mel += tilt.astype(np.float32)
    # SpecAugment: two bands of up to 10 filters, and a gap of up to 9 frames in every 90.
    for _ in range(2):
        low = random.integers(-4, MEL_FILTERS)
        mel[:, max(0, low) : max(0, low + random.integers(11))] = 0
    for _ in range(len(inputs) // 90):
        first = random.integers(len(inputs))
        mel[first : first + random.integers(10)] = 0
    inputs[:, :MEL_FILTERS] = mel
    inputs[:, _PITCH_SHAPE] *= np.exp(random.uniform(-0.25, 0.25))
