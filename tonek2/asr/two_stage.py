"""Two-stage search: a lattice of tonal syllables first, then the best words through it."""

from typing import Any

import numpy as np

from tonek2.asr.graphs import make_fsa
from tonek2.asr.require import k2
from tonek2.lattice import paths
from tonek2.lattice.lattice import WordLattice
from tonek2.text.lang import Lang


def best_words(
    syllables: WordLattice, lexicon_grammar: Any, lang: Lang, max_arcs: int
) -> list[str]:
    """Search LG with the `max_arcs` likeliest syllables, whose loop scores give way to its own."""
    weight = syllables.lm_weight or 1.0
    slack = np.sort(paths.slack(syllables.src, syllables.dst, syllables.cost(weight)))
    syllables = syllables.pruned(syllables.cost(weight), slack[:max_arcs][-1])
    spelled = [
        [lang.phone_ids[p] for p in syllables.pronunciations[i].phones] or [0]
        for i in syllables.pronunciation
    ]
    chained, _ = syllables.subdivided(np.array([len(phones) for phones in spelled]))
    phones = chained.take(
        np.arange(len(chained)), chained.src, chained.dst, word=np.concatenate(spelled)
    ).connected(0, syllables.final)
    arcs = np.column_stack(
        [phones.src, phones.dst, phones.word, phones.word, -phones.acoustic / weight]
    )
    acceptor = make_fsa(
        np.vstack([arcs, [phones.final, phones.final + 1, -1, -1, 0]]), acceptor=True
    )
    found = k2.top_sort(k2.connect(k2.intersect(acceptor, lexicon_grammar)))
    if not found.num_arcs:
        return []
    best = k2.shortest_path(k2.create_fsa_vec([found]), use_double_scores=True)
    return [lang.words[word] for word in best.aux_labels.values.tolist() if word > 0]
