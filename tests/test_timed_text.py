"""What ``transcribe`` does with its timed words."""

import itertools
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

import tonek2
from tonek2.corpus.textgrid import Interval
from tonek2.recipe.timed_text import check_room, cues, edited, write_transcripts
from tonek2.transcripts.segment import Edit, apply_edits

LABELS = st.lists(st.text("天地人山水", min_size=1, max_size=4), min_size=1, max_size=30)


def timed(labels, pauses=None, start=0.0):
    words = []
    for label, pause in zip(labels, pauses or [0.0] * len(labels), strict=False):
        words.append(Interval(start + pause, start + pause + 0.2 * len(label), label))
        start = words[-1].end
    return words


@given(LABELS, st.data())
def test_edited_words_spell_the_edited_text_and_keep_their_times(labels, data):
    words, text = timed(labels), "".join(labels)
    start = data.draw(st.integers(0, len(text)))
    end = data.draw(st.integers(start, len(text)))
    edits = [Edit(start, end, text[start:end], data.draw(st.text("日月", max_size=3)))]
    result = edited(words, edits)
    assert "".join(word.label for word in result) == apply_edits(text, edits)
    assert {word[:2] for word in result} <= {word[:2] for word in words}


@given(LABELS, st.lists(st.sampled_from([0, 0, 0.1, 0.3, 2]), min_size=30, max_size=30))
def test_cues_lose_nothing_fit_a_line_and_hold_no_long_pause(labels, pauses):
    words = timed(labels, pauses)
    found = list(cues(words))
    assert [word for cue in found for word in cue] == words
    for cue in found:
        assert sum(len(word.label) for word in cue) <= 20
        assert all(b.start - a.end < 1 for a, b in itertools.pairwise(cue))


def test_a_long_cue_is_cut_at_its_pause():
    words = timed(["天地"] * 12, [0, 0, 0, 0.3, *[0] * 8])
    assert list(map(len, cues(words))) == [3, 9]


@pytest.mark.parametrize("name", ["a.srt", "a.VTT", "a.json"])
def test_every_format_reads_back(tmp_path, name):
    words = timed(["明天", "老师", "在", "北京"], [0, 0, 1, 0], start=3599.8)
    write_transcripts(tmp_path / name, {"a": words})
    (tmp_path / "truth.txt").write_text("明天老师在北京", "utf-8")
    score = tonek2.score_texts(tmp_path / "truth.txt", tmp_path / name)
    assert (score.errors, score.total) == (0, 7)
    written = (tmp_path / name).read_text("utf-8")
    if name == "a.json":
        assert json.loads(written)["segments"][1]["words"][0]["start"] == 3601.6
    else:
        assert "00:59:59,800 --> 01:00:00,600" in written.replace(".", ",")


def test_subtitles_of_two_recordings_are_refused():
    check_room("both.json", 2)
    with pytest.raises(tonek2.InputError, match="one recording"):
        check_room("both.srt", 2)
