"""k2 graphs: the lexicon with a grammar or one transcript, under an HMM or CTC topology."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from tonek2.asr.require import k2
from tonek2.asr.topology import Topology
from tonek2.io.files import PathLike
from tonek2.io.stored import blaming, load_arrays, save_arrays
from tonek2.lattice.formats.fsa import fsa_as_dict, fsa_from_dict
from tonek2.ragged import Ragged
from tonek2.text.lang import UNKNOWN, Lang
from tonek2.text.ngram import arpa_as_fst

Arc = tuple[int, int, int, int, float]  # src, dst, label, aux label, score
_PAUSE_PROBABILITY = 0.2


def make_fsa(arcs: Iterable[Arc] | np.ndarray, acceptor: bool = False) -> Any:
    """An arc-sorted k2.Fsa. Its final state must be the highest, entered by label -1."""
    table = np.asarray(arcs if isinstance(arcs, np.ndarray) else list(arcs), np.float64)
    table = table[np.argsort(table[:, 0], kind="stable")]
    cells = np.column_stack(
        [table[:, :3].astype(np.int32), table[:, 4].astype(np.float32).view(np.int32)]
    )
    aux_labels = None if acceptor else torch.from_numpy(table[:, 3].astype(np.int32))
    return k2.arc_sort(k2.Fsa(torch.from_numpy(cells), aux_labels))


def ngram_grammar(arpa: PathLike, lang: Lang) -> Any:
    """G, with #0 on its backoff arcs. N-grams of words that the lexicon lacks are dropped."""
    grammar = k2.Fsa.from_openfst(arpa_as_fst(arpa, lang.words), acceptor=False)
    del grammar.aux_labels
    return k2.arc_sort(grammar)


def word_loop(lang: Lang, score: float | None = None) -> Any:
    """LG in which any word may follow any other, all equally likely unless given a log `score`."""
    words = [lang.word_ids[word] for word in lang.pronunciations if word not in ("", UNKNOWN)]
    arcs = [(0, 1, word, 0, score or -math.log(len(words))) for word in words]
    # Looping back through #0 lets k2 share one tree; otherwise it builds a tree after each word.
    arcs += [(1, 0, lang.word_ids["#0"], 0, 0.0), (0, 2, -1, -1, 0.0)]
    return compile_lexicon_grammar(lang, make_fsa(arcs, acceptor=True))


def compile_lexicon_grammar(lang: Lang, grammar: Any) -> Any:
    """LG, from phones to words: determinised into a tree, and free of epsilons, as k2 needs."""
    graph = k2.connect(k2.compose(_lexicon_fst(lang), grammar))
    # Pushing gives the search each branch's best language model score ahead of its word.
    graph = k2.connect(
        k2.determinize(graph, k2.DeterminizeWeightPushingType.kTropicalWeightPushing)
    )
    graph.labels = graph.labels * (graph.labels < len(lang.phones))
    graph.aux_labels = graph.aux_labels.remove_values_eq(0).remove_values_eq(lang.word_ids["#0"])
    graph = k2.connect(k2.remove_epsilon(graph))
    graph.aux_labels = graph.aux_labels.remove_values_leq(0)
    return k2.arc_sort(graph)


def transcript_graph(words: Sequence[str], lang: Lang) -> Any:
    """Every way to say the words, with optional pauses. A word's first phone has its position."""
    arcs: list[Arc] = []
    pause, ends, size = lang.phone_ids[lang.pronunciations[""][0][0]], [0], 1
    for position, word in enumerate([*words, None], 1):
        arcs.append((ends[0], size, pause, len(words) + 1, math.log(_PAUSE_PROBABILITY)))
        starts, ends, size = [ends[0], size], [size + 1], size + 2
        if word is None:
            arcs += [(start, ends[0], -1, -1, 0.0) for start in starts]
            break
        for phones in lang.pronunciations.get(word) or lang.pronunciations[UNKNOWN]:
            sources, label = starts, position
            for index, phone in enumerate(phones, 1):
                target, size = (ends[0], size) if index == len(phones) else (size, size + 1)
                arcs += [(source, target, lang.phone_ids[phone], label, 0.0) for source in sources]
                sources, label = [target], 0
    return make_fsa(arcs)


def with_topology(graph: Any, topology: Topology) -> Any:
    """Turn a graph over phones into one over frame labels, as ``k2.compose(H, graph)`` would."""
    result = k2.intersect(_inverted_topology(topology), graph)
    if not topology.states:
        result.tokens = result.labels.clone()  # as in icefall's HLG
    result.labels = result.frame_labels
    del result.frame_labels
    return k2.arc_sort(k2.connect(result))


def save_graph(path: PathLike, graph: Any) -> None:
    parts = fsa_as_dict(graph)
    arrays = {name: value for name, value in parts.items() if isinstance(value, np.ndarray)}
    if isinstance(words := parts["aux_labels"], Ragged):
        arrays |= {"aux_labels": words.values, "aux_lengths": words.lengths.astype(np.uint8)}
    save_arrays(path, "graph", {}, arrays)


def load_graph(path: PathLike) -> Any:
    parts: dict[str, Any] = load_arrays(path, "graph")[1]
    with blaming(path):
        if "aux_lengths" in parts:
            parts["aux_labels"] = Ragged.packed(parts["aux_labels"], parts.pop("aux_lengths"))
        return fsa_from_dict(parts)


def _lexicon_fst(lang: Lang) -> Any:
    """L with disambiguation symbols, numbered from one past the last phone."""
    start, loop, before_pause, backoff = 0, 1, 2, len(lang.phones)
    entries = [(word, phones) for word, phones in lang.lexicon if word and word != UNKNOWN]
    shared = Counter(phones for _, phones in entries)
    prefixes = {phones[:size] for phones in shared for size in range(1, len(phones))}
    pause = lang.phone_ids[lang.pronunciations[""][0][0]]
    with_pause, without = math.log(_PAUSE_PROBABILITY), math.log(1 - _PAUSE_PROBABILITY)
    arcs: list[Arc] = [
        (start, loop, 0, 0, math.log(0.5)),
        (start, loop, pause, 0, math.log(0.5)),
        (before_pause, loop, pause, 0, 0.0),
        (loop, loop, backoff, lang.word_ids["#0"], 0.0),
    ]
    size, used = 3, Counter[tuple[str, ...]]()
    for word, phones in entries:
        labels = [lang.phone_ids[phone] for phone in phones]
        if shared[phones] > 1 or phones in prefixes:
            used[phones] += 1
            labels.append(backoff + used[phones])
        source, output = loop, lang.word_ids[word]
        for label in labels[:-1]:
            arcs.append((source, size, label, output, 0.0))
            source, output, size = size, 0, size + 1
        arcs += [
            (source, loop, labels[-1], output, without),
            (source, before_pause, labels[-1], output, with_pause),
        ]
    return make_fsa([*arcs, (loop, size, -1, -1, 0.0)])


@lru_cache
def _inverted_topology(topology: Topology) -> Any:
    if topology.states:
        size, arcs = topology.states, []
        states = topology.phones * size
        for source in range(0, states + 1, size):  # the start, and each phone's last state
            arcs += [(source, s + 1, 2 * s + 1, s // size + 1, 0.0) for s in range(0, states, size)]
            arcs.append((source, states + 1, -1, -1, 0.0))
        arcs += [(s + 1, s + 1, 2 * s + 2, 0, 0.0) for s in range(states)]
        arcs += [(s, s + 1, 2 * s + 1, 0, 0.0) for s in range(states) if s % size]
        fst = make_fsa(arcs)
    else:
        fst = k2.ctc_topo(topology.phones)
    inverted = k2.arc_sort(fst.invert())
    inverted.rename_tensor_attribute_("aux_labels", "frame_labels")
    return inverted
