"""`tonek2 correct` on files, with the small models."""

import csv
import json
import os
import random
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
from spoken import SENTENCES

import tonek2
from tonek2.align import long_recording
from tonek2.align.long_recording import Pause, Stretch
from tonek2.corpus.utterance import Utterance
from tonek2.correct import files
from tonek2.correct.stretches import Correction, correct_stretches, cut_at_pauses
from tonek2.io import parallel
from tonek2.io.audio import read_audio
from tonek2.transcripts.segment import Edit, Segment, apply_edits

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
    assert (here / "review.html").read_text("utf-8").count('"clip":"') >= 2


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
        ("talk.flac in.srt --in-place --changes in.srt", "would overwrite"),
        ("talk.flac in.srt --in-place --changes /dev/full", "/dev/full"),
        ("--data . --text in.srt --out in.srt", "--in-place does that"),
        ("talk.flac in.srt --out a --track 2", "no audio track 2"),
        (". --out .", "would overwrite its transcripts"),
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


@pytest.fixture(scope="module")
def corrector():
    return tonek2.Corrector(model="shipped", language_model="none", hotwords=["山西", "银行"])


@pytest.fixture
def mended(corrector, here):
    def mended(given, audio="talk.flac", **options):
        Path("in").write_text(given, "utf-8")
        tonek2.correct_file(audio, "in", "out", corrector=corrector, **options)
        return Path("out").read_text("utf-8")

    return mended


def test_a_word_is_mended_across_two_cues(mended):
    assert mended("他们在陕\n西卖眼镜\n我在引\n航看书\n") == "他们在山\n西卖眼镜\n我在银\n行看书\n"


def test_labels_and_characters_in_quotes_stay(mended):
    given = "引航：他们在“陕西”卖眼镜\n引航：我在引航看书\n"
    assert mended(given) == given.replace("在引航", "在银行")


def test_one_script_throughout(mended):
    given = "他們在陝西賣眼鏡\n我在引航看书\n"
    assert mended(given, script="simplified") == "他们在山西卖眼镜\n我在银行看书\n"
    assert mended(given, script="traditional") == "他們在山西賣眼鏡\n我在銀行看書\n"


def test_a_loop_hides_nothing_and_japanese_is_refused(mended):
    texts = [WRONG["glasses"], "谢谢" * 300, WRONG["bank"]]
    assert mended(srt(texts).decode("gbk")).split()[4::5] == [
        f"<i>{text}</i>" for text in (RIGHT["glasses"], texts[1], RIGHT["bank"])
    ]
    for japanese in ("私は銀行で本を読みます", "駅前\n天気\n読書"):
        with pytest.raises(tonek2.InputError, match="in Japanese"):
            mended(japanese)


def test_each_cue_is_heard_on_its_own_channel(mended, spoken):
    sides = [np.pad(spoken.samples[name], (0, 80_000))[:80_000] for name in ("glasses", "bank")]
    soundfile.write("call.wav", np.column_stack(sides), 16_000)
    cues = "[0.0 -> 3.0] {bank}\n[0.0 -> 3.0] {glasses}\n"
    assert mended(cues.format(**WRONG), "call.wav") == cues.format(**RIGHT)


def write_film(path, tracks):
    """`tracks` are (tags, [(seconds at which it starts, samples)])."""
    with av.open(str(path), "w") as film:
        streams = [film.add_stream("pcm_s16le", 16_000, layout="mono") for _ in tracks]
        for stream, (tags, _) in zip(streams, tracks, strict=True):
            stream.metadata.update(tags)
        for stream, (_, parts) in zip(streams, tracks, strict=True):
            for start, samples in parts:
                packet = av.Packet((32_767 * samples).astype("<i2").tobytes())
                packet.stream, packet.time_base = stream, Fraction(1, 16_000)
                packet.pts = packet.dts = 16_000 * start
                film.mux(packet)


def test_a_films_chinese_track_is_heard_unless_another_is_asked_for(mended, spoken):
    names = {"eng": "students", "chi": "bank", "fre": "glasses"}
    tracks = [({"language": code}, [(0, spoken.samples[name])]) for code, name in names.items()]
    write_film("film.mkv", tracks)
    assert mended(WRONG["bank"], "film.mkv") == RIGHT["bank"]
    assert mended(WRONG["glasses"], "film.mkv", track=3) == RIGHT["glasses"]


def test_a_track_that_starts_late_or_has_a_gap_keeps_its_times(tmp_path):
    second = np.full(16_000, 0.5)
    write_film(tmp_path / "film.mkv", [({}, [(2, second), (3, second), (7, second)])])
    samples, _ = read_audio(tmp_path / "film.mkv")
    assert samples.reshape(-1, 16_000).mean(1).round(2).tolist() == [0, 0, 0.5, 0.5, 0, 0, 0, 0.5]


def test_a_folder_is_paired_by_name_and_carries_on(correct, here, monkeypatch):
    loaded = []
    monkeypatch.setattr(files, "Corrector", lambda **x: loaded.append(x) or tonek2.Corrector(**x))
    Path("all/day 2").mkdir(parents=True)
    for name in ("a.flac", "day 2/b.FLAC", "c.flac", "silent.flac"):
        os.link("talk.flac", f"all/{name}")
    for name in ("a.zh.srt", "day 2/B.srt", "a.2.srt"):
        Path("all", name).write_bytes(srt(WRONG.values()))
    Path("all/c.json").write_text('{"text": ')
    options = ("all", "--out", "all/done", "--report", "pages")
    printed = correct(*options, fails=True).stderr
    assert "2 transcripts corrected, 6 characters changed; 1 failed; 2 files not paired" in printed
    assert "silent.flac has no transcript" in printed and "a.2.srt has no recording" in printed
    assert Path("all/done/day 2/B.srt").read_bytes() == srt(RIGHT.values())
    assert Path("pages/a.zh.srt.html").exists() and len(loaded) == 1

    Path("all/c.json").write_text(json.dumps({"text": WRONG["bank"]}))
    printed = correct(*options).stderr
    assert "1 transcript corrected, 2 characters changed; 2 done before; 2 files not" in printed


def test_a_folders_workers_start_once_and_end_with_it(correct, here, monkeypatch):
    pools = []
    start = parallel.ProcessPool
    monkeypatch.setattr(parallel, "ProcessPool", lambda *x: pools.append(start(*x)) or pools[-1])
    Path("all").mkdir()
    for name in "ab":
        os.link("talk.flac", f"all/{name}.flac")
        Path(f"all/{name}.srt").write_bytes(srt(WRONG.values()))
    correct("all", "--out", "done", "--nj", 2)
    assert [Path(f"done/{x}.srt").read_bytes() for x in "ab"] == [srt(RIGHT.values())] * 2
    (pool,) = pools
    with pytest.raises(RuntimeError, match="shutdown"):
        pool.submit([])


def test_edits_of_any_length_go_back_into_their_own_cues():
    generator = random.Random(0)
    whole = Utterance("a", "a", None, "a", source="a.wav")
    text = "".join(map(chr, range(0x4E00, 0x4E00 + 120)))
    for _ in range(50):
        lengths = [generator.choice([0, 0, 0, 0, 0, 0.1, 0.5]) for _ in text]
        starts = np.cumsum([0, *(0.3 + length for length in lengths)])
        cuts = [0, *sorted(generator.sample(range(1, 120), 15)), 120]
        segments, stretches = [], []
        for index, (first, last) in enumerate(zip(cuts, cuts[1:], strict=False)):  # noqa: RUF007
            pauses = [
                Pause(i + 1 - first, starts[i] + 0.3, starts[i + 1]) for i in range(first, last)
            ]
            segments.append(Segment.of_text(text[first:last]))
            stretch = Stretch(index, 0, text[first:last], 0, 0, whole=whole, pauses=tuple(pauses))
            stretches.append(stretch.heard(starts[first], starts[last]))
        wanted = []

        def correct(spoken, _workers, wanted=wanted):
            corrections = []
            for segment, utterance, *_ in spoken:
                assert utterance.seconds() < 16
                start = generator.randrange(len(segment.text) + 1)
                end = min(len(segment.text), start + generator.randrange(5))
                edit = Edit(start, end, segment.text[start:end], "新" * generator.randrange(5))
                wanted.append(apply_edits(segment.text, [edit]))
                corrections.append(Correction(wanted[-1], [edit], [], None))
            return corrections

        stretches = cut_at_pauses(segments, stretches)
        edits = [[] for _ in segments]
        for stretch, found in zip(
            stretches, correct_stretches(correct, segments, stretches), strict=True
        ):
            edits[stretch.segment] += found.edits
        assert any(stretch.runs_on for stretch in stretches)
        assert "".join(map(apply_edits, (x.text for x in segments), edits)) == "".join(wanted)


def test_context_is_passed_on_and_its_line_is_named(cli, here):
    Path("script.md").write_text(f"# 讲稿\n{RIGHT['glasses']}\n{RIGHT['bank']}\n", "utf-8")
    Path("other.txt").write_text("明天会下雨\n", "utf-8")
    Path("in.srt").write_bytes(srt(WRONG.values()))
    options = ("--context", "other.txt", "--context", "script.md", "--any-length", *SMALL)
    cli("correct", "talk.flac", "in.srt", "--out", "out.srt", "--changes", "changes", *options)
    rows = [row for row in changes_in(here / "changes") if row["status"] == "changed"]
    assert (rows[0]["new"], rows[0]["origin"]) == ("山", "script.md:2")
