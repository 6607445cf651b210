"""Dropped and added characters, mended with no document to go by."""

from functools import cache

import pytest

import tonek2
from tonek2.corpus.synthetic import speak

pytest.importorskip("transformers")
pytest.importorskip("espeakng_loader")

SAID = "我们 明天 在 图书馆 看 书"
TRUE = "我们明天在图书馆看书"


@cache
def corrector(any_length=True):
    return tonek2.Corrector(any_length=any_length)


def corrected(said, written, any_length=True):
    return corrector(any_length).correct(speak(said.split(), "f2"), 16_000, written)


def test_a_dropped_character_comes_back_only_where_other_lengths_are_allowed():
    result = corrected(SAID, "我们明天在图馆看书。")
    assert result.text == TRUE + "。"
    assert [(x.start, x.end, x.source) for x in result.edits] == [(6, 6, "gap")]
    assert len(corrected(SAID, "我们明天在图馆看书。", any_length=False).text) == 10


def test_it_comes_back_in_the_texts_own_script():
    assert corrected(SAID, "我們明天在圖館看書").text == "我們明天在圖書館看書"


def test_a_character_that_nobody_said_goes():
    assert corrected(SAID, "我们明天在图书航馆看书").text == TRUE


def test_a_character_that_only_the_sentence_wants_is_not_added():
    assert corrected("我们 明天 图书馆 看 书", "我们明天图书馆看书").edits == []


@pytest.mark.parametrize("extra", ["看 看 书", "看 会 儿 书"])
def test_repeats_and_erhua_stay_out(extra):
    written = "我们明天在图书馆" + ("看会书" if "儿" in extra else "看书")
    assert corrected(f"我们 明天 在 图书馆 {extra}", written).edits == []
