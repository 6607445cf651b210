"""Damaged files either load or give an InputError that names them."""

import contextlib
import json
import os

import lhotse
import numpy as np
import pytest
from test_audio import FILES, wav_bytes
from test_lattice_formats import CHAIN_TEXT, chain_binary
from toy import LANG
from transcript_samples import TEXTS, WRITERS

import tonek2
from tonek2.corpus.alignments import read_ctm
from tonek2.corpus.data import read_data
from tonek2.corpus.manifests import write_manifest
from tonek2.corpus.textgrid import Interval, read_textgrid, write_textgrid
from tonek2.correct.term_lists import read_hotwords
from tonek2.io.audio import read_audio
from tonek2.io.text import read_tsv
from tonek2.lattice.formats.kaldi_model import read_transitions
from tonek2.lattice.phone_starts import LatticeMismatch
from tonek2.lattice.reading import read_lattices
from tonek2.lattice.system import System
from tonek2.lattice.writing import write_lattices
from tonek2.scorers import load_scorer
from tonek2.transcripts.document import Document
from tonek2.transcripts.segment import Edit
from tonek2.transcripts.source_text import UnwritableEdit

ROUNDS = int(os.environ.get("TONEK2_FUZZ_ROUNDS", 150))
NASTY = [
    b"nan",
    b"inf",
    b"-1",
    b"99999999999999999999",
    b"\xff\xff\xff\x7f",
    b"\0",
    b"\n",
    b"=",
    b'"',
    b" ",
    b"0",
]


def damaged(data, random):
    data = bytearray(data)
    for _ in range(random.integers(1, 4)):
        at = int(random.integers(min(len(data), random.choice([200, 3000, 10**9])) + 1))
        nasty = NASTY[random.integers(len(NASTY))]
        kind = random.integers(5)
        if kind == 0:
            del data[at : at + random.choice([1, 8, 10**9])]
        else:
            new = nasty if kind < 3 else random.bytes(1)
            data[at : at + len(new) * (kind % 2)] = new
    return bytes(data)


def assert_survives(sample, read, path):
    path.write_bytes(sample)
    read(path)
    refused = 0
    for seed in range(ROUNDS):
        path.write_bytes(damaged(sample, np.random.default_rng(seed)))
        try:
            read(path)
        except tonek2.InputError as error:
            assert path.name in str(error) or "the lattice of" in str(error), seed
            refused += 1
    assert refused


@pytest.mark.parametrize("to", ["kaldi", "kaldi-text", "slf", "k2", "nbest"])
def test_lattices(toy, tmp_path, to):
    system = System.read(toy.lang, toy.transitions)

    def read(path):
        for lattice in filter(len, read_lattices(path)):
            try:
                words = system.word_lattice(lattice, 1.8, 10.0)
            except LatticeMismatch:
                continue
            assert np.isfinite(words.cost(10)[words.best_path(words.cost(10))].sum())

    if to == "nbest":
        row = {
            "id": "u",
            "score": -1.5,
            "words": ["妈", "马"],
            "starts": [0.1, 0.5],
            "ends": [0.4, 0.8],
        }
        (tmp_path / "sample").write_text(f"{json.dumps(row)}\n" * 2)
    else:
        write_lattices(toy.lattices[:2], tmp_path / "sample", to, LANG.words)
    assert_survives((tmp_path / "sample").read_bytes(), read, tmp_path / "fuzzed")


@pytest.mark.parametrize("kind", ["binary", "text", "listing"])
def test_transition_models(toy, tmp_path, kind):
    samples = {
        "binary": chain_binary(),
        "text": CHAIN_TEXT.encode(),
        "listing": toy.transitions.read_bytes(),
    }
    assert_survives(
        samples[kind], lambda path: read_transitions(path, LANG.phones), tmp_path / "fuzzed"
    )


def test_ctms_and_textgrids(toy, tmp_path):
    assert_survives(toy.ctms["word_ctm"].read_bytes(), read_ctm, tmp_path / "fuzzed")
    write_textgrid(tmp_path / "sample", {"words": [Interval(0.1, 0.4, "妈")]}, 1.0)
    assert_survives((tmp_path / "sample").read_bytes(), read_textgrid, tmp_path / "fuzzed")


def test_models_and_weights(toy, tmp_path):
    assert_survives(toy.model.read_bytes(), load_scorer, tmp_path / "fuzzed")
    tonek2.Weights(lm_weight=12.0, mix={"backoff": 1.0}).save(tmp_path / "sample")
    assert_survives((tmp_path / "sample").read_bytes(), tonek2.Weights.load, tmp_path / "fuzzed")


@pytest.mark.parametrize("name", ["stale.wav", "streamed.flac", "no_xing.mp3", "phone.m4a"])
def test_audio(tmp_path, name):
    def read(path):
        samples, rate = read_audio(path, 0.0, 0.3)
        assert rate > 0
        assert np.isfinite(samples).all()

    assert_survives(FILES[name](), read, tmp_path / "fuzzed")


def test_manifests(tmp_path):
    def read(path):
        for utterance in read_data(path).values():
            with contextlib.suppress(tonek2.InputError):
                utterance.samples()

    (tmp_path / "r.wav").write_bytes(wav_bytes())
    cut = lhotse.Recording.from_file(tmp_path / "r.wav").to_cut()
    cut.supervisions = [lhotse.SupervisionSegment("u", "r", 0.5, 1.0, text="妈")]
    write_manifest(tmp_path / "sample", [cut])
    assert_survives((tmp_path / "sample").read_bytes(), read, tmp_path / "fuzzed")


def test_segments_and_tables(tmp_path):
    (tmp_path / "wav.scp").write_text("r r.wav\n")
    segments = b"u r 0.5 1.25 0\nv r 1 -1\n"
    assert_survives(segments, lambda path: read_data(path.parent), tmp_path / "segments")
    table = 'id\ttext\nu\t"一\n二"\nv\t三\n'.encode()
    assert_survives(table, lambda path: list(read_tsv(path, ["id", "text"])), tmp_path / "fuzzed")


@pytest.mark.parametrize("name", "srt vtt ass csv whisper whisper_cpp funasr sherpa_log".split())
def test_transcripts(tmp_path, name):
    def read(path):
        file = Document(path)
        assert file.edited({}) == path.read_bytes()
        for index, segment in enumerate(file.segments):
            with contextlib.suppress(UnwritableEdit):
                edit = Edit(0, len(segment.text), segment.text, "鑫")
                assert file.edited({index: [edit]}) != file.data

    assert_survives(WRITERS[name](*TEXTS).encode(), read, tmp_path / "fuzzed")


def test_hotwords(tmp_path):
    terms = "胜太路\n单雄信 shan4 xiong2 xin4\n乐清 yuè qīng\n语 音 :3.5\n".encode()
    assert_survives(terms, read_hotwords, tmp_path / "fuzzed")
