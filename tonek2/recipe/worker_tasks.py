"""The parts of the recipes' local/ scripts that run on workers.

A Dask worker can import tonek2 but not a recipe's local/, so they are kept here.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tonek2.corpus.alignments import Aligned
from tonek2.corpus.data import Utterance
from tonek2.features.signal import Signal
from tonek2.io.files import PathLike
from tonek2.lattice.formats.fsa import fsa_as_dict, lattices_from_dict
from tonek2.lattice.lattice import Lattice, WordLattice
from tonek2.lattice.paths import slack
from tonek2.models.scorer import Scorer
from tonek2.recipe.asr.decode import Decoder
from tonek2.recipe.asr.require import k2
from tonek2.rescore.icefall import rescore_fsa
from tonek2.text.readings.pinyin import TONES
from tonek2.text.word_batch import WordBatch
from tonek2.weights import Weights

TRUE_TONES = "true-tones"
_SHORTEST_FINAL = 0.01  # seconds

logger = logging.getLogger(__name__)


class TrueTones(Scorer):
    """Knows the tones of the reference alignment. A final that is all wrong loses a point."""

    streams = (TRUE_TONES,)
    default_weights = (1.0,)

    def __init__(self, aligned: Aligned, tracker: str) -> None:
        self.tracker = tracker
        self._truth = {name: WordBatch.of_sequence(words) for name, words in aligned.items()}

    def score(self, signal: Signal, words: WordBatch, statistics: np.ndarray) -> np.ndarray:
        shares = self.tone_posteriors(signal, words)
        rows = np.arange(len(words.tone))
        right = np.maximum(shares[rows, words.tone - 1], shares[rows, words.other_tone - 1])
        return words.word_sums(right - 1)[:, None] * (signal.name in self._truth)

    def tone_posteriors(self, signal: Signal, words: WordBatch) -> np.ndarray:
        """(syllables, tones): the share of each final that the reference spends in each tone."""
        shares = np.zeros((len(words.tone), TONES))
        truth = self._truth.get(signal.name)
        if truth is None or not len(truth.tone):
            return shares
        edges = np.column_stack([truth.start, truth.end]).ravel()
        for tone in range(1, TONES + 1):
            has_tone = (truth.tone == tone) | (truth.other_tone == tone)
            seconds = (truth.end - truth.start) * has_tone
            # The time spent in this tone up to each edge; between edges it grows in a line.
            so_far = np.column_stack([np.cumsum(seconds) - seconds, np.cumsum(seconds)]).ravel()
            before = np.interp(words.middle, edges, so_far)
            shares[:, tone - 1] = np.interp(words.end, edges, so_far) - before
        return shares / np.maximum(words.end - words.middle, _SHORTEST_FINAL)[:, None]

    def save(self, path: PathLike) -> None:
        raise TypeError("true tones are a reference, not a model")


@dataclass
class IcefallDecoding:
    """k2's own frame lattices of a batch; or, given weights, its best paths after `rescore_fsa`."""

    decoder: Decoder
    lang: Path
    scorer: Path
    weights: Weights | None = None

    def __call__(self, utterances: Sequence[Utterance]) -> list[Lattice]:
        scores = [self.decoder.frame_scores(utterance) for utterance in utterances]
        lattice = self.decoder.frame_lattices(scores, self.decoder.beams)
        if self.weights and lattice.num_arcs:
            cuts = [utterance.cut for utterance in utterances]
            lattice = rescore_fsa(lattice, cuts, self.lang, model=self.scorer, weights=self.weights)
            lattice = k2.shortest_path(lattice, use_double_scores=True)
        return lattices_from_dict(fsa_as_dict(lattice), [utterance.id for utterance in utterances])


@dataclass
class IsolatedWordDecoding:
    """For each recording of one word: the best word's span, and the score of each word heard.

    The span is in seconds, and a score is a log likelihood less the best word's.
    """

    decoder: Decoder

    def __call__(self, utterances: Sequence[Utterance]) -> dict[str, dict[str, Any]]:
        return {lattice.id: self._candidates(lattice) for lattice in self.decoder(utterances)}

    def _candidates(self, lattice: Lattice) -> dict[str, Any]:
        if not isinstance(lattice, WordLattice):
            logger.warning("%s was not decoded: %s", lattice.id, lattice.problem)
            return {"span": [0.0, 0.0], "words": {}}
        weight = self.decoder.model.lm_weight
        losses = slack(lattice.src, lattice.dst, lattice.cost(weight)) * weight
        worst_first = [arc for arc in np.argsort(-losses) if lattice.word[arc]]
        words = {  # a word's best arc comes last, and so stays
            self.decoder.lang.words[lattice.word[arc]]: round(-float(losses[arc]), 2)
            for arc in worst_first
        }
        edges = lattice.edges.row(worst_first[-1])
        return {"span": edges[[0, -1]].round(2).tolist(), "words": words}
