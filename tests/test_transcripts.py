"""Transcripts are read in every format, and written back with nothing changed but the edits."""

import gzip
import json
import re

import pytest
import transcript_samples as samples
from hypothesis import given, settings
from hypothesis import strategies as st
from transcript_samples import OTHER_TIMES, RIGHT, TEXTS, TIMED, TIMES, WRITERS

import tonek2
from tonek2.io.text import read_lines
from tonek2.lattice.reading import read_lattices
from tonek2.transcripts import document
from tonek2.transcripts.document import Document
from tonek2.transcripts.segment import Edit, apply_edits
from tonek2.transcripts.source_text import UnwritableEdit

EDITS = {0: [Edit(3, 5, "回忆", "会议")], 1: [Edit(3, 5, "暗示", "按时")]}
SAVED = {
    "plain": lambda text: text.encode(),
    "windows": lambda text: ("\ufeff" + text.replace("\n", "\r\n")).encode(),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "gbk": lambda text: text.encode("gbk"),
    "utf-16": lambda text: ("\ufeff" + text).encode("utf-16-le"),
    "utf-16-be": lambda text: ("\ufeff" + text).encode("utf-16-be"),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("transcripts") / "no-extension"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Document(path)

    return read


def texts_of(file):
    return [segment.text for segment in file.segments]


@pytest.mark.parametrize("name", WRITERS)
def test_a_mended_file_is_what_its_writer_would_have_written(read, name):
    write = WRITERS[name]
    for saved in SAVED.values():
        file = read(saved(write(*TEXTS)))
        assert texts_of(file) == TEXTS
        times = [(segment.start, segment.end) for segment in file.segments]
        assert times == (TIMES if write in TIMED else OTHER_TIMES.get(write, [(None, None)] * 2))
        assert file.edited({}) == saved(write(*TEXTS))
        assert file.edited(EDITS) == saved(write(*RIGHT))


@st.composite
def edits_of(draw, text):
    """Replacements, insertions and deletions, which leave the last four characters."""
    bounds = sorted(draw(st.lists(st.integers(0, len(text) - 4), max_size=6)))
    return [
        Edit(start, end, text[start:end], draw(st.text("的会议回𠮷", max_size=3)))
        for start, end in zip(bounds[::2], bounds[1::2], strict=False)
    ]


@settings(max_examples=20)
@given(st.tuples(*map(edits_of, TEXTS)), st.sampled_from(["plain", "windows", "utf-16"]))
def test_reading_again_gives_the_edited_text(read, edits, saved):
    wanted = list(map(apply_edits, TEXTS, edits))
    for write in WRITERS.values():
        file = read(SAVED[saved](write(*TEXTS)))
        assert texts_of(read(file.edited(dict(enumerate(edits))))) == wanted, write.__name__


@given(st.tuples(*map(edits_of, TEXTS)))
def test_whole_texts_words_and_tokens_follow(read, edits):
    def edited(write):
        return json.loads(read(write(*TEXTS)).edited(dict(enumerate(edits))))

    wanted = list(map(apply_edits, TEXTS, edits))
    whisper = edited(samples.whisper)
    assert whisper["text"] == " ".join(wanted)
    assert ["".join(w["word"] for w in s["words"]) for s in whisper["segments"]] == wanted
    assert "".join(w["word"] for w in edited(samples.whisperx)["word_segments"]) == "".join(wanted)
    assert edited(samples.funasr)[0]["text"] == "，".join(wanted) + "。"


@given(st.tuples(*map(edits_of, TEXTS)))
def test_other_lengths_leave_what_a_writer_would_have_written(read, edits):
    wanted = list(map(apply_edits, TEXTS, edits))
    for write in (samples.recogs, samples.spaced_srt):
        assert read(write(*TEXTS)).edited(dict(enumerate(edits))).decode() == write(*wanted)
    rolling = read(samples.rolling_vtt(*TEXTS)).edited(dict(enumerate(edits))).decode()
    assert [re.sub("<.*?>", "", rolling).count(text) for text in wanted] == [3, 2]
    found = json.loads(read(samples.unknown_service(*TEXTS)).edited(dict(enumerate(edits))))
    assert found["Paragraphs"] == ["".join(wanted)]
    for phrase, text in zip(found["Data"]["Phrases"], wanted, strict=True):
        assert phrase["Spaced"] == " ".join(text)
        assert "".join(piece["w"] for piece in phrase["Pieces"]) == text


@given(st.tuples(*map(edits_of, TEXTS)))
def test_each_character_keeps_a_time_of_its_own(read, edits):
    wanted = list(map(apply_edits, TEXTS, edits))
    file = read(samples.funasr_server(*TEXTS))
    second = [edit.moved(len(TEXTS[0]) + 1, 0) for edit in edits[1]]
    server = json.loads(file.edited({0: [*edits[0], *second]}))
    assert server["text"] == "。".join(wanted)
    times = [sentence["ts_list"] for sentence in server["stamp_sents"]]
    assert json.loads(server["timestamp"]) == times[0] + times[1]
    assert [x["text_seg"] for x in server["stamp_sents"]] == list(map(" ".join, wanted))
    client = read(samples.funasr_client(*TEXTS)).edited(dict(enumerate(edits))).decode()
    assert [json.loads(line.split("\t")[2]) for line in client.splitlines()] == times
    for text, own, (_, end) in zip(wanted, times, TIMES, strict=True):
        edges = [time for pair in own for time in pair]
        assert len(own) == len(text) and edges == sorted(edges) and edges[-1] == 1000 * end


def test_a_copy_that_cannot_follow_is_named(read):
    row = {"text": TEXTS[0], "ctc": {"best": "今天的灰衣到此结束"}, "note": "回忆"}
    assert read(json.dumps(row)).check(0, EDITS[0][0]) == ["ctc.best"]
    assert read(json.dumps(row)).check(0, Edit(0, 1, "今", "明")) == []


def test_marks_follow_in_the_copies_that_have_marks(read):
    def row(text):
        return {"text": text, "display": text, "tokens": " ".join(re.findall(r"\w", text))}

    edits = [Edit(2, 3, "，", "的"), Edit(5, 5, "", "、")]
    edited = read(json.dumps(row("今天，回忆结束。"))).edited({0: edits})
    assert json.loads(edited) == row("今天的回忆、结束。")


def cues(*texts):
    return "".join(f"0:{n:02},0 --> 0:{n + 1:02},0\n{text}\n\n" for n, text in enumerate(texts))


def test_growing_captions_are_read_once_and_repeated_speech_twice(read):
    file = read(cues("今天的回", "今天的回忆到此", "今天的回忆到此结束"))
    assert texts_of(file) == ["今天的回", "忆到此", "结束"]
    edited = file.edited({0: [Edit(3, 4, "回", "会")], 1: [Edit(0, 1, "忆", "议")]})
    assert edited.decode() == cues("今天的会", "今天的会议到此", "今天的会议到此结束")
    said = ["谢谢大家观看", "谢谢大家观看", "谢谢大家观看", "好的", "好的再见"]
    assert texts_of(read(cues(*said))) == said


@pytest.mark.parametrize(
    "lines",
    [
        ["他说：今天开会", "大家都来了", "他说：散会"],
        ["原因有两个：一是天气", "二是路远"],
        ["备注：明天放假", "大家都来了", "早点回家"],
        ["会议定在 10:30", "大家都来了", "下午的定在 14:00"],
        ["今年的收入", "2019-2020 --> 增长", "明年还会增长"],
        ["10:30 我们开会", "大家都要来参加", "不要迟到早退"],
    ],
)
def test_speech_that_looks_like_markup_stays_speech(read, lines):
    assert texts_of(read("\n".join(lines))) == lines


def test_an_object_may_list_utterances_by_name(read):
    file = read(samples.by_name(*TEXTS))
    assert file.names == ["a.wav", "b.wav"]
    assert file.edited(EDITS).decode() == samples.by_name(*RIGHT)


def test_a_loop_does_not_hide_the_encoding(read):
    lines = [*TEXTS, "谢" * 400]
    assert texts_of(read("\n".join(lines).encode("gbk"))) == lines


def test_letters_for_speakers_are_no_utterances_names(read):
    file = read(f"A: {TEXTS[0]}\nB: {TEXTS[1]}\nA: 好\n")
    assert (texts_of(file), file.names) == ([*TEXTS, "好"], [None] * 3)


def test_a_cell_may_have_lines_and_a_bare_quote_opens_none(read):
    rows = 'start,end,text\n500,2.000,"今天的\r\n回忆"\n2.250,4.000,"好\n5.000,6.000,再见"\n'
    file = read(rows)
    assert [(s.text, s.start) for s in file.segments] == [
        ("今天的回忆", 0.5),
        ('"好', 2.25),
        ('再见"', 5.0),
    ]
    assert file.edited({0: EDITS[0]}).decode() == rows.replace("回忆", "会议")


def test_a_copy_that_differs_follows_where_it_agrees(read):
    row = {"text": "2019年的回忆，很好。", "raw_text": "二 零 一 九 年 的 回 忆 很 好"}
    edited = read(json.dumps(row)).edited({0: [Edit(6, 8, "回忆", "会议")]})
    assert json.loads(edited) == {
        key: t.replace("回", "会").replace("忆", "议") for key, t in row.items()
    }


def test_a_character_whose_bytes_lie_in_two_tokens(read):
    first, second = "忆".encode()[:2], "忆".encode()[2:]
    layout = '{"transcription": [{"text": "回%s", "tokens": [{"text": "回%s"}, {"text": "%s"}]}]}'
    file = read(layout.encode() % (first + second, first, second))
    assert file.edited({0: [Edit(1, 2, "忆", "议")]}).decode() == layout % ("议", "议", "")


def test_escapes_keep_their_style(read):
    file = read('{"text": "\\u56DE\\u5FC6\\n\\"\\/\\uD842\\uDFB7"}')
    assert texts_of(file) == ['回忆\n"/𠮷']
    edits = [Edit(1, 2, "忆", "议"), Edit(5, 6, "𠮷", '"')]
    assert file.edited({0: edits}) == b'{"text": "\\u56DE\\u8BAE\\n\\"\\/\\""}'


def test_entities_numbers_and_line_breaks_in_cues(read):
    cues = ["A &amp; B\nC，回忆", "2019", "", "我用\niPhone"]
    file = read("".join(f"{n}\n0:0{n},0 --> 0:0{n},9\n{t}\n\n" for n, t in enumerate(cues)))
    assert texts_of(file) == ["A & B C，回忆", "2019", "", "我用iPhone"]
    edited = file.edited({0: [Edit(8, 10, "回忆", "会议")]})
    assert edited == file.data.replace("回忆".encode(), "会议".encode())


def test_a_cue_with_damaged_times_or_bytes_is_kept(read):
    data = (
        samples.srt(*TEXTS)
        .replace("00:00:04,000", "4 s")
        .encode()
        .replace(b"\xe6\x9d\x9f", b"\xe6")
    )
    file = read(data)
    assert texts_of(file) == [TEXTS[0][:-1] + "\ufffd", TEXTS[1]]
    assert file.segments[1].start is None
    assert file.edited({}) == data


def test_big5_keeps_characters_that_it_has_twice(read):
    text = "今天的回憶到此結束，請大家按時交報告".encode("big5")
    file = read(text + b"\xa2\xcc")  # Python would write this 十 as A451
    edited = file.edited({0: [Edit(3, 5, "回憶", "會議")]})
    assert edited == file.data.replace("回憶".encode("big5"), "會議".encode("big5"))
    with pytest.raises(UnwritableEdit, match="encoding"):
        file.check(0, Edit(3, 5, "回憶", "会议"))


def test_edits_that_would_break_the_file_are_declined(read):
    with pytest.raises(UnwritableEdit, match="another meaning"):
        read(samples.srt(*TEXTS)).check(0, Edit(3, 5, "回忆", "<b>"))
    file = read(json.dumps([{"key": "a", "text": "回忆。", "timestamp": [[100, 300], [300, 500]]}]))
    assert (file.segments[0].start, file.segments[0].end) == (0.1, 0.5)
    file = read(json.dumps({"text": "回忆录", "timestamp": [[100, 300], [300, 500]]}))
    assert file.check(0, Edit(0, 2, "回忆", "会议")) == []
    with pytest.raises(UnwritableEdit, match="times cannot be matched"):
        file.check(0, Edit(0, 2, "回忆", "会"))
    with pytest.raises(UnwritableEdit, match="empty line"):
        read("1\n0:01,0 --> 0:02,0\n嗯\n回忆\n").check(0, Edit(0, 1, "嗯", ""))


@pytest.mark.parametrize(
    "times",
    [
        "1000\t3000",
        "1,000\t3,000",
        "1000.0\t3000.0",
        "1.000\t3.000",
        "1e3\t3.0E+03",
        "1\t3",
        "1.0\t3.000",
        "0:01\t0:03.0",
    ],
)
def test_times_in_a_table(read, times):
    (segment,) = read(f"标题\nStart\tEnd\tText\nms\tms\t\n{times}\t回忆\n").segments
    assert (segment.start, segment.end) == (1, 3)


def test_json_below_other_lines(read):
    assert texts_of(read(f"```json\n{samples.faster_whisper(*TEXTS)}\n```")) == TEXTS


def test_rivals(read):
    rows = [{"confidence": 210.5, "text": "今天 回忆"}, {"confidence": 209.0, "text": "今天 会议"}]
    listed = [{"id": "u", "score": row["confidence"], "text": row["text"]} for row in rows]
    for content in (json.dumps({"alternatives": rows}), "\n".join(map(json.dumps, listed))):
        (segment,) = read(content).segments
        answer, rival = segment.hypotheses
        assert (answer.text, rival.text) == ("今天 回忆", "今天 会议")
        assert answer.score - rival.score == pytest.approx(1.5)


def sherpa(text, **fields):
    return {"id": "u", "text": text, "tokens": list(text)} | fields


@pytest.mark.parametrize(
    ("rows", "texts"),
    [
        ([{"id": "u", "text": "买书"}, {"id": "u", "text": "卖书"}], [["买书", "卖书"]]),
        ([sherpa("买", ys_log_probs=[-1]), sherpa("卖", ys_log_probs=[-2])], [["买", "卖"]]),
        (
            [sherpa(t, segment=n) for n, t in [(0, "我"), (0, "我买"), (1, "书"), (0, "我卖")]],
            [["我买", "我卖"], ["书"]],
        ),
        (
            [{"id": "u", "alternatives": [{"text": t, "confidence": 9}]} for t in "买书"],
            [["买"], ["书"]],
        ),
        ([{"nbest": [{"sentence": "买"}, {"sentence": "卖"}]}], [["买", "卖"]]),
        (
            [{"id": "u", "start": s, "text": t} for s, t in zip([0, 0, 2], "买卖书", strict=True)],
            [["买", "卖"], ["书"]],
        ),
        (
            [{"type": f"{k}_result", "nbest": [{"sentence": k}]} for k in ("partial", "final")],
            [["final"]],
        ),
    ],
)
def test_a_list_reads_alike_as_a_transcript_and_as_lattices(read, rows, texts):
    file = read("\n".join(map(json.dumps, rows)))
    (lattice,) = read_lattices(file.path)
    assert [[h.text for h in segment.hypotheses] for segment in file.segments] == texts
    assert [[h[:2] for h in segment.hypotheses] for segment in lattice.segments] == [
        [h[:2] for h in segment.hypotheses] for segment in file.segments
    ]


@pytest.mark.parametrize("fields", [{}, {"key": "u"}, {"id": "u", "start": 1}])
def test_results_with_no_id_or_with_times_follow_one_another(read, fields):
    rows = [fields | {"text": TEXTS[0]}, fields | {"text": TEXTS[1]}]
    rows[1] |= {"start": 3} if "start" in fields else {}
    assert texts_of(read("\n".join(map(json.dumps, rows)))) == TEXTS


def test_wenets_alternatives_are_rivals(read):
    (segment,) = read(json.dumps({"nbest": [{"sentence": text} for text in TEXTS]})).segments
    assert [h.text for h in segment.hypotheses] == TEXTS


@pytest.mark.parametrize("encoding", ["gbk", "utf-16-le", "utf-16-be"])
def test_a_long_file_with_a_long_start_in_ascii(read, encoding):
    lines = ["x" * 70_001, *["，".join(RIGHT * 50)] * 50]
    file = read("\n".join(lines).encode(encoding))
    assert texts_of(file) == [line for _, line in read_lines(file.path)] == lines


def test_a_streams_last_result_for_a_segment_counts(read):
    rows = [{"text": text, "segment": n} for n, text in [(0, "今天"), (0, TEXTS[0]), (1, TEXTS[1])]]
    assert texts_of(read("\n".join(map(json.dumps, rows)))) == TEXTS


def test_single_words_are_joined_up_to_a_pause(read):
    words = [("今天", 0.0), ("的回", 0.3), ("忆", 0.6), ("请", 2.0), ("大家", 2.3)]
    chunks = [{"text": word, "timestamp": [start, start + 0.3]} for word, start in words]
    file = read(json.dumps({"text": "今天的回忆请大家", "chunks": chunks}))
    assert [(s.text, s.start) for s in file.segments] == [("今天的回忆", 0.0), ("请大家", 2.0)]
    edited = json.loads(file.edited({0: EDITS[0]}))
    assert edited["text"] == "".join(c["text"] for c in edited["chunks"]) == "今天的会议请大家"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("[{'key': 'a', 'text': '回忆'}]", "line 1: .*json.dump"),
        ('{"segments": [\n{"text": "回', "line 2: not valid JSON"),
        ('{"name": "package"}', "holds no transcript"),
        ('{"a":' * 101 + "1" + "}" * 101, "nested"),
        ("回忆\n\0\0\0\0", "line 2: this is binary"),
        (gzip.compress(b" " * 2000), "over the limit"),
    ],
)
def test_refusals(read, monkeypatch, content, cause):
    monkeypatch.setattr(document, "MAX_TRANSCRIPT_BYTES", 1500)
    with pytest.raises(tonek2.InputError, match=f"no-extension.*{cause}"):
        read(content)


def test_real_files(shared, read):
    def disguised(text):
        return re.sub("[一-鿿]", lambda han: chr(0x3400 + ord(han[0]) % 6000), text)

    paths = [p for p in (shared / "formats/transcripts").rglob("*") if p.is_file()]
    for path in (path for path in paths if path.name != "score"):
        file = Document(path)
        edits = {n: [Edit(0, len(x), x, disguised(x))] for n, x in enumerate(texts_of(file)) if x}
        edited = read(file.edited(edits))
        assert texts_of(edited) == list(map(disguised, texts_of(file))) != texts_of(file)
        assert len(edited.data) == len(file.data)
        if "nano" not in path.name:  # which has Chinese in a prompt
            assert not re.search("[一-鿿]", edited.data.decode()), path
