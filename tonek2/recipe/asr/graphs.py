"""k2 graphs, under Kaldi's names: grammar G, lexicon L, their composition LG, and HLG.

Caution:
    k2's scores are log probabilities, the negatives of OpenFst's costs.
"""

import math
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.stored import load_arrays, reporting_damage, save_arrays
from tonek2.lattice.formats.fsa import fsa_as_dict, fsa_from_dict
from tonek2.models.topology import Topology, entry_label, loop_label
from tonek2.ragged import Ragged
from tonek2.recipe.asr.require import k2
from tonek2.text.lexicons.lang import UNKNOWN, Lang
from tonek2.text.lexicons.ngram import arpa_as_fst

Arc = tuple[int, int, int, int, float]  # src, dst, label, aux label, score

FINAL = -1  # both labels of an arc into k2's one final state
BACKOFF = "#0"  # the word on a grammar's backoff arcs
_PAUSE_PROBABILITY = 0.2  # after each word


def make_fsa(arcs: Iterable[Arc] | np.ndarray, acceptor: bool = False) -> Any:
    """An arc-sorted k2.Fsa, from `Arc`s in any order or from an (arcs, 5) array of them.

    Caution:
        State 0 is the start. The final state must be the highest, and be entered by `FINAL`.
    """
    table = np.asarray(arcs if isinstance(arcs, np.ndarray) else list(arcs), np.float64)
    src, dst, label, aux_label, score = table[np.argsort(table[:, 0], kind="stable")].T
    score_bits = score.astype(np.float32).view(np.int32)  # k2 holds a whole arc as four int32
    cells = np.column_stack([src, dst, label, score_bits]).astype(np.int32)
    aux_labels = None if acceptor else torch.from_numpy(aux_label.astype(np.int32))
    return k2.arc_sort(k2.Fsa(torch.from_numpy(cells), aux_labels))


def ngram_grammar(arpa: PathLike, lang: Lang) -> Any:
    """G, with #0 on its backoff arcs. N-grams of words that the lexicon lacks are dropped."""
    grammar = k2.Fsa.from_openfst(arpa_as_fst(arpa, lang.words), acceptor=False)
    del grammar.aux_labels
    return k2.arc_sort(grammar)


def word_loop(lang: Lang, score: float | None = None) -> Any:
    """LG in which any word may follow any other, all equally likely unless given a log `score`."""
    start, after_word, final = range(3)
    words = [lang.word_ids[word] for word in lang.pronunciations if word not in ("", UNKNOWN)]
    arcs = [(start, after_word, word, 0, score or -math.log(len(words))) for word in words]
    # Looping back through #0 lets k2 share one tree; otherwise it builds a tree after each word.
    arcs.append((after_word, start, lang.word_ids[BACKOFF], 0, 0.0))
    arcs.append((start, final, FINAL, FINAL, 0.0))
    return compile_lexicon_grammar(lang, make_fsa(arcs, acceptor=True))


def compile_lexicon_grammar(lang: Lang, grammar: Any) -> Any:
    """LG, from phones to words: determinised into a tree, and free of epsilons, as k2 needs.

    Caution:
        Its `aux_labels` are ragged, and a word's label may come later than its first phone.
    """
    graph = k2.connect(k2.compose(_lexicon_fst(lang), grammar))
    # Pushing gives the search each branch's best language model score ahead of its word.
    graph = k2.connect(
        k2.determinize(graph, k2.DeterminizeWeightPushingType.kTropicalWeightPushing)
    )
    is_disambiguation = graph.labels >= len(lang.phones)
    graph.labels = graph.labels.masked_fill(is_disambiguation, 0)  # k2 1.23 forbids it in place
    graph.aux_labels = graph.aux_labels.remove_values_eq(0).remove_values_eq(lang.word_ids[BACKOFF])
    graph = k2.connect(k2.remove_epsilon(graph))
    graph.aux_labels = graph.aux_labels.remove_values_leq(0)
    return k2.arc_sort(graph)


def transcript_graph(words: Sequence[str], lang: Lang) -> Any:
    """Every way to say the words, over phones, with an optional pause before and after each.

    The aux label on a word's first phone is its position, from 1. A pause's is one past the last.
    """
    arcs: list[Arc] = []
    pause_score = math.log(_PAUSE_PROBABILITY)
    word_start = 0
    states = 1
    for position, word in enumerate([*words, None], 1):
        after_pause = states
        word_end = states + 1
        states += 2
        arcs.append((word_start, after_pause, _pause_phone(lang), len(words) + 1, pause_score))
        if word is None:
            arcs += [(state, word_end, FINAL, FINAL, 0.0) for state in (word_start, after_pause)]
            break
        for phones in lang.pronunciations.get(word) or lang.pronunciations[UNKNOWN]:
            first, *rest = (lang.phone_ids[phone] for phone in phones)
            chain = [*range(states, states + len(rest)), word_end]  # the state after each phone
            states += len(rest)
            arcs += [(state, chain[0], first, position, 0.0) for state in (word_start, after_pause)]
            arcs += [(chain[i], chain[i + 1], phone, 0, 0.0) for i, phone in enumerate(rest)]
        word_start = word_end
    return make_fsa(arcs)


def with_topology(graph: Any, topology: Topology) -> Any:
    """Turn a graph over phones into one over frame labels, as ``k2.compose(H, graph)`` would."""
    result = k2.intersect(_inverted_topology(topology), graph)
    if not topology.states:
        result.tokens = result.labels.clone()  # as in icefall's HLG
    result.labels = result.frame_labels
    del result.frame_labels
    return k2.arc_sort(k2.connect(result))


def save_graph(path: PathLike, graph: Any, lang: Lang | None = None) -> None:
    """Given the `lang` that it was built from, `load_graph` can refuse any other."""
    parts = fsa_as_dict(graph)
    arrays = {name: value for name, value in parts.items() if isinstance(value, np.ndarray)}
    if isinstance(words := parts["aux_labels"], Ragged):
        arrays |= {"aux_labels": words.values, "aux_lengths": words.lengths.astype(np.uint8)}
    save_arrays(path, "graph", {"symbols": _symbols_checksum(lang)} if lang else {}, arrays)


def load_graph(path: PathLike, lang: Lang | None = None) -> Any:
    settings, arrays = load_arrays(path, "graph")
    parts: dict[str, Any] = arrays
    if lang and settings.get("symbols") not in (None, _symbols_checksum(lang)):
        raise InputError(
            f"{path}: it was built for other words or phones than those of {lang.path}; "
            "make the graph again"
        )
    with reporting_damage(path):
        if "aux_lengths" in parts:
            parts["aux_labels"] = Ragged.packed(parts["aux_labels"], parts.pop("aux_lengths"))
        return fsa_from_dict(parts)


def _symbols_checksum(lang: Lang) -> int:
    return zlib.crc32("\n".join([*lang.words, *lang.phones]).encode())


def _pause_phone(lang: Lang) -> int:
    return lang.phone_ids[lang.pronunciations[""][0][0]]


def _lexicon_fst(lang: Lang) -> Any:
    """L, with optional pauses. Its disambiguation symbols follow the phones: #0, #1 and so on."""
    start, between_words, before_pause = range(3)
    states = 3
    symbol_zero = len(lang.phones)
    pause = _pause_phone(lang)
    arcs: list[Arc] = [
        (start, between_words, 0, 0, math.log(0.5)),
        (start, between_words, pause, 0, math.log(0.5)),
        (before_pause, between_words, pause, 0, 0.0),
        (between_words, between_words, symbol_zero, lang.word_ids[BACKOFF], 0.0),
    ]
    entries = [(word, phones) for word, phones in lang.lexicon if word and word != UNKNOWN]
    homophones = Counter(phones for _, phones in entries)
    prefixes = {phones[:size] for phones in homophones for size in range(1, len(phones))}
    symbols_used: Counter[tuple[str, ...]] = Counter()
    for word, phones in entries:
        labels = [lang.phone_ids[phone] for phone in phones]
        if homophones[phones] > 1 or phones in prefixes:  # else LG could not be determinised
            symbols_used[phones] += 1
            labels.append(symbol_zero + symbols_used[phones])
        source = between_words
        output = lang.word_ids[word]
        for label in labels[:-1]:
            arcs.append((source, states, label, output, 0.0))
            source = states
            states += 1
            output = 0
        arcs.append((source, between_words, labels[-1], output, math.log(1 - _PAUSE_PROBABILITY)))
        arcs.append((source, before_pause, labels[-1], output, math.log(_PAUSE_PROBABILITY)))
    return make_fsa([*arcs, (between_words, states, FINAL, FINAL, 0.0)])


@lru_cache
def _inverted_topology(topology: Topology) -> Any:
    """H with phones as its labels, and its own labels as the attribute `frame_labels`."""
    fst = _hmm_fst(topology) if topology.states else k2.ctc_topo(topology.phones)
    inverted = k2.arc_sort(fst.invert())
    inverted.rename_tensor_attribute_("aux_labels", "frame_labels")
    return inverted


def _hmm_fst(topology: Topology) -> Any:
    """H, from frame labels to phones. HMM state s is its state s + 1, after the start state."""
    size = topology.states
    hmm_states = range(topology.phones * size)
    final = len(hmm_states) + 1
    arcs: list[Arc] = []
    for source in range(0, final, size):  # the start, and each phone's last state
        for phone, first in enumerate(hmm_states[::size], 1):
            arcs.append((source, first + 1, entry_label(first), phone, 0.0))
        arcs.append((source, final, FINAL, FINAL, 0.0))
    arcs += [(s + 1, s + 1, loop_label(s), 0, 0.0) for s in hmm_states]
    arcs += [(s, s + 1, entry_label(s), 0, 0.0) for s in hmm_states if s % size]
    return make_fsa(arcs)
