import inspect
import pickle
import textwrap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch
from conftest import ROOT
from toy import hum, texts

import tonek2
from tonek2.corpus.alignments import alignments_from_ctms
from tonek2.corpus.data import read_data
from tonek2.features.signal import Signal
from tonek2.io.stored import load_arrays
from tonek2.models import encoder
from tonek2.models.gmm import GaussianMixtures, score_paired
from tonek2.models.scorer import Scorer
from tonek2.prosody import accent, backoff
from tonek2.prosody.contour import ContourClassifier, resample_contour
from tonek2.prosody.features import DIMENSIONS
from tonek2.scorers import SHIPPED, load_scorer
from tonek2.text.readings.pronunciation import TimedWord, pronounce
from tonek2.text.word_batch import WordBatch
from tonek2.train import fitting


@pytest.fixture(scope="module")
def spoken(toy):
    data = read_data(toy.data)
    aligned = alignments_from_ctms(data, *toy.ctms.values())["u00"].timed_words()
    return data["u00"].signal("rapt"), WordBatch.of_sequence(aligned)


def plain_log_likelihood(bank, k, x):
    used = bank.weights[k] > 0
    densities = scipy.stats.norm.logpdf(x, bank.means[k, used], bank.variances[k, used].sqrt()).sum(
        1
    )
    return scipy.special.logsumexp(densities, b=bank.weights[k, used].numpy())


def test_mixtures_learn_their_data_and_fast_scores_equal_plain_ones():
    torch.manual_seed(0)
    data = 0.3 * torch.randn(900, 2) + torch.tensor([-2.0, 2.0, 7.0]).repeat(300)[:, None]
    mixture = torch.tensor([0, 0, 1]).repeat(300)
    bank = GaussianMixtures.fit(data, mixture, torch.tensor([2, 1]), torch.tensor(0.01))
    for _ in range(30):
        bank.update(data, mixture, torch.tensor(0.01))
    assert sorted(bank.means[0, :, 0].tolist()) == pytest.approx([-2, 2], abs=0.1)
    plain = np.array([[plain_log_likelihood(bank, k, x) for k in (0, 1)] for x in data[:9].numpy()])
    assert np.allclose(bank.score_all(data[:9]), plain, atol=1e-2)
    assert np.allclose(
        score_paired(data[:9].numpy(), mixture[:9].numpy(), *bank.paired_form()),
        plain[range(9), mixture[:9]],
        atol=1e-2,
    )


@pytest.fixture(scope="module")
def scorers(toy):
    plain = load_scorer(toy.model).with_configs({"plain": backoff.BackoffConfig().plain()})
    contour = load_scorer(ROOT / "tests/stored/contour-scorer.v2.safetensors")
    return [load_scorer("shipped"), load_scorer(toy.model), plain, contour]


def test_words_without_syllables_get_finite_scores(scorers, spoken):
    signal, _ = spoken
    for words in [], [TimedWord(pronounce("OK"), (0.1, 0.5))]:
        batch = WordBatch.of_sequence(words)
        for scorer in scorers:
            scores = scorer.score(signal, batch, scorer.statistics(signal, batch))
            assert scores.shape == (len(words), len(scorer.streams))
            assert not scores.any()
            assert scorer.tone_posteriors(signal, batch).shape == (0, 5)


def test_each_thread_keeps_its_own_encoded_signal_and_none_is_pickled(spoken):
    signal, words = spoken
    scorer = load_scorer("shipped")
    size = len(pickle.dumps(scorer))
    expected = scorer.tone_posteriors(signal, words)
    assert len(pickle.dumps(scorer)) < size + signal.features.nbytes / 10
    copied = pickle.loads(pickle.dumps(scorer))
    assert np.array_equal(copied.tone_posteriors(signal, words), expected)

    encodings = []
    scorer.network.encoder.register_forward_hook(lambda *_: encodings.append(1))
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(scorer.tone_posteriors, Signal(signal.features[::-1]), words).result()
    assert not np.allclose(other, expected, atol=0.1)
    assert np.array_equal(scorer.tone_posteriors(signal, words), expected)
    assert len(encodings) == 1


def test_the_example_in_the_scorer_guide_works(spoken):
    guide = inspect.getdoc(Scorer)
    names = {"Scorer": Scorer, "np": np}
    exec(textwrap.dedent(guide[guide.index("::") + 2 : guide.index("Attributes:")]), names)
    scores = names["DurationScorer"]().score(*spoken, np.zeros(0))
    assert scores == pytest.approx(np.full((4, 1), -(np.log(0.3 / 0.25) ** 2)))


@pytest.mark.parametrize(
    "options",
    [{"chain": chain} for chain in backoff.CHAINS]
    + [{"plain": True}, {"scorer": "contour"}, {"tracker": "praat"}],
)
def test_every_chain_and_the_classifier_rescore(toy, tmp_path, options):
    tonek2.train_scorer(toy.data, tmp_path / "model", **toy.ctms, **options)
    toy.rescore(tmp_path, model=tmp_path / "model")
    assert texts(tmp_path / "text") == toy.truth


def test_neural_training_is_seeded_and_fine_tuning_learns(toy, tmp_path):
    for name in "ab":
        tonek2.train_scorer(
            toy.data, tmp_path / name, scorer="neural", epochs=0.2, training_threads=1, **toy.ctms
        )
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    tonek2.train_scorer(
        toy.data,
        tmp_path / "tuned",
        scorer="neural",
        fine_tune="shipped",
        epochs=1.5,
        training_threads=1,
        **toy.ctms,
    )
    toy.rescore(tmp_path, model=tmp_path / "tuned")
    assert texts(tmp_path / "text") == toy.truth
    with pytest.raises(tonek2.InputError, match="--device"):
        tonek2.train_scorer(toy.data, tmp_path / "c", scorer="neural", device="abacus", **toy.ctms)


def test_training_resumes_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr(fitting, "_REPORT_SECONDS", -1)

    def trained(checkpoint, fail_at=None):
        torch.manual_seed(0)
        model, calls = encoder.Encoder(encoder.EncoderConfig(width=8, dilations=(1,))), []

        def loss(random):
            calls.append(1)
            if len(calls) == fail_at:
                raise KeyboardInterrupt
            return (
                (model(torch.from_numpy(random.normal(size=(2, 30, 69))).float()).float() - 1)
                .square()
                .mean()
            )

        fitting.fit(model, loss, 8, fitting.Schedule(1, checkpoint=checkpoint))
        return model.state_dict(), len(calls)

    with pytest.raises(KeyboardInterrupt):
        trained(tmp_path / "checkpoint", fail_at=6)
    (resumed, steps), (unbroken, _) = trained(tmp_path / "checkpoint"), trained(None)
    assert steps == 3
    assert all(torch.allclose(resumed[name], unbroken[name], atol=1e-6) for name in unbroken)


def test_long_audio_is_encoded_in_blocks_without_a_seam(monkeypatch):
    network = load_scorer("shipped").network.encoder
    inputs = encoder.encoder_inputs(Signal.from_samples(hum(np.linspace(100, 200, 301)), 16_000))
    whole = network.encode(inputs)
    monkeypatch.setattr(encoder, "_BLOCK", 60)
    assert whole.shape[0] == 151
    assert torch.allclose(network.encode(inputs), whole, atol=1e-3)


def test_shipped_models_are_small_and_not_pickles():
    kinds = {
        "acoustic": "neural-acoustic-model",
        "backoff": "backoff-scorer",
        "large": "large-model",
        "recogniser": "large-acoustic-model",
        "scorer": "neural-scorer",
    }
    for path in SHIPPED.glob("*.safetensors"):
        assert load_arrays(path, kinds[path.stem])[0]["tracker"] == "rapt-v2"
    sizes = {path.stem: path.stat().st_size for path in SHIPPED.iterdir()}
    assert sizes.pop("large") + sizes.pop("recogniser") <= 15e6
    assert sum(sizes.values()) <= 10e6


def test_the_shipped_backoff_gmms_rescore(toy, tmp_path):
    toy.rescore(tmp_path, model="shipped-backoff")
    assert tonek2.score_texts(toy.data, tmp_path / "text").errors <= 24  # of 96 at first


def test_contours_are_resampled_under_windows_that_sum_to_one():
    for length in (1, 5, 16, 47):
        assert np.allclose(resample_contour(np.full(length, 3.0)), [3] * 16)
    assert np.allclose(resample_contour(np.arange(64.0))[1:-1], np.arange(5.5, 61, 4))


def test_the_classifier_takes_any_number_of_tones_and_uses_duration():
    random = np.random.default_rng(0)
    tones = np.arange(700) % 7
    contours = np.outer(np.minimum(tones, 5), np.linspace(-1, 1, 16)) + random.normal(
        0, 0.1, (700, 16)
    )
    durations = 0.2 + 0.2 * (tones == 6) + random.normal(0, 0.01, 700)
    classifier = ContourClassifier.train(contours[:350], durations[:350], tones[:350])
    without, with_duration = (
        classifier.log_likelihoods(contours[350:], durations[350:], w).argmax(1) == tones[350:]
        for w in (0, 3)
    )
    assert without.mean() < 0.95
    assert with_duration.all()


def test_accent_matching_forgives_shifts_and_unreliable_frames():
    frames = np.arange(60)
    falls, level = (
        accent.pitch_pattern(200 - drop * (frames > 20), frames >= 0) for drop in (60, 0)
    )
    templates = accent.average_templates([falls] * 3 + [level] * 3, [1] * 3 + [0] * 3)
    reliable = (frames < 40) | (frames > 45)
    heard = accent.pitch_pattern(np.where(reliable, 300 - 90 * (frames > 21), 999.0), reliable)
    assert accent.pattern_distance(heard, templates[1]) < 0.02 * accent.pattern_distance(
        heard, templates[0]
    )


def test_backoff_on_a_networks_vectors_hears_tones_from_one_file(toy, tmp_path, cli):
    load_scorer("shipped").save(tmp_path / "network")
    ctms = ["--word-ctm", toy.ctms["word_ctm"], "--phone-ctm", toy.ctms["phone_ctm"]]
    model = tmp_path / "model"
    cli("train", "--data", toy.data, *ctms, "--vectors", tmp_path / "network", "--out", model)
    (tmp_path / "network").unlink()
    assert load_scorer(model).models["tone"].mixtures.means.shape[2] == DIMENSIONS
    toy.rescore(tmp_path, model=model)
    assert texts(tmp_path / "text") == toy.truth
    with pytest.raises(tonek2.InputError, match="only a neural scorer has syllable vectors"):
        tonek2.train_scorer(toy.data, model, vectors="shipped-backoff")
