"""Lining the user's text up with a 1-best: the quick scans against the obvious algorithm."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tonek2.correct.document_files import Line
from tonek2.correct.document_text import DocumentText
from tonek2.correct.matching import GAP, NEVER, NO_LETTER, best_passages, line_up, term_scores
from tonek2.correct.realigning import is_a_matter_of_style
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.transcripts.segment import Edit

SEEDS = st.integers(0, 2**32 - 1)


def made_up(seed, letters=12):
    random = np.random.default_rng(seed)
    table = random.choice([5, 4, 1, -3, -3, -3], (6, random.integers(1, 9))).astype(np.float32)
    return table, random.integers(0, 6, letters).astype(np.int32)


def best_score(scores, gap, whole, skips_running=True):
    """By recursion. `scores` is (the user's letters, the 1-best's)."""

    @functools.cache
    def ending_at(row, column, has_skipped=False):
        if not row:
            return 0.0
        ways = [] if whole else [0.0]
        ways.append(ending_at(row - 1, column) + gap)
        if column:
            ways.append(ending_at(row - 1, column - 1) + scores[row - 1, column - 1])
            if skips_running or not has_skipped:
                ways.append(ending_at(row, column - 1, True) + gap)
        return max(ways)

    rows = [len(scores)] if whole else range(len(scores) + 1)
    return max(ending_at(row, column) for row in rows for column in range(scores.shape[1] + 1))


@given(SEEDS, st.booleans())
def test_lining_up_finds_the_best_match_and_skips_nothing_inside_it(seed, whole):
    table, text = made_up(seed)
    pairs = line_up(table[text], GAP, whole)
    assert sum(pair.score for pair in pairs) == best_score(table[text], GAP, whole)
    for side in (0, 1):
        assert set(np.diff([pair[side] for pair in pairs if pair[side] != NO_LETTER])) <= {1}
    for written, letter, score in pairs:
        assert score == (GAP if NO_LETTER in (written, letter) else table[text[letter], written])


@given(SEEDS)
def test_the_scan_of_a_text_finds_the_best_match_and_its_end(seed):
    table, text = made_up(seed, 30)
    scores, ends = best_passages(table, text)
    assert scores.max() == best_score(table[text], GAP, False, skips_running=False)
    up_to_it = table[text[: ends[scores.argmax()] + 1]]
    assert scores.max() == best_score(up_to_it, GAP, False, skips_running=False)


@given(SEEDS, st.sampled_from([GAP, NEVER]))
def test_the_scan_of_terms_scores_each_whole(seed, gap):
    table, text = made_up(seed)
    terms = np.split(text, [2, 5, 7])
    expected = [best_score(table[term], gap, True, skips_running=False) for term in terms]
    found = term_scores(table, text, np.array([2, 5, 7, 12]), gap)
    assert found.tolist() == [max(score, NEVER) for score in expected]


@given(st.lists(st.text("山西銀a1，  ", max_size=9), max_size=4))
def test_a_documents_letters_know_their_lines(texts):
    lines = [Line("a.txt", 2 * number + 1, text) for number, text in enumerate(texts)]
    document = DocumentText(lines, Pronouncer())
    expected = [
        (x.upper().replace("銀", "银"), f"a.txt:{line.number}")
        for line in lines
        for x in filter(str.isalnum, line.text)
    ]
    assert [(x, document.origin(i)) for i, x in enumerate(document.letters)] == expected


def test_a_documents_character_is_read_as_its_word_has_it():
    document = DocumentText([Line("a.txt", 1, "他去银行，行走不便")], Pronouncer())
    assert [str(document.syllables(i, i + 1)[0]) for i in (3, 4)] == ["hang2", "xing2"]


@pytest.mark.parametrize(
    ("text", "start", "old", "new", "is_style"),
    [
        ("我嗯在银行", 1, "嗯", "", True),
        ("我在哪看书", 3, "", "儿", True),
        ("我我在银行", 0, "我", "", True),
        ("我在银行看书", 4, "", "银行", True),
        ("我在那个银行", 2, "那个", "", True),
        ("我在银看书", 3, "", "行", False),
        ("我在银行行长家", 1, "在", "", False),
        ("我在啊尔滨", 2, "啊", "哈", False),
    ],
)
def test_fillers_repeats_and_erhua_are_matters_of_style(text, start, old, new, is_style):
    assert is_a_matter_of_style(text, Edit(start, start + len(old), old, new)) == is_style
