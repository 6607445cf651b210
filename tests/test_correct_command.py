"""`tonek2 correct` on files, with the small models."""

import csv
import json

import numpy as np
import pytest
import soundfile
from spoken import SENTENCES

from tonek2.align import long_recording

SMALL = ("--model", "shipped", "--language-model", "none")
RIGHT = {name: text.replace(" ", "") for name, text in SENTENCES.items()}
WRONG = RIGHT | {"glasses": "他们在陕西卖眼镜", "bank": "我在引航看书"}
UNSAID = "请不要忘记点赞订阅转发"


@pytest.fixture
def here(spoken, tmp_path, monkeypatch):
    """The sentences in one recording, at 0, 5 and 10 seconds, and their terms."""
    monkeypatch.chdir(tmp_path)
    padded = [np.pad(x, (0, 80_000 - len(x))) for x in spoken.samples.values()]
    soundfile.write("talk.flac", np.concatenate(padded), 16_000)
    (tmp_path / "terms").write_text("山西\n银行\n", "utf-8")
    return tmp_path


@pytest.fixture
def correct(cli, here):
    return lambda *arguments, **options: cli(
        "correct", *arguments, *SMALL, "--hotwords", "terms", **options
    )


def srt(texts):
    cues = (
        f"{n + 1}\r\n00:00:{5 * n + 1:02},000 --> 00:00:{5 * n + 5:02},000\r\n<i>{text}</i>\r\n\r\n"
        for n, text in enumerate(texts)
    )
    return "".join(cues).encode("gbk")


def lines(texts):
    return "".join(f"{name} {text}\n" for name, text in texts.items())


def changes_in(path):
    with path.open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream, dialect="excel-tab"))


def test_subtitles_come_back_mended(correct, here):
    (here / "in.srt").write_bytes(srt([*WRONG.values(), UNSAID]))
    outputs = ("--out", "out.srt", "--changes", "changes.tsv", "--report", "review.html")
    printed = correct("talk.flac", "in.srt", *outputs).stderr
    assert (here / "out.srt").read_bytes() == srt([*RIGHT.values(), UNSAID])
    assert printed.endswith("4 segments, 3 characters changed; text left alone in 1 segment\n")
    rows = [row for row in changes_in(here / "changes.tsv") if row["status"] != "doubtful"]
    assert [(row["status"], row["segment"]) for row in rows] == [
        ("changed", "1"),
        ("changed", "3"),
        ("left alone", "4"),
    ]
    assert 10.2 < float(rows[1]["start"]) < float(rows[1]["end"]) < 12
    assert (here / "review.html").read_text("utf-8").count('"clip": "') >= 2


def test_a_text_with_no_times_in_place(correct, here):
    text = f"。{UNSAID}。".join([WRONG["glasses"], WRONG["students"] + "，" + WRONG["bank"]])
    (here / "talk.json").write_text(json.dumps({"text": text}))
    correct("talk.flac", "talk.json", "--in-place")
    mended = text.replace("陕西", "山西").replace("引航", "银行")
    assert (here / "talk.json").read_text() == json.dumps({"text": mended})


def test_a_transcript_of_other_audio_is_refused(correct, here):
    (here / "in.srt").write_bytes(srt([UNSAID, "欢迎收看新闻联播节目", "农历十二月初七"]))
    printed = correct("talk.flac", "in.srt", "--out", "out.srt", fails=True).stderr
    assert "in.srt seems to be a transcript of other audio" in printed
    assert not (here / "out.srt").exists()


def test_every_utterance_keeps_its_line_in_shards(correct, spoken, here):
    (here / "wav.scp").write_text((spoken.root / "wav.scp").read_text() + "lost lost.wav\n")
    others = {"lost": "引航", "unknown": "陕西", "empty": ""}
    (here / "hyp").write_text(lines(WRONG | others).removesuffix("\n"), "utf-8")
    for shard in "12":
        correct("--data", ".", "--text", "hyp", "--out", shard, "--shard", f"{shard}/2")
    written = (here / "1").read_text("utf-8") + (here / "2").read_text("utf-8")
    assert sorted(written.splitlines()) == sorted(lines(RIGHT | others).splitlines())


def test_a_long_utterance_of_a_corpus_is_cut_up(correct, here, monkeypatch):
    monkeypatch.setattr(long_recording, "LONG_SECONDS", 10)
    (here / "wav.scp").write_text("talk talk.flac\n")
    (here / "segments").write_text("rest talk 4.5 15\n")
    (here / "hyp").write_text(f"rest {WRONG['students']}。{UNSAID}。{WRONG['bank']}\n", "utf-8")
    correct("--data", ".", "--text", "hyp", "--out", "out", "--changes", "changes.tsv")
    (row,) = (row for row in changes_in(here / "changes.tsv") if row["status"] == "changed")
    assert (row["utterance"], row["new"]) == ("rest", "银行")
    assert 10.2 < float(row["start"]) < 12


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("talk.flac in.srt --out ./in.srt", "--in-place does that"),
        ("talk.flac in.srt --out a --report talk.flac", "would overwrite AUDIO"),
        ("talk.flac in.srt", "either --out FILE or --in-place"),
        ("talk.flac --text in.srt --out a", "give AUDIO and TRANSCRIPT"),
        ("talk.flac in.srt --out a --shard 1/2", "--shard is for --data"),
        ("talk.flac in.srt --out terms/a", "no writable directory"),
        ("nothing.wav in.srt --out a", "nothing.wav"),
        ("in.srt talk.flac --out a", "talk.flac"),
    ],
)
def test_mistakes_cost_nothing(correct, here, arguments, cause):
    (here / "in.srt").write_bytes(srt(WRONG.values()))
    before = {path: path.read_bytes() for path in here.iterdir()}
    assert cause in correct(*arguments.split(), fails=True).stderr
    assert {path: path.read_bytes() for path in here.iterdir()} == before
