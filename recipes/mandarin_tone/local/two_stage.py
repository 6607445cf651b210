"""Two-stage search: a lattice of tonal syllables first, then the best words through it."""

from typing import Any

import numpy as np

from tonek2.lattice import paths
from tonek2.lattice.lattice import WordLattice
from tonek2.recipe.asr.graphs import FINAL, make_fsa
from tonek2.recipe.asr.require import k2
from tonek2.text.lexicons.lang import Lang


def best_words(
    syllables: WordLattice, lexicon_grammar: Any, lang: Lang, max_arcs: int
) -> list[str]:
    """Search LG with the `max_arcs` likeliest syllables, whose loop scores give way to its own."""
    weight = syllables.lm_weight or 1.0
    cost = syllables.cost(weight)
    beam = np.sort(paths.slack(syllables.src, syllables.dst, cost))[:max_arcs][-1]
    acceptor = _phone_acceptor(syllables.pruned(cost, beam), lang, weight)
    found = k2.top_sort(k2.connect(k2.intersect(acceptor, lexicon_grammar)))
    if not found.num_arcs:
        return []
    best = k2.shortest_path(k2.create_fsa_vec([found]), use_double_scores=True)
    return [lang.words[word] for word in best.aux_labels.values.tolist() if word > 0]


def _phone_acceptor(syllables: WordLattice, lang: Lang, lm_weight: float) -> Any:
    """The lattice as a k2.Fsa with an arc for each phone, and with acoustic scores alone."""
    spelled = [
        [lang.phone_ids[phone] for phone in syllables.pronunciations[index].phones] or [0]
        for index in syllables.pronunciation
    ]
    chained, _ = syllables.subdivided(np.array([len(phones) for phones in spelled]))
    every_arc = np.arange(len(chained))
    phones = chained.take(every_arc, chained.src, chained.dst, word=np.concatenate(spelled))
    phones = phones.connected(0, syllables.final)
    scores = -phones.acoustic / lm_weight
    arcs = np.column_stack([phones.src, phones.dst, phones.word, phones.word, scores])
    final_arc = [phones.final, phones.final + 1, FINAL, FINAL, 0]
    return make_fsa(np.vstack([arcs, final_arc]), acceptor=True)
