"""Training each kind of scorer from aligned utterances."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch

from tonek2.corpus.alignments import Aligned
from tonek2.corpus.data import Data, Utterance
from tonek2.errors import InputError
from tonek2.io.parallel import Workers
from tonek2.models.encoder import Encoder
from tonek2.models.neural import ENCODER, NeuralScorer, SpanNetwork, SpanScorer
from tonek2.models.scorer import Scorer
from tonek2.prosody.backoff import BackoffConfig
from tonek2.prosody.backoff_training import train_backoff
from tonek2.prosody.contour import ContourClassifier, ContourScorer, final_contours
from tonek2.prosody.features import SyllableVectors, syllable_features, tone_projection
from tonek2.text.word_batch import WordBatch
from tonek2.train.alignments import extract_features
from tonek2.train.examples import Example
from tonek2.train.fitting import Schedule
from tonek2.train.neural import fine_tune_network, train_network

_NO_AUDIO = "no aligned utterance has audio that can be read"


def backoff_scorer(
    data: Data,
    aligned: Aligned,
    tracker: str,
    config: BackoffConfig,
    workers: Workers,
    network: SpanScorer | None = None,
) -> Scorer:
    """With a `network`, the models hear its syllable vectors, and not the paper's features."""
    vectors = None
    extracted: Iterable[tuple[Utterance, WordBatch, np.ndarray]]
    if network:
        whole = list(
            extract_features(data, aligned, network.syllable_vectors, tracker, workers, True)
        )
        if not whole:
            raise InputError(_NO_AUDIO)
        projection = tone_projection([(words, rows) for _, words, rows in whole])
        vectors = SyllableVectors(network, projection)
        extracted = (
            (utterance, words, rows @ projection.astype(float)) for utterance, words, rows in whole
        )
    else:
        extracted = extract_features(data, aligned, syllable_features, tracker, workers)
    # The paper normalises by speaker in training even where it decodes with global statistics.
    by_utterance = config.normalisation == "utterance"
    rows = (
        (utterance.id if by_utterance else utterance.speaker, words, features)
        for utterance, words, features in extracted
    )
    return train_backoff(rows, tracker, config, vectors)


def contour_scorer(data: Data, aligned: Aligned, tracker: str, workers: Workers) -> ContourScorer:
    rows = [
        (contours, words.end - words.middle, words.tone - 1)
        for _, words, contours in extract_features(data, aligned, final_contours, tracker, workers)
    ]
    if not rows:
        raise InputError(_NO_AUDIO)
    contours, durations, tones = map(np.concatenate, zip(*rows, strict=True))
    return ContourScorer(ContourClassifier.train(contours, durations, tones), tracker)


def neural_scorer(
    examples: Sequence[Example], tracker: str, schedule: Schedule, start: NeuralScorer | None = None
) -> NeuralScorer:
    """Train from scratch, or fine-tune the network of `start` in place."""
    if start:
        fine_tune_network(start.network, examples, schedule)
        return NeuralScorer(start.network, tracker)
    torch.manual_seed(schedule.seed)
    network = SpanNetwork(Encoder(ENCODER))
    train_network(network, examples, schedule)
    return NeuralScorer(network, tracker)
