"""Long texts are aligned a block at a time, with the very result of one whole table."""

from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

import tonek2
from tonek2.evaluate import matching

units = st.lists(st.sampled_from("abc"), max_size=40)
slots = st.lists(st.lists(st.lists(st.sampled_from("abc"), max_size=3), min_size=1, max_size=3))


@given(units, units, slots, st.integers(1, 7))
def test_blocks_change_nothing(said, heard, choices, block):
    whole = matching.align_units(said, heard), matching.closest_choices(choices, heard)
    with patch.object(matching, "_BLOCK", block):
        assert matching.align_units(said, heard) == whole[0]
        assert matching.closest_choices(choices, heard) == whole[1]


def test_an_utterance_past_the_limit_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(matching, "MAX_UTTERANCE_PAIRS", 10)
    with pytest.raises(tonek2.InputError, match=r"utterance long: .* too long"):
        tonek2.score_texts({"long": "今天天气", "short": "好"}, {"long": "今天天气", "short": "好"})
