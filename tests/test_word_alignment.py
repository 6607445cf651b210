from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from strategies import SEEDS, aligned_lattice, scrambled, timed_arcs
from toy import LANG, TOPOLOGY, all_paths, frame_labels, make_lattice, path_table

from tonek2.lattice import word_align
from tonek2.lattice.phone_starts import LatticeMismatch
from tonek2.lattice.word_align import WordAligner
from tonek2.rescore.tone_context import with_tone_context
from tonek2.text.lexicons.lang import Lang
from tonek2.text.word_batch import WordBatch

HMM, CTC = WordAligner(LANG, TOPOLOGY.transitions()), WordAligner(LANG)


def timings(lattice):
    return {
        (word.pronunciation.word, tuple(np.rint(np.array(word.edges) * 100)))
        for word in lattice.timed_words(np.flatnonzero(lattice.word))
    }


def ctc_labels(phones):
    return [
        LANG.phone_ids[phone] * (i < (frames + 1) // 2)
        for phone, frames in phones
        for i in range(frames)
    ]


def loops_first(phones):
    return [label for pair in phones for label in frame_labels([pair])[::-1]]


@pytest.mark.parametrize("labels_of", [frame_labels, loops_first, ctc_labels])
@given(seed=SEEDS)
def test_paths_scores_and_times_survive_wherever_labels_sit(labels_of, seed):
    random = np.random.default_rng(seed)
    arcs = timed_arcs(random)
    lattice = scrambled(arcs, labels_of, random, ctc=labels_of is ctc_labels)
    aligned = (CTC if lattice.ctc else HMM).align(lattice, 0.01, 10.0)
    assert set(path_table(aligned, labels=True)) == set(path_table(lattice, labels=True))
    starts, expected = {0: 0}, set()
    for src, dst, word, _, _, phones in arcs:
        edges = starts[src] + np.cumsum([0, *(frames for _, frames in phones)])
        starts[dst] = edges[-1]
        expected.add((LANG.words[word], tuple(edges)))
    assert timings(aligned) == expected


@pytest.mark.parametrize("early", [True, False])
def test_labels_may_be_whole_words_early_or_late(early):
    labels = frame_labels(
        [("m", 2), ("a1", 3), ("m", 2), ("a3", 3), ("sil", 4), ("m", 2), ("a2", 3)]
    )
    pieces = [(LANG.word_ids[word], []) for word in "妈蚂麻"]
    pieces.insert(3 if early else 0, (0, labels))
    lattice = make_lattice(
        "utt", [(i, i + 1, word, 0, 0, part) for i, (word, part) in enumerate(pieces)]
    )
    assert timings(HMM.align(lattice, 0.01, 1)) == {
        ("妈", (0, 2, 5)),
        ("蚂", (5, 7, 10)),
        ("麻", (14, 16, 19)),
    }


def test_position_dependent_phones_and_subsampling(tmp_path):
    phones = ["<eps>", "sil", "m_B", "m_I", "a1_I", "a1_E", "a5_E", "a5_I"]
    (tmp_path / "phones.txt").write_text("".join(f"{p} {i}\n" for i, p in enumerate(phones)))
    (tmp_path / "words.txt").write_text("<eps> 0\n妈妈 1\n", "utf-8")
    (tmp_path / "lexiconp.txt").write_text("妈妈 1.0 m a1 m a5\n", "utf-8")
    labels = [1, 2, 3, 7, 8, 5, 11, 12, 12]
    aligner = WordAligner(Lang.read(tmp_path), replace(TOPOLOGY, phones=7).transitions())
    aligned = aligner.align(make_lattice("utt", [(0, 1, 1, 0, 0, labels)]), 0.03, 1)
    assert timings(aligned) == {("妈妈", (6, 9, 15, 18, 27))}


def test_a_word_that_does_not_match_its_phones_is_refused_even_off_the_best_path():
    labels = frame_labels([("m", 2), ("a1", 3)])
    arcs = [(0, 1, LANG.word_ids["妈"], 0, 0, labels), (0, 1, LANG.word_ids["骂"], 9, 0, labels)]
    with pytest.raises(LatticeMismatch, match="some of its paths"):
        HMM.align(make_lattice("utt", arcs), 0.01, 1)


def test_growth_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(word_align, "MAX_ALIGNMENT_TOKENS", 3)
    with pytest.raises(LatticeMismatch, match="limit"):
        HMM.align(aligned_lattice(1), 0.01, 1)


@given(SEEDS)
def test_word_pairs_keep_the_best_path_and_invent_none(seed):
    lattice = aligned_lattice(seed)
    aligned = HMM.align(lattice, 0.01, 1, beam=500)
    assert set(path_table(aligned)) <= set(path_table(lattice))
    assert min(g + a for _, g, a in path_table(aligned)) == min(
        g + a for _, g, a in path_table(lattice)
    )


@given(SEEDS)
def test_context_expansion_keeps_each_path_once_and_gives_it_its_own_tones(seed):
    lattice = HMM.align(aligned_lattice(seed), 0.01, 1)
    expanded, before, after = with_tone_context(lattice)
    assert path_table(expanded) == path_table(lattice)
    for path in map(np.array, all_paths(expanded)):
        found = WordBatch.build(
            expanded.pronunciations,
            expanded.pronunciation[path],
            expanded.edges[path],
            before[path],
            after[path],
        )
        wanted = WordBatch.of_sequence(
            [w for w in expanded.timed_words(path) if w.pronunciation.word]
        )
        for field in ("tone", "other_tone", "left_tone"):
            assert getattr(found, field).tolist() == getattr(wanted, field).tolist()
