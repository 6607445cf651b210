"""The corrector's decisions and their fitting, on made-up scores."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tonek2.correct.candidates import DOCUMENT, GAP_FILLER, HOTWORD, RIVAL, SOUND_ALIKE, Candidate
from tonek2.correct.conflicts import Conflicts
from tonek2.correct.deciding import decide
from tonek2.correct.pipeline import ScoredText
from tonek2.correct.tuning import Labelled, fit_weights
from tonek2.transcripts.segment import Edit, apply_edits

STREAMS = ["tone", "context"]
TEXT = "我们今天在这里讨论的问题很多"


def proposed(*changes, text=TEXT, tone=1.0):
    """From (start, new characters, log odds). `tone` is how well each syllable's is heard."""
    edits = [Edit(i, i + len(new), text[i : i + len(new)], new) for i, new, _ in changes]
    gains = np.array([[0.0, odds] for *_, odds in changes]).reshape(-1, 2)
    candidates = [Candidate((edit,), SOUND_ALIKE) for edit in edits]
    return ScoredText(text, candidates, gains, len(text), tone * len(text))


def first_decision(*found):
    decision = next(decide(found, STREAMS, np.ones(2), 1.0))
    return [edit.new for edit in decision.edits], [edit.new for edit in decision.doubts]


@given(
    st.lists(
        st.tuples(st.integers(0, 8), st.text("甲", min_size=1, max_size=3), st.floats(-4, 4)),
        max_size=6,
    )
)
def test_probabilities_equal_those_from_trying_every_choice(changes):
    odds = np.array([value for *_, value in changes])
    covered = [set(range(start, start + len(new) + 1)) for start, new, _ in changes]
    sums = np.zeros(len(changes))
    total = 0.0
    for chosen in itertools.product([False, True], repeat=len(changes)):
        pairs = itertools.combinations(itertools.compress(covered, chosen), 2)
        if all(a.isdisjoint(b) for a, b in pairs):
            weight = np.exp(odds @ np.array(chosen))
            sums += weight * np.array(chosen)
            total += weight
    probabilities, log_total = Conflicts.among([proposed(*changes)]).probabilities(odds)
    assert probabilities == pytest.approx(sums / total)
    assert log_total == pytest.approx(np.log(total))


def test_the_same_evidence_changes_a_poor_recognisers_text_and_not_a_good_ones():
    fair = proposed((2, "金", 1.5))
    assert first_decision(fair, *[proposed((5, "者", 8))] * 60) == (["金"], [])
    assert first_decision(fair, *[proposed()] * 60)[0] == []


def test_one_short_sentence_needs_more_than_even_odds():
    assert first_decision(proposed((2, "金", 0.5))) == ([], ["金"])
    assert first_decision(proposed((2, "金", 4.0))) == (["金"], [])


def test_less_is_changed_where_the_models_hear_badly():
    assert first_decision(proposed((2, "金", 2.0)))[0] == ["金"]
    assert first_decision(proposed((2, "金", 2.0), tone=-0.5))[0] == []


def test_a_character_with_no_sound_stays_in_casual_speech_where_others_are_still_mended():
    def corrected(tone):
        scored = proposed((2, "金", 3.0), (12, "", 3.0), tone=tone)
        dropping = Candidate((Edit(12, 13, "很", ""),), GAP_FILLER)
        return first_decision(scored._replace(candidates=[scored.candidates[0], dropping]))[0]

    assert corrected(tone=1.2) == ["金", ""]
    assert corrected(tone=0.9) == ["金"]


def test_rivals_for_one_place_share_their_probability_and_changes_that_agree_add_it():
    assert first_decision(proposed(*((2, new, 6) for new in "金斤巾")))[0] == []
    agreeing = [(2, "金", 6), (2, "金田", 6), (2, "金甜", 6), (2, "斤", 6)]
    assert first_decision(proposed(*agreeing))[0] == ["金"]


def test_a_name_spelled_one_way_several_times_stays_and_draws_the_others():
    elsewhere = [proposed(text="记者张薇报道")] * 3
    away = proposed((3, "微", 1.3), text="记者张薇说了")
    towards = proposed((3, "薇", 0.2), text="记者张微说了")
    others = [proposed(text="记者李明报道")] * 3
    assert [first_decision(away, *texts)[0] for texts in (others, elsewhere)] == [["微"], []]
    assert [first_decision(towards, *texts)[0] for texts in (others, elsewhere)] == [[], ["薇"]]


def test_a_listed_term_beats_our_own_guess_at_the_same_sounds():
    """Even where our guesses are so often right that they are trusted more than the list is."""
    rivals = proposed((2, "金", 5.0), (2, "斤", 6.0))
    ours, listed = rivals.candidates
    rivals = rivals._replace(candidates=[ours, listed._replace(source=HOTWORD)])
    texts = [rivals, *[proposed((5, "者", 8), (9, "地", 8))] * 30]
    assert first_decision(*(text._replace(reach=0.1) for text in texts))[0] == ["斤"]
    assert first_decision(*texts)[0] == ["金"]  # a long list, of which hardly anything is said


def test_a_long_match_counts_however_little_else_the_documents_have():
    def decided(support):
        found = proposed((2, "金", 4.0))
        own = found.candidates[0]._replace(source=DOCUMENT, support=support)
        return first_decision(found._replace(candidates=[own]), *[proposed()] * 300)[0]

    assert (decided(10), decided(-1)) == (["金"], [])


def test_neighbours_exclude_one_another_unless_a_term_ends_between_them():
    neighbours = proposed((2, "金", 9.0), (3, "田", 6.0))
    assert first_decision(neighbours)[0] == ["金"]
    ours, other = neighbours.candidates
    for extent, made in ((3, 5), ["金", "田"]), ((2, 4), ["金"]):
        term = other._replace(source=HOTWORD, extent=extent)
        assert first_decision(neighbours._replace(candidates=[ours, term]))[0] == made


def test_a_comma_goes_with_the_clause_that_a_rival_drops():
    text = "我们今天，嗯嗯，讨论问题"
    candidate = Candidate((Edit(5, 7, "嗯嗯", ""),), RIVAL)
    scored = ScoredText(text, [candidate], np.array([[0.0, 5.0]]), len(text))
    edits = next(decide([scored], STREAMS, np.ones(2), 1.0)).edits
    assert apply_edits(text, edits) == "我们今天，讨论问题"


def test_fitting_finds_the_stream_that_tells_right_from_wrong():
    random = np.random.default_rng(0)
    examples = []
    for gains in random.normal(0, 1, (600, 1, 2)):
        is_right = random.random() < 1 / (1 + np.exp(-3 * gains[0, 0]))
        found = proposed((2, "金", 0))._replace(gains=gains)
        examples.append(Labelled(found, "", np.array([1 if is_right else -1])))
    tone, context = fit_weights([examples], STREAMS, np.array([0.0, 1.0]))
    assert tone == pytest.approx(3, abs=0.6)
    assert context == pytest.approx(0, abs=0.3)
