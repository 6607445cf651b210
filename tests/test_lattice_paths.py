"""The fast passes over arcs, against slow and obvious ones."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from strategies import SEEDS, aligned_lattice
from toy import LANG, TOPOLOGY, all_paths, make_lattice, path_table

from tonek2.lattice import paths
from tonek2.lattice.align_kernels import LEAD_IN, ROOT, Trie
from tonek2.lattice.merge import arc_keys, merge_equal_states
from tonek2.lattice.neighbours import EDGE, TRANSPARENT, UNKNOWN, with_neighbours
from tonek2.lattice.word_align import WordAligner
from tonek2.ragged import Ragged, distinct_rows


def random_lattice(random):
    """Each arc has a word of its own, so that a path's words name its arcs."""
    states = random.integers(2, 7)
    pairs = [(i, i + 1) for i in range(states - 1)]
    pairs += [sorted(random.choice(states, 2, replace=False)) for _ in range(random.integers(7))]
    arcs = [
        (src, dst, word, random.normal(), 0, [1] * random.integers(4))
        for word, (src, dst) in enumerate(pairs, 1)
    ]
    return make_lattice("utt", arcs)


def reachable(pairs, start):
    seen = {start}
    while more := {dst for src, dst in pairs if src in seen} - seen:
        seen |= more
    return seen


@given(SEEDS)
def test_connecting_keeps_just_the_arcs_on_whole_paths_and_finds_cycles(seed):
    random = np.random.default_rng(seed)
    src, dst = np.sort(random.integers(0, 8, (2, 9)), axis=0)
    shuffle = random.permutation(9)  # state 8 is final
    src = shuffle[np.append(src[src != dst], random.integers(9))]
    dst = shuffle[np.append(dst[: len(src) - 1] + 1, random.integers(9))]
    start, final = shuffle[[0, 8]]
    pairs = list(zip(src, dst, strict=True))
    alive = reachable(pairs, start) & reachable([pair[::-1] for pair in pairs], final)
    live = [arc for arc, pair in enumerate(pairs) if set(pair) <= alive]

    found = paths.connected_order(src, dst, 9, start, final)
    assert found.cyclic == any(src[arc] in reachable(pairs, dst[arc]) for arc in live)
    if not found.cyclic:
        assert sorted(found.arcs) == live
        assert (found.src < found.dst).all()
        assert (np.diff(found.src) >= 0).all()
        assert found.states[found.src].tolist() == src[found.arcs].tolist()
        assert found.states[found.dst].tolist() == dst[found.arcs].tolist()


@given(SEEDS)
def test_slack_and_depth_agree_with_a_list_of_all_paths(seed):
    lattice = random_lattice(np.random.default_rng(seed))
    every = all_paths(lattice)
    costs = [lattice.graph[path].sum() for path in every]
    through = [
        min(cost for cost, path in zip(costs, every, strict=True) if arc in path)
        for arc in range(len(lattice))
    ]
    slack = paths.slack(lattice.src, lattice.dst, lattice.graph)
    assert slack == pytest.approx(np.array(through) - min(costs))
    assert lattice.frames()[-1] == max(lattice.labels.lengths[path].sum() for path in every)


@given(SEEDS)
def test_each_arc_learns_its_neighbours_and_each_path_survives_once(seed):
    random = np.random.default_rng(seed)
    lattice = random_lattice(random)
    # By word, which follows an arc into the expanded lattice.
    ends_with, begins_with = random.integers(TRANSPARENT, 3, (2, len(lattice) + 1))
    looks = (random.random(len(lattice) + 1) < 0.5) & (begins_with != TRANSPARENT)
    expanded, before, after = with_neighbours(
        lattice, ends_with[lattice.word], begins_with[lattice.word], looks[lattice.word]
    )
    assert path_table(expanded) == path_table(lattice)
    assert len(expanded.connected(0, expanded.final)) == len(expanded)

    def nearest(classes):
        return next((shown for shown in classes if shown != TRANSPARENT), EDGE)

    for path in all_paths(expanded):
        words = expanded.word[path]
        for place, arc in enumerate(path):
            assert before[arc] == nearest(ends_with[words[:place]][::-1])
            if looks[words[place]]:
                assert after[arc] == nearest(begins_with[words[place + 1 :]])
            elif begins_with[words[place]] != TRANSPARENT:
                assert after[arc] == UNKNOWN


@given(SEEDS)
def test_merging_undoes_a_lattice_being_written_out_path_by_path(seed):
    lattice = WordAligner(LANG, TOPOLOGY.transitions()).align(aligned_lattice(seed), 0.01, 1)
    every = all_paths(lattice)
    lengths = np.array([len(path) for path in every])
    src, dst = paths.chains(lengths * 0, lengths * 0 + 1, lengths)
    listed = lattice.take(np.concatenate(every), src, dst, times=None).connected(0, 1)
    listed = replace(listed, times=listed.frames() / 100)
    merged = merge_equal_states(listed, arc_keys(listed.pronunciation, listed.labels))
    assert path_table(merged, labels=True) == path_table(lattice, labels=True)
    assert len(merged) <= len(lattice)
    assert merged.times == pytest.approx(merged.frames() / 100)


@given(SEEDS)
def test_the_trie_leads_to_each_entry_by_its_phones(seed):
    random = np.random.default_rng(seed)
    entries = [[], *(random.integers(1, 4, random.integers(1, 5)).tolist() for _ in range(12))]
    nodes, words, places = Trie.build(range(100, 113), Ragged.from_rows(entries))

    def ending_in(node):
        first = nodes[node]["first_entry"]
        return places[first : first + nodes[node]["entries"]].tolist()

    assert ending_in(LEAD_IN) == [0]
    assert (words == 100 + places).all()
    for phones in entries[1:]:
        node = ROOT
        for phone in phones:
            first = nodes[node]["first_child"]
            children = nodes["phone"][first : first + nodes[node]["children"]].tolist()
            assert all(a < b for a, b in itertools.pairwise(children))
            node = first + children.index(phone)
        assert ending_in(node) == [i for i, other in enumerate(entries) if other == phones]


@given(SEEDS)
def test_distinct_rows_agree_with_numpy_even_where_a_key_would_overflow(seed):
    table = np.random.default_rng(seed).choice([-5, 0, 1 << 30], (40, 4))
    first, inverse = distinct_rows(table)
    assert table[first].tolist() == np.unique(table, axis=0).tolist()
    assert (table[first][inverse] == table).all()
