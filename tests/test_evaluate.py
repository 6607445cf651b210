import json
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
import scipy.stats

import tonek2
from tonek2.evaluate.analysis import Analysis, ErrorKind
from tonek2.evaluate.cer import confidence_interval, paired_p_value


def test_counts_ignore_segmentation_and_missing_utterances_are_deleted(caplog):
    score = tonek2.score_texts(
        {"a": "今天 天气 好", "b": "OK 吗", "c": "再见"},
        {"a": "今 天天 七好啊", "b": "ok 吗 <UNK>"},
    )
    assert (score.substitutions, score.deletions, score.insertions, score.total, score.missing) == (
        1,
        2,
        1,
        9,
        1,
    )
    assert "lacks 1" in caplog.text


def test_the_p_value_is_the_sign_tests_when_all_differences_are_one():
    assert paired_p_value(np.array([1] * 15 + [-1] * 5 + [0] * 30)) == pytest.approx(
        scipy.stats.binomtest(15, 20).pvalue, abs=0.003
    )
    assert paired_p_value(np.zeros(9, int)) == 1


def test_the_interval_has_the_binomial_width():
    assert confidence_interval(np.arange(400) % 2, np.ones(400, int)) == pytest.approx(
        (45.1, 54.9), abs=0.5
    )


@pytest.mark.skipif(not shutil.which("sctk"), reason="sclite (Debian's sctk) is not installed")
def test_counts_equal_sclites(tmp_path):
    random, tables = np.random.default_rng(0), []
    for name in ("ref", "hyp"):
        tables.append(
            {
                f"s_{i}": " ".join(random.choice(list("ABCD"), random.integers(1, 14)))
                for i in range(300)
            }
        )
        (tmp_path / name).write_text(
            "".join(f"{text} ({key})\n" for key, text in tables[-1].items())
        )
    command = [
        "sctk",
        "sclite",
        "-r",
        "ref",
        "trn",
        "-h",
        "hyp",
        "trn",
        "-i",
        "spu_id",
        "-o",
        "rsum",
        "stdout",
    ]
    printed = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout
    _, total, _, *kinds = map(int, re.findall(r"\d+", re.search(r"\| Sum.*", printed)[0]))
    score = tonek2.score_texts(*tables)
    assert [score.total, score.substitutions, score.deletions, score.insertions, score.errors] == [
        total,
        *kinds[:4],
    ]


def test_the_report_is_self_contained_and_users_text_stays_text(toy, tmp_path, cli):
    toy.rescore(tmp_path)
    markup = '<img src=x onerror="f()">'
    (tmp_path / "ref").write_text(
        "".join(f"{k} {''.join(w)} {markup}\n" for k, w in toy.truth.items()), "utf-8"
    )
    summary = json.loads((tmp_path / "summary.json").read_text())
    (tmp_path / "summary.json").write_text(json.dumps(summary | {"problems": {markup: markup}}))
    cli("report", tmp_path, "--reference", tmp_path / "ref", "--out", tmp_path / "report.html")

    tags, attributes, shown = set(), set(), []

    class Reader(HTMLParser):
        def handle_starttag(self, tag, attrs):
            tags.add(tag)
            attributes.update(name for name, _ in attrs)

        def handle_data(self, data):
            shown.append(data)

    Reader().feed((tmp_path / "report.html").read_text("utf-8"))
    assert not tags & {"script", "img", "link"}
    assert not attributes & {"src", "href", "onerror"}
    assert {"svg", "polyline", "mark"} <= tags
    assert markup in shown
    assert {"Character error rate", "Tone confusions", "Utterances fixed", "word"} <= set(shown)


def test_the_report_scores_as_score_does(toy, tmp_path):
    toy.rescore(tmp_path)
    texts = {name: "".join(words) for name, words in toy.truth.items()} | {"unlisted": "没有词图"}
    layouts = {
        "named.json": json.dumps([{"key": name, "text": text} for name, text in texts.items()]),
        "running.lrc": "".join(f"[00:{n:02}.00]{text}\n" for n, text in enumerate(texts.values())),
    }
    pages = []
    for name, content in layouts.items():
        (tmp_path / name).write_text(content, "utf-8")
        tonek2.write_report(tmp_path, tmp_path / "report.html", reference=tmp_path / name)
        score = tonek2.score_texts(tmp_path / name, tmp_path / "text", tmp_path / "text.first_pass")
        pages.append((tmp_path / "report.html").read_text("utf-8"))
        assert f"{score.errors} / {score.total}" in pages[-1] and score.deletions >= 4
        assert f"Relative gain {score.relative_gain:.1f}%" in pages[-1]
    assert "1 had no lattice or list, and count as deleted" in pages[0]
    for victim in ("text", "summary.json", "named.json"):
        with pytest.raises(tonek2.InputError, match="would overwrite"):
            tonek2.write_report(tmp_path, tmp_path / victim, reference=tmp_path / "named.json")


def test_errors_are_sorted_by_sound_in_texts_as_people_write_them():
    syllables = {"text": list("卖两本树"), "tone": [4, 3, 3, 4], "heard": [3, 2, 3, 1]}
    analysis = Analysis()
    analysis.add(
        {
            "id": "u",
            "reference": "买2本书，他是高手吗",
            "first_pass": "<|zh|>賣两本树。她 去 三手 OK",
            "rescored": "买 2 本书，他是高手。",
            "before": syllables | {"left": [0, 4, 3, 3], "contours": [[0.0, 1.0]] * 4},
        }
    )
    assert [analysis.errors_before[kind] for kind in ErrorKind] == [2, 0, 2, 1, 1]
    assert analysis.errors_after == {ErrorKind.OTHER: 1}
    assert (analysis.fixed.count, analysis.fixed.largest[0].errors_saved) == (1, 5)
    assert analysis.confusion.sum() == 2
    assert analysis.confusion[2].tolist() == [0, 1, 1, 0, 0]
