"""Flagging wrong tones, and finding where a text is not what was said."""

import json
import re

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from spoken import SENTENCES
from test_locate import music, programme

import tonek2
from tonek2.align import checker
from tonek2.align.aligner import TextAligner
from tonek2.align.syllables import DEFAULT_THRESHOLD, error_probabilities
from tonek2.corpus.alignments import read_ctm
from tonek2.corpus.data import read_data
from tonek2.features.signal import Audio
from tonek2.io.files import write_lines
from tonek2.io.parallel import Workers
from tonek2.io.text import read_table, read_tsv
from tonek2.text.transcript import pinyin_words
from tonek2.train.alignments import MISFIT, align_for_training

STUDENTS = "jin1 tian1 you3 er4 shi2 wu3 ge4 xue2 sheng1"
GLASSES = "ta1 men5 zai4 shan1 xi1 mai4 yan3 jing4"


def corpus(root, entries):
    """A data directory of {id: (samples, text)}."""
    for index, (samples, _) in enumerate(entries.values()):
        soundfile.write(root / f"{index}.wav", samples, 16_000)
    write_lines(root / "wav.scp", (f"{u} {root}/{i}.wav" for i, u in enumerate(entries)))
    write_lines(root / "text", (f"{u} {text}" for u, (_, text) in entries.items()))
    return root


def rows(path):
    return [row for _, row in read_tsv(path, [])]


@pytest.fixture(scope="module")
def faulty(spoken, tmp_path_factory):
    glasses, bank = spoken.samples["glasses"], spoken.samples["bank"]
    entries = {
        "true": (glasses, "他们在山西卖眼镜。"),
        "music": (np.concatenate([2 * music(6), glasses]), "他们在山西卖眼镜。"),
        "untranscribed": (np.concatenate([bank, glasses]), "他们在山西卖眼镜。"),
        "unspoken": (glasses, "他们在山西卖眼镜。谢谢观看。"),
        "added": (glasses, "他们在山西经常卖眼镜。"),
        "dropped": (glasses, "他们在卖眼镜。"),
        "noise": (np.random.default_rng(0).normal(0, 0.1, 48_000), "谢谢观看"),
        "tones": (glasses, "ta3 men5 zai2 shan3 xi3 mai2 yan1 jing2"),
        "长" * 200: (glasses, "他们在山西卖眼镜。"),
    }
    return corpus(tmp_path_factory.mktemp("faulty"), entries)


@pytest.fixture(scope="module")
def aligned(faulty):
    tonek2.align_transcripts(faulty, faulty / "out")
    return faulty / "out"


def test_align_names_each_fault_and_its_place(aligned, spoken):
    problems = read_table(aligned / "problems")
    assert problems.keys() == {"untranscribed", "unspoken", "added", "dropped", "noise", "tones"}
    assert "nobody says '谢谢观看。'" in problems["unspoken"]
    assert "nobody says '经常'" in problems["added"]
    missing = read_ctm(aligned / "words.ctm")["true"][2]
    start, end = re.fullmatch(
        "speech with no text from (.*) to (.*) s", problems["dropped"]
    ).groups()
    assert missing.label == "山西"
    assert (float(start), float(end)) == pytest.approx(missing[:2], abs=0.2)


def test_sound_with_no_text_takes_no_syllables(aligned, spoken):
    starts = {u: [s.start for s in own] for u, own in read_ctm(aligned / "syllables.ctm").items()}
    for name, lead in [("music", 6), ("untranscribed", len(spoken.samples["bank"]) / 16_000)]:
        assert np.array(starts[name]) - lead == pytest.approx(starts["true"], abs=0.1)
    assert starts["unspoken"] == pytest.approx(starts["true"], abs=0.04)
    assert "noise" not in starts


def test_pinyin_is_as_spoken_and_any_id_gets_a_textgrid(aligned):
    pinyin = read_table(aligned / "pinyin")
    assert pinyin["true"] == pinyin["长" * 200] == GLASSES
    assert sum(a == b for a, b in zip(pinyin["tones"].split(), GLASSES.split(), strict=True)) >= 6
    assert sum(row["utterance"] == "tones" for row in rows(aligned / "flagged.tsv")) >= 5
    assert len(list((aligned / "textgrids").iterdir())) == len(pinyin) - 1


def test_training_leaves_out_what_does_not_fit(faulty, tmp_path):
    data = {u: own for u, own in read_data(faulty).items() if u in ("true", "added", "noise")}
    kept, left_out = align_for_training(data, TextAligner(), tmp_path / "journal", Workers())
    assert (list(kept), left_out) == (["true"], {MISFIT: 2})


def test_rivals_skip_unmatched_sound_only_when_asked(spoken):
    aligner = TextAligner()
    samples = np.concatenate([spoken.samples["bank"], spoken.samples["glasses"]])
    signal = Audio.of(samples, 16_000).signal(aligner.tracker)
    sentence = [aligner.words(SENTENCES["glasses"])]
    strict, loose = (aligner.align_each(signal, sentence, skip)[0] for skip in (False, True))
    assert not any(part.unmatched for part in strict.parts)
    assert loose.parts[0].unmatched and loose.fit > strict.fit
    assert [part.start for part in loose.parts[1:]] == [part.end for part in loose.parts[:-1]]


def test_a_wrong_tone_is_flagged_and_the_threshold_moves_the_flag(spoken, cli):
    audio, text = spoken.root / "glasses.wav", GLASSES.replace("shan1", "shan3")
    heard = tonek2.hear_tones(audio, text)
    assert [s.pinyin for s in heard if s.flagged] == ["shan3"]
    assert not any(s.flagged for s in tonek2.hear_tones(audio, text, threshold=1))
    table = cli("tones", audio, "--text", text).stdout.splitlines()[1:]
    assert ["!" in line for line in table] == [s.flagged for s in heard]
    assert f"default: {DEFAULT_THRESHOLD}]" in " ".join(cli("tones", "--help").stdout.split())


def test_a_neutral_tone_may_be_said_in_the_characters_own(spoken, tmp_path):
    (tmp_path / "overrides").write_text("山西 shan1 xi5\n", "utf-8")
    audio = spoken.root / "glasses.wav"
    xi = tonek2.hear_tones(audio, SENTENCES["glasses"], pinyin_overrides=tmp_path / "overrides")[4]
    assert (xi.expected, xi.heard, xi.flagged) == (5, 1, False)
    assert tonek2.hear_tones(audio, GLASSES.replace("xi1", "xi5"))[4].flagged


def test_a_syllable_with_little_or_no_pitch_is_doubted_less():
    posteriors = np.tile([0.97, 0.01, 0.01, 0.005, 0.005], (3, 1))
    third = np.tile([0, 0, 1, 0, 0], (3, 1))
    long, short, none = error_probabilities(posteriors, 0 * third, third, np.array([25, 3, 0]))
    assert long > DEFAULT_THRESHOLD > none and long > short > none


def test_offsets_point_into_the_text_as_written(spoken):
    text = "“今天，有 25個學生。”"
    heard = tonek2.hear_tones(spoken.root / "students.wav", text)
    assert "".join(text[s.offset] for s in heard) == "今天有222個學生"
    text = "Jīntiān yǒu èrshíwǔ gè xuéshēng."
    heard = tonek2.hear_tones(spoken.root / "students.wav", text)
    assert "".join(text[s.offset] for s in heard) == "Jtyèswgxs"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ke6 yi3 / EY1 . P IY1 / kuan3", "ke2 yi3 EY1_P_IY1 kuan3"),
        ("wo3 yong4 iPhone, ni3 like ma", "wo3 yong4 IPHONE ni3 LIKE ma5"),
        ("bao6xian3 A kuan3 nu:3 MP3", "bao2 xian3 A kuan3 nv3 MP3"),
        ("wo yong Windows shang wang", "wo yong WINDOWS shang wang"),
        ("hello a world", None),
        ("我说 ni3 hao3", None),
    ],
)
def test_typed_pinyin_may_hold_other_things(text, words):
    found = pinyin_words(text)
    assert (found and " ".join(word.text for word in found)) == words


@given(st.lists(st.sampled_from(["ni3", "hǎo", "r", "an", "nu:", "6", " ", "'", "/", "B", "，"])))
def test_typed_pinyin_joins_back_into_its_text(pieces):
    text = "".join(pieces)
    words = pinyin_words(text)
    assert words is None or "".join(word.written for word in words) == text


def test_a_corpus_gives_tables_and_a_page_and_loses_no_utterance(spoken, tmp_path, cli):
    glasses = spoken.samples["glasses"]
    entries = {
        "right": (glasses, GLASSES),
        "<b>wrong": (glasses, GLASSES.replace("shan1", "shan3")),
        "silent": (0 * glasses, "<script>你好"),
    }
    cli("tones", "--data", corpus(tmp_path, entries), "--out", tmp_path / "out")
    ranked = rows(tmp_path / "out/utterances.tsv")
    assert [row["utterance"] for row in ranked] == ["<b>wrong", "right", "silent"]
    assert "no voiced speech" in ranked[2]["problem"]
    syllables = rows(tmp_path / "out/syllables.tsv")
    assert len(syllables) == 16
    flagged = [(s["utterance"], int(s["offset"])) for s in syllables if s["flagged"] == "1"]
    assert flagged == [("<b>wrong", GLASSES.index("shan1"))]
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "&lt;b&gt;wrong" in page and "&lt;script&gt;你好" in page
    assert page.count('class="flagged"') == page.count("data:audio/wav") == 1
    assert "not shown" not in page


def test_subtitles_are_a_text_for_both_commands(spoken, tmp_path, cli):
    audio, subtitles = tmp_path / "talk.wav", tmp_path / "talk.srt"
    times = programme(spoken, audio, ["glasses", "students", 3, "bank"])
    cues = [
        (0, "<i>他们在山西卖眼镜</i>"),
        (int(times[3][0]), "我在银行看书"),
        (20, "请记得点赞订阅"),
    ]
    subtitles.write_text(
        "".join(f"1\n00:00:{t:02},000 --> 00:00:{t + 2:02},500\n{x}\n\n" for t, x in cues), "utf-8"
    )
    heard = json.loads(cli("tones", audio, "--text", subtitles, "--json").stdout)
    assert [(s["cue"], s["offset"]) for s in heard] == [
        (cue, offset) for cue, length in enumerate([8, 6, 7]) for offset in range(length)
    ]
    assert heard[8]["start"] == pytest.approx(times[3][0], abs=0.15)
    assert not any(s["has_pitch"] or s["flagged"] for s in heard[14:])

    cli("align", audio, "--text", subtitles, "--out", tmp_path / "out")
    assert len(read_table(tmp_path / "out/pinyin")["talk"].split()) == 14
    unwritten, unsaid = read_table(tmp_path / "out/problems")["talk"].split("; ")
    assert float(unwritten.split()[5]) == pytest.approx(times[1][0], abs=0.3)
    assert "请记得点赞订阅" in unsaid
    tonek2.survey_tones(audio, tmp_path / "tones", text=subtitles)
    assert "Speech with no text, from" in (tmp_path / "tones/report.html").read_text("utf-8")
    assert "gone.srt" in cli("tones", audio, "--text", "gone.srt", fails=True).stderr


@pytest.mark.parametrize("entry", ["{}", "cat {} |"])
def test_a_long_utterance_is_heard_a_stretch_at_a_time(spoken, tmp_path, monkeypatch, entry):
    monkeypatch.setattr(checker, "LONG_SECONDS", 5.0)
    times = programme(spoken, tmp_path / "a.wav", ["glasses", 28, "students"])
    text = f"{GLASSES}. {STUDENTS}"
    (tmp_path / "wav.scp").write_text(f"u {entry.format(tmp_path / 'a.wav')}\n")
    (tmp_path / "text").write_text(f"u {text}\n")
    assert not tonek2.survey_tones(tmp_path, tmp_path / "out").problems
    syllables = rows(tmp_path / "out/syllables.tsv")
    assert [text[int(s["offset"]) :][:2] for s in syllables] == [s[:2] for s in text.split()]
    assert float(syllables[8]["start"]) == pytest.approx(times[2][0], abs=0.15)
