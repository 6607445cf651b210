"""Looking into a model."""

import gzip
import json
import re

import numpy as np
import pytest
from conftest import ROOT
from toy import CONTOURS

import tonek2
from tonek2.evaluate.inspection import inspect_model
from tonek2.io.files import write_lines
from tonek2.prosody import learned
from tonek2.prosody.backoff import _Likelihoods
from tonek2.scorers import load_scorer
from tonek2.text.readings.pronunciation import TimedWord
from tonek2.text.word_batch import WordBatch


@pytest.mark.parametrize("kind", ["backoff", "contour"])
def test_the_contours_are_those_that_were_hummed(toy, tmp_path, kind):
    tonek2.train_scorer(toy.data, tmp_path / "model", scorer=kind, held_out=0, **toy.ctms)
    tones = inspect_model(tmp_path / "model").tones
    assert list(tones) == list(CONTOURS)
    for tone, contour in tones.items():
        middles = (np.arange(len(contour)) + 0.5) / len(contour)
        hummed = np.interp(middles, [0, 0.5, 1], CONTOURS[tone])
        assert np.diff(contour[[0, -1]]) == pytest.approx(np.diff(hummed[[0, -1]]), abs=1.5)
    assert tones[1].mean() > tones[3].mean() + 2


def test_a_tone_starts_higher_after_a_pause_than_after_a_fall():
    bitones = inspect_model("shipped-backoff").bitones
    assert len(bitones) == 30
    assert bitones[1, 0][0] > bitones[1, 4][0] + 1
    assert bitones[4, 1][0] > bitones[2, 1][0] + 1


def test_the_shares_are_of_the_syllables_that_each_level_scores(toy, tmp_path, cli):
    write_lines(tmp_path / "text", ["u1 妈 麻 大", "蚂，OK"])
    said = cli("inspect", toy.model, "--text", tmp_path / "text").stdout
    rows = re.findall(r"^  (\S+) +(\d+) +([\d.]+)%$", said, re.MULTILINE)
    assert rows == [
        ("word", "4", "50.0"),
        ("l-ts", "4", "25.0"),
        ("l-tone", "4", "0.0"),
        ("tone", "4", "25.0"),
    ]


@pytest.mark.parametrize("word", ["中国", "鳄鱼", "的"])
def test_a_chains_weights_are_those_that_scoring_gives(word):
    scorer = load_scorer("shipped-backoff")
    reading = learned.reading_of(scorer, word)
    words = WordBatch.of_sequence([TimedWord(reading, (0.0, 0.25 * len(word)))])
    features = np.random.default_rng(0).normal(size=(len(word), 4))
    likelihoods = _Likelihoods(scorer, words, features)
    total = -likelihoods._level("any").log_likelihoods.sum()
    for syllable, links in enumerate(learned.chains(scorer, reading)):
        assert sum(link.weight for link in links) == pytest.approx(1)
        for link in links:
            scores = likelihoods._level(link.level).log_likelihoods
            own = scores[0] / len(word) if link.level == "word" else scores[syllable]
            total += link.weight * own
    assert likelihoods.word_scores(scorer.configs[0])[0] == pytest.approx(total, abs=1e-4)


def test_the_page_draws_each_contour_and_keeps_names_as_text(toy, tmp_path, cli):
    model = tmp_path / "<b>"
    model.write_bytes(toy.model.read_bytes())
    said = cli("inspect", model, "--word", "马", "--out", tmp_path / "page.html").stdout
    assert re.search(r"ma3 +word +马 +21 +0\.05", said)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert page.count("<polyline") == 4 + 4 + 4  # tones, tones after a pause, and the word's chain
    assert "<b>" not in page
    assert "Han characters" in cli("inspect", model, "--word", "OK", fails=True).stderr


def test_every_stored_model_says_what_it_is(tmp_path, cli):
    stored = (ROOT / "tests/stored").glob("*.safetensors")
    for path in (x for x in stored if re.search(r"-(scorer|model)\.", x.name)):
        kind, version, _ = path.name.split(".")
        said = cli("inspect", path, "--out", tmp_path / "page.html").stdout
        assert f"{kind}, version {version[1:]}" in said
    assert "backoff" in cli("inspect", "large", "--word", "中国", fails=True).stderr


def test_an_edit_names_the_levels_that_scored_it(toy, tmp_path):
    def edits(model):
        toy.rescore(tmp_path, model=model)
        with gzip.open(tmp_path / "details.jsonl.gz") as lines:
            return [edit for line in lines for edit in json.loads(line)["edits"]]

    scorer = load_scorer(toy.model)
    scorer.models["word1"].counts[scorer.words.index("马 3")] = 1
    scorer.save(tmp_path / "model")
    found = edits(["shipped", tmp_path / "model"])
    assert {edit["new"] for edit in found} >= {"马", "妈"}
    for edit in found:
        for side in "old", "new":
            assert edit["levels"][side] == ["l-ts" if edit[side] == "马" else "word"]
    assert not any("levels" in edit for edit in edits("shipped"))
