"""The arithmetic under the acoustic models and the search."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tonek2.models.large import LargeAcousticModel
from tonek2.recipe.asr.frame_steps import step_lengths, step_scores
from tonek2.recipe.asr.lda import lda_mllt


@given(st.lists(st.integers(1, 12), min_size=1, max_size=80), st.sets(st.integers(0, 90)))
def test_steps_cover_every_frame_begin_at_marks_and_keep_to_their_limits(longest, marks):
    lengths = step_lengths(np.array(sorted(marks), int), np.array(longest))
    starts = np.cumsum(lengths) - lengths
    assert lengths.sum() == len(longest)
    assert {mark for mark in marks if mark < len(longest)} <= set(starts)
    for start, length in zip(starts, lengths, strict=True):
        assert 1 <= length <= min(longest[start : start + length])


def test_steps_are_no_shorter_than_they_need_be():
    lengths = step_lengths(np.array([24]), np.array([12] * 24 + [2] * 6))
    assert lengths.tolist() == [12, 12, 2, 2, 2]


@given(st.lists(st.integers(1, 5), min_size=1, max_size=8), st.integers(1, 6))
def test_a_step_scores_as_its_frames_do(lengths, label):
    scores = torch.from_numpy(np.random.default_rng(0).normal(size=(sum(lengths), 7)))
    merged = step_scores(scores, np.array(lengths))
    for row, frames in zip(merged, scores.split(lengths), strict=True):
        loop = label + label % 2
        assert float(row[label]) == pytest.approx(float(frames[0, label] + frames[1:, loop].sum()))


@given(st.integers(0, 20))
def test_lda_finds_what_tells_classes_apart_and_mllt_decorrelates_it(seed):
    random = np.random.default_rng(seed)
    labels = random.integers(6, size=12_000)
    means = np.array([[0, 0], [6, 0], [0, 6], [6, 6], [-6, 3], [3, -6]])
    spreads = np.array([[1, 0.3], [0.3, 1]])[labels % 2]
    telling = means[labels] + spreads * random.normal(size=(len(labels), 2))
    hidden = np.hstack([telling, random.normal(size=(len(labels), 3))])
    frames = hidden @ np.linalg.qr(random.normal(size=(5, 5)))[0]
    found = frames @ lda_mllt([(frames[:99], labels[:99]), (frames[99:], labels[99:])], 2)
    assert (np.abs(np.corrcoef(telling.T, found.T)[:2, 2:]).max(axis=1) > 0.99).all()
    assert all(abs(np.corrcoef(found[labels == c].T)[0, 1]) < 0.12 for c in range(6))


def test_lda_survives_constant_features_and_a_class_of_one_frame():
    frames = np.column_stack([np.arange(50.0), np.zeros(50), np.ones(50)])
    assert np.isfinite(lda_mllt([(frames, np.arange(50) // 7)], 3)).all()


@pytest.mark.filterwarnings("error")
def test_posteriors_leave_out_states_that_k2s_pruning_has_stranded():
    k2 = pytest.importorskip("k2")
    from tonek2.recipe.asr.graphs import make_fsa
    from tonek2.recipe.asr.k2_alignment import Aligner

    path = [(0, 1, 5, 1, 0.0), (1, 3, 6, 0, 0.0), (3, 5, -1, -1, 0.0)]
    unreachable, dead_end = (2, 3, 7, 0, 0.0), (3, 4, 8, 0, 0.0)
    lattices = k2.create_fsa_vec([make_fsa([*path, unreachable, dead_end])])
    (found,) = Aligner(None, None, soft=True)._read_lattices(lattices)
    assert (found.frame.tolist(), found.label.tolist()) == ([0, 1], [5, 6])


def test_the_large_model_does_not_favour_a_label_for_being_common():
    posteriors = torch.tensor([[0.7, 0.3], [0.99, 0.01]])  # less than the prior, and then more
    network = SimpleNamespace(
        encode=lambda *_: None,
        phone_logits=lambda _: posteriors.log(),
        log_prior=torch.tensor([0.9, 0.1]).log(),
    )
    assert LargeAcousticModel(network, "rapt").scores(None).argmax(1).tolist() == [1, 0]
