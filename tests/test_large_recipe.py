"""``run.sh --system large``, on as little of the synthetic corpus as shows that it works."""

import json
import subprocess

import numpy as np
import pytest
import soundfile
import torch
from test_recipe import SENTENCES, command, rates, run, started

import tonek2
from tonek2.corpus.synthetic import speak, synthesise_corpus
from tonek2.lattice.reading import read_lattices
from tonek2.models.acoustic import load_acoustic_model
from tonek2.models.whisper import WhisperLayers
from tonek2.train.frame_cache import open_piece
from tonek2.train.large import Corpus
from tonek2.train.mmi import mmi_loss, phone_bigram

pytestmark = pytest.mark.k2
pytest.importorskip("transformers")

KEPT = {"train": 7, "dev": 4, "test": 4}  # every so-manyth utterance


@pytest.fixture(scope="module")
def options(tmp_path_factory):
    corpus = tmp_path_factory.mktemp("corpus")
    synthesise_corpus(corpus)
    lines = (corpus / "train/text").read_text("utf-8").splitlines()
    (corpus / "lm.txt").write_text("".join(x.split(maxsplit=1)[1] + "\n" for x in lines), "utf-8")
    for split, step in KEPT.items():
        for table in filter(lambda path: path.is_file(), (corpus / split).iterdir()):
            if table.name in ("wav.scp", "text", "utt2spk"):
                table.write_text(
                    "".join(table.read_text("utf-8").splitlines(True)[::step]), "utf-8"
                )
            elif table.suffix != ".wav":
                table.unlink()
    where = ["--corpus", "kaldi", "--corpus-dir", corpus, "--lm-text", corpus / "lm.txt"]
    return ["--system", "large", *where, "--nj", "1"]


@pytest.fixture(scope="module")
def shipped(tmp_path_factory, options):
    root = tmp_path_factory.mktemp("exp")
    assert "+ BERT" in run(root, *options, "--acoustic-model", "shipped").stdout
    return root


def test_the_shipped_model_recognises_without_the_small_systems_stages(shipped, options):
    found = rates(shipped)
    assert found["large first pass"] < 0.4
    assert found["large lattice oracle"] <= found["large + language model"] < 0.4
    assert {"large + backoff", "large + all but the tone streams", "large + proposals"} <= {*found}
    assert not (shipped / "gmm").exists()
    again = run(shipped, *options, "--acoustic-model", "shipped", "--stage", "decode-large")
    assert started(again) == []


def test_untuned_rescoring_knows_the_weight_and_holds_back(shipped, tmp_path):
    decode = shipped / "decode-large"

    def tone_evidence(**weights):
        tonek2.rescore_lattices(
            shipped / "frames/held-out/cuts_test.jsonl.gz", decode / "test", tmp_path,
            lang=shipped / "graph-large/lang", kaldi_model=decode / "transitions.txt",
            model="large", **weights,
        )  # fmt: skip
        return next(read_lattices(tmp_path / "lat.1.gz")).graph.sum()

    plain, untuned = tone_evidence(prosody_weight=0), tone_evidence()
    assert json.loads((tmp_path / "summary.json").read_text())["weights"]["lm_weight"] == 2.5
    defaults = tonek2.Weights(mix={"tone": 1.5, "span": 1.4, "syllable": 1.0})
    assert untuned - plain == pytest.approx((tone_evidence(weights=defaults) - plain) / 4, rel=0.02)


def test_transcribe_hears_each_piece_once_and_gives_times(shipped, tmp_path, cli, monkeypatch):
    passes = []
    encode = WhisperLayers.encode
    monkeypatch.setattr(WhisperLayers, "encode", lambda *a: passes.append(1) or encode(*a))
    speech = np.pad(0.7 * speak(SENTENCES[0].split(), "f2"), 32_000)
    hiss = np.random.default_rng(0).normal(0, 0.003, len(speech))
    soundfile.write(tmp_path / "talk.wav", speech + hiss, 16_000)
    soundfile.write(tmp_path / "quiet.wav", hiss, 16_000)
    files = [tmp_path / name for name in ("talk.wav", "missing.wav", "quiet.wav")]
    result = cli("transcribe", "--exp-dir", shipped, *files, "--out", tmp_path / "out.json")
    assert "missing.wav" in result.stderr
    talk, missing, quiet = json.loads((tmp_path / "out.json").read_text("utf-8"))
    assert tonek2.score_texts({"a": SENTENCES[0]}, {"a": talk["text"]}).cer < 35
    assert talk["segments"][0]["start"] == pytest.approx(2, abs=0.3)
    assert missing["text"] == quiet["text"] == ""
    assert len(passes) == 1


def test_the_acoustic_model_is_trained_on_the_users_corpus(options, tmp_path):
    few = ["--large-epochs", "3", "--mmi-epochs", "1"]
    run(tmp_path, *options, *few, "--stop-stage", "large", "--stage", "frames")
    trained = load_acoustic_model(tmp_path / "large/recogniser.safetensors")
    before = load_acoustic_model(tmp_path / "large/large.safetensors")
    piece = max(
        map(open_piece, (tmp_path / "large/pieces").glob("*.safetensors")), key=lambda x: x.length
    )
    corpus = Corpus([piece], trained.network)
    labels = torch.from_numpy(corpus.phone_labels[None])

    def loss(model):
        logits = model.network.phone_logits(model.network(corpus.features[None].float()))
        scores = model.likelihoods(logits) / model.lm_weight
        return mmi_loss(scores, labels, phone_bigram(corpus.phone_labels)).item()

    assert loss(trained) < loss(before) < 0.5


def test_a_mistyped_system_or_model_is_refused_before_any_work(tmp_path):
    for wrong in (["--system", "huge"], ["--system", "large", "--acoustic-model", "shiped"]):
        result = subprocess.run(command(tmp_path, *wrong), capture_output=True, text=True)
        assert result.returncode
        assert wrong[-2] in result.stderr
    assert not (tmp_path / "corpus").exists()
