"""Decoding: k2's frame lattices, and the word lattices made from them."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tonek2.corpus.data import Utterance
from tonek2.errors import InputError
from tonek2.io.parallel import Workers
from tonek2.lattice.formats.fsa import fsa_as_dict, lattices_from_dict
from tonek2.lattice.lattice import Lattice
from tonek2.lattice.phone_starts import LatticeMismatch
from tonek2.lattice.tools import path_words
from tonek2.lattice.word_align import WordAligner
from tonek2.models.acoustic import AcousticModel
from tonek2.recipe.asr.beam_search import Beams, batches, search
from tonek2.recipe.asr.boundaries import BoundaryModel
from tonek2.recipe.asr.frame_steps import with_frame_labels
from tonek2.recipe.asr.graphs import load_graph
from tonek2.recipe.asr.require import k2
from tonek2.text.lexicons.lang import Lang

_BATCH = 16  # utterances sent to a worker at once
# The search's memory grows with its frames times its active states. Larger searches are no faster.
_STATE_FRAMES_AT_ONCE = 1_200_000

logger = logging.getLogger(__name__)


@dataclass
class Decoder:
    """Decodes in the HLG saved at `graph_path`, which each worker loads for itself."""

    model: AcousticModel
    lang: Lang
    graph_path: Path
    beams: Beams
    boundaries: BoundaryModel | None = None

    def over(self, utterances: Sequence[Utterance], workers: Workers) -> Iterator[Lattice]:
        """A lattice for every utterance, in order. One that failed is empty, and says why."""
        results = workers.map(self, self.batches(utterances), "decode", chunk=1, on_crash=_lost)
        for lattice in itertools.chain.from_iterable(results):
            if not len(lattice):
                logger.warning("%s was not decoded: %s", lattice.id, lattice.problem)
            yield lattice

    @staticmethod
    def batches(utterances: Sequence[Utterance]) -> list[Sequence[Utterance]]:
        return batches(utterances, _BATCH)

    def __call__(self, utterances: Sequence[Utterance]) -> list[Lattice]:
        scores = {}
        steps = {}
        lattices = {}
        for utterance in utterances:
            problem = "no path ended inside the beam"
            try:
                scores[utterance.id], steps[utterance.id] = self._step_scores(utterance)
            except InputError as error:
                problem = str(error)
            lattices[utterance.id] = Lattice.empty(utterance.id, problem)
        for beams in (self.beams, self.beams.widened(search=2, max_active=4)):
            waiting = {name: len(item) for name, item in scores.items() if not len(lattices[name])}
            for names in _groups(waiting, most_frames=_STATE_FRAMES_AT_ONCE // beams.max_active):
                found = self.frame_lattices([scores[name] for name in names], beams)
                for lattice in lattices_from_dict(fsa_as_dict(found), names):
                    if len(lattice):
                        lattices[lattice.id] = self.word_lattice(lattice, steps[lattice.id])
        return list(lattices.values())

    def best_words(self, lattice: Lattice) -> list[str]:
        """The first pass's answer, at the model's own language model weight."""
        path = lattice.best_path(lattice.cost(self.model.lm_weight))
        return path_words(lattice, path, self.lang.words)

    def frame_scores(self, utterance: Utterance) -> torch.Tensor:
        """(frames, labels) log likelihoods, scaled to weigh against the graph's scores."""
        signal = utterance.audio().signal(self.model.tracker)
        return self.model.scores(signal) / self.model.lm_weight

    def frame_lattices(self, scores: Sequence[torch.Tensor], beams: Beams) -> Any:
        """The k2 FsaVec, with ``lm_scores``, as icefall's ``get_lattice`` would return it."""
        return search(self.graph, scores, beams)

    def word_lattice(self, lattice: Lattice, steps: np.ndarray | None = None) -> Lattice:
        """One arc a word, with unscaled acoustic costs as in Kaldi; the frames', if that fails."""
        weight = self.model.lm_weight
        topology = self.model.topology
        if steps is not None:
            lattice = with_frame_labels(lattice, steps)
        lattice = replace(
            lattice, acoustic=lattice.acoustic * weight, lm_weight=weight, ctc=not topology.states
        )
        try:
            words = self._aligner.align(lattice, topology.frame_shift, weight, self.beams.output)
        except LatticeMismatch:
            return lattice
        if self.boundaries:
            words = self.boundaries.without_crossings(words)
        return words.pruned(words.cost(weight), self.beams.output)

    @cached_property
    def graph(self) -> Any:
        graph = load_graph(self.graph_path, self.lang)
        graph.lm_scores = graph.scores.clone()  # lets a lattice's two kinds of score be parted
        return k2.create_fsa_vec([graph])

    @cached_property
    def _aligner(self) -> WordAligner:
        topology = self.model.topology
        return WordAligner(self.lang, topology.transitions() if topology.states else None)

    def _step_scores(self, utterance: Utterance) -> tuple[torch.Tensor, np.ndarray | None]:
        """(scores, the frames in each of their rows if that is not always one)."""
        scores = self.frame_scores(utterance)
        if not (self.boundaries and self.boundaries.masks):
            return scores, None
        return self.boundaries.constrained(scores, utterance, self.lang, self.model.topology)


def _lost(utterances: Sequence[Utterance]) -> list[Lattice]:
    problem = "its batch killed a worker, which may have run out of memory"
    return [Lattice.empty(utterance.id, problem) for utterance in utterances]


def _groups(frames: dict[str, int], most_frames: int) -> Iterator[list[str]]:
    """Runs of names with at most `most_frames` in all. A longer utterance goes alone."""
    group: list[str] = []
    for name, length in frames.items():
        if group and length + sum(frames[other] for other in group) > most_frames:
            yield group
            group = []
        group.append(name)
    if group:
        yield group
