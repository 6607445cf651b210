"""Training each kind of scorer from aligned utterances."""

from collections.abc import Sequence

import numpy as np
import torch

from tonek2.corpus.alignments import Aligned
from tonek2.corpus.data import Data
from tonek2.errors import InputError
from tonek2.io.parallel import Workers
from tonek2.nn.examples import Example
from tonek2.nn.fitting import Schedule
from tonek2.prosody.backoff import BackoffConfig
from tonek2.prosody.backoff_training import train_backoff
from tonek2.prosody.contour import ContourClassifier, ContourScorer, final_contours
from tonek2.prosody.features import syllable_features
from tonek2.prosody.neural import NeuralScorer
from tonek2.prosody.neural_training import fine_tune_network, train_network
from tonek2.prosody.scorer import Scorer
from tonek2.prosody.span_network import ENCODER, SpanNetwork
from tonek2.train.extraction import extract_features


def backoff_scorer(
    data: Data, aligned: Aligned, tracker: str, config: BackoffConfig, workers: Workers
) -> Scorer:
    # The paper normalises by speaker in training even where it decodes with global statistics.
    by_utterance = config.normalisation == "utterance"
    extracted = extract_features(data, aligned, syllable_features, tracker, workers)
    rows = (
        (utterance.id if by_utterance else utterance.speaker, words, features)
        for utterance, words, features in extracted
    )
    return train_backoff(rows, tracker, config)


def contour_scorer(data: Data, aligned: Aligned, tracker: str, workers: Workers) -> ContourScorer:
    rows = [
        (contours, words.end - words.middle, words.tone - 1)
        for _, words, contours in extract_features(data, aligned, final_contours, tracker, workers)
    ]
    if not rows:
        raise InputError("no aligned utterance has audio that can be read")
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
    network = SpanNetwork(ENCODER)
    train_network(network, examples, schedule)
    return NeuralScorer(network, tracker)
