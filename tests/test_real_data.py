"""Against real speech, and files that Kaldi and other projects wrote."""

import json

import numpy as np
import pytest
from toy import texts

import tonek2
from tonek2.corpus.alignments import Alignment, ctm_lines, read_ctm
from tonek2.corpus.textgrid import read_textgrid
from tonek2.io.text import read_table, read_tsv
from tonek2.lattice.formats.kaldi_model import read_transitions
from tonek2.lattice.reading import read_lattices
from tonek2.lattice.system import System

FORMS = [
    f"{form}.{kind}.gz"
    for form in ("compact", "lattice", "word_aligned")
    for kind in ("ark", "txt")
]


@pytest.fixture(scope="module")
def kaldi(shared):
    return shared / "kaldi"


def rescore(kaldi, lattices, out, **changes):
    arguments = {"lang": kaldi / "lang", "kaldi_model": kaldi / "pitch/final.mdl"} | changes
    return tonek2.rescore_lattices(kaldi / "data/dev", lattices, out, **arguments)


@pytest.mark.parametrize("form", FORMS)
def test_our_word_and_phone_times_equal_kaldis(kaldi, form):
    system, words, phones = System.read(kaldi / "lang", kaldi / "pitch/final.mdl"), [], []
    for lattice in read_lattices(kaldi / "samples" / form):
        aligned = system.word_lattice(lattice, None, 14)
        alignment = Alignment.of(aligned.timed_words(aligned.best_path(aligned.cost(14))))
        words += ctm_lines(lattice.id, alignment.words)
        phones += ctm_lines(lattice.id, alignment.phones)
    for ours, name in (words, "words"), (phones, "phones"):
        theirs = (kaldi / f"samples/best.{name}.ctm").read_text("utf-8").splitlines()
        assert ours == [line.strip() for line in theirs if line.split()[4] != "sil"]


def test_all_six_forms_rescore_alike_and_better(kaldi, tmp_path):
    for form in FORMS:
        assert rescore(kaldi, kaldi / "samples" / form, tmp_path / form).rescored == 10
    assert len({(tmp_path / form / "ctm").read_bytes() for form in FORMS}) == 1
    found = tmp_path / FORMS[0]
    references = {
        k: v for k, v in read_table(kaldi / "data/dev/text").items() if k in texts(found / "text")
    }
    assert (
        tonek2.score_texts(references, found / "text", found / "text.first_pass").relative_gain > 0
    )


@pytest.mark.parametrize(("system", "weight"), [("pitch", 14), ("nopitch", 15)])
def test_best_paths_equal_kaldis_but_for_exact_ties(kaldi, system, weight):
    directory, words = kaldi / system / "decode_dev", System.read(kaldi / "lang").lang.word_ids
    theirs = texts(directory / "best.txt")
    for lattice in read_lattices(directory):
        wanted, cost = [words[word] for word in theirs[lattice.id]], lattice.cost(weight)
        ours = lattice.best_path(cost)
        if [word for word in lattice.word[ours] if word] != wanted:
            state, total = 0, 0.0
            for word in wanted:  # the lattice is deterministic
                (arc,) = np.flatnonzero((lattice.src == state) & (lattice.word == word))
                state, total = lattice.dst[arc], total + cost[arc]
            total += cost[(lattice.src == state) & (lattice.word == 0)].sum()
            assert total == pytest.approx(cost[ours].sum(), abs=1e-3)


def test_the_model_and_its_listing_agree_and_the_other_systems_model_is_named(kaldi, tmp_path):
    phones = System.read(kaldi / "lang").lang.phones
    model, listing = (
        read_transitions(kaldi / "pitch" / name, phones)
        for name in ("final.mdl", "transitions.txt.gz")
    )
    for name in ("phone", "state", "in_first_state", "is_self_loop", "is_final"):
        assert np.array_equal(getattr(model, name), getattr(listing, name))
    with pytest.raises(tonek2.InputError, match=r"nopitch/final\.mdl"):
        rescore(
            kaldi, kaldi / "samples" / FORMS[0], tmp_path, kaldi_model=kaldi / "nopitch/final.mdl"
        )


def test_other_projects_files_load(shared):
    formats = shared / "formats"
    files = [path for pattern in ("*.slf", "*.lat", "*.gz") for path in formats.rglob(pattern)]
    assert len(files) == 5
    assert all(words for path in files for _, words in tonek2.best_paths(path))
    assert read_ctm(formats / "ctm/sctk/mand_hyp.ctm")["ma_0029"][0].label in ("可能", "OK")
    phones = read_textgrid(formats / "textgrid/charsiu/SSB16240001.TextGrid")["phones"]
    assert [w.pronunciation.word for w in Alignment([], phones).timed_words()] == [
        "zhe4",
        "jue2",
        "dui4",
        "bu4",
        "xing2",
    ]


def test_tones_of_a_sentence_in_every_form(shared, tmp_path, cli):
    audio = shared / "formats/textgrid/charsiu/SSB16240001_16k.wav"
    files = ["--textgrid", tmp_path / "grid", "--png", tmp_path / "png"]
    heard = json.loads(cli("tones", audio, "--text", "这绝对不行。", "--json", *files).stdout)
    assert [s["pinyin"] for s in heard] == ["zhe4", "jue2", "dui4", "bu4", "xing2"]
    assert [s["start"] for s in heard] == pytest.approx([0.28, 0.47, 0.64, 0.8, 0.98], abs=0.06)
    assert sum(s["heard"] == s["expected"] for s in heard) >= 4
    assert [i.label for i in read_textgrid(tmp_path / "grid")["character"]] == list("这绝对不行")
    assert (tmp_path / "png").read_bytes().startswith(b"\x89PNG")
    for index, syllable in enumerate(heard):  # its own expected tone has no say at all
        pinyin = [s["pinyin"] for s in heard]
        pinyin[index] = syllable["pinyin"][:-1] + "1"
        wrong = tonek2.hear_tones(audio, " ".join(pinyin))[index]
        assert wrong.expected == 1
        assert wrong.posteriors == pytest.approx(syllable["posteriors"], abs=1e-3)
    assert [s.expected for s in tonek2.hear_tones(audio)] == [None] * 5


@pytest.mark.parametrize(("speaker", "tone"), [("luo", 3), ("wang", 3), ("wang", 4)])
def test_single_syllables_are_heard_without_a_text(shared, speaker, tone):
    root = shared / "zh_syllables"
    paths = [
        root / "clips" / row["path"]
        for _, row in read_tsv(root / "syllables.tsv", [])
        if (row["speaker"], row["split"], row["tone"]) == (speaker, "train", str(tone))
    ][::5]
    assert np.mean([[s.heard for s in tonek2.hear_tones(path)] == [tone] for path in paths]) > 0.8


@pytest.mark.k2
def test_japanese_recipe_on_a_few_hundred_words(shared, tmp_path, cli):
    rows = [
        row for _, row in read_tsv(shared / "ja_words/words.tsv", []) if row["speaker"] == "male"
    ][::2]
    (tmp_path / "corpus").mkdir()
    (tmp_path / "corpus/clips").symlink_to(shared / "ja_words/clips")
    (tmp_path / "corpus/words.tsv").write_text(
        "\n".join(map("\t".join, [rows[0], *(row.values() for row in rows)])), "utf-8"
    )
    cli(
        "recipe",
        "japanese-accent",
        "--corpus-dir",
        tmp_path / "corpus",
        "--exp-dir",
        tmp_path / "exp",
        "--nj",
        1,
    )
    results = json.loads((tmp_path / "exp/results.json").read_text())
    assert len(results) == 10
    assert all(row["errors"] < 0.4 * row["total"] for row in results)


def test_a_closely_cut_syllable_is_speech(shared, caplog):
    (syllable,) = tonek2.hear_tones(shared / "zh_syllables/clips/zh0875.opus", "pu")
    assert syllable.end > syllable.start
    assert "no speech" not in caplog.text


def test_a_syllable_said_alone_is_not_skipped_as_noise(shared):
    (syllable,) = tonek2.hear_tones(shared / "zh_syllables/clips/zh0549.opus", "rao")
    assert syllable.heard == 2
    assert (syllable.start, syllable.end) == pytest.approx((0.33, 0.75), abs=0.07)
