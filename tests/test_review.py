"""The pages in a real browser, and `correct`'s table of changes."""

import csv
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import transcript_samples as samples

from tonek2.corpus.utterance import Utterance
from tonek2.correct.changes import reason_for, write_changes
from tonek2.pages.contours import Contours
from tonek2.pages.review import write_review
from tonek2.pages.tones import ToneSection, write_tones_page
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.transcripts.findings import Finding, summary_line
from tonek2.transcripts.segment import Edit
from tonek2.transcripts.transcript_file import TranscriptFile

TEXTS = ["𠮷天的回忆到此结束", "请大家暗示交报告"]
MARKUP = "</script><b>粗</b> & {data} <!--"


def gbk_srt(*texts):
    return samples.srt(*texts).replace("\n", "\r\n").encode("gb18030")


def findings_in(file, utterance=None):
    """Two changes, a doubt that overlaps the second, and one that does not."""
    edits = [
        ("changed", 0, Edit(3, 5, "回忆", "会议", 5.5, 6.0, 0.98, {"context": 6.0, "tone": 2.0})),
        ("changed", 1, Edit(3, 5, "暗示", "按时", 7.9, 8.0, 0.8)),
        ("doubtful", 1, Edit(4, 5, "示", "室", 7.9, 8.0, 0.1)),
        ("doubtful", 1, Edit(5, 6, "交", "上缴", 8.0, 8.2, 0.3)),
    ]
    return [
        Finding(status, index, edit, "why", utterance, file.patches(index, edit))
        for status, index, edit in edits
    ]


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("no browser is installed (Debian's chromium)")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def page(browser):
    page = browser.new_page()
    complaints = []
    page.on("pageerror", lambda error: complaints.append(error))
    page.on("console", lambda message: complaints.append(message.text))
    yield page
    page.close()
    assert not complaints


@pytest.fixture
def opened(page, tmp_path):
    def opened(file, findings):
        write_review(tmp_path / "review.html", file, findings, saved_as="字幕.srt")
        page.goto((tmp_path / "review.html").as_uri())
        return page

    return opened


@pytest.fixture
def file(tmp_path):
    (tmp_path / "in.srt").write_bytes(gbk_srt(*TEXTS))
    return TranscriptFile(tmp_path / "in.srt")


def saved(page, action):
    with page.expect_download() as download:
        action()
    return download.value.path().read_bytes()


def test_choices_by_mouse_and_keyboard_are_saved_in_the_files_own_encoding(opened, file):
    page = opened(file, findings_in(file))
    rows = page.locator("article")
    assert saved(page, page.locator("#save").click) == gbk_srt(
        "𠮷天的会议到此结束", "请大家按时交报告"
    )
    assert rows.nth(0).locator(".text").inner_text() == "𠮷天的回忆会议到此结束"
    assert rows.nth(3).locator(".text").inner_text() == "请大家按时交上缴报告"

    for key in ("r", "ArrowDown", "ArrowDown", "a"):
        page.keyboard.press(key)
    wanted = gbk_srt(TEXTS[0], "请大家按时上缴报告")
    assert saved(page, lambda: page.keyboard.press("s")) == wanted

    rows.nth(2).locator(".accept").click()  # which takes the place of the change that it overlaps
    rows.nth(3).locator(".reject").click()
    assert page.locator("#tally").inner_text() == "1 of 4 accepted"
    assert saved(page, page.locator("#save").click) == gbk_srt(TEXTS[0], "请大家暗室交报告")


def test_a_change_plays_its_own_audio(opened, file, tmp_path):
    soundfile.write(tmp_path / "a.wav", np.sin(np.arange(80_000) / 5) / 2, 8000)
    utterance = Utterance("a", "a", None, "a", 4.0, 8.5, str(tmp_path / "a.wav"))
    page = opened(file, findings_in(file, utterance))
    durations = []
    for start in (page.locator(".play").first.click, lambda: page.keyboard.press("ArrowDown")):
        start()
        page.wait_for_function("() => document.querySelector('audio').currentTime > 0")
        durations.append(page.locator("audio").evaluate("audio => audio.duration"))
    assert durations == pytest.approx([2.9, 1.8], abs=0.15)


def test_users_text_stays_text(opened, tmp_path):
    (tmp_path / "<i>.txt").write_text(f"<u>1 {MARKUP}\n", "utf-8")
    file = TranscriptFile(tmp_path / "<i>.txt")
    change = Edit(12, 13, "粗", "<s>")
    findings = [
        Finding("changed", 0, change, MARKUP, None, file.patches(0, change)),
        Finding("left alone", 0, Edit(0, len(MARKUP), MARKUP, ""), MARKUP),
    ]
    page = opened(file, findings)
    assert page.locator("h1").inner_text() == "<i>.txt"
    assert page.locator("ins").inner_text() == "<s>"
    assert page.locator("#left-alone .text").inner_text() == MARKUP
    assert page.locator(".reason").first.text_content() == f"<u>1 · 0:00{MARKUP}"
    assert page.locator("i, u, s, .text b").count() == 0


def test_the_tones_page_draws_voiced_stretches_and_plays_a_syllable(page, tmp_path):
    syllables = [
        SimpleNamespace(
            start=start, end=start + 0.5, character=character, pinyin="ma1", expected=1, heard=1,
            flagged=False, has_pitch=True, error_probability=None,
        )
        for start, character in [(1.0, "妈"), (2.0, "<")]
    ]  # fmt: skip
    broken = (np.linspace(1, 1.5, 5), np.array([200, 200, np.nan, 210, 210]))
    said = [broken, (np.empty(0), np.empty(0))]
    samples = np.sin(np.arange(48_000) / 5)
    contours = Contours(syllables, 0.0, 3.0, samples, said, [None, None], (100, 300))
    write_tones_page(tmp_path / "tones.html", MARKUP, [ToneSection("a", "妈", "", contours)])
    page.goto((tmp_path / "tones.html").as_uri())
    assert page.locator("header p").inner_text().startswith(MARKUP)
    assert page.locator(".character").all_text_contents() == ["妈", "<"]
    assert page.locator("polyline").count() == 2

    page.locator("g").last.click()
    page.wait_for_function("() => document.querySelector('audio').readyState > 2")
    page.wait_for_function("() => document.querySelector('audio').paused")
    assert page.locator("audio").evaluate("audio => audio.currentTime") > 1.8


def test_the_table_of_changes(file, tmp_path):
    findings = findings_in(file)
    findings.append(Finding("left alone", 1, Edit(0, 3, '=1+"1"\t大', "", 7.0, 7.5), "too quiet"))
    write_changes(tmp_path / "changes.tsv", file, findings)
    with (tmp_path / "changes.tsv").open(encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream, dialect="excel-tab"))
    assert list(rows[0].values())[:9] == [
        *("changed", "1", "", "5.50", "6.00", "回忆", "会议", "0.98"),
        "𠮷天的[回忆→会议]到此结束",
    ]
    assert [row["status"] for row in rows[2:]] == ["doubtful", "doubtful", "left alone"]
    assert (rows[4]["old"], rows[4]["reason"]) == ('\'=1+"1" 大', "too quiet")
    summary = "2 segments, 4 characters changed; text left alone in 1 segment"
    assert summary_line(file, findings) == summary


def test_reasons():
    edit = Edit(0, 2, "生态", "胜太", streams={"tone": 3, "context": -2, "dictionary": 0.1})
    assert reason_for(edit.old, replace(edit, source="hotword"), Pronouncer()) == (
        "shēng tài → shèng tài, which differ in tone alone; on your list of terms; "
        "for: the tones heard; against: the context"
    )
    homophone = Edit(2, 3, "向", "相", source="sound-alike")
    assert reason_for("变 向", homophone, Pronouncer()) == "both are xiàng"
