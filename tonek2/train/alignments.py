"""The aligned speech that scorers learn from and are measured on.

The alignments are the user's own, or are made here from the transcripts. `extract_features` then
goes through their audio, and takes a row of numbers from each syllable. An utterance that is unfit
for either step is left out, with the reason.
"""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from tonek2.align.aligner import TextAligner
from tonek2.align.mismatches import check_text
from tonek2.corpus.alignments import Aligned, Alignment
from tonek2.corpus.data import Data, Utterance
from tonek2.errors import InputError
from tonek2.features.signal import Signal
from tonek2.io.parallel import Workers
from tonek2.models.scorer import Scorer
from tonek2.scorers import load_scorer
from tonek2.text.lexicons.lang import Lang
from tonek2.text.readings.pinyin import Syllable
from tonek2.text.readings.pronunciation import Pronunciation, TimedWord
from tonek2.text.word_batch import WordBatch
from tonek2.train.journal import Journal

# Why an utterance is left out.
NO_ALIGNMENT = "no alignment"
NO_TEXT = "no transcript"
NO_AUDIO = "audio that cannot be read"
NO_MANDARIN = "no Mandarin in the transcript"
MISFIT = "text that does not fit the audio"

_WARNINGS = 10  # utterances that are named
_OVERRUN = 0.3  # seconds that an alignment may run past its audio

Extractor = Callable[[Signal, WordBatch], np.ndarray]  # gives (syllables, values); must pickle

logger = logging.getLogger(__name__)


def timed_words(alignments: Mapping[str, Alignment], lang: Lang | None = None) -> Aligned:
    """Find the syllables in the user's alignments. `lang` gives the symbols of any ids in them."""
    aligned = {}
    for name, alignment in alignments.items():
        if words := (alignment.with_symbols(lang) if lang else alignment).timed_words():
            aligned[name] = words
    if not any(word.pronunciation.syllables for words in aligned.values() for word in words):
        raise InputError("the alignments hold no Mandarin syllables; if they hold ids, give --lang")
    return aligned


def align_for_training(
    data: Data, aligner: TextAligner, journal_path: Path, workers: Workers
) -> tuple[Aligned, dict[str, int]]:
    """Align each utterance with its text, unless the journal at `journal_path` has it already.

    Returns:
        The alignments, which stay in the journal until they are looked up, and how many utterances
        were left out for each reason.
    """
    journal = Journal(journal_path)
    waiting = [utterance for utterance in data.values() if utterance.id not in journal]
    if journal and waiting:
        logger.info("resuming: %d of %d utterances are aligned", len(journal), len(data))
    task = _Align(aligner, load_scorer("shipped"))
    entries = workers.map(task, waiting, "align", chunk=8, on_crash=_crashed)
    for utterance, entry in zip(waiting, entries, strict=True):
        journal.append(utterance.id, entry)

    usable = []
    left_out: Counter[str] = Counter()
    for name, entry in journal.items():
        if "words" in entry:
            usable.append(name)
            continue
        left_out[entry["reason"]] += 1
        if left_out.total() <= _WARNINGS:
            logger.warning("not using %s: %s", name, entry.get("detail", entry["reason"]))
    return Subset(_JournalAlignments(journal), usable), dict(left_out)


def describe_left_out(left_out: Mapping[str, int]) -> str:
    return ", ".join(f"{count} with {reason}" for reason, count in left_out.items())


class Subset(Mapping[str, Sequence[TimedWord]]):
    """Some of the utterances of `aligned`, without loading any."""

    def __init__(self, aligned: Aligned, names: Iterable[str]) -> None:
        self._aligned = aligned
        self._names = dict.fromkeys(names)

    def __getitem__(self, name: str) -> Sequence[TimedWord]:
        if name not in self._names:
            raise KeyError(name)
        return self._aligned[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


@dataclass(frozen=True)
class _Align:
    aligner: TextAligner
    judge: Scorer

    def __call__(self, utterance: Utterance) -> dict[str, Any]:
        """A journal entry: the "words", or else a "reason" and perhaps a "detail"."""
        if not (utterance.text or "").strip():
            return {"reason": NO_TEXT}
        words = self.aligner.words(utterance.text or "")
        try:
            signal = utterance.audio().signal(self.aligner.tracker)
            if not any(word.forms for word in words):
                return {"reason": NO_MANDARIN}
            checked = check_text(signal, words, self.aligner, self.judge)
        except InputError as error:
            return {"reason": NO_AUDIO, "detail": str(error)}
        if checked.mismatches:
            return {"reason": MISFIT, "detail": "; ".join(map(str, checked.mismatches))}
        return {
            "words": [
                [said.word, said.phones, said.syllables, said.marks, edges]
                for said, edges in (word.timed for word in checked.words)
            ]
        }


def _crashed(_utterance: Utterance) -> dict[str, Any]:
    return {"reason": NO_AUDIO, "detail": "its worker died, perhaps for want of memory"}


@dataclass(frozen=True)
class _JournalAlignments(Mapping[str, Sequence[TimedWord]]):
    journal: Journal

    def __getitem__(self, name: str) -> Sequence[TimedWord]:
        return [
            TimedWord(
                _pronunciation(word, tuple(phones), _rows(syllables), _rows(marks)), (*edges,)
            )
            for word, phones, syllables, marks, edges in self.journal[name]["words"]
        ]

    def __iter__(self) -> Iterator[str]:
        return iter(self.journal)

    def __len__(self) -> int:
        return len(self.journal)


def _rows(lists: list[list[Any]]) -> tuple[Any, ...]:
    return tuple(map(tuple, lists))


@lru_cache(maxsize=1 << 16)
def _pronunciation(word: str, phones: Any, syllables: Any, marks: Any) -> Pronunciation:
    """Equal pronunciations are one object, as `WordBatch`'s caches look them up by identity."""
    return Pronunciation(word, phones, tuple(Syllable(*fields) for fields in syllables), marks)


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
