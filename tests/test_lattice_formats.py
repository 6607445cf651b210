import gzip
import json
import os
import shutil
import struct
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from strategies import SEEDS, aligned_lattice, scrambled, timed_arcs
from toy import LANG, frame_labels, make_lattice, path_table, texts

import tonek2
from tonek2.lattice.formats.fsa import (
    fsa_as_dict,
    fsa_from_dict,
    lattices_from_dict,
)
from tonek2.lattice.formats.fsa_writing import lattices_as_dict
from tonek2.lattice.formats.kaldi import archive_entry
from tonek2.lattice.formats.kaldi_model import read_transitions
from tonek2.lattice.reading import read_lattices
from tonek2.lattice.writing import write_lattices


def read_one(path):
    (lattice,) = read_lattices(path)
    return lattice


def unaligned(seed):
    random = np.random.default_rng(seed)
    return scrambled(timed_arcs(random), frame_labels, random)


@pytest.mark.parametrize("to", ["kaldi", "kaldi-text", "k2"])
@given(seed=SEEDS)
def test_round_trips_keep_words_both_scores_and_frames(tmp_path, to, seed):
    write_lattices([unaligned(seed)], tmp_path / "out", to)
    assert path_table(read_one(tmp_path / "out"), labels=True) == path_table(
        unaligned(seed), labels=True
    )


@given(SEEDS)
def test_slf_round_trip_keeps_words_scores_and_times(tmp_path, seed):
    lattice = aligned_lattice(seed)
    write_lattices([lattice], tmp_path / "out.slf.gz", "slf", LANG.words)
    again = read_one(tmp_path / "out.slf.gz")
    named = [(tuple(LANG.words[w] for w in words), *costs) for words, *costs in path_table(lattice)]
    assert path_table(again) == sorted(named)
    assert sorted(again.times) == pytest.approx(sorted(lattice.frames() / 100))


@given(SEEDS)
def test_best_path_is_the_cheapest_of_all_paths(seed):
    lattice = aligned_lattice(seed)
    found = lattice.cost(8)[lattice.best_path(lattice.cost(8))].sum()
    assert found == pytest.approx(min(g + a / 8 for _, g, a in path_table(lattice)))


@pytest.mark.k2
@pytest.mark.parametrize("frames", [True, False])
@given(seed=SEEDS)
def test_best_path_equals_k2_shortest_path(frames, seed):
    import k2

    lattice = unaligned(seed)
    best = k2.shortest_path(fsa_from_dict(lattices_as_dict([lattice], frames)), True)
    ours = lattice.best_path(lattice.cost(1))
    assert [w for w in best.aux_labels.tolist() if w > 0] == [w for w in lattice.word[ours] if w]
    assert -float(best.lm_scores.sum()) == pytest.approx(lattice.graph[ours].sum())
    assert -float(best.scores.sum()) == pytest.approx(lattice.cost(1)[ours].sum())


@pytest.mark.k2
def test_fsas_saved_by_k2_load_and_k2_loads_ours(tmp_path):
    import k2

    fsa = k2.Fsa.from_str("0 1 5 -1.5\n1 2 0 -2\n2 3 -1 -0.25\n3")
    fsa.aux_labels, fsa.lm_scores = k2.RaggedTensor([[7, 8], [], [9]]), torch.tensor([-1.0, 0, 0])
    fsa.labels_sym = k2.SymbolTable.from_str("<eps> 0\na 5")
    torch.save(k2.create_fsa_vec([fsa, fsa]).as_dict(), tmp_path / "batch.pt")
    (tmp_path / "batch.ids").write_text("first\nsecond\n")
    loaded = list(read_lattices(tmp_path / "batch.pt"))
    assert [x.id for x in loaded] == ["first", "second"]
    assert path_table(loaded[1], labels=True) == [((7, 8, 9), 1.0, 2.75, (5, 0))]

    write_lattices([aligned_lattice(3), aligned_lattice(3).emptied("")], tmp_path / "ours.pt", "k2")
    again = lattices_from_dict(
        fsa_as_dict(k2.Fsa.from_dict(torch.load(tmp_path / "ours.pt"))), "ab"
    )
    assert [path_table(x) for x in again] == [path_table(aligned_lattice(3)), []]


def test_a_saved_fsa_cannot_run_code(tmp_path):
    class MakesADirectory:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    for zipped in (True, False):
        torch.save(
            {"arcs": MakesADirectory()}, tmp_path / "x.pt", _use_new_zipfile_serialization=zipped
        )
        with pytest.raises(tonek2.InputError, match=r"x\.pt.*run"):
            read_one(tmp_path / "x.pt")
    assert not (tmp_path / "ran").exists()


def test_a_last_lattice_that_ends_in_an_arc_needs_no_blank_line_unless_it_is_cut(tmp_path):
    text = "u\n0 1 7 1,2,3\n0 2 8 1,2,3\n1\n2 3 0\n3 1 9 0,0,44\n"
    (tmp_path / "lat").write_text(text)
    assert len(path_table(read_one(tmp_path / "lat"))) == 2
    for cut in (text.removesuffix("4\n"), text.removesuffix("3 1 9 0,0,44\n")):
        (tmp_path / "lat").write_text(cut)
        with pytest.raises(tonek2.InputError, match="u is cut short"):
            read_one(tmp_path / "lat")


def test_final_weights_carry_frames_and_unit_weights_are_omitted(tmp_path):
    (tmp_path / "compact").write_text("u \n0 1 7 1,2,3_4\n1 2 0\n2 0.5,1,4_4\n\n")
    (tmp_path / "plain").write_text("u\r\n0 1 3 7 1,2\r\n1 2 4 0\r\n2 3 4 0\r\n3 4 4 0\r\n4 0.5,1")
    for name in ("compact", "plain"):
        assert path_table(read_one(tmp_path / name), labels=True) == [
            ((7,), 1.5, 3.0, (3, 4, 4, 4))
        ]


def test_specifiers_globs_and_directories(toy, tmp_path):
    offsets, archive = [], b""
    for lattice in toy.lattices:
        offsets.append(f"{lattice.id} {tmp_path}/all.ark:{len(archive) + len(lattice.id) + 1}\n")
        archive += archive_entry(lattice, binary=len(offsets) % 2 == 0)
    (tmp_path / "all.ark").write_bytes(archive)
    (tmp_path / "index").write_text("".join(offsets))
    for job in range(12):
        write_lattices(toy.lattices[2 * job : 2 * job + 2], tmp_path / f"lat.{job + 1}.gz", "kaldi")
    sources = [
        f"scp:{tmp_path}/index",
        f"ark,s,cs:{tmp_path}/all.ark",
        f"ark:gunzip -c {toy.archive}|",
        f"{tmp_path}/lat.*.gz",
        tmp_path,
    ]
    for source in sources:
        assert list(tonek2.best_paths(source, words=toy.lang / "words.txt")) == list(
            toy.first_pass.items()
        )


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("zipped", [True, False])
def test_truncation_names_the_last_good_utterance(toy, tmp_path, binary, zipped):
    entries = [archive_entry(lattice, binary) for lattice in toy.lattices[:3]]
    data = gzip.compress(b"".join(entries), 0) if zipped else b"".join(entries)
    (tmp_path / "cut").write_bytes(data[: -len(entries[2]) // 2])
    with pytest.raises(tonek2.InputError, match="last good utterance is u01"):
        list(read_lattices(tmp_path / "cut"))


@pytest.mark.parametrize(
    ("arcs", "problem"),
    [("0 1 1\n1 0 1\n1 2 1\n2", "cycle"), ("0 1 1 nan,0,\n1", "NaN"), ("0 1 1\n5", ""), ("", "")],
)
def test_a_broken_lattice_is_empty_and_the_next_is_read(tmp_path, arcs, problem):
    (tmp_path / "lat").write_text(f"bad\n{arcs}\n\ngood\n0 2000000000 4\n2000000000\n\n")
    bad, good = read_lattices(tmp_path / "lat")
    assert (len(bad), good.word.tolist()) == (0, [4])
    assert problem in bad.problem


@pytest.mark.parametrize("field", range(62, 110, 4))
def test_a_huge_length_field_is_refused_or_harmless(tmp_path, field):
    data = bytearray(archive_entry(make_lattice("key", [(0, 1, 1, 0, 0, [1, 2])])))
    data[field : field + 4] = struct.pack("<i", 2**31 - 1)
    (tmp_path / "lat").write_bytes(data)
    try:
        assert len(read_one(tmp_path / "lat")) <= 2
    except tonek2.InputError as error:
        assert "lat" in str(error)


def test_slf_words_on_nodes_long_names_base_and_octal(tmp_path):
    (tmp_path / "a.slf").write_text(
        "# comment\nVERSION=1.0\nbase=10 lmscale=2 wdpenalty=-4\nNODES=3 LINKS=2\n"
        "I=0 time=0 WORD=!NULL\nI=7 time=0.3 WORD=\\345\\246\\210\nI=2 time=0.4 WORD=!NULL\n"
        "J=0 START=0 END=7 acoustic=-2 language=-1\nJ=1 START=7 END=2\n"
    )
    lattice = read_one(tmp_path / "a.slf")
    assert (lattice.id, lattice.lm_weight, lattice.times.tolist()) == ("a", 2, [0, 0.3, 0.4])
    assert path_table(lattice) == [(("妈",), round(3 * np.log(10), 2), round(2 * np.log(10), 2))]


@pytest.mark.parametrize(("encoding", "named"), [("gbk", ""), ("big5", "big5"), ("utf-8", "big5")])
def test_slf_octal_in_other_encodings(tmp_path, monkeypatch, encoding, named):
    monkeypatch.setenv("TONEK2_ENCODING", named)
    word = "".join(f"\\{byte:o}" for byte in "媽".encode(encoding))
    (tmp_path / "a.slf").write_text(f"N=2 L=1\nI=0\nI=1\nJ=0 S=0 E=1 W={word}\n")
    assert read_one(tmp_path / "a.slf").symbols == ["", "媽"]


def test_nbest_lists_become_one_path_each(tmp_path):
    rows = [
        {
            "id": "u",
            "score": -3,
            "lm_score": -1,
            "words": ["妈", "马"],
            "starts": [0.1, 0.5],
            "ends": [0.4, 0.8],
        },
        {"id": "u", "score": -4, "words": [], "starts": [], "ends": []},
    ]
    (tmp_path / "n.jsonl").write_text("\n".join(map(json.dumps, rows)))
    assert path_table(read_one(tmp_path / "n.jsonl")) == [((), 0, 4), (("妈", "马"), 1, 2)]


def test_conversion_numbers_words_when_there_is_no_table(toy, tmp_path, cli):
    cli("lattice", "convert", toy.archive, f"{tmp_path}/slf/", "--to", "slf", *toy.flags()[2:])
    cli("lattice", "convert", tmp_path / "slf", tmp_path / "back", "--to", "kaldi")
    printed = cli("lattice", "best-path", tmp_path / "back", "--words", tmp_path / "back.words.txt")
    (tmp_path / "text").write_text(printed.stdout, "utf-8")
    assert texts(tmp_path / "text") == toy.first_pass


CHAIN_TEXT = """<TransitionModel> <Topology> <TopologyEntry> <ForPhones> 1 2 </ForPhones>
<State> 0 <ForwardPdfClass> 0 <SelfLoopPdfClass> 1 <Transition> 0 0.5 <Transition> 1 0.5 </State>
<State> 1 </State> </TopologyEntry> </Topology>
<Tuples> 2 1 0 0 1 2 0 2 3 </Tuples> <LogProbs> [ 0 0 0 0 0 ] </LogProbs> </TransitionModel> <Nnet3>
"""


def chain_binary():
    def ints(*values):
        return b"".join(struct.pack("<bi", 4, value) for value in values)

    half = struct.pack("<bf", 4, 0.5)
    topology = ints(2) + struct.pack("<2i", 1, 2) + ints(3) + struct.pack("<3i", -1, 0, 0)
    topology += ints(-1, 1, 2, 0, 1, 2, 0) + half + ints(1) + half + ints(-1, -1, 0)
    tuples = ints(2, 1, 0, 0, 1, 2, 0, 2, 3)
    return (
        b"\0B<TransitionModel> <Topology> "
        + topology
        + b"</Topology> <Tuples> "
        + tuples
        + b"</Tuples> "
    )


@pytest.mark.parametrize("content", [CHAIN_TEXT.encode(), chain_binary()])
def test_chain_models(tmp_path, content):
    (tmp_path / "final.mdl").write_bytes(content)
    model = read_transitions(tmp_path / "final.mdl", ["<eps>", "a", "b"])
    assert model.phone.tolist() == [0, 1, 1, 2, 2]
    assert model.is_self_loop.tolist() == [False, True, False, True, False]
    assert (model.frame_shift, model.lm_weight) == (0.03, 10)
    (tmp_path / "frame_subsampling_factor").write_text("4\n")
    assert read_transitions(tmp_path / "final.mdl", []).frame_shift == 0.04


@pytest.mark.parametrize("to", ["k2", "slf"])
def test_a_directory_holds_only_the_last_lattices_written_and_the_users_files(toy, tmp_path, to):
    out = tmp_path / "out"
    write_lattices(toy.lattices * 3, f"{out}/", to)
    ours = sorted(out.iterdir())
    shutil.copy(ours[-1], out / f"copy{ours[-1].suffix}")
    if to == "slf":
        ours[-1].write_text(ours[-1].read_text().replace("a=-100", "a=-99"))
    else:
        torch.save(torch.load(ours[-1]) | {"note": "mine"}, ours[-1])
    (out / "notes.txt").write_text("mine")
    users = {out / "notes.txt", out / f"copy{ours[-1].suffix}", ours[-1]}

    write_lattices(toy.lattices[:3], tmp_path / "three.ark", "kaldi")
    tonek2.convert_lattices(tmp_path / "three.ark", out, to)
    assert users < set(out.iterdir())
    for path in users:
        path.unlink()
    assert [lattice.id for lattice in read_lattices(out)] == ["u00", "u01", "u02"]


def test_converting_never_removes_its_own_input(toy, tmp_path):
    write_lattices(toy.lattices, tmp_path, "k2")
    tonek2.convert_lattices(tmp_path / "2.pt", tmp_path, "k2")
    assert (tmp_path / "2.pt").exists()


def test_rescoring_fewer_k2_lattices_leaves_none_of_the_last_run(toy, tmp_path):
    ctc = []
    for lattice in toy.lattices:
        ids = lattice.labels.values
        spikes = np.where(ids % 2, (ids + 1) // 2, 0)  # on each phone's first frame
        ctc.append(replace(lattice, labels=replace(lattice.labels, values=spikes), ctc=True))
    for count in (24, 3):
        write_lattices(ctc[:count], tmp_path / "in.pt", "k2")
        toy.rescore(tmp_path / "out", tmp_path / "in.pt", kaldi_model=None)
        assert len(list(read_lattices(tmp_path / "out/lattices"))) == count


def test_old_mac_line_ends_are_named(tmp_path):
    (tmp_path / "lat").write_bytes(b"u \r0 1 7 1,2,3_4\r1\r\r")
    with pytest.raises(tonek2.InputError, match="carriage returns"):
        read_one(tmp_path / "lat")
