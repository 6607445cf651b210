"""The pages in real browsers, opened from a file; and `correct`'s table of changes."""

import base64
import csv
import json
import random
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import transcript_samples as samples
from browsers import Chromium, Firefox, eventually

from tonek2.corpus.utterance import Utterance
from tonek2.correct.changes import reasons_for, write_changes
from tonek2.pages.contours import Contours
from tonek2.pages.review import write_review
from tonek2.pages.tones import ToneSection, write_tones_page
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.transcripts.document import Document
from tonek2.transcripts.findings import FileSummary, Finding, Phrase
from tonek2.transcripts.segment import Edit

TEXTS = ["𠮷天的回忆到此结束", "请大家暗示交报告"]
MARKUP = "</script><b>粗</b> & {data} <!--"
WHY = [Phrase("why", "原因")]


def gbk_srt(*texts):
    return samples.srt(*texts).replace("\n", "\r\n").encode("gb18030")


def findings_in(utterance=None):
    """Two changes, a doubt that overlaps the second, and one that does not."""
    edits = [
        ("changed", 0, Edit(3, 5, "回忆", "会议", 5.5, 6.0, 0.98, origin="script.md:12")),
        ("changed", 1, Edit(3, 5, "暗示", "按时", 7.9, 8.4, 0.8)),
        ("doubtful", 1, Edit(4, 5, "示", "室", 7.9, 8.0, 0.1)),
        ("doubtful", 1, Edit(5, 6, "交", "上缴", 8.0, 8.2, 0.3)),
    ]
    return [Finding(status, index, edit, WHY, utterance) for status, index, edit in edits]


@pytest.fixture(scope="module")
def chromium():
    with Chromium.started(None) as browser:
        yield browser


@pytest.fixture(scope="module")
def firefox(tmp_path_factory):
    with Firefox.started(tmp_path_factory.mktemp("firefox")) as browser:
        yield browser


@pytest.fixture
def browser(request):
    browser = request.getfixturevalue(getattr(request, "param", "chromium"))
    browser.begin()
    yield browser
    assert not browser.complaints


in_both = pytest.mark.parametrize("browser", ["chromium", "firefox"], indirect=True)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "in.srt").write_bytes(gbk_srt(*TEXTS))
    return Document(tmp_path / "in.srt")


@pytest.fixture
def opened(browser, tmp_path):
    def opened(file, findings):
        write_review(tmp_path / "review.html", file, findings, saved_as="字幕.srt")
        browser.open(tmp_path / "review.html")
        return browser

    return opened


def saved(page):
    return page.downloaded(lambda: page.click("#save"))


@in_both
def test_choices_are_saved_in_the_files_own_encoding(opened, file):
    page = opened(file, findings_in())
    assert saved(page) == gbk_srt("𠮷天的会议到此结束", "请大家按时交报告")
    assert page.js("$$('article .text')[3].innerText") == "请大家按时交上缴报告"

    page.click("article .reason")
    page.press("r", "ArrowDown", "ArrowDown", "a")
    assert page.downloaded(lambda: page.press("s")) == gbk_srt(TEXTS[0], "请大家按时上缴报告")
    assert page.text("#tally") == "2 of 4 reviewed"

    page.click(".accept", 2)  # which takes the place of the change that it overlaps
    page.click(".reject", 3)
    assert page.text("header p") == "2 segments, 1 character changed"
    assert page.js("$$('article').map((row) => row.matches('.reviewed'))") == [1, 0, 1, 1]
    assert saved(page) == gbk_srt(TEXTS[0], "请大家暗室交报告")


@in_both
def test_typing_reloading_and_undoing(opened, file):
    page = opened(file, findings_in())
    page.press("r", "e")
    page.fill("请大家准时交sure报告吧")  # its letters are shortcuts, but not here
    page.press("Enter")
    typed = gbk_srt(TEXTS[0], "请大家准时交sure报告吧")
    assert saved(page) == typed

    page.reload()
    assert (page.text("#tally"), saved(page)) == ("3 of 4 reviewed", typed)
    page.click("#undo")
    assert saved(page) == gbk_srt(TEXTS[0], "请大家按时交报告")
    page.press("u")
    page.click("ins span")  # half of the change
    page.click("#transcript summary")
    eventually(lambda: page.js("$$('#transcript article').length"))
    page.click("#transcript .edit", 1)
    page.fill("算了")
    page.press("Escape")
    page.reload()
    assert saved(page) == gbk_srt("𠮷天的回议到此结束", "请大家按时交报告")


def test_an_input_method_keeps_its_keys(opened, file):
    page = opened(file, findings_in())
    page.press("e")
    session = page.page.context.new_cdp_session(page.page)
    for key in ("Enter", "Escape"):
        session.send(
            "Input.imeSetComposition", {"text": "ba", "selectionStart": 2, "selectionEnd": 2}
        )
        session.send("Input.dispatchKeyEvent", {"type": "rawKeyDown", "key": key, "code": key})
        assert page.js("document.activeElement.matches('textarea')")
    session.send("Input.insertText", {"text": "吧"})
    assert saved(page) == gbk_srt("𠮷天的会议到此结束吧", "请大家按时交报告")


@pytest.mark.parametrize(("typed", "cause"), [("😀", "encoding"), ("<", "format")])
def test_what_the_file_cannot_hold_is_named(opened, file, typed, cause):
    page = opened(file, findings_in())
    page.press("e")
    page.type(typed)
    page.click("#save")
    assert cause in page.text("#notice") and typed in page.js("$('article textarea').value")


def test_the_page_writes_any_text_as_python_does(opened, tmp_path):
    generator = random.Random(0)
    names = "srt spaced_srt rolling_vtt ass csv recogs whisper unknown_service funasr_server"
    for number, write in enumerate(getattr(samples, name) for name in names.split()):
        encoding = ["utf-8", "utf-16", "gbk"][number % 3]
        (tmp_path / "in").write_bytes(write(*samples.TEXTS).encode(encoding))
        file = Document(tmp_path / "in")
        old = file.segments[0].text
        edits = [
            Edit(0, 1, old[0], generator.choice(["", "甲", "甲乙"])),
            Edit(3, 5, "回忆", generator.choice(["会", "会议", "开会议"])),
            Edit(7, 7, "", generator.choice(["就", "，"])),
        ]
        page = opened(file, [Finding("changed", 0, edit, WHY) for edit in edits])
        parts = "savedFile().map((part) => btoa(String.fromCharCode(...part)))"
        assert b"".join(map(base64.b64decode, page.js(parts))) == file.edited({0: edits}), write

        typed = "明日的大会到结束了"
        page.js(f"apply(0, retyped(0, 0, 9, {json.dumps(typed)}), [])")
        (tmp_path / "out").write_bytes(b"".join(map(base64.b64decode, page.js(parts))))
        written = Document(tmp_path / "out")
        assert written.segments[0].text == typed + old[9:], write
        assert written.check(0, Edit(0, len(typed), typed, "鑫" * len(typed))) == [], write


def test_a_held_key_and_a_row_out_of_sight_decide_nothing(opened, file):
    page = opened(file, findings_in() * 10)
    for _ in range(3):
        page.page.keyboard.down("r")
    page.page.keyboard.up("r")
    assert page.text("#tally") == "1 of 40 reviewed"
    page.js("scrollTo(0, 1e5)")
    page.press("r")
    assert page.text("#tally") == "1 of 40 reviewed"
    page.press("r")
    assert page.text("#tally") == "2 of 40 reviewed"


def test_names_are_offered_as_hotwords(opened, file):
    page = opened(file, findings_in())
    page.press("a", "e")
    page.fill("请向淦昶玥说")
    page.press("Enter")
    terms = page.downloaded(lambda: page.click("#terms button")).decode()
    assert "淦昶玥" in terms and "会议" not in terms


def test_a_chinese_phone(browser, opened, tmp_path):
    browser.begin(locale="zh-CN", viewport={"width": 360, "height": 640})
    (path := tmp_path / f"{'很长的名字' * 15}.srt").write_bytes(gbk_srt(*TEXTS))
    page = opened(Document(path), findings_in())
    assert (page.text("#save"), page.text(".reason")) == ("保存", "第 1 段 · 0:05原因")
    assert page.js("$('header').offsetHeight < 130 && document.body.scrollWidth <= 360")


def test_clips_run_on_past_the_segment_and_text_left_alone_has_one(opened, file, tmp_path):
    soundfile.write(tmp_path / "a.wav", np.sin(np.arange(160_000) / 5) / 2, 8000)
    utterance = Utterance("a", "a", None, "a", 4.0, 8.5, str(tmp_path / "a.wav"))
    alone = Finding("left alone", 0, Edit(5, 7, "到此", "", 12, 14), WHY, utterance, False)
    page = opened(file, [*findings_in(utterance)[:2], alone])
    durations = []
    for number in (1, 2):
        page.click(".play", number)
        eventually(lambda: page.js("$('audio').currentTime > 0"))
        durations.append(page.js("$('audio').duration"))
    assert durations == pytest.approx([3.1, 4.6], abs=0.15)


def test_users_text_stays_text(opened, tmp_path):
    (tmp_path / "<i>.txt").write_text(f"<u>1 {MARKUP}\n", "utf-8")
    file = Document(tmp_path / "<i>.txt")
    reasons = [Phrase(MARKUP, MARKUP)]
    findings = [
        Finding("doubtful", 0, Edit(12, 13, "粗", "<s>"), reasons),
        Finding("left alone", 0, Edit(0, len(MARKUP), MARKUP, ""), reasons, None, False),
    ]
    page = opened(file, findings)
    assert (page.text("h1"), page.text("ins")) == ("<i>.txt", "<s>")
    assert page.text("#left-alone .text") == MARKUP
    assert page.js("$('.reason').textContent") == f"<u>1 · 0:00{MARKUP}"
    assert page.js("$$('i, u, s, .text b').length") == 0


def test_the_table_of_changes(file, tmp_path):
    findings = findings_in()
    findings.append(Finding("left alone", 1, Edit(0, 3, '=1+"1"\t大', "", 7.0, 7.5), WHY))
    write_changes(tmp_path / "changes.tsv", file, findings)
    with (tmp_path / "changes.tsv").open(encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream, dialect="excel-tab"))
    assert list(rows[0].values())[:9] == [
        *("changed", "1", "", "5.50", "6.00", "回忆", "会议", "0.98"),
        "𠮷天的[回忆→会议]到此结束",
    ]
    assert [row["status"] for row in rows[2:]] == ["doubtful", "doubtful", "left alone"]
    assert (rows[4]["old"], rows[4]["reason"]) == ('\'=1+"1" 大', "why")
    assert rows[0]["origin"] == "script.md:12"
    summary = "2 segments, 4 characters changed; text left alone in 1 segment"
    assert str(FileSummary.of(2, findings)) == summary


def test_reasons():
    def reason_for(*arguments):
        return "; ".join(phrase.english for phrase in reasons_for(*arguments))

    edit = Edit(0, 2, "生态", "胜太", streams={"tone": 3, "context": -2, "dictionary": 0.1})
    assert reason_for(edit.old, replace(edit, source="hotword"), Pronouncer()) == (
        "shēng tài → shèng tài, which differ in tone alone; on your list of terms; "
        "for: the tones heard; against: the context"
    )
    homophone = Edit(2, 3, "向", "相", source="sound-alike", origin="a.md:2")
    assert reason_for("变 向", homophone, Pronouncer()) == "both are xiàng; as in a.md:2"


def test_the_tones_page_wraps_marks_its_flags_and_plays(browser, tmp_path):
    syllables = [
        SimpleNamespace(
            start=start, end=start + 0.5, character=character, pinyin="ma1", expected=1, heard=1,
            flagged=character == "骂", has_pitch=True, error_probability=None,
        )
        for start, character in enumerate("妈<一二三四五六七骂", 1)
    ]  # fmt: skip
    broken = (np.linspace(1, 1.5, 5), np.array([200, 200, np.nan, 210, 210]))
    said = [broken, *[(np.empty(0), np.empty(0))] * 9]
    sound = np.sin(np.arange(176_000) / 5)
    contours = Contours(syllables, 0.8, 11.0, sound, said, [None] * 10, (100, 300))
    section = ToneSection("a", "媽<一二三，四五六七罵。", "", contours, [(12.0, sound[:8000])])
    write_tones_page(tmp_path / "tones.html", MARKUP, [section], left_out=3)
    browser.begin(viewport={"width": 360, "height": 640})
    browser.open(tmp_path / "tones.html")
    assert browser.text("header p").startswith(MARKUP) and "shown: 3." in browser.text("header p")
    assert browser.js("$$('.character').map((x) => x.textContent).join('')")[:2] == "妈<"
    assert browser.js("[$$('polyline').length, $$('audio').length]") == [2, 2]
    assert browser.js("$$('mark').map((x) => x.textContent)") == ["罵"]
    assert browser.js("$$('svg').every((x) => x.getBoundingClientRect().right <= 360)")

    browser.click("g", 1)
    eventually(lambda: browser.js("$('audio').readyState > 2 && $('audio').paused"))
    assert browser.js("$('audio').currentTime") > 1.0
