import csv
import itertools
import shlex

import lhotse
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from toy import LANG, hum

import tonek2
from tonek2.corpus.alignments import (
    Alignment,
    alignments_from_ctms,
    alignments_from_cuts,
    alignments_from_textgrids,
    with_alignment,
)
from tonek2.corpus.data import SIGNAL_FIELD, read_data
from tonek2.corpus.japanese import read_words
from tonek2.corpus.manifests import write_manifest
from tonek2.corpus.textgrid import Interval, read_textgrid, write_textgrid
from tonek2.features.extractors import signal_extractor
from tonek2.io.files import write_lines
from tonek2.io.stored import load_record
from tonek2.io.text import parse_json, read_tsv

SPLITS = ("train", "dev", "test")


def wav(path, seconds=0.3):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, hum([150] * round(100 * seconds)), 16_000)


def only(manifests, split="train"):
    supervision = next(iter(manifests[split]["supervisions"]))
    assert manifests[split]["recordings"][supervision.recording_id].duration == 0.3
    return supervision.text, supervision.custom["pinyin"], supervision.speaker


def test_common_voice_without_the_newer_columns_and_with_a_missing_clip(tmp_path, caplog):
    for split in SPLITS:
        wav(tmp_path / "clips" / f"{split}.wav")
        rows = [f"s-{split}\t{name}.wav\t“去銀行”。" for name in (split, f"zz-{split}")]
        write_lines(tmp_path / f"{split}.tsv", ["client_id\tpath\tsentence", *rows])
    manifests = tonek2.prepare_corpus("commonvoice", tmp_path, tmp_path / "out")
    assert only(manifests) == ("去 银行", "qu4 yin2 hang2", "s-train")
    assert list(read_data(tmp_path / "out" / "supervisions_dev.jsonl.gz")) == ["dev", "zz-dev"]
    assert "zz-dev" in caplog.text


def test_thchs30_keeps_its_own_pinyin(tmp_path):
    for speaker, split in zip("ABC", SPLITS, strict=True):
        wav(tmp_path / f"data_thchs30/{split}/{speaker}2_1.wav")
        write_lines(
            tmp_path / f"data_thchs30/data/{speaker}2_1.wav.trn",
            ["一些 绿 色", "yi4 xie1 lv4 se4", "ii i4"],
        )
    assert only(tonek2.prepare_corpus("thchs30", tmp_path)) == (
        "一些 绿 色",
        "yi4 xie1 lv4 se4",
        "A2",
    )


def test_aishell_keeps_its_word_spaces(tmp_path):
    for split in SPLITS:
        wav(tmp_path / f"data_aishell/wav/{split}/S{split}/{split}.wav")
    write_lines(
        tmp_path / "data_aishell/transcript/aishell_transcript_v0.8.txt",
        [f"{s} 中 国 银行" for s in SPLITS],
    )
    assert only(tonek2.prepare_corpus("aishell", tmp_path)) == (
        "中 国 银行",
        "zhong1 guo2 yin2 hang2",
        "Strain",
    )


def test_aishell3_keeps_its_pinyin_and_gets_a_dev_split(tmp_path):
    write_lines(tmp_path / "spk-info.txt", ["# speakers"])
    write_lines(tmp_path / "train/label_train-set.txt", ["# labels"])
    for split, speakers in ("train", ["SSB0001", "SSB0002"]), ("test", ["SSB0003"]):
        write_lines(
            tmp_path / split / "content.txt", [f"{s}0001.wav\t永 yong2 远 yuan3" for s in speakers]
        )
        for speaker in speakers:
            wav(tmp_path / split / "wav" / speaker / f"{speaker}0001.wav")
    manifests = tonek2.prepare_corpus("aishell3", tmp_path)
    assert [only(manifests, split) for split in SPLITS] == [
        ("永远", "yong2 yuan3", f"SSB000{i}") for i in (1, 2, 3)
    ]


def test_kaldi_directories_with_segments_pipes_spaces_and_no_speakers(tmp_path):
    wav(tmp_path / "录音 1.wav", 2.0)
    quoted = shlex.quote(str(tmp_path / "录音 1.wav"))
    write_lines(
        tmp_path / "wav.scp", ["plain 录音 1.wav", f"piped cat {quoted} |", f"third {quoted}"]
    )
    write_lines(tmp_path / "segments", ["a plain 0.5 1.25", "b piped 0.5 1.25", "c third 1 -1"])
    write_lines(tmp_path / "text", ["a 妈", "b 麻", "c 马"])
    data = read_data(tmp_path)
    assert np.array_equal(data["a"].samples()[0], data["b"].samples()[0])
    assert [(len(u.samples()[0]), u.speaker) for u in data.values()] == [
        (12_000, "plain"),
        (12_000, "piped"),
        (16_000, "third"),
    ]
    tonek2.prepare_corpus("kaldi", tmp_path, tmp_path / "out")
    prepared = {
        k: u
        for split in SPLITS
        for k, u in read_data(tmp_path / f"out/recordings_{split}.jsonl.gz").items()
    }
    assert all(
        np.array_equal(prepared[name].samples()[0], data[name].samples()[0]) for name in "abc"
    )
    write_lines(tmp_path / "segments", ["a plain 0 1", "b piped 2 one"])
    with pytest.raises(tonek2.InputError, match="segments, line 2"):
        read_data(tmp_path)


def test_alignment_items_count_from_the_recording(tmp_path):
    wav(tmp_path / "r.wav", 2.0)
    cut = lhotse.Recording.from_file(tmp_path / "r.wav").to_cut().truncate(offset=1.0)
    cut.supervisions = [lhotse.SupervisionSegment("u", "r", 0, 1.0)]
    alignment = Alignment([Interval(0.25, 0.5, "妈")], [])
    aligned = with_alignment(cut, alignment)
    assert aligned.supervisions[0].alignment["word"][0].start == 1.25
    write_manifest(tmp_path / "cuts.jsonl", [aligned])
    assert alignments_from_cuts(read_data(tmp_path / "cuts.jsonl")) == {"u": alignment}


@pytest.mark.parametrize("source", ["textgrids", "phones only", "words only", "ids", "lhotse"])
def test_training_takes_every_kind_of_alignment(toy, tmp_path, source):
    data, alignments = toy.data, alignments_from_ctms(read_data(toy.data), *toy.ctms.values())
    options = {"textgrids": tmp_path}
    for name, (words, phones) in alignments.items():
        tiers = (
            {"phones": phones}
            if source == "phones only"
            else {"A - words": words, "A - phones": phones}
        )
        write_textgrid(tmp_path / "speaker" / f"{name}.TextGrid", tiers, 1.8)
    if source == "words only":
        options = {"word_ctm": toy.ctms["word_ctm"]}
    elif source == "ids":
        options = {"lang": toy.lang}
        for (key, path), ids in zip(toy.ctms.items(), (LANG.word_ids, LANG.phone_ids), strict=True):
            rows = (line.rsplit(" ", 1) for line in path.read_text("utf-8").splitlines())
            write_lines(
                options.setdefault(key, tmp_path / key),
                (f"{rest} {ids[label]}" for rest, label in rows),
            )
    elif source == "lhotse":
        data, options, cuts = tmp_path / "cuts.jsonl.gz", {}, []
        for name, alignment in alignments.items():
            cuts.append(lhotse.Recording.from_file(toy.root / f"{name}.wav").to_cut())
            cuts[-1].supervisions = [lhotse.SupervisionSegment(name, name, 0, 1.8)]
            cuts[-1] = with_alignment(cuts[-1], alignment)
        write_manifest(data, cuts)
    tonek2.train_scorer(data, tmp_path / "model", **options)
    toy.rescore(tmp_path / "out", data=data, model=tmp_path / "model")
    errors = tonek2.score_texts(toy.data, tmp_path / "out" / "text").errors  # of 96 at first
    # Without phones, the start of each final is a guess.
    assert errors <= (4 if source == "words only" else 0)


def test_textgrids_round_trip_and_the_short_form_reads_alike(tmp_path):
    tiers = {"words": [Interval(0.1, 0.4, 'say "12"'), Interval(0.4, 0.5, "7")]}
    write_textgrid(tmp_path / "long", tiers, 1.0)
    values = [
        '"ooTextFile"',
        '"TextGrid"',
        0,
        1,
        "<exists>",
        1,
        '"IntervalTier"',
        '"words"',
        0,
        1,
        2,
    ]
    values += itertools.chain([0.1, 0.4, '"say ""12"""'], [0.4, 0.5, '"7"'])
    (tmp_path / "short").write_text("\n".join(map(str, values)), "utf-16")
    assert read_textgrid(tmp_path / "long") == read_textgrid(tmp_path / "short") == tiers


def test_japanese_lists_in_shift_jis(tmp_path):
    rows = [f"{split}.wav\ta\t{split}\tはし\t{accent}" for accent, split in enumerate(SPLITS)]
    (tmp_path / "words.tsv").write_bytes(
        "\r\n".join(["path\tspeaker\tsplit\tkana\taccent", *rows]).encode("shift_jis")
    )
    assert [(item.word.spelling, item.word.accent) for item in read_words(tmp_path)] == [
        ("h-a-sh-i", a) for a in (0, 1, 0)
    ]


def test_a_packed_aishell_download_says_how_to_unpack_it(tmp_path):
    (tmp_path / "data_aishell.tgz").touch()
    with pytest.raises(tonek2.InputError, match=r"unpack data_aishell\.tgz"):
        tonek2.prepare_corpus("aishell", tmp_path)
    write_lines(tmp_path / "transcript/aishell_transcript_v0.8.txt", ["u 中国"])
    wav(tmp_path / "wav/train/S0002/u.wav")
    for speaker in ("S0002", "S0003"):
        (tmp_path / f"wav/{speaker}.tar.gz").touch()
    with pytest.raises(tonek2.InputError, match=r"still packed, such as S0003\.tar\.gz"):
        tonek2.prepare_corpus("aishell", tmp_path)


def test_empty_sentences_get_a_warning(tmp_path, caplog):
    wav(tmp_path / "clips/a.wav")
    for split in SPLITS:
        row = "s\ta.wav\t" + ("" if split == "dev" else "好")
        write_lines(tmp_path / f"{split}.tsv", ["client_id\tpath\tsentence", row])
    assert len(tonek2.prepare_corpus("commonvoice", tmp_path)["dev"]["supervisions"]) == 1
    assert caplog.text.count("empty sentence") == 1


@pytest.mark.parametrize(
    ("rows", "texts"),
    [
        (['a\t"一\n二"\t1', "b\t三\t1"], ["一 二", "三"]),
        (["a\t一\n二\t1", "b\t三\t1"], ["一 二", "三"]),
        (['a\t"一\t1', 'b\t二"\t1', 'c\t"三"四\t1'], ['"一', '二"', '"三"四']),
        (["a\t一", "b\t二\t1", "id\ttext\tvotes", "\t三\t1"], ["一", "二", "三"]),
    ],
)
def test_newlines_and_stray_quotes_in_cells(tmp_path, rows, texts):
    write_lines(tmp_path / "t.tsv", ["id\ttext\tvotes", *rows])
    assert [row["text"] for _, row in read_tsv(tmp_path / "t.tsv", ["id", "text"])] == texts


def rows_of(alphabet):
    return st.lists(st.text(alphabet, max_size=4), min_size=2, max_size=2)


@given(st.lists(rows_of('好"\n,') | rows_of('好"\t,'), max_size=3))
def test_tables_that_a_spreadsheet_saved(tmp_path_factory, cells):
    path = tmp_path_factory.mktemp("tsv") / "t.tsv"
    rows = [[f"u{index}", *row] for index, row in enumerate(cells)]
    with path.open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream, "excel-tab").writerows([["id", "a", "b"], *rows])
    read = [[cell.split() for cell in row.values()] for _, row in read_tsv(path, ["id", "a", "b"])]
    assert read == [[cell.split() for cell in row] for row in rows]


def test_a_textgrids_only_tier_is_used_whatever_its_name(tmp_path):
    write_lines(tmp_path / "wav.scp", ["u u.wav", "v v.wav"])
    phones = [Interval(0.1, 0.2, "m"), Interval(0.2, 0.4, "a1")]
    words = [Interval(0.1, 0.4, "妈")]
    write_textgrid(tmp_path / "u.TextGrid", {"u.interval": phones}, 1.0)
    write_textgrid(tmp_path / "v.TextGrid", {"Mary": words}, 1.0)
    found = alignments_from_textgrids(read_data(tmp_path), tmp_path)
    assert found == {"u": Alignment([], phones), "v": Alignment(words, [])}
    write_textgrid(tmp_path / "two" / "u.TextGrid", {"Mary": words, "John": phones}, 1.0)
    with pytest.raises(tonek2.InputError, match="'phones' tier, and has 'Mary', 'John'"):
        alignments_from_textgrids(read_data(tmp_path), tmp_path / "two")


@pytest.mark.parametrize("depth", [500, 100_000])
def test_deeply_nested_json_is_one_message(tmp_path, depth):
    nested = "[" * depth + "]" * depth
    for name in ("cuts.jsonl", "cuts.json"):
        (tmp_path / name).write_text(nested)
        with pytest.raises(tonek2.InputError, match=f"{name}, line 1: .* nested"):
            read_data(tmp_path / name)
    with pytest.raises(tonek2.InputError, match="nested"):
        load_record(tmp_path / "cuts.json", "weights")
    assert len(parse_json(str([[0]] * depth), "wide")) == depth


def test_colour_codes_and_bad_fields_are_not_read_as_data(tmp_path):
    write_lines(tmp_path / "kaldi/wav.scp", ["u u.wav"])
    write_lines(tmp_path / "kaldi/text", ["\x1b[32mu 妈\x1b[0m"])
    assert read_data(tmp_path / "kaldi")["u"].text == "妈"
    write_manifest(tmp_path / "s.jsonl", [lhotse.SupervisionSegment("u", "r", float("nan"), 1.0)])
    with pytest.raises(tonek2.InputError, match=r"line 1: .*its start is nan"):
        read_data(tmp_path / "s.jsonl")


def test_stored_features_of_an_older_track_serve_where_the_audio_is_gone(tmp_path):
    audio = tmp_path / "gone.wav"
    soundfile.write(audio, hum(np.linspace(100, 200, 100)), 16_000)
    cut = lhotse.Recording.from_file(audio).to_cut()
    with lhotse.NumpyFilesWriter(tmp_path / "features") as writer:
        cut = cut.compute_and_store_features(signal_extractor("rapt"), writer)
    cut.custom = {SIGNAL_FIELD: "rapt"}
    lhotse.CutSet.from_cuts([cut]).to_file(tmp_path / "cuts.jsonl.gz")
    (utterance,) = read_data(tmp_path / "cuts.jsonl.gz").values()
    stored = cut.load_features()
    assert not np.array_equal(utterance.signal("rapt-v2").features, stored)

    audio.unlink()
    assert np.array_equal(utterance.signal("rapt-v2").features, stored)
    with pytest.raises(tonek2.InputError, match=r"gone\.wav"):
        utterance.signal("praat")
