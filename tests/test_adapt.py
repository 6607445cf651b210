import logging
import pickle

import numpy as np
import pytest
import torch
from toy import make_lattice

import tonek2
from tonek2.corpus.alignments import alignments_from_ctms
from tonek2.corpus.data import Utterance, read_data
from tonek2.features.signal import Signal
from tonek2.io.parallel import Workers
from tonek2.lattice.lattice import WordLattice
from tonek2.lattice.system import System
from tonek2.ragged import Ragged
from tonek2.rescore import adapt
from tonek2.rescore.adapt import FirstPass
from tonek2.rescore.batch import Batch
from tonek2.rescore.confidence import word_confidences
from tonek2.rescore.pipeline import lattice_pipeline
from tonek2.scorers import load_scorer
from tonek2.text.readings.pronunciation import TimedWord, pronounce
from tonek2.text.word_batch import WordBatch

SIGNAL = Signal(np.zeros((30, 69), np.float32))


def said(name, speaker, syllables, confidence=1.0):
    utterance = Utterance(name, speaker, None, name, known_signal=SIGNAL)
    words = [TimedWord(pronounce("妈"), (0.0, 0.3))] * syllables
    return FirstPass(utterance, words, np.full(syllables, confidence))


@pytest.fixture
def taught(monkeypatch):
    """In place of training, each model is marked with the index of what it learned."""
    learned = []

    def mark(task, first_passes):
        weights = adapt.module_arrays(task.scorer.network, compact=False)
        learned.append({item.utterance.id for item in first_passes})
        return weights | {"heard.bias": np.full(5, len(learned) - 1.0)}

    monkeypatch.setattr(adapt._FineTune, "__call__", mark)
    return lambda scorer, name: learned[int(scorer.model_for(name).network.heard.bias[0])]


def test_no_utterance_is_scored_by_a_model_that_learned_from_it(taught):
    talkative = [said(f"a{i}", "a", 50) for i in range(30)] + [said("unsure", "a", 50, 0.6)]
    others = [said(f"b{i}", f"b{i % 5}", 20) for i in range(20)]
    scorer = adapt.adapt_scorer(load_scorer("shipped"), talkative + others, Workers())
    scorer = pickle.loads(pickle.dumps(scorer))
    for item in talkative + others:
        learned = taught(scorer, item.utterance.id)
        assert item.utterance.id not in learned
        assert "unsure" not in learned
        assert {name[0] for name in learned} == {"a", "b"}
    words = WordBatch.of_sequence(others[0].words)
    for name in ("a0", "a4", "b0", "b4"):
        signal = Signal(SIGNAL.features, name)
        assert scorer.tone_posteriors(signal, words).shape == (20, 5)


@pytest.mark.parametrize(("speakers", "step"), [("aa", 1.0), ("ab", 0.5)])
def test_a_model_for_several_speakers_moves_half_as_far(speakers, step, monkeypatch):
    monkeypatch.setattr(adapt, "fine_tune_network", lambda net, *_: net.heard.bias.data.add_(1))
    scorer = load_scorer("shipped")
    weights = adapt._FineTune(scorer)([said("u", speaker, 1) for speaker in speakers])
    moved = weights["heard.bias"] - scorer.network.heard.bias.detach().numpy()
    assert moved == pytest.approx([step] * 5, abs=1e-5)


def test_the_speech_that_is_learned_from_is_bounded(taught):
    many = (said(f"u{i}", f"s{i % 40}", 100) for i in range(1200))
    scorer = adapt.adapt_scorer(load_scorer("shipped"), many, Workers())
    assert max(len(taught(scorer, f"u{i}")) for i in range(1200)) == 40
    assert len({id(scorer.model_for(f"u{i}")) for i in range(1200)}) == 2


def test_the_saved_model_is_the_mean_of_the_general_ones(taught, tmp_path):
    speech = [said(f"u{i}", "a", 50) for i in range(30)]
    adapt.adapt_scorer(load_scorer("shipped"), speech, Workers()).save(tmp_path / "model")
    assert load_scorer(tmp_path / "model").network.heard.bias.tolist() == [0.5] * 5


def test_with_too_little_speech_it_says_so_and_keeps_the_model(toy, tmp_path, caplog):
    shipped = load_scorer("shipped")
    scorer = lattice_pipeline(
        System.read(toy.lang, toy.transitions), [load_scorer(toy.model), shipped]
    )
    with caplog.at_level(logging.WARNING):
        scorer = adapt.adapted(scorer, Batch(read_data(toy.data), toy.archive), tmp_path / "model")
    assert "too little speech" in caplog.text
    assert scorer.scorers[1] is shipped
    assert torch.equal(
        load_scorer(tmp_path / "model").network.heard.bias, shipped.network.heard.bias
    )


def test_what_cannot_be_adapted_is_refused(toy):
    system = System.read(toy.lang, toy.transitions)
    data = read_data(toy.data)
    with pytest.raises(tonek2.InputError, match="neural scorer"):
        adapt.adapted(lattice_pipeline(system, [load_scorer(toy.model)]), Batch(data, toy.archive))
    with pytest.raises(tonek2.InputError, match="pipe"):
        adapt.adapted(lattice_pipeline(system, [load_scorer("shipped")]), Batch(data, "-"))


def test_it_learns_a_voice_from_confident_words_and_not_from_the_others(toy, monkeypatch):
    """In this dialect 妈 falls, and 骂 is level. The first pass doubts its wrong words."""
    monkeypatch.setattr(adapt, "_MIN_SYLLABLES", 10)
    monkeypatch.setattr(adapt, "_EPOCHS", 2)
    data = read_data(toy.data)
    meant = {"妈": "骂", "骂": "妈", "麻": "吗", "马": "马"}
    speech = []
    for name, alignment in alignments_from_ctms(data, *toy.ctms.values()).items():
        words = [
            TimedWord(pronounce(meant[hummed.word]), edges[::2])
            for hummed, edges in alignment.timed_words()
        ]
        confidence = np.array([0.6 if word.pronunciation.word == "吗" else 1 for word in words])
        speech.append(FirstPass(data[name], words, confidence))
    shipped = load_scorer("shipped")
    scorer = adapt.adapt_scorer(shipped, speech, Workers())
    for utterance, words, confidence in speech[:6]:
        signal = utterance.signal(shipped.tracker)
        batch = WordBatch.of_sequence(words)
        before, after = (
            model.tone_posteriors(signal, batch).argmax(1) + 1 == batch.tone
            for model in (shipped, scorer)
        )
        assert before.sum() <= 1
        assert after.tolist() == (confidence == 1).tolist()


def test_a_word_is_as_sure_as_its_closest_rival_is_far():
    # (source, target, word, cost, start, end)
    arcs = [
        (0, 1, "马", 0.0, 0.0, 0.3),
        (0, 1, "蚂", 0.1, 0.0, 0.3),
        (1, 2, "妈", 0.0, 0.3, 0.6),
        (1, 2, "骂", 3.0, 0.3, 0.6),
        (1, 3, "麻烦", 1.0, 0.32, 0.9),
        (2, 3, "麻", 0.0, 0.6, 0.9),
        (2, 3, "骂", 2.0, 0.6, 0.9),
    ]
    plain = make_lattice("u", [(a, b, ord(w[-1]), cost, 0, []) for a, b, w, cost, *_ in arcs])
    phones = {"蚂": ("m", "a3"), "麻烦": ("m", "a2", "f", "an2"), "马": ("m", "a3")}
    lattice = WordLattice(
        **vars(plain),
        pronunciations=[pronounce(arc[2], phones.get(arc[2], ())) for arc in arcs],
        pronunciation=np.arange(len(arcs)),
        edges=Ragged.from_rows(
            [np.linspace(*arc[4:], max(1, len(phones.get(arc[2], ()))) + 1) for arc in arcs], float
        ),
    )
    best, found = word_confidences(lattice, lattice.graph)
    assert best.tolist() == [0, 2, 5]
    assert found == pytest.approx(1 / (1 + np.exp([-0.1, -3, -1])))
