"""Correcting from the user's own documents, and reading those."""

import json
import pickle

import docx
import pytest

import tonek2
from tonek2.corpus.synthetic import speak
from tonek2.correct import document_files
from tonek2.correct.document_files import read_documents
from tonek2.correct.documents import Documents
from tonek2.correct.pipeline import correcting_pipeline
from tonek2.io.files import write_lines
from tonek2.weights import Weights

SAID = "昨天 下午 章 维 在 北京 大学 图书馆 参加 了 学术 会议"
TRUE = "昨天下午章维在北京大学图书馆参加了学术会议"
OTHER = ["长江是中国最长的河流。", "张伟喜欢在家里做饭。"]


@pytest.fixture(scope="module")
def samples():
    pytest.importorskip("espeakng_loader")
    return speak(SAID.split(), "f2")


@pytest.fixture
def correct(samples, tmp_path):
    def corrected(text, script, **options):
        write_lines(tmp_path / "script.txt", [*OTHER, *script.split("\n")])
        settings = {"model": "shipped", "language_model": "none"} | options
        corrector = tonek2.Corrector(context=[tmp_path / "script.txt"], **settings)
        return corrector.correct(samples, 16_000, text)

    return corrected


@pytest.mark.parametrize("language_model", ["none", None])
def test_a_name_comes_from_the_script_with_its_file_and_line(correct, language_model):
    if not language_model:
        pytest.importorskip("transformers")
    written = TRUE.replace("章维", "张唯")
    assert "章维" not in correct(written, "", language_model=language_model).text
    result = correct(written, TRUE, language_model=language_model)
    assert result.text == TRUE
    (edit,) = result.edits
    assert (edit.source, edit.origin) == ("document", "script.txt:3")
    assert edit.streams["passage"] > 1


def test_a_passage_runs_over_lines_and_marks_and_is_written_in_the_texts_script(correct):
    result = correct(
        "昨天下午，張唯在北京大學圖書館參加了學術會議。", "昨天下午章\n维（在）" + TRUE[7:]
    )
    assert result.text == "昨天下午，章維在北京大學圖書館參加了學術會議。"


@pytest.mark.parametrize("written", ["北京大学图馆", "北京大学校图书馆"])
def test_dropped_and_added_characters_are_mended(correct, written):
    result = correct(TRUE.replace("北京大学图书馆", written), TRUE)
    assert result.text == TRUE
    assert 1 < result.edits[0].start_time <= result.edits[0].end_time


@pytest.mark.parametrize(
    ("said", "scripted"),
    [("北京", "清华"), ("下午", "晚上"), ("图书馆", ""), ("参加", "首次参加"), ("学术", "")],
)
def test_the_speech_wins_where_it_leaves_the_script(correct, said, scripted):
    assert correct(TRUE, TRUE.replace(said, scripted)).edits == []


def test_a_filler_is_not_taken_out_nor_digits_written_in(correct):
    written = TRUE.replace("参加了", "参加了啊")
    assert correct(written, TRUE, boldness=1e6).text.count("啊") == 1
    assert "5" not in correct(TRUE, TRUE.replace("下午", "下5"), boldness=1e6).text


def test_a_spelling_that_the_script_confirms_is_left_alone(correct):
    written = TRUE.replace("图书馆", "涂书馆")
    assert correct(written, "", boldness=5).text == TRUE
    assert correct(written, written, boldness=5).text == written


def test_weights_that_were_tuned_without_documents_serve_with_them(correct):
    tuned = correcting_pipeline("shipped", "none").weights
    assert tuned.mix.keys().isdisjoint(Documents.names)
    assert correct(TRUE.replace("章维", "张唯"), TRUE, weights=Weights(mix=tuned.mix)).text == TRUE


def test_documents_reach_workers(tmp_path):
    write_lines(tmp_path / "script.txt", OTHER)
    pipeline = correcting_pipeline("shipped", "none", documents=tmp_path / "script.txt")
    copy = pickle.loads(pickle.dumps(pipeline))
    assert copy.other_streams[-1] is copy.proposers.proposers[-1]


def test_each_kind_of_file_gives_its_text_and_lines(tmp_path):
    (tmp_path / "a.txt").write_bytes("第一行的文字\r\n\r\nonly English\r\n这是第四行".encode("gbk"))
    markdown = "# 标题\n\n1. **章维**在[北京](http://example.org/北)\n   开会<br>![图](x.png)\n"
    (tmp_path / "b.md").write_text(markdown, "utf-8")
    cues = "1\n00:00:01,000 --> 00:00:02,000\n<i>你好</i>\n\n"
    cues += "2\n00:00:03,000 --> 00:00:04,000\n再见了吧\n"
    (tmp_path / "c.srt").write_text(cues, "utf-8")
    (tmp_path / "d.json").write_text(json.dumps({"text": "转义的文字"}))
    word = docx.Document()
    word.add_paragraph("章").add_run("维").bold = True
    word.add_table(1, 1).cell(0, 0).text = "表格"
    word.save(tmp_path / "e.docx")
    assert [tuple(line) for line in read_documents(sorted(tmp_path.iterdir()))] == [
        *[("a.txt", 1, "第一行的文字"), ("a.txt", 4, "这是第四行")],
        *[("b.md", 1, "标题"), ("b.md", 3, "章维在北京"), ("b.md", 4, "开会")],
        *[("c.srt", 3, "你好"), ("c.srt", 7, "再见了吧")],
        ("d.json", 1, "转义的文字"),
        *[("e.docx", 1, "章维"), ("e.docx", 2, "表格")],
    ]


@pytest.mark.parametrize(
    ("name", "cause"),
    [("a.docx", "Word file"), ("a.pdf", "save it as"), ("a.txt", "limit"), ("none.md", "")],
)
def test_a_file_that_cannot_serve_is_named(tmp_path, monkeypatch, name, cause):
    monkeypatch.setattr(document_files, "MAX_CONTEXT_CHARACTERS", 5)
    if cause:
        (tmp_path / name).write_text("不止五个字符", "utf-8")
    with pytest.raises(tonek2.InputError, match=f"{name}.*{cause}"):
        read_documents(tmp_path / name)


def test_a_document_without_chinese_is_named_and_changes_nothing(samples, tmp_path, caplog):
    (tmp_path / "empty.md").touch()
    models = {"model": "shipped", "language_model": "none"}
    corrector = tonek2.Corrector(context=tmp_path / "empty.md", **models)
    assert corrector.correct(samples, 16_000, TRUE).text == TRUE
    assert "empty.md: it has no Chinese" in caplog.text
