"""Finding a transcript's parts in a long recording."""

import itertools

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from spoken import SENTENCES

from tonek2.align.aligner import TextAligner
from tonek2.align.anchors import find_anchors
from tonek2.align.long_recording import MAX_STRETCH_SECONDS, UNSAID, locate
from tonek2.align.recording import Recording
from tonek2.errors import InputError
from tonek2.io.audio import resample
from tonek2.transcripts.segment import Segment

TEXTS = {name: text.replace(" ", "") + "。" for name, text in SENTENCES.items()}


def music(seconds):
    """Chords with overtones, two a second."""
    time = np.arange(8000) / 16_000
    roots = 220 * 2 ** (np.random.default_rng(0).integers(0, 12, 2 * seconds) / 12)
    partials = np.outer([1, 1.26, 1.5], [1, 2, 3]).reshape(-1, 1)
    chords = [np.sin(2 * np.pi * root * partials * time).sum(0) for root in roots]
    return (0.03 * np.exp(-3 * time) * chords).ravel()


def programme(spoken, path, names):
    """Write these sentences, or that many seconds of music, and give when each sentence is said."""
    parts = [music(n) if isinstance(n, int) else np.pad(spoken.samples[n], 3000) for n in names]
    soundfile.write(path, np.concatenate(parts), 16_000)
    starts = itertools.accumulate(map(len, parts), initial=0)
    return [
        (start + np.flatnonzero(np.abs(part) > 0.02)[[0, -1]]) / 16_000
        for start, part in zip(starts, parts, strict=False)
    ]


@pytest.fixture(scope="module")
def aligner():
    return TextAligner()


@pytest.mark.parametrize("lateness", [1.2, -1.2, 40, None])
def test_cues_are_found_past_music_and_what_either_side_lacks(spoken, aligner, tmp_path, lateness):
    times = programme(spoken, tmp_path / "a.wav", [6, "glasses", "students", 4, "bank", "glasses"])
    cues = [
        (TEXTS["glasses"], times[1]),
        ("♪♪", times[3]),
        ("我再因行砍书", times[4]),
        ("请不要忘记点赞订阅转发", times[4] + 1),
        (TEXTS["glasses"], times[5]),
    ]
    segments = [
        Segment.of_text(text, *(() if lateness is None else said + lateness)) for text, said in cues
    ]
    found = list(locate(tmp_path / "a.wav", segments, aligner))
    assert [(s.segment, s.first, s.last) for s in found] == [
        (index, 0, len(text)) for index, (text, _) in enumerate(cues)
    ]
    assert [bool(s.problem) for s in found] == [False, True, False, True, False]
    for stretch, (_, (start, end)) in zip(found[::2], cues[::2], strict=True):
        assert (stretch.start, stretch.end) == pytest.approx((start - 0.15, end + 0.15), abs=0.25)


def test_a_long_text_is_cut_between_its_sentences(spoken, aligner, tmp_path):
    names = list(TEXTS) * 6
    times = programme(spoken, tmp_path / "a.wav", names)
    text = "".join(TEXTS[name] for name in names)
    recording = Recording.of_file(tmp_path / "a.wav")
    found = list(locate(recording, [Segment.of_text(text)], aligner))
    assert len(found) > 1
    assert "".join(text[s.first : s.last] for s in found) == text
    for s in found:
        assert not s.problem and s.end - s.start < MAX_STRETCH_SECONDS + 1
        assert text[s.last - 1] == "。"
        assert s.end == pytest.approx(times[text[: s.last].count("。") - 1][1] + 0.15, abs=0.25)

    other = "这份稿子说的完全是另外一回事。" * 40
    assert {s.problem for s in locate(recording, [Segment.of_text(other)], aligner)} == {UNSAID}


@given(st.integers(0, 1000), st.integers(0, 500), st.integers(0, 500))
def test_anchors_are_true_and_resume_after_gaps(seed, unwritten, unsaid):
    random = np.random.default_rng(seed)
    before, after = random.integers(0, 100, (2, 200))
    heard = np.concatenate([before, random.integers(0, 100, unwritten), after])
    written = np.concatenate([before, random.integers(0, 100, unsaid), after])
    heard[random.random(len(heard)) < 0.25] = 100
    anchors = find_anchors(heard.tolist(), written.tolist(), np.zeros(len(heard)))
    assert {h - w for h, w in anchors if w < 200} == {0}
    assert {h - w for h, w in anchors if w >= 200} == {unwritten - unsaid}


def test_a_recording_has_the_samples_of_the_whole_file(tmp_path):
    samples = np.random.default_rng(0).uniform(-0.5, 0.5, 600_000).astype(np.float32)
    soundfile.write(tmp_path / "a.wav", np.column_stack([samples, -samples]), 44_100, "FLOAT")
    stretch = Recording.of_file(tmp_path / "a.wav").audio(5, 99).samples
    assert stretch == pytest.approx(resample(samples, 44_100)[80_000:], abs=1e-4)


@pytest.mark.parametrize("header_tells", [True, False])
def test_a_recording_past_the_limit_is_refused_undecoded_if_its_header_tells(
    tmp_path, monkeypatch, header_tells
):
    soundfile.write(tmp_path / "a.wav", np.zeros(48_000), 16_000)
    monkeypatch.setattr("tonek2.align.recording.MAX_RECORDING_SECONDS", 2)
    if header_tells:
        monkeypatch.setattr(
            "tonek2.align.recording.decode_blocks", lambda *_: pytest.fail("it was decoded")
        )
    else:  # as a program that writes to a pipe leaves it
        saved = (tmp_path / "a.wav").read_bytes()
        (tmp_path / "a.wav").write_bytes(saved[:40] + bytes(4) + saved[44:])
    with pytest.raises(InputError, match=r"a\.wav: longer than the limit"):
        Recording.of_file(tmp_path / "a.wav")
