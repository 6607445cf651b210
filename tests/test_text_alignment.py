"""The forced aligner for text, and the commands on it."""

import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from spoken import SENTENCES

import tonek2
from tonek2.align.hmm_graph import HmmGraph, best_path, label_phones, phone_starts
from tonek2.corpus.alignments import read_ctm
from tonek2.corpus.textgrid import read_textgrid
from tonek2.io.text import read_table
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.transcript import said, transcript_words


def slow_best_score(scores, phones, states):
    """Viterbi through one chain, from its definition."""
    labels = [2 * ((phone - 1) * states + state) + 1 for phone in phones for state in range(states)]
    totals = [0.0] + [-np.inf] * len(labels)
    for frame in scores:
        totals = [-np.inf] + [
            max(totals[i] + frame[label], totals[i + 1] + frame[label + 1])
            for i, label in enumerate(labels)
        ]
    return totals[-1]


@given(st.lists(st.integers(1, 3), min_size=1, max_size=4), st.integers(1, 3), st.integers(1, 20))
def test_the_best_path_is_that_of_a_slow_viterbi(phones, states, frames):
    scores = -np.random.default_rng(frames).random((frames, 1 + 6 * states), np.float32)
    graph = HmmGraph(states)
    final = graph.new_state()
    graph.add_chain(0, final, phones, mark=7)
    path = best_path(graph.compiled(final), scores)
    if frames < states * len(phones):
        assert path is None
        return
    assert path.marks == [7]
    assert label_phones(path.labels[phone_starts(path.labels, states)], states).tolist() == phones
    total = scores[np.arange(frames), path.labels].sum()
    assert total == pytest.approx(slow_best_score(scores, phones, states), abs=1e-3)


@given(st.text("我们銀行长了，。 “25%年okA<>"), st.booleans())
def test_words_join_back_into_the_text(text, keep_words):
    words = transcript_words(text, Pronouncer(), keep_words)
    assert "".join(word.written for word in words) == (text if said(text) else "")
    assert "".join(word.text for word in words) == said(text)


def test_align_writes_times_and_spoken_pinyin_and_loses_no_utterance(spoken, tmp_path, cli):
    data = tmp_path / "data"
    data.mkdir()
    shutil.copy(spoken.root / "wav.scp", data)
    texts = SENTENCES | {"students": "今天有25个学生。", "glasses": "书" * 200, "gone": "你好"}
    (data / "text").write_text("".join(f"{k} {v}\n" for k, v in texts.items()), "utf-8")
    out = tmp_path / "out"
    assert "2 of 4 utterances aligned" in cli("align", "--data", data, "--out", out).stderr

    pinyin = read_table(out / "pinyin")
    assert pinyin["bank"] == "wo3 zai4 yin2 hang2 kan4 shu1"
    assert pinyin["students"].startswith("jin1 tian1 you3 er4 shi2 wu3 ge")
    assert (pinyin["glasses"], pinyin["gone"]) == ("", "")
    assert read_table(out / "problems").keys() == {"glasses", "gone"}
    words = read_ctm(out / "words.ctm")["bank"]
    assert [word.label for word in words] == SENTENCES["bank"].split()
    loud = np.flatnonzero(np.abs(spoken.samples["bank"]) > 0.02) / 16_000
    assert (words[0].start, words[-1].end) == pytest.approx((loud[0], loud[-1]), abs=0.1)
    tiers = read_textgrid(out / "textgrids/bank.TextGrid")
    assert [len(tiers[name]) for name in ("words", "syllables", "phones")] == [5, 6, 12]


def test_align_names_a_transcript_of_other_audio(spoken, tmp_path):
    (tmp_path / "wav.scp").write_text(f"u {spoken.root / 'students.wav'}\n")
    (tmp_path / "text").write_text(f"u {SENTENCES['glasses']}\n", "utf-8")
    assert "does not fit" in tonek2.align_transcripts(tmp_path, tmp_path / "out").problems["u"]


@pytest.mark.parametrize(
    "text", ["我在银行看书", "Wǒ zài yínháng kànshū.", "wo3 zai4 yin2hang2 kan4 shu1"]
)
def test_tones_takes_characters_and_typed_pinyin(spoken, text):
    heard = tonek2.hear_tones(spoken.root / "bank.wav", text)
    assert [s.pinyin for s in heard] == "wo3 zai4 yin2 hang2 kan4 shu1".split()


def test_the_audio_chooses_among_readings_by_sound_and_by_tone(spoken, tmp_path):
    (tmp_path / "overrides").write_text("山 xing2\n山 shan3\n山 shan1\n", "utf-8")
    heard = tonek2.hear_tones(
        spoken.root / "glasses.wav",
        "他们 在 山 西 卖 眼镜",
        pinyin_overrides=tmp_path / "overrides",
    )
    assert heard[3].pinyin == "shan1"
