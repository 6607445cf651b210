"""Rescoring n-best lists that have no times."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from spoken import write_lists
from toy import all_paths

import tonek2
from tonek2.align.aligner import AlignedWord
from tonek2.correct.candidates import AlignedHypothesis, OneBest
from tonek2.correct.rivals import gaps_below_one_best, rival_candidates
from tonek2.io.text import read_lines, read_table
from tonek2.rescore.candidate_lattice import LatticeBuilder
from tonek2.text.readings.pronunciation import Pronunciation, TimedWord
from tonek2.text.transcript import Word
from tonek2.transcripts.segment import apply_edits

RIGHT = "他们在山西卖眼镜"
WRONG_TONE = "他们在山西买眼镜"
WORD = "我在银行看书"
NO_WORD = "我在寅航看书"  # the same sounds and tones
TONE_ALONE = tonek2.Weights(mix={"tone": 1.0, "span": 0.0, "syllable": 0.0})


@pytest.fixture(scope="module")
def rescorer():
    return tonek2.Rescorer()


@pytest.fixture
def choose(rescorer, spoken):
    def chosen(texts, scores, name="glasses"):
        return rescorer.rescore(spoken.samples[name], 16_000, texts, scores)

    return chosen


def test_a_wrong_tone_is_corrected_and_the_text_stays_as_written(spoken, tmp_path, cli):
    lists = {
        "glasses": [("他們在山西，買眼鏡。", -2.0), ("他們在山西，賣眼鏡！", -2.4)],
        "students": [("今天有23个学生 ", -2.0), ("<|zh|>今天有 25 个学生。", -2.5)],
    }
    path = write_lists(tmp_path / "nbest.jsonl", lists)
    cli("rescore", "--data", spoken.root, "--lattices", path, "--out", tmp_path)
    expected = {"glasses": "他們在山西，賣眼鏡。", "students": "今天有25个学生"}
    assert read_table(tmp_path / "text") == expected
    first_pass = {name: rows[0][0].strip() for name, rows in lists.items()}
    assert read_table(tmp_path / "text.first_pass") == first_pass
    words = [line.split()[4] for line in (tmp_path / "ctm").read_text("utf-8").splitlines()]
    assert "".join(words) == RIGHT + "今天有二十五个学生"
    assert "".join(dict(tonek2.best_paths(tmp_path / "lattices.slf.gz"))["glasses"]) == RIGHT
    cli("report", tmp_path, "--out", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "2 changed" in page
    assert "他們在山西，[買 → 賣]眼鏡。" in page
    assert "Backoff" not in page
    (edit,) = json.loads(next(read_lines(tmp_path / "details.jsonl.gz"))[1])["edits"]
    assert (edit["start"], edit["end"], edit["old"], edit["new"]) == (6, 7, "買", "賣")
    assert 0 < edit["start_time"] < edit["end_time"]
    assert edit["streams"]["tone"] > 0.5


def test_an_id_with_spaces_finds_the_audio_file_of_that_name(spoken, tmp_path):
    (tmp_path / "audio").mkdir()
    soundfile.write(tmp_path / "audio/my talk.wav", spoken.samples["glasses"], 16_000)
    path = write_lists(tmp_path / "nbest.jsonl", {"my talk": [(WRONG_TONE, -2.0), (RIGHT, -2.4)]})
    summary = tonek2.rescore_lattices(tmp_path / "audio", path, tmp_path / "out")
    assert read_table(tmp_path / "out/text") == {"my_talk": RIGHT}
    assert summary.rescored == 1


def test_the_tone_stream_alone_corrects_it(spoken):
    rescorer = tonek2.Rescorer(weights=TONE_ALONE)
    for texts in [WRONG_TONE, RIGHT], [RIGHT, WRONG_TONE]:
        assert rescorer.rescore(spoken.samples["glasses"], 16_000, texts, [-2, -2.2]).text == RIGHT


@pytest.mark.parametrize("weights", [None, tonek2.Weights(char_bonus=9, lm_weight=3)])
def test_prosody_weight_zero_gives_the_first_line_whatever_the_scores(spoken, tmp_path, weights):
    path = write_lists(tmp_path / "n.jsonl", {"glasses": [(WRONG_TONE, -9), (RIGHT + "吧", -1)]})
    tonek2.rescore_lattices(spoken.root, path, tmp_path, weights=weights, prosody_weight=0)
    assert read_table(tmp_path / "text") == {"glasses": WRONG_TONE}


def test_a_confident_answer_is_left_alone(choose):
    assert choose([WRONG_TONE, RIGHT], [-1.0, -1.5]).index == 1
    assert choose([WRONG_TONE, RIGHT], [-1.0, -8.0]).index == 0


def test_the_words_stream_chooses_between_homophones(choose):
    assert choose([NO_WORD, WORD], [-2.0, -2.2], "bank").text == WORD


def test_the_alignment_stream_misses_speech_that_a_text_leaves_out(spoken):
    weights = tonek2.Weights(mix={"tone": 0, "span": 0, "syllable": 0, "alignment": 0.2})
    rescorer = tonek2.Rescorer(weights=weights)
    result = rescorer.rescore(spoken.samples["glasses"], 16_000, [RIGHT[:5], RIGHT], [-2, -2.2])
    assert result.text == RIGHT


def test_a_change_that_several_rivals_make_costs_what_the_best_of_them_does(choose):
    texts = [NO_WORD, WORD, "你在银行看书"]
    assert choose(texts, [-2.0, -2.2, -30.0], "bank").text == WORD
    assert choose([texts[0], *texts[:0:-1]], [-2.0, -30.0, -2.2], "bank").text == WORD


def test_a_wide_gap_costs_more_than_its_width(choose):
    """The word earns 3.2, and a gap of g costs 0.7 + g + g²/4."""
    assert choose([NO_WORD, WORD], [-2.0, -3.6], "bank").text == WORD
    assert choose([NO_WORD, WORD], [-2.0, -4.1], "bank").text == NO_WORD


def test_the_right_words_of_two_hypotheses_are_joined(choose):
    texts = ["老师在山西，买眼镜。", "他们在山西，买眼镜。", "老师在山西，卖眼镜。"]
    result = choose(texts, [-3.0, -3.3, -3.3])
    assert (result.text, result.index) == ("他们在山西，卖眼镜。", None)


@pytest.mark.parametrize(
    "wrong",
    [
        RIGHT + "，请订阅我们的频道",
        RIGHT + "镜" * 200,
        RIGHT[:5],
        "",
        "They sell glasses in Shanxi",
    ],
)
def test_neither_more_words_nor_fewer_win_by_their_number(choose, wrong):
    assert choose([wrong, RIGHT], [-3.0, -3.5]).text == RIGHT
    assert choose([RIGHT, wrong], [-3.0, -3.0]).text == RIGHT


def test_spacing_changes_no_choice(choose):
    assert choose([" ".join(WRONG_TONE), " ".join(RIGHT)], [-2, -2.3]).text == " ".join(RIGHT)
    assert choose([" ".join(RIGHT), RIGHT], [-2, -1]).index == 0


def test_what_cannot_be_aligned_keeps_its_first_hypothesis(spoken, tmp_path):
    lists = {
        "glasses": [("很" * 300 + "。", -2), ("好" * 300, -1)],
        "students": [("今天有 25 个学生", float("nan")), ("今天", -1)],
        "stranger": [("Hello,  World!", -2), ("你好", -1)],
        "bank": [("我在银行看书", -2), ("我在银行砍树", float("nan"))],
    }
    summary = tonek2.rescore_lattices(spoken.root, write_lists(tmp_path / "n", lists), tmp_path)
    assert summary.kept_first_pass == {
        "text_does_not_fit": 1,
        "empty_lattice": 1,
        "missing_audio": 1,
    }
    lines = (tmp_path / "text").read_text("utf-8").splitlines()
    assert lines == [f"{name} {rows[0][0]}" for name, rows in lists.items()]


def test_silence_and_the_wrong_audio_change_nothing(rescorer, spoken):
    for samples in np.zeros(32_000), np.zeros(0), spoken.samples["students"]:
        result = rescorer.rescore(samples, 16_000, [WRONG_TONE, RIGHT], [-2, -2.1])
        assert result.index == 0
        assert result.problem


def test_overrides_change_the_expected_tone(spoken, tmp_path):
    (tmp_path / "overrides").write_text("买 mai4\n卖 mai3\n", "utf-8")
    rescorer = tonek2.Rescorer(weights=TONE_ALONE, pinyin_overrides=tmp_path / "overrides")
    result = rescorer.rescore(spoken.samples["glasses"], 16_000, [RIGHT, WRONG_TONE], [-2, -2.2])
    assert result.text == WRONG_TONE


def test_threads_get_the_results_of_one_thread(choose):
    requests = [
        ([WRONG_TONE, RIGHT], [-2, -2.3], "glasses"),
        (["今天有23个学生", "今天有25个学生"], [-2, -2.3], "students"),
        (["我在银行看书", "我在银行砍树"], [-2, -2.3], "bank"),
    ] * 6
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda request: choose(*request), requests))
    assert [result.index for result in results] == [1, 1, 0] * 6


def test_tuned_weights_hold_the_lists_streams_and_fix_the_errors(spoken, tmp_path):
    lists = {
        "glasses": [(WRONG_TONE, -2), (RIGHT, -5)],
        "bank": [("我在银行看书", -1), ("我在银行砍树", -3)],
    }
    path = write_lists(tmp_path / "n.jsonl", lists)
    weights = tonek2.tune_weights(spoken.root, path)
    assert list(weights.mix) == ["tone", "span", "syllable", "alignment", "words"]
    tonek2.rescore_lattices(spoken.root, path, tmp_path, weights=weights)
    assert read_table(tmp_path / "text") == {"glasses": RIGHT, "bank": "我在银行看书"}


def test_duplicates_add_their_probabilities():
    gaps = gaps_below_one_best("abab", np.log([0.2, 0.1, 0.2, 0.1]))
    assert gaps == pytest.approx({0: 0, 1: np.log(2)})


def test_means_over_tokens_are_stretched_and_log_probabilities_are_not():
    sums = np.array([-4.0, -6.5, -6.8, -7.0, -7.3, -7.6])
    assert list(gaps_below_one_best("abcdef", sums).values()) == pytest.approx(-4 - sums)
    assert gaps_below_one_best("abcdef", sums / 20)[1] == pytest.approx(2.5, rel=0.3)


def aligned_words(cuts, letters):
    edges = [0, *sorted(cuts), 8]
    return [
        AlignedWord(Word(x, x, ()), TimedWord(Pronunciation(x), (a, b)), a, b, 0.0)
        for x, a, b in zip(letters, edges, edges[1:], strict=False)
    ]


ALIGNED = st.builds(aligned_words, st.sets(st.integers(1, 7)), st.text("买卖", min_size=8))


@given(ALIGNED, st.lists(st.builds(AlignedHypothesis, ALIGNED, st.floats(-5, 5)), max_size=3))
def test_recombining_keeps_every_hypothesis_and_the_answer_first(answer, rivals):
    texts = ["".join(p.word.text for p in parts) for parts in [answer, *(r.words for r in rivals)]]
    aligned = OneBest(texts[0], answer, None, rivals)
    builder = LatticeBuilder()
    builder.add(aligned, rival_candidates(aligned))
    lattice = builder.lattice("u")
    costs = []
    for path in all_paths(lattice):
        edits = [e for i in lattice.candidate[path] if i >= 0 for e in lattice.candidates[i].edits]
        text = apply_edits(texts[0], edits)
        assert text == "".join(lattice.symbols[word] for word in lattice.word[path])
        costs.append((lattice.graph[path].sum(), text))
        edges = [word.edges for word in lattice.timed_words(path)]
        assert [0, *(end for _, end in edges)] == [*(start for start, _ in edges), 8]
    costs.sort()
    assert costs[0] == (0, texts[0])
    assert all(cost > 0 for cost, _ in costs[1:])
    assert set(texts) <= {text for _, text in costs}
