"""Random lattices over the toy lexicon."""

import numpy as np
from hypothesis import strategies as st
from toy import LANG, LEXICON, frame_labels, make_lattice

SEEDS = st.integers(0, 2**32 - 1)
_SPOKEN = [entry for entry in LEXICON if entry[0] != "<UNK>"]


def timed_arcs(random):
    """(src, dst, word, graph, acoustic, [(phone, frames)]) rows, each a whole word."""
    times = np.append(0, np.cumsum(random.integers(8, 14, random.integers(1, 5))))
    pairs = [(i, i + 1) for i in range(len(times) - 1)]
    pairs += [
        tuple(sorted(random.choice(len(times), 2, replace=False)))
        for _ in range(random.integers(5))
    ]
    arcs = {}
    for src, dst in pairs:
        word, phones = _SPOKEN[random.integers(len(_SPOKEN))]
        spare = random.multinomial(
            times[dst] - times[src] - 2 * len(phones), [1 / len(phones)] * len(phones)
        )
        costs = random.integers(0, 4000, 2) / 4
        arcs[src, dst, word] = (
            src,
            dst,
            LANG.word_ids[word],
            *costs,
            list(zip(phones, spare + 2, strict=True)),
        )
    return list(arcs.values())


def aligned_lattice(seed):
    arcs = timed_arcs(np.random.default_rng(seed))
    return make_lattice("utt", [(*arc[:5], frame_labels(arc[5])) for arc in arcs])


def scrambled(arcs, labels_of, random, **extra):
    """The same paths, with arcs cut anywhere and each label on any piece, even an empty one."""
    states, pieces = 1 + max(arc[1] for arc in arcs), []
    for number, (src, dst, word, graph, acoustic, phones) in enumerate(arcs):
        labels = labels_of(phones)
        parts = np.split(labels, np.sort(random.integers(0, len(labels) + 1, 2)))
        chain, holder = [src, states + 2 * number, states + 2 * number + 1, dst], random.integers(3)
        for i, part in enumerate(parts):
            pieces.append(
                (
                    chain[i],
                    chain[i + 1],
                    word * (i == holder),
                    graph * (i == 0),
                    acoustic * (i == 2),
                    part,
                )
            )
    pieces.append((states - 1, states + 2 * len(arcs), 0, 0, 0, []))
    return make_lattice("utt", pieces, **extra)
