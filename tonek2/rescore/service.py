"""Rescoring n-best lists in memory, inside a service."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from tonek2.corpus.data import Utterance
from tonek2.errors import InputError
from tonek2.io.audio import to_mono
from tonek2.io.files import PathLike
from tonek2.lattice.formats.nbest import Hypothesis, nbest_list
from tonek2.lattice.system import System
from tonek2.rescore.arcs import Job
from tonek2.rescore.batch import Models, arc_scorer, load_scorers
from tonek2.rescore.outcome import path_text
from tonek2.rescore.rescoring import choose_weights
from tonek2.rescore.weights import Weights, stream_shares


@dataclass(frozen=True)
class RescoredText:
    """The best text for one utterance.

    Attributes:
        index: its place among the texts given; None if it joins the words of several.
        problem: why the first text was kept without a hearing; None if it was rescored.
    """

    text: str
    index: int | None
    problem: str | None


class Rescorer:
    """Loads the models once, and then rescores n-best lists from any number of threads.

    The arguments are those of `rescore_lattices`, and so are the results.
    """

    def __init__(
        self,
        *,
        model: Models = None,
        weights: Weights | PathLike | None = None,
        prosody_weight: float | None = None,
        pinyin_overrides: PathLike | None = None,
    ) -> None:
        self._scorer = arc_scorer(System(), load_scorers(model), pinyin_overrides, for_lists=True)
        self._weights = choose_weights(self._scorer, weights, prosody_weight=prosody_weight)
        # Dictionaries and compiled code load on first use, which no request should wait for.
        self.rescore(np.zeros(16_000, np.float32), 16_000, ["银行", "很长"], [-1.0, -2.0])

    def rescore(
        self, samples: np.ndarray, sampling_rate: int, texts: Sequence[str], scores: Sequence[float]
    ) -> RescoredText:
        """Choose the best text for one utterance.

        Args:
            samples: (n,), (channels, n) or (n, channels); floats from -1 to 1, or integers.
            sampling_rate: in Hz.
            texts: the recogniser's answer, and then its rivals.
            scores: a natural log probability for each text.
        """
        if isinstance(texts, str) or not len(texts) or len(texts) != len(scores):
            raise InputError("give a list of one or more texts, and one score for each")
        hypotheses = list(map(Hypothesis, texts, map(float, scores)))
        nbest = nbest_list("the utterance", hypotheses)
        utterance = _InMemory(nbest.id, "", None, "", audio=(to_mono(samples), sampling_rate))
        scored = self._scorer(Job(nbest, utterance))
        if scored.problem:
            return RescoredText(texts[0], 0, scored.problem.message)
        shares = stream_shares(self._weights, self._scorer.streams)
        lattice, _ = scored.rescored(self._weights, shares)
        path = lattice.best_path(lattice.cost(lattice.lm_weight or 1.0))
        text = path_text(lattice, path, self._scorer.system)
        for index, hypothesis in enumerate(nbest.hypotheses):
            if hypothesis.text == text:
                return RescoredText(texts[index], index, None)
        return RescoredText(text, None, None)


@dataclass(frozen=True)
class _InMemory(Utterance):
    audio: tuple[np.ndarray, int] = field(kw_only=True)

    def samples(self) -> tuple[np.ndarray, int]:
        return self.audio
