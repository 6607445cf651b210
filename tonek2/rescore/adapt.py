"""Adapting the neural scorer to the audio in hand, with no transcripts.

The scorer is fine-tuned on the first pass's own confident words, whose tones are mostly right. A
model that had learned an utterance's hypothesis would only repeat it, errors and all. So the
utterances are cut into two folds, and each fold is scored by a model that learned from the other.
"""

import copy
import logging
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tonek2.errors import InputError
from tonek2.features.signal import Signal
from tonek2.io.files import PathLike
from tonek2.io.parallel import Workers
from tonek2.io.stored import Arrays
from tonek2.lattice.reading import reads_stdin
from tonek2.nn.encoder import encoder_inputs, load_module, module_arrays
from tonek2.nn.examples import Example
from tonek2.nn.fitting import Schedule
from tonek2.nn.training_cache import LoadedCopy, seeded
from tonek2.prosody.neural import NeuralScorer
from tonek2.prosody.neural_training import fine_tune_network
from tonek2.prosody.scorer import Scorer
from tonek2.rescore.adapt_confidence import FirstPass, first_pass
from tonek2.rescore.arcs import ArcScorer
from tonek2.rescore.batch import Batch
from tonek2.text.word_batch import WordBatch

_FOLDS = 2
_MIN_CONFIDENCE = 0.8
_EPOCHS = 5
# Confident syllables in each fold. A minute of speech has about 200.
_MIN_SYLLABLES = 100
_MIN_FOR_A_SPEAKER = 300
_MAX_SYLLABLES = 4000
_MAX_SPEAKERS = 16  # with models of their own, which take 10 MB a speaker

Folds = list[list[FirstPass]]

logger = logging.getLogger(__name__)


class AdaptedScorer(Scorer):
    """Hands each utterance, by its `Signal.name`, to a model that did not learn from it.

    Args:
        general: a model for each fold, for the utterances that `own` does not list.
        own: by utterance, its speaker's model for each fold.
    """

    needs_spectrum = True

    def __init__(
        self, general: Sequence[NeuralScorer], own: Mapping[str, Sequence[NeuralScorer]]
    ) -> None:
        self._general = general
        self._own = own
        self.tracker = general[0].tracker
        self.streams = general[0].streams
        self.default_weights = general[0].default_weights

    def model_for(self, utterance: str) -> NeuralScorer:
        return self._own.get(utterance, self._general)[_fold(utterance)]

    def score(self, signal: Signal, words: WordBatch, statistics: np.ndarray) -> np.ndarray:
        return self.model_for(signal.name).score(signal, words, statistics)

    def tone_posteriors(self, signal: Signal, words: WordBatch) -> np.ndarray:
        return self.model_for(signal.name).tone_posteriors(signal, words)

    def heard_posteriors(self, signal: Signal, words: WordBatch) -> np.ndarray:
        return self.model_for(signal.name).heard_posteriors(signal, words)

    def save(self, path: PathLike) -> None:
        """Save one neural scorer, whose weights are the mean of the general models'.

        Caution:
            It has learned from both folds, so it is for other audio than it was adapted to.
        """
        states = [module_arrays(model.network, compact=False) for model in self._general]
        _with_weights(self._general[0], _mean_weights(states)).save(path)


def adapt_to_batch(scorer: ArcScorer, batch: Batch, save: PathLike | None = None) -> None:
    """Replace each neural scorer in `scorer` with one that is adapted to `batch`.

    Every shard learns from the whole batch, so that sharding changes no result. `save` names a file
    for the first of the adapted scorers.
    """
    neural = {i: item for i, item in enumerate(scorer.scorers) if isinstance(item, NeuralScorer)}
    if not neural:
        raise InputError("--adapt needs a neural scorer, such as the shipped one")
    if reads_stdin(batch.lattices):
        raise InputError("--adapt reads the lattices twice, so they must be in files, not a pipe")
    scorers = list(scorer.scorers)
    for index, item in neural.items():
        found = replace(batch, shard=(1, 1)).map(scorer, first_pass, "first pass")
        scorers[index] = adapt_scorer(item, filter(None, found), batch.workers)
    scorer.scorers = scorers
    if save:
        scorers[min(neural)].save(save)


def adapt_scorer(
    scorer: NeuralScorer, first_passes: Iterable[FirstPass], workers: Workers
) -> Scorer:
    """Fine-tune copies of `scorer`; with too little confident speech, warn and return it as it is.

    The result depends on the utterances and their order, and not on `workers`.
    """
    by_speaker, utterances_of = _gather(first_passes)
    whole_set = _mixed(by_speaker.values())
    if _smallest_fold(whole_set) < _MIN_SYLLABLES:
        logger.warning(
            "too little speech to adapt to, so the model is used as it is: each half of the "
            "utterances needs %d confident syllables, and one has %d",
            _MIN_SYLLABLES,
            _smallest_fold(whole_set),
        )
        return scorer

    sizes = Counter({speaker: _smallest_fold(folds) for speaker, folds in by_speaker.items()})
    speakers = [name for name, n in sizes.most_common(_MAX_SPEAKERS) if n >= _MIN_FOR_A_SPEAKER]
    if len(by_speaker) == 1:  # the whole set's models are that speaker's
        speakers = []
    logger.info(
        "adapting to the whole set on %d confident syllables%s",
        sum(_syllables(item) for fold in whole_set for item in fold),
        f", and to {len(speakers)} of its {len(by_speaker)} speakers each" if speakers else "",
    )
    groups = [whole_set, *(by_speaker[speaker] for speaker in speakers)]
    lessons = [_other_folds(folds, fold) for folds in groups for fold in range(_FOLDS)]
    weights = workers.map(_FineTune(scorer), lessons, "adapt", chunk=1)
    general, *personal = [
        [_with_weights(scorer, next(weights)) for _ in range(_FOLDS)] for _ in groups
    ]
    own = {
        utterance: models
        for speaker, models in zip(speakers, personal, strict=True)
        for utterance in utterances_of[speaker]
    }
    return AdaptedScorer(general, own)


def _gather(first_passes: Iterable[FirstPass]) -> tuple[dict[str, Folds], dict[str, list[str]]]:
    """By speaker: (as much to learn from as is needed, the ids of all the utterances)."""
    by_speaker: dict[str, Folds] = defaultdict(lambda: [[] for _ in range(_FOLDS)])
    utterances_of = defaultdict(list)
    kept: Counter[tuple[str, int]] = Counter()
    for item in first_passes:
        speaker = item.utterance.speaker
        fold = _fold(item.utterance.id)
        utterances_of[speaker].append(item.utterance.id)
        if kept[speaker, fold] < _MAX_SYLLABLES and _syllables(item):
            by_speaker[speaker][fold].append(item)
            kept[speaker, fold] += _syllables(item)
    return by_speaker, utterances_of


def _mixed(speakers: Iterable[Folds]) -> Folds:
    """A random sample of everyone's utterances, with each fold no larger than is needed."""
    items = [item for folds in speakers for fold in folds for item in fold]
    mixed: Folds = [[] for _ in range(_FOLDS)]
    sizes = [0] * _FOLDS
    for item in sorted(items, key=lambda item: seeded(0, item.utterance.id).random()):
        fold = _fold(item.utterance.id)
        if sizes[fold] < _MAX_SYLLABLES:
            mixed[fold].append(item)
            sizes[fold] += _syllables(item)
    return mixed


def _fold(utterance: str) -> int:
    return zlib.crc32(utterance.encode()) % _FOLDS


def _other_folds(folds: Folds, fold: int) -> list[FirstPass]:
    return [item for other, items in enumerate(folds) if other != fold for item in items]


def _smallest_fold(folds: Folds) -> int:
    return min(sum(map(_syllables, fold)) for fold in folds)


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
            audio = LoadedCopy(inputs.astype(np.float16))
            examples.append(Example([audio], words, trusted=confidence >= _MIN_CONFIDENCE))
        network = copy.deepcopy(self.scorer.network)
        if examples:
            fine_tune_network(network, examples, Schedule(_EPOCHS))
        weights = module_arrays(network, compact=False)
        if len({item.utterance.speaker for item in first_passes}) == 1:
            return weights
        # A crowd has no one voice to learn. On dev, the whole step added errors, and half did not.
        return _mean_weights([weights, module_arrays(self.scorer.network, compact=False)])
