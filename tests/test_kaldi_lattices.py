"""Lattices and alignments as Kaldi's users have them. None of it needs Kaldi."""

import gzip
import json
import shutil
import struct
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from strategies import SEEDS, scrambled, timed_arcs
from toy import LANG, LEXICON, TOPOLOGY, all_paths, frame_labels, make_lattice, path_table, texts

import tonek2
from tonek2.io.files import write_lines
from tonek2.io.stored import load_arrays
from tonek2.io.text import read_table
from tonek2.lattice.acoustic_scale import searched_lm_weight, seem_scaled
from tonek2.lattice.formats.kaldi_model import write_transitions
from tonek2.lattice.phone_starts import LatticeMismatch
from tonek2.lattice.reading import read_lattices
from tonek2.lattice.system import System
from tonek2.lattice.word_align import WordAligner
from tonek2.lattice.writing import write_lattices
from tonek2.text.lexicons.lang import Lang

PLACES = {"B": "begin", "I": "internal", "E": "end", "S": "singleton"}
BASES = sorted({phone for _, phones in LEXICON for phone in phones})
PHONES = ["<eps>", "sil", *(f"{base}_{place}" for base in BASES for place in PLACES)]
UNKNOWN = LANG.word_ids["<UNK>"]


def placed_labels(timed_phones):
    """Transition ids for one word's (phone, frames) pairs, in position-dependent phones."""
    places = "S" if len(timed_phones) == 1 else f"B{'I' * (len(timed_phones) - 2)}E"
    return [
        2 * PHONES.index(f"{phone}_{place}") - 1 + (frame > 0)
        for (phone, frames), place in zip(timed_phones, places, strict=True)
        for frame in range(frames)
    ]


@pytest.fixture(scope="module")
def aligners(tmp_path_factory):
    """By what the lang directory has: (an aligner, a function that makes its transition ids)."""
    root = tmp_path_factory.mktemp("lang")
    write_lines(root / "phones.txt", (f"{phone} {i}" for i, phone in enumerate(PHONES)))
    write_lines(root / "words.txt", (f"{word} {i}" for i, word in enumerate(LANG.words)))
    places = (f"{i} {PLACES.get(x[-1], 'nonword')}" for i, x in enumerate(PHONES) if i)
    write_lines(root / "phones/word_boundary.int", places)
    transitions = replace(TOPOLOGY, phones=len(PHONES) - 1).transitions()
    found = {"boundaries": (WordAligner(Lang.read(root), transitions), placed_labels)}
    write_lines(root / "lexicon.txt", (" ".join([word, *phones]) for word, phones in LEXICON))
    found["both"] = (WordAligner(Lang.read(root), transitions), placed_labels)
    return found | {"lexicon": (WordAligner(LANG, TOPOLOGY.transitions()), frame_labels)}


def scored_words(lattice, path):
    words = lattice.timed_words(np.array(path))
    return [(x.word, np.rint(100 * edges[0])) for x, edges in words if x.syllables]


@given(seed=SEEDS)
def test_word_boundaries_alone_give_what_the_lexicon_gives(aligners, seed):
    random = np.random.default_rng(seed)
    lattice = scrambled(timed_arcs(random), placed_labels, random)
    found = []
    for aligner, _ in aligners["boundaries"], aligners["both"]:
        aligned = aligner.align(lattice, 0.01, 10.0)
        assert set(path_table(aligned, labels=True)) == set(path_table(lattice, labels=True))
        assert not aligned.ends_mid_word
        words = aligned.timed_words(np.flatnonzero(aligned.word))
        found.append({(x.word, x.syllables, edges) for x, edges in words})
    assert found[0] == found[1]


@pytest.mark.parametrize("lang", ["boundaries", "both", "lexicon"])
@given(seed=SEEDS)
def test_the_oov_word_may_lie_over_any_phones(aligners, lang, seed):
    random = np.random.default_rng(seed)
    aligner, labels_of = aligners[lang]
    arcs = timed_arcs(random)
    chosen = random.integers(len(arcs))
    arcs[chosen] = (*arcs[chosen][:2], UNKNOWN, *arcs[chosen][3:])
    lattice = scrambled(arcs, labels_of, random)
    aligned = aligner.align(lattice, 0.01, 10.0)
    assert set(path_table(aligned, labels=True)) == set(path_table(lattice, labels=True))
    for word, _ in aligned.timed_words(np.flatnonzero(aligned.word)):
        assert bool(word.syllables) == (word.word not in ("<UNK>", "OK"))


@pytest.mark.parametrize("lang", ["boundaries", "both", "lexicon"])
@pytest.mark.parametrize(
    ("frames", "labels"),
    [(5, "妈 麻烦"), (6, "妈"), (6, "妈 麻烦"), (11, "妈 麻烦"), (11, "妈 麻烦 吗")],
)
def test_a_path_may_end_in_mid_word(aligners, lang, frames, labels):
    aligner, labels_of = aligners[lang]
    second = labels_of([("m", 2), ("a2", 3), ("f", 2), ("an2", 3)])
    ids = [*labels_of([("m", 2), ("a1", 3)]), *second][:frames]
    pieces = [*((LANG.word_ids[word], []) for word in labels.split()), (0, ids)]
    lattice = make_lattice("u", [(i, i + 1, w, 1, 1, part) for i, (w, part) in enumerate(pieces)])
    aligned = aligner.align(lattice, 0.01, 1.0)
    assert path_table(aligned, labels=True) == path_table(lattice, labels=True)
    assert aligned.ends_mid_word
    assert [scored_words(aligned, path) for path in all_paths(aligned)] == [[("妈", 0)]]


def test_without_a_lexicon_the_wrong_word_table_is_still_refused(aligners):
    aligner, labels_of = aligners["boundaries"]
    ids = labels_of([("f", 2), ("an2", 3)])
    lattice = make_lattice("u", [(i, i + 1, LANG.word_ids["妈"], 0, 0, ids) for i in range(4)])
    with pytest.raises(LatticeMismatch, match=r"words\.txt"):
        aligner.align(lattice, 0.01, 1.0)


def pruned_lattices(seed, lm_weight, beam=6.0):
    """Rivals with costs as a decoder's, pruned at this weight."""
    random = np.random.default_rng(seed)
    for _ in range(10):
        src = np.repeat(np.arange(8), 100)
        graph, acoustic = random.normal(20, 3, (2, len(src))) * [[1], [lm_weight]]
        rows = [(s, s + 1, 1, g, a, []) for s, g, a in zip(src, graph, acoustic, strict=True)]
        lattice = make_lattice("u", rows)
        yield lattice.pruned(lattice.cost(lm_weight), beam)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("true", "usual", "found"),
    [(12, 14, None), (10, 14, None), (0.9, 14, 1), (1, 10, 1), (3.5, 14, 3.5), (120, 14, 120)],
)
def test_the_lm_weight_shows_in_where_lattices_were_pruned(seed, true, usual, found):
    estimate = searched_lm_weight(list(pruned_lattices(seed, true)), usual)
    assert estimate == (found and pytest.approx(found, rel=0.2))


@pytest.mark.parametrize("seed", range(3))
def test_lattices_that_were_not_pruned_or_are_few_overrule_nothing(seed):
    assert searched_lm_weight(list(pruned_lattices(seed, 1, np.inf)), 14) is None
    assert searched_lm_weight(list(pruned_lattices(seed, 1, 0.1)), 14) is None


@pytest.mark.parametrize("true", [1, 12])
def test_scaled_costs_are_still_suspected_where_the_beams_edge_is_gone(true):
    assert seem_scaled(list(pruned_lattices(0, true, np.inf)), 14) == (true == 1)


@pytest.fixture
def kaldis(toy, tmp_path):
    """The toy system's files as Kaldi leaves them: with none of ours beside the model."""
    model = shutil.copy(toy.transitions, tmp_path / "final.mdl")
    return {"kaldi_model": model, "data": shutil.copytree(toy.data, tmp_path / "data")}


def summary_of(directory):
    return json.loads((directory / "summary.json").read_text("utf-8"))


def test_a_found_weight_is_used_and_named_unless_one_is_given(toy, kaldis, tmp_path, caplog):
    renamed = (replace(x, id=f"x{i}") for i, x in enumerate(pruned_lattices(0, 1)))
    write_lattices([*renamed, *toy.lattices[:2]], tmp_path / "lat", "kaldi")
    for change, weight, warns in [
        ({}, 1, True),
        ({"lm_weight": 9}, 9, False),
        ({"kaldi_model": toy.transitions}, 14, False),
    ]:
        caplog.clear()
        toy.rescore(tmp_path / "out", tmp_path / "lat", **kaldis | change)
        assert summary_of(tmp_path / "out")["weights"]["lm_weight"] == weight
        assert ("--lm-weight" in caplog.text) == warns


def test_the_frame_shift_comes_from_kaldis_files(toy, kaldis, tmp_path):
    def shift():
        return System.read(toy.lang, kaldis["kaldi_model"], None, kaldis["data"]).transitions

    for name, content, seconds in [
        ("data/frame_shift", "0.005", 0.005),
        ("frame_subsampling_factor", "2", 0.01),
        ("frame_shift", "0.04", 0.04),
    ]:
        write_lines(tmp_path / name, [content])
        assert shift().frame_shift == seconds
    with pytest.raises(tonek2.InputError, match=r"frame shift of 0\.04"):
        toy.rescore(tmp_path / "out", **kaldis)
    write_lines(tmp_path / "frame_shift", ["10"])
    with pytest.raises(tonek2.InputError, match="frame_shift: expected seconds"):
        shift()


@pytest.mark.parametrize("tuned", [None, 40.0])
def test_prosody_in_the_acoustic_cost_outlives_the_graph_cost(toy, tmp_path, tuned):
    toy.rescore(tmp_path, fold_into="acoustic", weights=tonek2.Weights(lm_weight=tuned))
    weight = summary_of(tmp_path)["decode_at_lm_weight"]
    assert 7 < weight < 17
    for before, after in zip(toy.lattices, read_lattices(tmp_path), strict=True):
        graph_costs = ([(w, g) for w, g, _ in path_table(x)] for x in (before, after))
        assert next(graph_costs) == next(graph_costs)
        for cost in after.cost(weight), after.acoustic:
            words = [LANG.words[word] for word in after.word[after.best_path(cost)] if word]
            assert words == toy.truth[after.id]


def test_toneless_phones_are_warned_of_as_lm_rescoring_merges_them(toy, tmp_path, caplog):
    toy.rescore(tmp_path / "out", fold_into="acoustic", shard=(1, 24))
    assert "--mode 1" not in caplog.text
    toneless = [(word, ("m", "a")) for word in "妈麻马骂"]
    Lang.from_lexicon(toneless, ["sil", "m", "a"]).write(tmp_path / "lang")
    write_transitions(
        tmp_path / "mdl", replace(TOPOLOGY, phones=3).transitions(), ["", "sil", "m", "a"]
    )
    write_lattices([], tmp_path / "lat", "kaldi")
    system = {"lang": tmp_path / "lang", "kaldi_model": tmp_path / "mdl"}
    toy.rescore(tmp_path / "out", tmp_path / "lat", fold_into="acoustic", **system)
    assert "--mode 1" in caplog.text


def test_jobs_are_joined_into_what_one_run_gives(toy, tmp_path, cli):
    decode, out = tmp_path / "decode", tmp_path / "out"
    for job, lattices in enumerate([toy.lattices[:5], [], toy.lattices[5:]], 1):
        write_lattices(lattices, decode / f"lat.{job}.gz", "kaldi")
        arguments = ["--model", toy.model, "--job", job, "--out", out / f"job.{job}"]
        said = cli("rescore", *toy.flags(), "--lattices", decode, *arguments).stderr
        assert "no lattice;" not in f"{said.strip()};"
        assert ("no lattices are there" in said) == (not lattices)
    (out / "lat.4.gz").touch()
    cli("join-jobs", "--data", toy.data, "--num-jobs", 3, out)
    assert [len(list(read_lattices(path))) for path in sorted(out.glob("lat.*"))] == [5, 0, 19]
    assert (out / "num_jobs").read_text() == "3\n"
    toy.rescore(tmp_path / "whole")
    for name in "text", "text.first_pass", "ctm", "summary.json":
        assert (out / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    cli("report", out, "--out", tmp_path / "report.html")


def test_the_first_passes_other_lattices_are_not_overwritten(toy, tmp_path):
    for job in 1, 2:
        shutil.copy(toy.archive, tmp_path / f"lat.{job}.gz")
    with pytest.raises(tonek2.InputError, match="overwrite"):
        toy.rescore(tmp_path, tmp_path / "lat.2.gz")
    write_lines(tmp_path / "num_jobs", ["2"])
    with pytest.raises(tonek2.InputError, match="overwrite"):
        toy.rescore(tmp_path)
    assert (tmp_path / "lat.1.gz").read_bytes() == toy.archive.read_bytes()


def write_ali_dir(toy, directory, subsampling=1):
    """One job in binary and one in text."""
    entries = []
    for index, lattice in enumerate(toy.lattices):
        said = np.array([LANG.word_ids[word] for word in ["", *toy.truth[lattice.id]]])
        ids = lattice.labels[lattice.word == said[lattice.src]].flat()[::subsampling].tolist()
        numbers = b"".join(struct.pack("<bi", 4, number) for number in [len(ids), *ids])
        text = " ".join(map(str, ids)).encode() + b" \n"
        entries.append(lattice.id.encode() + b" " + (b"\0B" + numbers if index < 12 else text))
    transitions = replace(TOPOLOGY, frame_shift=0.01 * subsampling).transitions()
    write_transitions(directory / "final.mdl", transitions, LANG.phones)
    for job, part in enumerate([entries[:12], entries[12:]], 1):
        (directory / f"ali.{job}.gz").write_bytes(gzip.compress(b"".join(part)))
    return {"ali_dir": directory, "lang": toy.lang}


@pytest.mark.parametrize("subsampling", [1, 3])
def test_an_ali_dir_trains_the_model_that_its_ctms_do(toy, tmp_path, subsampling):
    ali_dir = write_ali_dir(toy, tmp_path, subsampling)
    report = tonek2.train_scorer(toy.data, tmp_path / "model", **ali_dir)
    assert str(report).endswith("models at each level: word 4, l-ts 4, l-tone 4, tone 4")
    ours, theirs = (load_arrays(x, "backoff-scorer")[1] for x in (tmp_path / "model", toy.model))
    assert ours.keys() == theirs.keys()
    for name, array in ours.items():
        assert array == pytest.approx(theirs[name], abs=1e-3)


def test_alignments_that_do_not_fit_are_left_out_or_refused(toy, kaldis, tmp_path, caplog):
    ali_dir = write_ali_dir(toy, tmp_path / "ali")

    def train(**changes):
        return tonek2.train_scorer(kaldis["data"], tmp_path / "model", **ali_dir | changes)

    lines = read_table(toy.data / "text")
    lines |= {
        "u00": lines["u00"] + " 妈",
        "u01": lines["u01"][::-1],
        "u02": "生" + lines["u02"][1:],
    }
    write_lines(kaldis["data"] / "text", map(" ".join, lines.items()))
    assert train().left_out == {"no alignment": 2}  # the unknown word of u02 is <UNK>
    assert "not using u00" in caplog.text
    with pytest.raises(tonek2.InputError, match="--frame-shift"):
        train(frame_shift=0.005)
    archive = tmp_path / "ali/ali.1.gz"
    with pytest.raises(tonek2.InputError, match="--ali-dir"):
        train(ali_dir=None, phone_ctm=archive)
    for content in (
        gzip.decompress(archive.read_bytes())[:-9],
        gzip.decompress(toy.archive.read_bytes()),
    ):
        archive.write_bytes(content)
        with pytest.raises(tonek2.InputError, match=r"ali\.1\.gz: cannot read"):
            train()


@pytest.mark.parametrize(
    ("name", "rescored", "end_mid_word"),
    [
        ("unk_phone_lm", 4, 0),
        ("partial_lattices", 8, 6),
        ("empty_job", 0, 0),
        ("frame_shift_file", 4, 0),
        ("word_boundary_only", 4, 0),
    ],
)
def test_kaldis_own_lattices_of_each_kind(shared, tmp_path, name, rescored, end_mid_word):
    root = shared / "failing/kaldi"
    lang = root / (name if (root / name / "lang").exists() else "mono") / "lang"
    system = {"lang": lang, "kaldi_model": root / "mono/transitions.txt.gz"}
    summary = tonek2.rescore_lattices(root / name / "data", root / name, tmp_path, **system)
    assert (summary.utterances, summary.rescored) == (rescored, rescored)
    assert summary.end_mid_word == end_mid_word
    first_pass = tonek2.best_paths(root / name, words=lang / "words.txt", lm_weight=14)
    assert texts(tmp_path / "text.first_pass") == dict(first_pass)
    assert len(list(read_lattices(tmp_path))) == rescored


def test_kaldis_own_lattices_show_their_scale(shared):
    for path, weight in [
        ("failing/kaldi/acoustic_scale_one", 1),
        ("kaldi/pitch/decode_dev", None),
        ("kaldi/samples/word_aligned.ark.gz", None),
        ("kaldi/samples/lattice.ark.gz", None),
    ]:
        system = System.read(shared / "kaldi/lang", shared / "kaldi/nopitch/final.mdl")
        assert system.fitted_to(read_lattices(shared / path)).searched_lm_weight == weight
