"""Syllables and words said alone, resynthesised from running speech.

Alone, a syllable is long and has its full citation contour, which sentences hardly ever show. Each
is given a random tone, whatever it had, and a random voice. There are three styles:

    isolated   one syllable
    clipped    one syllable as dictionaries and input methods have it: short, trimmed to the sound
    word       two syllables, of which the second may have the neutral tone
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from tonek2.corpus.data import Utterance
from tonek2.features.augment import in_a_room, other_channel, shorter_tract
from tonek2.features.psola import resynthesise, source_pitch
from tonek2.features.signal import Signal
from tonek2.io.audio import SAMPLE_RATE, resample
from tonek2.models.encoder import INPUTS, encoder_inputs
from tonek2.pitch.track import FRAME_SHIFT, MAX_F0, MIN_F0
from tonek2.text.lexicons.units import spell
from tonek2.text.readings.pinyin import FINALS, INITIALS, NEUTRAL, Syllable
from tonek2.text.readings.pronunciation import TimedWord, pronounce
from tonek2.text.word_batch import WordBatch
from tonek2.train import tone_shapes
from tonek2.train.training_cache import InMemoryInputs, seeded

Style = Literal["isolated", "clipped", "word"]

_ITEMS_AN_UTTERANCE = 5
_GAP_FRAMES = 10  # on each side of an item
_MIN_SOURCE_FRAMES = 11  # of a final that is to be stretched
_MIN_VOICED = 0.85  # of those frames
_NEUTRAL_SHARE = 1 / 3  # of words
_MAX_OVERSHOOT = 0.15  # seconds of the dying sound that an aligner may give to a word's end
_CREAK_BELOW = 1.35  # on Chao's scale
# The shortest and longest final, in seconds.
_ISOLATED_FINAL = {1: (0.16, 0.65), 2: (0.16, 0.65), 3: (0.17, 0.85), 4: (0.15, 0.5)}
_CLIPPED_FINAL = (0.09, 0.35)
_WORD_INITIAL_FINAL = (0.15, 0.4)
# The second final of a word, as a multiple of the first.
_WORD_FINAL_RATIO = {1: (1.0, 1.8), 2: (1.0, 1.8), 3: (1.1, 2.2), 4: (0.75, 1.5), 5: (0.45, 1.05)}


class _RecordedSyllable(NamedTuple):
    """A syllable of the recording, in frames. `last` is the last voiced frame of its final."""

    initial: str
    final: str
    start: int
    middle: int
    last: int

    def with_tone(self, tone: int) -> Syllable:
        return Syllable(self.initial, self.final, tone)


class _Timing(NamedTuple):
    """The frames of a syllable that is to be made."""

    initial_frames: int
    source_frames: np.ndarray  # (frames,) the recording's frame to take each one's sound from
    progress: np.ndarray  # (frames,) 0 in the initial, then rising to 1 over the final


class _PlannedSyllable(NamedTuple):
    syllable: Syllable
    timing: _Timing
    shape: tone_shapes.Shape


@dataclass(frozen=True)
class Isolator:
    """Makes a few items of one `style` from an utterance, and lays them end to end."""

    tracker: str
    seed: int
    style: Style

    def __call__(
        self, source: tuple[Utterance, Sequence[TimedWord]]
    ) -> tuple[InMemoryInputs, list[TimedWord]]:
        """The items' inputs, each normalised as a file of its own, and a word for each syllable."""
        utterance, aligned = source
        samples = resample(*utterance.samples())
        random = seeded(self.seed + 1, utterance.id)
        inputs = np.zeros((0, INPUTS))
        words = []
        for audio, said in said_alone(samples, WordBatch.of_sequence(aligned), self.style, random):
            offset = FRAME_SHIFT * (len(inputs) + _GAP_FRAMES)
            for syllable, times in said:
                pronunciation = pronounce(str(syllable), spell([syllable], "initial-final"))
                if pronunciation.syllables:
                    words.append(TimedWord(pronunciation, tuple(offset + times)))
            item = encoder_inputs(Signal.from_samples(audio, SAMPLE_RATE, self.tracker))
            inputs = np.vstack([inputs, np.pad(item, ((_GAP_FRAMES,) * 2, (0, 0)), "edge")])
        return InMemoryInputs(inputs.astype(np.float16)), words


def said_alone(
    samples: np.ndarray, words: WordBatch, style: Style, random: np.random.Generator
) -> Iterator[tuple[np.ndarray, list[tuple[Syllable, np.ndarray]]]]:
    """Yield (16 kHz samples, each syllable with the seconds of its start, middle and end)."""
    f0 = source_pitch(samples)
    sources = _usable_sources(words, f0)
    count = 2 if style == "word" else 1
    runs = [
        [sources[first + i] for i in range(count)]
        for first in sources
        if first + count - 1 in sources
    ]
    for index in random.permutation(len(runs))[:_ITEMS_AN_UTTERANCE]:
        run = runs[index]
        register = _log_uniform((100, 380), random)  # Hz
        own_f0 = f0[run[0].middle : run[-1].last + 1]
        tract = shorter_tract(register / np.median(own_f0[own_f0 > 0]), exponent=0.22)
        if style == "word":
            plans = _plan_word(run[0], run[1], tract, random)
        else:
            plans = [_plan_syllable(run[0], style, tract, random)]
        audio = _resynthesised(samples, f0, plans, register, tract, random)
        audio, time = _as_recorded(audio, style, random)
        said = []
        for plan in plans:
            frames = np.array([0, plan.timing.initial_frames, len(plan.timing.source_frames)])
            said.append((plan.syllable, time + frames * FRAME_SHIFT / tract))
            time += len(plan.timing.source_frames) * FRAME_SHIFT / tract
        if style == "word":
            said[-1][1][-1] += random.uniform(0, min(_MAX_OVERSHOOT, _after(audio, time)))
        yield audio, said


def _after(audio: np.ndarray, time: float) -> float:
    return max(0.0, len(audio) / SAMPLE_RATE - time)


def _usable_sources(words: WordBatch, f0: np.ndarray) -> dict[int, _RecordedSyllable]:
    """The syllables whose finals are long and voiced enough, by their index in `words`."""
    seconds = np.column_stack([words.start, words.middle, words.end])
    sources = {}
    for i, (start, middle, end) in enumerate(np.rint(seconds / FRAME_SHIFT).astype(int)):
        voiced = middle + np.flatnonzero(f0[middle:end])
        if end - middle >= _MIN_SOURCE_FRAMES and len(voiced) > _MIN_VOICED * (end - middle):
            initial = INITIALS[words.initial[i]]
            sources[i] = _RecordedSyllable(
                initial, FINALS[words.final[i]], start, middle, voiced[-1]
            )
    return sources


def _plan_syllable(
    source: _RecordedSyllable, style: Style, tract: float, random: np.random.Generator
) -> _PlannedSyllable:
    tone = int(random.integers(1, NEUTRAL))
    clipped = style == "clipped"
    seconds = _log_uniform(_CLIPPED_FINAL if clipped else _ISOLATED_FINAL[tone], random)
    timing = _timing(source, seconds, tract, random)
    shape = tone_shapes.clipped_shape if clipped else tone_shapes.citation_shape
    return _PlannedSyllable(source.with_tone(tone), timing, shape(tone, timing.progress, random))


def _plan_word(
    first: _RecordedSyllable, second: _RecordedSyllable, tract: float, random: np.random.Generator
) -> list[_PlannedSyllable]:
    first_tone, second_tone = random.integers(1, NEUTRAL, 2).tolist()
    if random.random() < _NEUTRAL_SHARE:
        second_tone = NEUTRAL
    if first_tone == second_tone == 3:
        first_tone = 2

    seconds = _log_uniform(_WORD_INITIAL_FINAL, random)
    timing = _timing(first, seconds, tract, random)
    shape = tone_shapes.word_initial_shape(first_tone, timing.progress, random)
    head = _PlannedSyllable(first.with_tone(first_tone), timing, shape)

    seconds *= _log_uniform(_WORD_FINAL_RATIO[second_tone], random)
    timing = _timing(second, seconds, tract, random)
    if second_tone == NEUTRAL:
        shape = tone_shapes.neutral_shape(first_tone, timing.progress, random)
    else:
        shape = tone_shapes.citation_shape(second_tone, timing.progress, random)
        shape.pitch[:] -= random.uniform(0, 0.15) * (shape.pitch - 1)  # declination
    tail = _PlannedSyllable(second.with_tone(second_tone), timing, shape)

    # Pitch and loudness glide from one syllable to the next over the second's initial.
    glide = timing.initial_frames
    for before, after in zip(head.shape, tail.shape, strict=True):
        after[:glide] = np.linspace(before[-1], after[glide], glide)
    return [head, tail]


def _timing(
    source: _RecordedSyllable, final_seconds: float, tract: float, random: np.random.Generator
) -> _Timing:
    """Lengths are `tract` times too long, as the resampling that shortens the tract undoes that."""
    initial = max(1, round((source.middle - source.start) * random.uniform(0.6, 1.8) * tract))
    final = round(final_seconds / FRAME_SHIFT * tract)
    source_frames = np.append(
        np.linspace(source.start, source.middle, initial, endpoint=False),
        np.linspace(source.middle, source.last - 1, final),
    )
    return _Timing(initial, source_frames, np.append(np.zeros(initial), np.linspace(0, 1, final)))


def _resynthesised(
    samples: np.ndarray,
    f0: np.ndarray,
    plans: Sequence[_PlannedSyllable],
    register: float,
    tract: float,
    random: np.random.Generator,
) -> np.ndarray:
    """The planned syllables as 16 kHz samples, in a voice whose level 3 is at `register` Hz."""
    pitch = np.concatenate([plan.shape.pitch for plan in plans])
    loudness = np.concatenate([plan.shape.loudness for plan in plans])
    semitones_a_level = random.uniform(6, 15) / 4
    drift = np.cumsum(random.normal(0, 0.06, len(pitch)))
    semitones = (pitch - 3) * semitones_a_level + drift
    if random.random() < 0.4:  # creak at the bottom of the voice
        creak = pitch < _CREAK_BELOW
        semitones -= creak * random.uniform(0, 12, len(pitch))
        loudness *= np.where(creak, random.uniform(0.2, 0.8), 1)
    new_f0 = np.clip(register * 2 ** (semitones / 12), MIN_F0, MAX_F0)
    source_frames = np.concatenate([plan.timing.source_frames for plan in plans])
    audio = resynthesise(samples, f0, new_f0 / tract, source_frames)
    loudness[[0, -1]] = 0
    audio = audio * np.interp(
        np.linspace(0, 1, len(audio)), np.linspace(0, 1, len(pitch)), loudness
    )
    return resample(audio, SAMPLE_RATE * tract)


def _as_recorded(
    audio: np.ndarray, style: Style, random: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Add silence, echo, noise and a channel. Returns (samples, the seconds before the speech)."""
    lead, tail = random.uniform(-0.15, 0.35, 2).clip(0.004)
    if style == "clipped":
        lead /= 4
        tail /= 10
    audio = np.pad(audio, (int(lead * SAMPLE_RATE), int(tail * SAMPLE_RATE)))
    if style != "clipped" and random.random() < 0.5:
        audio = in_a_room(audio, random)
    noise_db = -random.uniform(30, 70)
    audio += random.normal(0, audio.std() * 10 ** (noise_db / 20), len(audio))
    return other_channel(audio, random), lead


def _log_uniform(limits: tuple[float, float], random: np.random.Generator) -> float:
    return float(np.exp(random.uniform(*np.log(limits))))
