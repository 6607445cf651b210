"""The pretrained encoder's frames of a corpus, with their labels, on disk.

The encoder is costly, so each utterance goes through it only twice: once as it is, and once
altered. These are the large model's pieces in a cache (see training_cache.py).
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tonek2.corpus.alignments import Aligned
from tonek2.corpus.data import Data, Utterance
from tonek2.errors import InputError
from tonek2.features.signal import Audio, Signal
from tonek2.io.audio import SAMPLE_RATE
from tonek2.io.parallel import Workers
from tonek2.io.stored import Arrays
from tonek2.models.encoder import encoder_inputs
from tonek2.models.frame_network import PHONES
from tonek2.models.whisper import WhisperLayers
from tonek2.text.lexicons.units import spell
from tonek2.text.readings.pronunciation import TimedWord, pronounce
from tonek2.text.word_batch import WordBatch
from tonek2.train import altered
from tonek2.train.isolated import Style, said_alone
from tonek2.train.journal import digest
from tonek2.train.no_speech import no_speech
from tonek2.train.training_cache import fill_cache, reading_piece, seeded

UNKNOWN = 0  # the phone of a foreign word, or of one in another phone set
# The columns of a piece's syllables, after the seconds of their start, middle and end.
LABELS = ("initial", "final", "left_tone", "tone", "other_tone")

_PHONE_IDS = {phone: index for index, phone in enumerate(PHONES)}
_SILENCE = 1
_ALTERATIONS = {"elsewhere": 0.27, "hurried": 0.55, "retoned": 0.18}  # shares of utterances
_ALONE_SHARE = 0.08  # of utterances, from which a few syllables or words said alone are made too
_STYLES: tuple[Style, ...] = ("isolated", "clipped", "word")
_NO_SPEECH_SHARE = 0.06  # of utterances, which bring a piece of music or noise too
_EDGE = 2.0  # seconds before and after an utterance's words, where its clicks and breaths are
_SPLIT_SHARE = 0.15  # of utterances, which are cut in two: the encoder hears short ones otherwise


class EncodedSpeech(NamedTuple):
    """A stretch of speech that the encoder has heard. Its frames stay on disk.

    Attributes:
        length: in the encoder's frames.
        syllables: (syllables, 8): start, middle and end in seconds, and then `LABELS`.
        phones: (stretches, 2) the second at which each begins, and its index in `PHONES`.
        made_up: whether its tones were drawn at random, and so follow no lexicon.
        alone: whether it is a syllable or word said alone.
    """

    path: Path
    length: int
    syllables: np.ndarray
    phones: np.ndarray
    made_up: bool
    alone: bool

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        """(frames, layers, width) of the encoder, and (frames of 10 ms, 69) `encoder_inputs`."""
        with reading_piece(self.path) as stored:
            return stored.get_tensor("frames"), stored.get_tensor("inputs")


@dataclass(frozen=True)
class PieceMaker:
    """Turns an aligned utterance into pieces. Without `alter`, they are only cut out of it."""

    whisper: WhisperLayers
    tracker: str
    seed: int = 0
    device: str = "cpu"
    alter: bool = True

    def __call__(self, item: tuple[Utterance, Sequence[TimedWord]]) -> list[Arrays] | str:
        """The pieces' arrays, or why there are none."""
        utterance, words = item
        try:
            whole = utterance.audio()
            samples = whole.samples
        except InputError as error:
            return str(error)
        if words[-1].edges[-1] > len(samples) / SAMPLE_RATE + 0.3:
            return "its alignment is longer than its audio"
        random = seeded(self.seed, utterance.id)
        kinds = ["plain"]
        if self.alter:
            kinds.append(str(random.choice(list(_ALTERATIONS), p=list(_ALTERATIONS.values()))))
        pieces = [
            self._arrays(*speech, made_up=kind == "retoned", whole=whole)
            for kind in kinds
            for speech in _sentences(samples, words, kind, random)
        ]
        if self.alter and random.random() < _ALONE_SHARE:
            pieces += [self._arrays(*s, True, True) for s in _alone(samples, words, random)]
        if self.alter and random.random() < _NO_SPEECH_SHARE:
            pieces.append(self._arrays(no_speech(samples, words, random), [], made_up=False))
        return pieces or "it has no syllable"

    def _arrays(
        self,
        samples: np.ndarray,
        words: Sequence[TimedWord],
        made_up: bool,
        alone: bool = False,
        whole: Audio | None = None,
    ) -> Arrays:
        """Where the piece is the `whole` utterance, its frames may be in a store already."""
        batch = WordBatch.of_sequence(words)
        columns = [getattr(batch, name) for name in ("start", "middle", "end", *LABELS)]
        samples = samples.astype(np.float32)
        is_whole = whole and np.array_equal(samples, whole.samples)
        audio = whole if whole and is_whole else Audio.of(samples, SAMPLE_RATE)
        signal = Signal.from_samples(samples, SAMPLE_RATE, self.tracker)
        return {
            "frames": self.whisper.frames_of(audio, self.device),
            "inputs": encoder_inputs(signal).astype(np.float16),
            "syllables": np.column_stack(columns).astype(np.float32),
            "phones": _phone_table(words),
            "kind": np.array([made_up, alone]),
        }


def cache_pieces(
    directory: Path, data: Data, aligned: Aligned, maker: PieceMaker, workers: Workers
) -> list[EncodedSpeech]:
    """Make the pieces that `directory` lacks, and list those of the `aligned` utterances."""

    def encode(names: list[str]) -> Iterable[list[Arrays] | str]:
        items = ((data[name], aligned[name]) for name in names)
        return workers.map(maker, items, "encode", len(names), chunk=1)

    shuffled = sorted(aligned, key=lambda name: digest([name]))  # so any part has all the voices
    pieces = fill_cache(directory, "cached-frames", shuffled, encode)
    return [open_piece(path) for path in sorted(itertools.chain(*pieces.values()))]


def open_piece(path: Path) -> EncodedSpeech:
    with reading_piece(path) as stored:
        syllables, phones, kind = map(stored.get_tensor, ("syllables", "phones", "kind"))
        length = stored.get_slice("frames").get_shape()[0]
    return EncodedSpeech(path, length, syllables, phones, *kind.tolist())


def _sentences(
    samples: np.ndarray, words: Sequence[TimedWord], kind: str, random: np.random.Generator
) -> Iterator[altered.Speech]:
    cut = int(random.integers(len(words))) if random.random() < _SPLIT_SHARE else 0
    parts = [(0, cut), (cut, len(words))] if cut else [(0, len(words))]
    for first, end in parts:
        if not any(word.pronunciation.syllables for word in words[first:end]):
            continue
        # Silence costs as much as speech, so an altered copy keeps only a little.
        before, after = (_EDGE, _EDGE) if kind == "plain" else random.exponential(0.2, 2) + 0.03
        if first:
            before = min(before, words[first].edges[0] - words[first - 1].edges[-1])
        if end < len(words):
            after = min(after, words[end].edges[0] - words[end - 1].edges[-1])
        speech = altered.trimmed(samples, words[first:end], before, after)
        if kind == "hurried":
            speech = altered.hurried(*speech, random)
        elif kind == "retoned":
            speech = altered.retoned(*speech, random)
        if kind in ("elsewhere", "hurried"):
            speech = altered.elsewhere(*speech, random)
        yield speech


def _alone(
    samples: np.ndarray, words: Sequence[TimedWord], random: np.random.Generator
) -> Iterator[altered.Speech]:
    style = _STYLES[random.integers(len(_STYLES))]
    for audio, said in said_alone(samples, WordBatch.of_sequence(words), style, random):
        timed = [
            TimedWord(pronounce(str(syllable), spell([syllable], "initial-final")), tuple(times))
            for syllable, times in said
        ]
        if all(word.pronunciation.syllables for word in timed):
            yield audio, timed


def _phone_table(words: Sequence[TimedWord]) -> np.ndarray:
    rows = [(-1e9, _SILENCE)]
    for said, edges in words:
        ids = [_PHONE_IDS.get(phone, UNKNOWN) for phone in said.phones] or [UNKNOWN]
        rows += [*zip(edges, ids, strict=False), (edges[-1], _SILENCE)]
    return np.array(rows, np.float32)
