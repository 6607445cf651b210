"""Reading each aligned utterance's audio, and taking a row of numbers from each syllable."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tonek2.corpus.alignments import Aligned
from tonek2.corpus.data import Data, Utterance
from tonek2.errors import InputError
from tonek2.features.signal import Signal
from tonek2.io.parallel import Workers
from tonek2.text.readings.pronunciation import TimedWord
from tonek2.text.word_batch import WordBatch

Extractor = Callable[[Signal, WordBatch], np.ndarray]  # gives (syllables, values); must pickle

_OVERRUN = 0.3  # seconds that an alignment may run past its audio

logger = logging.getLogger(__name__)


def extract_features(
    data: Data,
    aligned: Aligned,
    extractor: Extractor,
    tracker: str,
    workers: Workers,
    spectrum: bool = False,
) -> Iterator[tuple[Utterance, WordBatch, np.ndarray]]:
    """Each usable utterance, with its words and what `extractor` makes of them. Others warn."""
    items = ((data[name], words) for name, words in aligned.items())
    task = _Extract(extractor, tracker, spectrum)
    results = workers.map(task, items, "listen", len(aligned), chunk=16)
    for name, result in zip(aligned, results, strict=True):
        if isinstance(result, str):
            logger.warning("not using %s: %s", name, result)
        else:
            yield data[name], WordBatch.of_sequence(aligned[name]), result


@dataclass(frozen=True)
class _Extract:
    extractor: Extractor
    tracker: str
    spectrum: bool

    def __call__(self, item: tuple[Utterance, Sequence[TimedWord]]) -> np.ndarray | str:
        """The features, or why there are none."""
        utterance, words = item
        try:
            signal = utterance.audio().signal(self.tracker, self.spectrum)
        except InputError as error:
            return str(error)
        end = words[-1].edges[-1]
        if end > signal.duration + _OVERRUN:
            return f"its alignment ends at {end:.2f} s, but its audio at {signal.duration:.2f} s"
        return self.extractor(signal, WordBatch.of_sequence(words))
