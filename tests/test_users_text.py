"""A result is edits to the answer as it was written, whatever its rivals look like."""

import json

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from spoken import write_lists

import tonek2
from tonek2.io.files import write_lines
from tonek2.io.text import read_table
from tonek2.text.transcript import said
from tonek2.transcripts.rewording import edits_between, without_stray_marks
from tonek2.transcripts.segment import apply_edits

RIGHT = "他们在山西卖眼镜"
WRONG = "他们在山西买眼镜"
MARKS = ["", "", "，", " ", "《", "》", "。", "😀", "<|zh|>", "\n"]


@pytest.fixture(scope="module")
def rescorer():
    return tonek2.Rescorer()


def reworded(text, other):
    return apply_edits(text, without_stray_marks(text, edits_between(text, other)))


@pytest.mark.parametrize(
    ("text", "other", "result"),
    [
        ("《行业政测》，很好。", "行业政策很好", "《行业政策》，很好。"),
        ("他说：“敢，忘。”", "他說趕往", "他说：“赶，往。”"),
        ("他的頭法很長", "他的头发很长", "他的頭髮很長"),
        ("頭法\ud83d很長", "头发很长", "頭髮\ud83d很長"),
        ("2015年走号", "二零一五年走好", "2015年走好"),
        ("有２３个", "有二十五个", "有２５个"),
        ("有二十三个", "有25个", "有二十五个"),
        ("我 在 银 航", "我在银行。", "我 在 银 行"),
        ("用 iPhone 买书", "用IPHONE卖书", "用 iPhone 卖书"),
        ("分为SE,ME,EE方向", "氛围SEMEEEE 方向", "氛围SE,ME,EE方向"),
        ("三地打印", "3D打印", "三D打印"),
        ("卖书，请订阅。", "卖书", "卖书。"),
        ("嗯，卖书。", "卖书", "卖书。"),
        ("字幕由志愿者提供。", "", ""),
        ("他买。", "他买书", "他买书。"),
    ],
    ids=ascii,
)
def test_the_text_keeps_its_marks_spaces_digits_and_script(text, other, result):
    assert reworded(text, other) == result


PIECES = st.lists(st.sampled_from([*"买卖书山西", *MARKS]), max_size=12).map("".join)


@given(PIECES, PIECES)
def test_edits_make_it_say_the_other_and_touch_no_mark(text, other):
    edits = edits_between(text, other)
    assert said(apply_edits(text, edits)) == said(other)
    assert all(edit.old == text[edit.start : edit.end] == said(edit.old) for edit in edits)
    assert all(edit.new == said(edit.new) for edit in edits)


@settings(max_examples=15)
@given(st.lists(st.sampled_from(MARKS), min_size=18, max_size=18))
def test_outside_its_edits_the_result_is_the_answer(rescorer, spoken, marks):
    answer, rival = (
        "".join(a + b for a, b in zip(own, [*text, ""], strict=True))
        for own, text in ((marks[:9], WRONG), (marks[9:], "他們在山西賣眼鏡"))
    )
    result = rescorer.rescore(spoken.samples["glasses"], 16_000, [answer, rival], [-2, -2.1])
    assert result.text == apply_edits(answer, result.edits)
    assert result.text in (answer, answer.replace("买", "卖"))


@pytest.mark.parametrize("rival", ["我在银行看书", "我在银行看树", "我在银行砍书"])
def test_english_is_neither_dropped_nor_made_chinese(rescorer, spoken, rival):
    for answer in "我在银行看show", "我在银行看书 OK":
        assert (
            rescorer.rescore(spoken.samples["bank"], 16_000, [answer, rival], [-2, -2]).index == 0
        )


def test_every_segment_of_a_long_recording_is_rescored(spoken, tmp_path):
    pause = np.zeros(8000, np.float32)
    samples = np.concatenate([spoken.samples["bank"], pause] * 11 + [spoken.samples["glasses"]])
    soundfile.write(tmp_path / "long.wav", samples, 16_000)
    write_lines(tmp_path / "wav.scp", [f"long {tmp_path}/long.wav"])
    far = [{"text": f"我在银行看{x}", "confidence": 50} for x in "天地人山水火木金土"]
    rows = [{"alternatives": [{"text": "我在银行看书", "confidence": 90}, *far]}] * 11
    close = [{"text": WRONG, "confidence": 90}, {"text": RIGHT, "confidence": 89.9}]
    write_lines(tmp_path / "long.jsonl", map(json.dumps, [*rows, {"alternatives": close}]))
    tonek2.rescore_lattices(tmp_path, tmp_path / "long.jsonl", tmp_path / "out")
    assert read_table(tmp_path / "out/text") == {"long": "我在银行看书 " * 11 + RIGHT}
    last = (tmp_path / "out/ctm").read_text("utf-8").splitlines()[-1].split()
    assert len(samples) / 16_000 - 1.5 < float(last[2]) < len(samples) / 16_000


@pytest.mark.parametrize("scores", [None, [None, -1.0], [-9.0, None]])
def test_an_unknown_score_leaves_the_first_line_as_the_answer(rescorer, spoken, scores):
    samples = spoken.samples["glasses"]
    assert rescorer.rescore(samples, 16_000, [RIGHT, "她们在山西卖眼镜"], scores).index == 0
    assert rescorer.rescore(samples, 16_000, [RIGHT[:4], RIGHT], scores).index == 1


@pytest.mark.parametrize("scores", [[-1, -1.7e308], [1.7e308, -1.7e308], [0, -(10**400)]])
def test_a_huge_gap_is_only_out_of_reach(rescorer, spoken, scores):
    assert rescorer.rescore(spoken.samples["glasses"], 16_000, [WRONG, RIGHT], scores).index == 0


def test_a_credit_invented_for_hiss_loses_to_an_empty_rival(rescorer):
    hiss = np.random.default_rng(0).normal(0, 0.003, 48_000)
    assert rescorer.rescore(hiss, 16_000, ["谢谢观看！", ""], [-2, -3]).text == ""


def test_ids_stay_apart_and_lists_without_rivals_are_named(spoken, tmp_path):
    lists = {name: [(RIGHT, -1)] for name in ("a b", "a_b", "a  b", "", "glasses")}
    summary = tonek2.rescore_lattices(spoken.root, write_lists(tmp_path / "n", lists), tmp_path)
    assert list(read_table(tmp_path / "text").values()) == [RIGHT] * 5
    assert "nothing to choose among" in str(summary)


@pytest.mark.parametrize(
    "change",
    [
        {"samples": "speech.wav"},
        {"samples": None},
        {"samples": [[0.0], [0.0, 1.0]]},
        {"sampling_rate": "16000"},
        {"sampling_rate": 0},
        {"texts": None},
        {"texts": [RIGHT, None]},
        {"scores": ["high", "low"]},
        {"scores": 2},
    ],
)
def test_wrong_types_are_input_errors(rescorer, change):
    call = {"samples": np.zeros(9), "sampling_rate": 8000, "texts": ["买", "卖"], "scores": [0, 0]}
    with pytest.raises(tonek2.InputError):
        rescorer.rescore(**call | change)
