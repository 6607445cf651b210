"""Adapting the neural scorer to the audio in hand, with no transcripts.

The scorer is fine-tuned on the first pass's own confident words, whose tones are mostly right. A
model that had learned an utterance's hypothesis would only repeat it, errors and all. So the
utterances are cut into two folds, and each fold is scored by a model that learned from the other.
"""

import copy
import logging
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tonek2.corpus.data import Utterance
from tonek2.errors import InputError
from tonek2.features.signal import Signal
from tonek2.io.files import PathLike
from tonek2.io.parallel import Workers
from tonek2.io.stored import Arrays
from tonek2.lattice.lattice import WordLattice
from tonek2.lattice.reading import reads_stdin
from tonek2.models.encoder import encoder_inputs, load_module, module_arrays
from tonek2.models.neural import NeuralScorer
from tonek2.models.scorer import Scorer
from tonek2.rescore.batch import Batch
from tonek2.rescore.confidence import word_confidences
from tonek2.rescore.pipeline import Job, Pipeline, Scored
from tonek2.text.readings.pronunciation import TimedWord
from tonek2.text.word_batch import WordBatch
from tonek2.train.examples import Example
from tonek2.train.fitting import Schedule
from tonek2.train.neural import fine_tune_network
from tonek2.train.training_cache import InMemoryInputs, seeded

_MIN_CONFIDENCE = 0.8
_EPOCHS = 5
# Confident syllables in each fold. A minute of speech has about 200.
_MIN_SYLLABLES = 100
_MAX_SYLLABLES = 4000

logger = logging.getLogger(__name__)


class FirstPass(NamedTuple):
    """A recogniser's answer for one utterance. `confidence` is (words,), from 0 to 1."""

    utterance: Utterance
    words: list[TimedWord]
    confidence: np.ndarray


class AdaptedScorer(Scorer):
    """Hands each utterance, by its `Signal.name`, to the model of its fold."""

    needs_spectrum = True

    def __init__(self, models: Sequence[NeuralScorer]) -> None:
        self._models = models
        self.tracker = models[0].tracker
        self.streams = models[0].streams
        self.default_weights = models[0].default_weights

    def model_for(self, utterance: str) -> NeuralScorer:
        return self._models[_fold(utterance)]

    def score(self, signal: Signal, words: WordBatch, statistics: np.ndarray) -> np.ndarray:
        return self.model_for(signal.name).score(signal, words, statistics)

    def tone_posteriors(self, signal: Signal, words: WordBatch) -> np.ndarray:
        return self.model_for(signal.name).tone_posteriors(signal, words)

    def save(self, path: PathLike) -> None:
        """Save one neural scorer, whose weights are the mean of the two models'.

        Caution:
            It has learned from both folds, so it is for other audio than it was adapted to.
        """
        states = [module_arrays(model.network, compact=False) for model in self._models]
        _with_weights(self._models[0], _mean_weights(states)).save(path)


def adapted(pipeline: Pipeline, batch: Batch, save: PathLike | None = None) -> Pipeline:
    """The pipeline, with each small neural scorer adapted to `batch`.

    Every shard learns from the whole batch, so that sharding changes no result. `save` names a file
    for the first of the adapted scorers.
    """
    neural = {i: item for i, item in enumerate(pipeline.scorers) if type(item) is NeuralScorer}
    if not neural:
        raise InputError("--adapt needs a small neural scorer, such as the shipped one")
    if reads_stdin(batch.lattices):
        raise InputError("--adapt reads the lattices twice, so they must be in files, not a pipe")
    scorers = list(pipeline.scorers)
    for index, item in neural.items():
        found = replace(batch, shard=(1, 1)).map(pipeline, _first_pass, "first pass")
        scorers[index] = adapt_scorer(item, filter(None, found), batch.workers)
    if save:
        scorers[min(neural)].save(save)
    return replace(pipeline, scorers=scorers)


def adapt_scorer(
    scorer: NeuralScorer, first_passes: Iterable[FirstPass], workers: Workers
) -> Scorer:
    """Fine-tune copies of `scorer`; with too little confident speech, warn and return it as it is.

    The result depends on the utterances, and not on their order or on `workers`.
    """
    folds: list[list[FirstPass]] = [[], []]
    sizes = [0, 0]
    for item in filter(_syllables, first_passes):
        fold = _fold(item.utterance.id)
        folds[fold].append(item)
        sizes[fold] += _syllables(item)
        folds[fold].sort(key=lambda kept: _lot(kept.utterance.id))
        while sizes[fold] - _syllables(folds[fold][-1]) >= _MAX_SYLLABLES:
            sizes[fold] -= _syllables(folds[fold].pop())
    if min(sizes) < _MIN_SYLLABLES:
        logger.warning(
            "too little speech to adapt to, so the model is used as it is: each half of the "
            "utterances needs %d confident syllables, and one has %d",
            _MIN_SYLLABLES,
            min(sizes),
        )
        return scorer
    logger.info("adapting on %d confident syllables", sum(sizes))
    weights = workers.map(_FineTune(scorer), folds[::-1], "adapt", chunk=1)
    return AdaptedScorer([_with_weights(scorer, item) for item in weights])


def _first_pass(job: Job, scored: Scored) -> FirstPass | None:
    """None for an utterance that could not be scored."""
    lattice = scored.lattice
    if scored.problem or not job.utterance or not isinstance(lattice, WordLattice):
        return None
    words, confidence = word_confidences(lattice, lattice.cost(scored.first_pass_lm_weight))
    return FirstPass(job.utterance, lattice.timed_words(words), confidence)


def _fold(utterance: str) -> int:
    return zlib.crc32(utterance.encode()) % 2


@lru_cache(maxsize=1 << 12)
def _lot(utterance: str) -> float:
    """A random number of its own. Keeping the lowest samples a batch of any size evenly."""
    return seeded(0, utterance).random()


def _syllables(item: FirstPass) -> int:
    """How many syllables its confident words have."""
    lengths = np.array([len(word.pronunciation.syllables) for word in item.words], int)
    return int(lengths[item.confidence >= _MIN_CONFIDENCE].sum())


def _mean_weights(states: Sequence[Arrays]) -> Arrays:
    return {name: np.mean([state[name] for state in states], 0) for name in states[0]}


def _with_weights(scorer: NeuralScorer, weights: Arrays) -> NeuralScorer:
    changed = copy.deepcopy(scorer)
    load_module(changed.network, weights)
    return changed


@dataclass(frozen=True)
class _FineTune:
    scorer: NeuralScorer

    def __call__(self, first_passes: Sequence[FirstPass]) -> Arrays:
        """The weights of a fine-tuned copy of the scorer."""
        examples = []
        for utterance, words, confidence in first_passes:
            try:
                inputs = encoder_inputs(utterance.signal(self.scorer.tracker))
            except InputError:  # it could be read a moment ago; rescoring will report it
                continue
            audio = InMemoryInputs(inputs.astype(np.float16))
            examples.append(Example([audio], words, trusted=confidence >= _MIN_CONFIDENCE))
        network = copy.deepcopy(self.scorer.network)
        if examples:
            fine_tune_network(network, examples, Schedule(_EPOCHS))
        weights = module_arrays(network, compact=False)
        if len({item.utterance.speaker for item in first_passes}) == 1:
            return weights
        # A crowd has no one voice to learn. On dev, the whole step added errors, and half did not.
        return _mean_weights([weights, module_arrays(self.scorer.network, compact=False)])
