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

from tonek2.asr.acoustic import AcousticModel
from tonek2.asr.boundaries import BoundaryModel
from tonek2.asr.graphs import load_graph
from tonek2.asr.require import k2
from tonek2.asr.search import Beams, batches, search
from tonek2.asr.steps import with_frame_labels
from tonek2.corpus.data import Utterance
from tonek2.errors import InputError
from tonek2.io.parallel import Workers
from tonek2.lattice.formats.fsa import fsa_as_dict, lattices_from_dict
from tonek2.lattice.lattice import Lattice
from tonek2.lattice.phone_starts import Mismatch
from tonek2.lattice.word_align import WordAligner
from tonek2.text.lang import Lang

BATCH = 16
logger = logging.getLogger(__name__)


@dataclass
class Decoder:
    """Decodes in the graph saved at `graph_path`, which each worker loads for itself."""

    model: AcousticModel
    lang: Lang
    graph_path: Path
    beams: Beams
    boundaries: BoundaryModel | None = None

    def over(self, utterances: Sequence[Utterance], workers: Workers) -> Iterator[Lattice]:
        """A lattice for every utterance, in order. One that failed is empty, and says why."""
        results = workers.map(self, batches(utterances, BATCH), "decode", chunk=1)
        for lattice in itertools.chain.from_iterable(results):
            if not len(lattice):
                logger.warning("%s was not decoded: %s", lattice.id, lattice.problem)
            yield lattice

    def __call__(self, utterances: Sequence[Utterance]) -> list[Lattice]:
        scores, steps, lattices = {}, {}, {}
        for utterance in utterances:
            try:
                scores[utterance.id], steps[utterance.id] = self._step_scores(utterance)
                lattices[utterance.id] = Lattice.empty(
                    utterance.id, "no path ended inside the beam"
                )
            except InputError as error:
                lattices[utterance.id] = Lattice.empty(utterance.id, str(error))
        wider = replace(
            self.beams, search=2 * self.beams.search, max_active=4 * self.beams.max_active
        )
        for beams in (self.beams, wider):
            if waiting := [name for name in scores if not len(lattices[name])]:
                found = self.frame_lattices([scores[name] for name in waiting], beams)
                lattices |= {
                    x.id: self.word_lattice(x, steps[x.id])
                    for x in lattices_from_dict(fsa_as_dict(found), waiting)
                    if len(x)
                }
        return list(lattices.values())

    def frame_scores(self, utterance: Utterance) -> torch.Tensor:
        return self.model.scores(utterance.signal(self.model.tracker)) / self.model.lm_weight

    def _step_scores(self, utterance: Utterance) -> tuple[torch.Tensor, np.ndarray | None]:
        """(scores, the frames in each of their rows if that is not always one)."""
        scores = self.frame_scores(utterance)
        if not (self.boundaries and self.boundaries.masks):
            return scores, None
        return self.boundaries.constrained(scores, utterance, self.lang, self.model.topology)

    def frame_lattices(self, scores: Sequence[torch.Tensor], beams: Beams) -> Any:
        """The k2 FsaVec, with ``lm_scores``, as icefall's ``get_lattice`` would return it."""
        return search(self.graph, scores, beams)

    def word_lattice(self, lattice: Lattice, steps: np.ndarray | None = None) -> Lattice:
        weight = self.model.lm_weight
        if steps is not None:
            lattice = with_frame_labels(lattice, steps)
        lattice = replace(
            lattice,
            acoustic=lattice.acoustic * weight,
            lm_weight=weight,
            ctc=not self.model.topology.states,
        )
        try:
            words = self._aligner.align(
                lattice, self.model.topology.frame_shift, weight, self.beams.output
            )
        except Mismatch:
            return lattice
        if self.boundaries:
            words = self.boundaries.without_crossings(words)
        return words.pruned(words.cost(weight), self.beams.output)

    @cached_property
    def graph(self) -> Any:
        graph = load_graph(self.graph_path)
        graph.lm_scores = graph.scores.clone()
        return k2.create_fsa_vec([graph])

    @cached_property
    def _aligner(self) -> WordAligner:
        topology = self.model.topology
        return WordAligner(self.lang, topology.transitions() if topology.states else None)
