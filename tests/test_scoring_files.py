"""`score` reads a transcript in any format, and counts the same errors."""

import io
import random
from collections import Counter

import kaldialign
import pytest
import transcript_samples as samples
from transcript_samples import RIGHT, TEXTS, WRITERS

import tonek2
from tonek2.evaluate.cer import count_errors, read_texts


def test_icefalls_file_is_scored_alone(tmp_path, cli):
    (tmp_path / "recogs").write_text(samples.recogs(RIGHT[0][1:], RIGHT[1] + "吧"), "utf-8")
    assert "[ 6 / 17, 1 ins, 1 del, 4 sub ]" in cli("score", tmp_path / "recogs").stdout
    (tmp_path / "plain").write_text(TEXTS[0], "utf-8")
    assert "no references" in cli("score", tmp_path / "plain", fails=True).stderr


def test_icefalls_file_gets_icefalls_counts(tmp_path):
    generator = random.Random(0)
    rows, kinds = [], Counter()
    for name in range(300):
        ref, hyp = (
            generator.choices("买卖賣书山西两二AB'", k=generator.randrange(12)) for _ in "rh"
        )
        rows += [f"u-{name}:\tref={ref}", f"u-{name}:\thyp={hyp}"]
        pairs = kaldialign.align(ref, hyp, "*")  # as icefall's write_error_stats does
        kinds.update(
            "ins" if a == "*" else "del" if b == "*" else "sub" for a, b in pairs if a != b
        )
    (tmp_path / "recogs").write_text("\n".join(rows), "utf-8")
    score = tonek2.score_texts(tmp_path / "recogs")
    assert kinds == {"ins": score.insertions, "del": score.deletions, "sub": score.substitutions}


@pytest.mark.parametrize("name", ["recogs", "sherpa_log", "named"])
def test_tune_and_report_read_what_score_reads(tmp_path, name):
    (tmp_path / "texts").write_text(WRITERS[name](*TEXTS), "utf-8")
    texts = {
        key: text.removeprefix("<|zh|>").replace(" ", "")
        for key, text in read_texts(tmp_path / "texts").items()
    }
    assert texts == dict(zip("ab", TEXTS, strict=True))


@pytest.mark.parametrize("name", WRITERS)
def test_score_reads_every_format(tmp_path, name):
    (tmp_path / "hyp").write_text(WRITERS[name](*TEXTS), "utf-8")
    for write in (samples.srt, samples.named, samples.plain, "{}{}".format):
        (tmp_path / "ref").write_text(write(*RIGHT), "utf-8")
        score = tonek2.score_texts(tmp_path / "ref", tmp_path / "hyp")
        assert (score.errors, score.total) == (4, 17)


def test_score_cuts_long_texts_without_changing_the_count(tmp_path):
    generator = random.Random(0)
    alphabet = [chr(code) for code in range(0x6C34, 0x6C60)]
    said = "".join(generator.choices(alphabet, k=3000))

    def written(name, text, size):
        lines = (text[start : start + size] for start in range(0, len(text), size))
        (tmp_path / name).write_text("\n".join(lines), "utf-8")
        return tmp_path / name

    def misheard(rate):
        return "".join(
            generator.choice(["", "错", char * 2]) if generator.random() < rate else char
            for char in said
        )

    better, worse = misheard(0.05), misheard(0.2)
    worse = worse[:1000] + "谢谢观看" * 50 + worse[1000:2000] + worse[2300:]
    score = tonek2.score_texts(
        written("r", said, 17), written("h", better, 29), written("b", worse, 9)
    )
    assert score.utterances > 20 and score.p_value < 0.01
    assert score.errors == count_errors(said, better).errors
    assert score.baseline.errors == count_errors(said, worse).errors


def test_score_keeps_names_in_chinese_and_reads_a_pipe(tmp_path, cli):
    (tmp_path / "ref").write_text(f"甲 {RIGHT[0]}\n乙 {RIGHT[1]}\n", "utf-8")
    (tmp_path / "hyp").write_text(f"乙 {TEXTS[1]}\n", "utf-8")
    assert "[ 11 / 17," in cli("score", tmp_path / "ref", tmp_path / "hyp").stdout
    assert (
        "[ 2 / 8," in cli("score", tmp_path / "ref", tmp_path / "hyp", "--mode", "present").stdout
    )
    (tmp_path / "ref").write_text(samples.vtt(*RIGHT), "utf-8")
    pipe = io.BufferedReader(io.BytesIO(samples.srt(*TEXTS).encode()))
    assert "[ 4 / 17," in cli("score", tmp_path / "ref", "-", stdin=pipe).stdout
