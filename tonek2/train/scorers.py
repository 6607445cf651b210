"""Training a scorer of any kind from audio and alignments."""

import logging
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from tonek2.corpus.alignments import (
    Aligned,
    Alignment,
    alignments_from_ctms,
    alignments_from_cuts,
    alignments_from_textgrids,
)
from tonek2.corpus.data import Data, Utterance, read_data
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.parallel import Workers, threads, usable_cores
from tonek2.nn.examples import Example, load_examples
from tonek2.nn.fitting import Schedule, torch_device
from tonek2.nn.training_cache import build_cache
from tonek2.pitch.trackers import DEFAULT_TRACKER
from tonek2.prosody.backoff import BackoffConfig
from tonek2.prosody.backoff_training import train_backoff
from tonek2.prosody.contour import ContourClassifier, ContourScorer, final_contours
from tonek2.prosody.features import syllable_features
from tonek2.prosody.loading import load_scorer
from tonek2.prosody.neural import NeuralScorer
from tonek2.prosody.neural_training import fine_tune_network, train_network
from tonek2.prosody.scorer import Scorer
from tonek2.prosody.span_network import ENCODER, SpanNetwork
from tonek2.text.lang import Lang
from tonek2.text.pronunciation import TimedWord
from tonek2.text.word_batch import WordBatch

SCORERS = ("backoff", "neural", "contour")
EPOCHS, FINE_TUNING_EPOCHS = 16, 4
_OVERRUN = 0.3  # seconds that an alignment may run past its audio

logger = logging.getLogger(__name__)


def train_scorer(
    data: PathLike,
    out: PathLike,
    *,
    lang: PathLike | None = None,
    word_ctm: PathLike | None = None,
    phone_ctm: PathLike | None = None,
    textgrids: PathLike | None = None,
    scorer: str = "backoff",
    tracker: str = DEFAULT_TRACKER,
    chain: str = BackoffConfig.chain,
    count_threshold: int = BackoffConfig.threshold,
    smoothing: float = BackoffConfig.smoothing,
    normalisation: str = BackoffConfig.normalisation,
    plain: bool = False,
    fine_tune: PathLike | None = None,
    epochs: float | None = None,
    device: str = "cpu",
    seed: int = 0,
    nj: int = 1,
    scheduler: str | None = None,
) -> None:
    """Train a ``backoff``, ``neural`` or ``contour`` scorer, and save it at `out`.

    Alignments come from the CTMs, else from the directory `textgrids`, else from the lhotse
    alignment items in `data`. `lang` is needed only for CTMs that hold ids in place of symbols.
    `fine_tune` names a neural scorer to start from, or ``"shipped"``.
    """
    if scorer not in SCORERS:
        raise InputError(f"unknown scorer '{scorer}'; choose from {', '.join(SCORERS)}")
    if fine_tune and scorer != "neural":
        raise InputError("--fine-tune needs --scorer neural")
    config = BackoffConfig(chain, count_threshold, smoothing, normalisation=normalisation)
    utterances, workers = read_data(data), Workers(nj, scheduler)
    if word_ctm or phone_ctm:
        alignments = alignments_from_ctms(utterances, word_ctm, phone_ctm)
    else:
        alignments = (
            alignments_from_textgrids(utterances, textgrids)
            if textgrids
            else alignments_from_cuts(utterances)
        )
    aligned = timed_words(alignments, Lang.read(lang) if lang else None)
    logger.info("%d of %d utterances have an alignment", len(aligned), len(utterances))

    trained: Scorer
    if scorer == "backoff":
        trained = backoff_scorer(
            utterances, aligned, tracker, config.plain() if plain else config, workers
        )
    elif scorer == "contour":
        trained = contour_scorer(utterances, aligned, tracker, workers)
    else:
        start = load_scorer(fine_tune) if fine_tune else None
        if start is not None and not isinstance(start, NeuralScorer):
            raise InputError(f"{fine_tune}: only a neural scorer can be fine-tuned")
        tracker = start.tracker if start else tracker
        torch_device(device)
        Path(out).parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".cache-", dir=Path(out).parent) as cache:
            build_cache(Path(cache), [utterances[name] for name in aligned], tracker, seed, workers)
            examples = load_examples(Path(cache), utterances, aligned, tracker, seed, workers)
            with threads(usable_cores()):
                trained = neural_scorer(
                    examples,
                    tracker,
                    Schedule(epochs or (FINE_TUNING_EPOCHS if start else EPOCHS), seed, device),
                    start,
                )
    trained.save(out)


def timed_words(alignments: Mapping[str, Alignment], lang: Lang | None = None) -> Aligned:
    if lang:
        alignments = {name: alignment.with_symbols(lang) for name, alignment in alignments.items()}
    aligned = {
        name: words for name, alignment in alignments.items() if (words := alignment.timed_words())
    }
    if not any(word.pronunciation.syllables for words in aligned.values() for word in words):
        raise InputError("the alignments hold no Mandarin syllables; if they hold ids, give --lang")
    return aligned


def backoff_scorer(
    data: Data, aligned: Aligned, tracker: str, config: BackoffConfig, workers: Workers
) -> Scorer:
    # The paper normalises by speaker in training even where it decodes with global statistics.
    rows = (
        (
            utterance.id if config.normalisation == "utterance" else utterance.speaker,
            words,
            features,
        )
        for utterance, words, features in measured(data, aligned, tracker, workers)
    )
    return train_backoff(rows, tracker, config)


def contour_scorer(data: Data, aligned: Aligned, tracker: str, workers: Workers) -> ContourScorer:
    rows = [
        (contours, words.end - words.middle, words.tone - 1)
        for _, words, contours in measured(data, aligned, tracker, workers, contours=True)
    ]
    if not rows:
        raise InputError("no aligned utterance has audio that can be read")
    contours, durations, tones = map(np.concatenate, zip(*rows, strict=True))
    return ContourScorer(ContourClassifier.train(contours, durations, tones), tracker)


def neural_scorer(
    examples: Sequence[Example], tracker: str, schedule: Schedule, start: NeuralScorer | None = None
) -> NeuralScorer:
    torch.manual_seed(schedule.seed)
    network = start.network if start else SpanNetwork(ENCODER)
    (fine_tune_network if start else train_network)(network, examples, schedule)
    return NeuralScorer(network, tracker)


def measured(
    data: Data, aligned: Aligned, tracker: str, workers: Workers, contours: bool = False
) -> Iterator[tuple[Utterance, WordBatch, np.ndarray]]:
    """Each usable utterance with its words, and its syllables' features or period contours."""
    items = ((data[name], words) for name, words in aligned.items())
    results = workers.map(_Measure(tracker, contours), items, "pitch", len(aligned), chunk=16)
    for name, result in zip(aligned, results, strict=True):
        if isinstance(result, str):
            logger.warning("not using %s: %s", name, result)
        else:
            yield data[name], WordBatch.of_sequence(aligned[name]), result


@dataclass(frozen=True)
class _Measure:
    tracker: str
    contours: bool

    def __call__(self, item: tuple[Utterance, Sequence[TimedWord]]) -> np.ndarray | str:
        utterance, aligned = item
        try:
            signal = utterance.signal(self.tracker, spectrum=False)
        except InputError as error:
            return str(error)
        if aligned[-1].edges[-1] > signal.duration + _OVERRUN:
            ends = aligned[-1].edges[-1]
            return f"its alignment ends at {ends:.2f} s, but its audio at {signal.duration:.2f} s"
        words = WordBatch.of_sequence(aligned)
        return final_contours(signal, words) if self.contours else syllable_features(signal, words)
