"""Forced alignment with k2: best paths, or state posteriors for Baum-Welch."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from tonek2.asr.acoustic import AcousticModel
from tonek2.asr.graphs import transcript_graph, with_topology
from tonek2.asr.require import k2
from tonek2.asr.search import Beams, batches, search
from tonek2.corpus.data import Utterance
from tonek2.errors import InputError
from tonek2.features.signal import Signal
from tonek2.io.parallel import Workers
from tonek2.lattice.formats.fsa import arc_tables, fsa_as_dict
from tonek2.lattice.paths import state_frames
from tonek2.text.lang import Lang
from tonek2.text.pronunciation import TimedWord, pronounce
from tonek2.text.segment import into_vocabulary

_BATCH = 24
_VITERBI = Beams(search=16.0, output=0.01, max_active=1000)
_BAUM_WELCH = Beams(search=200.0, output=8.0, max_active=1000)  # on unscaled scores
_MIN_POSTERIOR = 0.02


class Occupancy(NamedTuple):
    """``frame[i]`` has ``label[i]`` at ``weight[i]``, and may begin word ``position[i]``."""

    frame: np.ndarray
    label: np.ndarray
    weight: np.ndarray
    position: np.ndarray


@dataclass
class Aligner:
    model: AcousticModel
    lang: Lang
    soft: bool = False

    def over(self, utterances: Sequence[Utterance], workers: Workers) -> Iterator[Occupancy | None]:
        """Each utterance's occupancy; None where it has no audio or does not fit its words."""
        return itertools.chain.from_iterable(
            workers.map(self, batches(utterances, _BATCH), "align", chunk=1)
        )

    def __call__(self, utterances: Sequence[Utterance]) -> list[Occupancy | None]:
        usable = {}
        for index, utterance in enumerate(utterances):
            try:
                usable[index] = (
                    utterance.signal(self.model.tracker),
                    self.words(utterance.text or ""),
                )
            except InputError:
                continue
        results = dict(zip(usable, self.occupancies(list(usable.values())), strict=True))
        return [results.get(index) for index in range(len(utterances))]

    def words(self, text: str) -> list[str]:
        return [
            piece
            for word in text.split()
            for piece in into_vocabulary(word, self.lang.pronunciations)
        ]

    def occupancies(self, items: Sequence[tuple[Signal, list[str]]]) -> list[Occupancy | None]:
        prepared = [self._prepare(signal, words) for signal, words in items]
        results: list[Occupancy | None] = [None] * len(items)
        beams = _BAUM_WELCH if self.soft else _VITERBI
        for attempt in (beams, beams.widened(), beams.widened().widened()):
            if waiting := [i for i, result in enumerate(results) if result is None]:
                graphs = k2.create_fsa_vec([prepared[i][0] for i in waiting])
                lattices = search(graphs, [prepared[i][1] for i in waiting], attempt)
                for i, result in zip(waiting, self._read(lattices), strict=True):
                    results[i] = result and result._replace(label=prepared[i][2][result.label])
        return results

    def timed_words(self, words: Sequence[str], path: Occupancy) -> list[TimedWord]:
        """The words of a best path, without its pauses."""
        transitions = self.model.topology.transitions()
        opens = np.flatnonzero(
            transitions.in_first_state[path.label] & ~transitions.is_self_loop[path.label]
        )
        phones = [self.lang.phones[phone] for phone in transitions.phone[path.label[opens]]]
        edges = np.round(np.append(opens, len(path.label)) * transitions.frame_shift, 3).tolist()
        firsts = [*np.flatnonzero(path.position[opens]), len(opens)]
        return [
            TimedWord(
                pronounce(words[index], tuple(phones[first:last])), tuple(edges[first : last + 1])
            )
            for first, last in itertools.pairwise(firsts)
            if (index := path.position[opens[first]] - 1) < len(words)
        ]

    def _prepare(self, signal: Signal, words: list[str]) -> tuple[Any, torch.Tensor, np.ndarray]:
        """(graph, scores, the label of each column): only the labels in the graph get scored."""
        graph = with_topology(transcript_graph(words, self.lang), self.model.topology)
        labels, local = np.unique(np.append(graph.labels.numpy(), 0), return_inverse=True)
        graph.labels = torch.from_numpy(local[:-1] - 1).int()  # -1 and 0 keep their numbers
        scores = self.model.scores(signal, torch.from_numpy(labels[1:]))
        return graph, scores if self.soft else scores / self.model.lm_weight, labels[1:]

    def _read(self, lattices: Any) -> list[Occupancy | None]:
        if not lattices.num_arcs:
            return [None] * lattices.shape[0]
        if self.soft:
            weights = lattices.get_arc_post(use_double_scores=True, log_semiring=True).exp().numpy()
        else:
            lattices = k2.shortest_path(lattices, use_double_scores=True)
            weights = np.ones(lattices.num_arcs)
        table, offsets = arc_tables(fsa_as_dict(lattices))
        positions, results = lattices.aux_labels.numpy(), []
        for first, last in itertools.pairwise(offsets):
            src, dst, label, _ = table[first:last].T.astype(np.int64)
            frame = state_frames(src, dst, np.ones(len(src), np.int64))[src]
            kept = (label > 0) & (weights[first:last] > _MIN_POSTERIOR)
            parts = (frame, label, weights[first:last].astype(np.float32), positions[first:last])
            results.append(Occupancy(*(part[kept] for part in parts)) if kept.any() else None)
        return results
