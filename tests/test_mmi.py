"""Sequence training's loss, against every path counted one by one."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tonek2.models.topology import entry_label, loop_label
from tonek2.train.large import IGNORED
from tonek2.train.mmi import log_total, mmi_loss, phone_bigram

UNIFORM = torch.full((3, 3), 1 / 3)


def labels_of(*runs):
    """From (state, frames)."""
    return [x for state, n in runs for x in [entry_label(state), *[loop_label(state)] * (n - 1)]]


def sure_of(labels):
    return 20.0 * torch.nn.functional.one_hot(torch.tensor([labels]), 7)


@settings(max_examples=20)
@given(st.integers(0, 1000), st.integers(1, 4))
def test_the_total_is_the_sum_over_every_path(seed, frames):
    random = np.random.default_rng(seed)
    entry, loop = random.random((2, frames, 3))
    bigram = random.dirichlet(np.ones(3), 3)
    total = 0.0
    for state, *steps in itertools.product(range(3), *[[None, 0, 1, 2]] * frames):
        probability = 1 / 3
        for frame, entered in enumerate(steps):
            if entered is None:
                probability *= loop[frame, state]
            else:
                probability *= bigram[state, entered] * entry[frame, entered]
                state = entered
        total += probability
    found = log_total(*(torch.from_numpy(x) for x in (entry[None], loop[None], bigram)))
    assert found.item() == pytest.approx(np.log(total))


def test_a_boundary_may_move_a_little_but_a_click_may_not_become_a_phone():
    def loss(*runs):
        truth = torch.tensor([labels_of((0, 12), (1, 8))])
        return 20 * mmi_loss(sure_of(labels_of(*runs)), truth, UNIFORM).item()

    assert loss((0, 12), (1, 8)) == pytest.approx(0, abs=0.01)
    assert loss((0, 14), (1, 6)) == pytest.approx(0, abs=0.01)
    assert loss((0, 17), (1, 3)) > 20
    assert loss((0, 4), (2, 2), (0, 6), (1, 8)) > 20


def test_frames_with_no_label_teach_nothing():
    scores = torch.randn(1, 9, 7, generator=torch.Generator().manual_seed(0))
    assert mmi_loss(scores, torch.full((1, 9), IGNORED), UNIFORM).item() == pytest.approx(0)


def test_the_bigram_counts_phones_and_not_frames():
    labels = np.array([*labels_of((5, 30), (7, 1), (5, 2), (9, 40)), IGNORED])
    after_five = phone_bigram(labels)[5]
    assert after_five[7] == after_five[9] > 50 * after_five[5]
