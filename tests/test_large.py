"""The large model, with Whisper's real encoder, on a few seconds of synthetic speech."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import safetensors.numpy
import torch
from spoken import SENTENCES

from tonek2.align.aligner import WORST_TRUE_FIT, TextAligner
from tonek2.corpus.data import read_data
from tonek2.corpus.utterance import utterance_in_memory
from tonek2.errors import InputError
from tonek2.features.signal import Audio, Signal
from tonek2.io.parallel import Workers
from tonek2.models import whisper
from tonek2.models.acoustic import load_acoustic_model
from tonek2.models.frame_network import PHONES
from tonek2.models.whisper import WHISPER_SMALL, WhisperLayers
from tonek2.scorers import load_scorer
from tonek2.text.word_batch import WordBatch
from tonek2.train.fitting import Schedule
from tonek2.train.frame_cache import PieceMaker, cache_pieces
from tonek2.train.large import train_large

transformers = pytest.importorskip("transformers")

FIRST_LAYER = replace(WHISPER_SMALL, layers=(1,))


@pytest.fixture(scope="module")
def large():
    return load_scorer("large")


@pytest.fixture(scope="module")
def heard(large, spoken):
    """A sentence's signal, and its words by the small aligner."""
    signal = Audio.of(spoken.samples["glasses"], 16_000).signal(large.tracker)
    return signal, TextAligner().align(signal, SENTENCES["glasses"]).words


def test_frames_are_those_of_transformers_own_encoder(spoken):
    samples = spoken.samples["bank"][: 75 * 320]
    folder = WHISPER_SMALL.folder()
    config = transformers.WhisperConfig.from_pretrained(
        folder, encoder_layers=3, max_source_positions=75
    )
    encoder = transformers.models.whisper.modeling_whisper.WhisperEncoder(config).eval()
    with safetensors.safe_open(folder / "model.safetensors", "pt") as stored:
        for name, value in encoder.state_dict().items():
            value.copy_(stored.get_tensor(f"model.encoder.{name}")[: len(value)])
    scaled = samples * 0.4 / np.quantile(np.abs(samples), 0.999)
    mel = transformers.WhisperFeatureExtractor()(
        scaled, sampling_rate=16_000, padding="longest", return_tensors="pt"
    )
    with torch.no_grad():
        second = encoder(mel.input_features, output_hidden_states=True).hidden_states[2][0]
    expected = torch.nn.functional.layer_norm(second, (768,)).numpy()
    for gain in 1, 0.01:
        frames = replace(WHISPER_SMALL, layers=(2,)).encode(gain * samples)[:, 0]
        assert (frames - expected).std() < 0.1 * expected.std(0).mean()


@pytest.mark.parametrize("samples", [0, 1, 320, 224_000, 224_001, 700_123])
def test_windows_give_each_frame_once_and_hear_around_it(samples, monkeypatch):
    lengths = []

    def first_samples(window):
        lengths.append(len(window))
        starts = np.append(window[::320], [0] * 25) / 320
        return np.broadcast_to(starts[:, None, None] % 1000, (len(starts), 1, 768))

    monkeypatch.setattr(whisper.WhisperLayers, "load", lambda *_: first_samples)
    frames = FIRST_LAYER.encode(np.arange(samples, dtype=float))
    assert frames[:, 0, 0].tolist() == [i % 1000 for i in range(max(1, -(-samples // 320)))]
    assert max(lengths) <= 15 * 16_000
    assert sum(lengths) == samples + (len(lengths) - 1) * 2 * 16_000


def test_it_prefers_what_was_said_in_tone_and_in_sound(large, heard):
    signal, words = heard
    said = WordBatch.of_sequence(words)
    tones = said.tone % 4 + 1
    rivals = [
        said,
        replace(said, tone=tones, other_tone=tones),
        replace(said, final=said.final - 1),
    ]
    right, other_tones, other_finals = (large.score(signal, x, np.zeros(0)).sum(0) for x in rivals)
    assert right[0] > other_tones[0] + 4
    assert right[2] > other_finals[2] + 4
    assert not large.score(signal, WordBatch.of_sequence([]), np.zeros(0)).size


def test_aligner_and_scorer_share_one_pass(large, heard, spoken, monkeypatch):
    passes = []
    encode = whisper.WhisperLayers.encode
    monkeypatch.setattr(
        whisper.WhisperLayers, "encode", lambda *given: passes.append(1) or encode(*given)
    )
    signal = Audio.of(spoken.samples["glasses"], 16_000).signal(large.tracker)
    aligner = TextAligner(large.acoustic_model)
    aligned = aligner.align(signal, SENTENCES["glasses"])
    assert aligned.fit > WORST_TRUE_FIT > aligner.align(signal, "松树四处生长春色").fit
    words = WordBatch.of_sequence(aligned.words)
    assert np.abs(words.middle - WordBatch.of_sequence(heard[1]).middle).mean() < 0.05
    expected = large.tone_posteriors(signal, words)

    pickled = pickle.dumps(large)
    assert len(pickled) < 20e6
    assert np.array_equal(pickle.loads(pickled).tone_posteriors(signal, words), expected)
    assert len(passes) == 1


def test_what_it_cannot_use_is_refused_clearly(large, heard, tmp_path, monkeypatch):
    signal, words = heard
    with pytest.raises(InputError, match="needs the audio of mine"):
        large.tone_posteriors(Signal(signal.features, "mine"), WordBatch.of_sequence(words))
    with pytest.raises(InputError, match="--device cuda:99 cannot be used"):
        load_scorer("large", "cuda:99")

    monkeypatch.setenv(whisper.FOLDER_VARIABLE, str(tmp_path))
    (tmp_path / "config.json").write_text("{}")
    weights = tmp_path / "model.safetensors"
    safetensors.numpy.save_file({"model.encoder.conv1.bias": np.ones(768, np.float32)}, weights)
    with pytest.raises(InputError, match=r"another encoder .* openai/whisper-small at revision"):
        load_scorer("large")
    weights.write_bytes(weights.read_bytes()[:-9])
    with pytest.raises(InputError, match="damaged"):
        load_scorer("large")


def test_fine_tuning_learns_and_gives_an_aligner_too(large, heard, spoken, tmp_path, cli):
    (tmp_path / "overrides").write_text("卖 mai2\n", "utf-8")  # a tone that it does not hear yet
    options = ["--pinyin-overrides", tmp_path / "overrides", "--held-out", 0, "--nj", 1]
    out = tmp_path / "mine"
    cli("train", "--data", spoken.root, "--fine-tune", "--model", "large", *options, "--out", out)
    signal, words = heard
    word = WordBatch.of_sequence([word for word in words if word.pronunciation.word == "卖"])
    mine = load_scorer(out)
    assert large.tone_posteriors(signal, word)[0, 1] < 0.5
    assert mine.tone_posteriors(signal, word)[0, 1] > 0.8
    assert TextAligner(mine.acoustic_model).align(signal, SENTENCES["glasses"]).fit > -0.3
    assert not (tmp_path / "mine.work").exists()


def test_training_from_scratch_resumes_its_cache_and_learns(spoken, heard, tmp_path, monkeypatch):
    data = read_data(spoken.root)
    aligner = TextAligner()
    aligned = {n: aligner.align(u.signal(aligner.tracker), u.text).words for n, u in data.items()}
    maker = PieceMaker(FIRST_LAYER, aligner.tracker, alter=False)
    first = cache_pieces(tmp_path, data, {"bank": aligned["bank"]}, maker, Workers())[0].path
    written = first.stat().st_mtime_ns
    pieces = cache_pieces(tmp_path, data, aligned, maker, Workers())
    assert first.stat().st_mtime_ns == written
    assert sum(len(piece.syllables) for piece in pieces) == len(
        "".join("".join(SENTENCES.values()).split())
    )

    scorer = train_large(pieces, FIRST_LAYER, aligner.tracker, Schedule(2))
    words = WordBatch.of_sequence(heard[1])
    _, finals = scorer.sound_posteriors(heard[0], words)
    assert finals.argmax(1).tolist() == words.final.tolist()


def test_a_store_spares_the_encoder_until_the_audio_changes(spoken, tmp_path, monkeypatch):
    passes = []
    encode = WhisperLayers.encode
    monkeypatch.setattr(WhisperLayers, "encode", lambda *a: passes.append(1) or encode(*a))
    whole = replace(utterance_in_memory(spoken.samples["bank"], 16_000), store=str(tmp_path))
    first, again = (WHISPER_SMALL.frames_of(whole.audio()) for _ in range(2))
    assert np.array_equal(first, again)
    assert len(passes) == 1
    assert len(WHISPER_SMALL.frames_of(whole.excerpt(0, 1).audio())) == 50
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:100])
    assert np.array_equal(WHISPER_SMALL.frames_of(whole.audio()), first)


def test_a_toneless_model_cannot_tell_tones_but_still_tells_finals(spoken):
    model = load_acoustic_model("large")
    signal = Audio.of(spoken.samples["bank"], 16_000).signal(model.tracker)
    labels = model.topology.entry_label(np.array([*map(PHONES.index, ["u1", "u4", "a1"])]))
    first, fourth, _ = model.scores(signal)[:, labels].T
    assert (first - fourth).abs().max() > 2
    first, fourth, other = replace(model, toneless=True).scores(signal)[:, labels].T
    assert torch.allclose(first, fourth)
    assert (first - other).abs().max() > 2
