"""Forced alignment with k2, for training: best paths, or state posteriors for Baum-Welch."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from tonek2.corpus.data import Utterance
from tonek2.errors import InputError
from tonek2.features.signal import Signal
from tonek2.io.parallel import Workers
from tonek2.lattice.formats.fsa import arc_tables, fsa_as_dict
from tonek2.lattice.paths import state_frames
from tonek2.models.acoustic import AcousticModel
from tonek2.recipe.asr.beam_search import Beams, batches, search
from tonek2.recipe.asr.graphs import FINAL, transcript_graph, with_topology
from tonek2.recipe.asr.require import k2
from tonek2.text.lexicons.lang import Lang
from tonek2.text.readings.pronunciation import TimedWord, pronounce
from tonek2.text.writing.segmentation import into_vocabulary

_BATCH = 24
_VITERBI = Beams(search=16.0, output=0.01, max_active=1000)
_BAUM_WELCH = Beams(search=200.0, output=8.0, max_active=1000)  # on unscaled scores
_MIN_POSTERIOR = 0.02


class Occupancy(NamedTuple):
    """Which labels an utterance's frames have: four arrays, with an entry for each pair.

    A best path has one entry for each frame, in order. Posteriors may have several.

    Attributes:
        weight: the posterior of the label on the frame.
        position: where a word begins, its place in the transcript, from 1; where a pause does,
            one past the last word's; else 0.
    """

    frame: np.ndarray
    label: np.ndarray
    weight: np.ndarray
    position: np.ndarray


class _SearchInput(NamedTuple):
    """One utterance, ready to search. Only the labels in its graph are scored."""

    graph: Any  # whose labels are the columns of `scores`
    scores: torch.Tensor  # (frames, columns)
    labels: np.ndarray  # (columns,) the model's label for each


@dataclass
class Aligner:
    model: AcousticModel
    lang: Lang
    soft: bool = False  # posteriors, not best paths

    def over(self, utterances: Sequence[Utterance], workers: Workers) -> Iterator[Occupancy | None]:
        """Each utterance's occupancy; None where it has no audio or does not fit its words."""
        groups = batches(utterances, _BATCH)
        results = workers.map(self, groups, "align", chunk=1, on_crash=_unaligned)
        return itertools.chain.from_iterable(results)

    def __call__(self, utterances: Sequence[Utterance]) -> list[Occupancy | None]:
        usable = {}
        for index, utterance in enumerate(utterances):
            with suppress(InputError):
                signal = utterance.signal(self.model.tracker)
                usable[index] = signal, self.words(utterance.text or "")
        results = dict(zip(usable, self._occupancies(list(usable.values())), strict=True))
        return [results.get(index) for index in range(len(utterances))]

    def words(self, text: str) -> list[str]:
        """A transcript's words, with those that the lexicon lacks split into ones that it has."""
        vocabulary = self.lang.pronunciations
        return [piece for word in text.split() for piece in into_vocabulary(word, vocabulary)]

    def _occupancies(self, items: Sequence[tuple[Signal, list[str]]]) -> list[Occupancy | None]:
        inputs = [self._search_input(signal, words) for signal, words in items]
        results: list[Occupancy | None] = [None] * len(items)
        first_try = _BAUM_WELCH if self.soft else _VITERBI
        for beams in (first_try, first_try.widened(), first_try.widened().widened()):
            waiting = [index for index, result in enumerate(results) if result is None]
            if not waiting:
                break
            graphs = k2.create_fsa_vec([inputs[index].graph for index in waiting])
            lattices = search(graphs, [inputs[index].scores for index in waiting], beams)
            for index, found in zip(waiting, self._read_lattices(lattices), strict=True):
                if found:
                    results[index] = found._replace(label=inputs[index].labels[found.label])
        return results

    def timed_words(self, words: Sequence[str], path: Occupancy) -> list[TimedWord]:
        """The words of a best path, without its pauses."""
        transitions = self.model.topology.transitions()
        begins_phone = transitions.in_first_state & ~transitions.is_self_loop
        starts = np.flatnonzero(begins_phone[path.label])  # the first frame of each phone
        phones = [self.lang.phones[phone] for phone in transitions.phone[path.label[starts]]]
        edges = np.round(np.append(starts, len(path.label)) * transitions.frame_shift, 3).tolist()
        positions = path.position[starts]
        timed = []
        for first, end in itertools.pairwise([*np.flatnonzero(positions), len(phones)]):
            if positions[first] <= len(words):
                pronunciation = pronounce(words[positions[first] - 1], tuple(phones[first:end]))
                timed.append(TimedWord(pronunciation, tuple(edges[first : end + 1])))
        return timed

    def _search_input(self, signal: Signal, words: list[str]) -> _SearchInput:
        graph = with_topology(transcript_graph(words, self.lang), self.model.topology)
        arc_labels = graph.labels.long().numpy()
        is_final = arc_labels == FINAL
        labels = np.union1d(arc_labels[~is_final], [0])  # column 0 must stay k2's epsilon or blank
        columns = np.where(is_final, FINAL, np.searchsorted(labels, arc_labels))
        graph.labels = torch.from_numpy(columns).int()
        scores = self.model.scores(signal, torch.from_numpy(labels))
        return _SearchInput(graph, scores if self.soft else scores / self.model.lm_weight, labels)

    def _read_lattices(self, lattices: Any) -> list[Occupancy | None]:
        if self.soft:
            # k2's pruning can leave states that no whole path goes through.
            lattices = k2.connect(lattices)
        if not lattices.num_arcs:
            return [None] * lattices.shape[0]
        if self.soft:
            weights = lattices.get_arc_post(use_double_scores=True, log_semiring=True).exp().numpy()
        else:
            lattices = k2.shortest_path(lattices, use_double_scores=True)
            weights = np.ones(lattices.num_arcs)
        table, offsets = arc_tables(fsa_as_dict(lattices))
        positions = lattices.aux_labels.numpy()
        results = []
        for arcs in itertools.starmap(slice, itertools.pairwise(offsets)):
            src, dst, label, _ = table[arcs].T.astype(np.int64)
            frame = state_frames(src, dst, np.ones(len(src), np.int64))[src]
            kept = (label > 0) & (weights[arcs] > _MIN_POSTERIOR)
            weight = weights[arcs].astype(np.float32)
            found = Occupancy(frame[kept], label[kept], weight[kept], positions[arcs][kept])
            results.append(found if kept.any() else None)
        return results


def _unaligned(utterances: Sequence[Utterance]) -> list[Occupancy | None]:
    return [None] * len(utterances)
