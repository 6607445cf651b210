import io
import subprocess
import sys

import lhotse
import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st
from toy import hum

import tonek2
from tonek2.features import spectrum
from tonek2.features.psola import resynthesise
from tonek2.io.audio import read_audio
from tonek2.pitch import processing
from tonek2.pitch.extractors import FbankPitch, MfccPitch, Pitch, PitchConfig, clear_padding
from tonek2.pitch.lag_window import lag_window_pitch
from tonek2.pitch.track import PitchTrack

TRACKERS = ["rapt", "praat", "kaldi"]
EXTRACTORS = [Pitch, FbankPitch, MfccPitch]
RATES = [8000, 16_000, 22_050, 44_100, 48_000]


def glide(rate, seconds=0.6):
    """F0 is 100 Hz at time 0, and doubles every 0.3 s."""
    phase = 2 * np.pi * 100 * 0.3 / np.log(2) * 2 ** (np.arange(int(seconds * rate)) / rate / 0.3)
    return (0.2 * sum(np.sin(k * phase) / k for k in range(1, 5))).astype(np.float32)


@pytest.mark.parametrize("tracker", TRACKERS)
@pytest.mark.parametrize("rate", RATES)
def test_frames_are_centred_where_they_claim(tracker, rate):
    track = tonek2.track_pitch(glide(rate), rate, tracker)
    heard_at = 0.3 * np.log2(track.f0[8:-8] / 100)
    assert abs(np.median(heard_at - track.times[8:-8])) < 0.002
    assert np.abs(heard_at - track.times[8:-8]).max() < 0.01
    assert ((track.voicing > 0.5) == (track.f0 > 0)).all()


@pytest.mark.parametrize("f0", [65, 120, 250, 420, 560])
def test_rapt_holds_its_octave_in_noise(f0):
    clean = hum([f0] * 100)
    noisy = clean + np.random.default_rng(1).normal(0, clean.std() / 2, len(clean))
    assert np.abs(tonek2.track_pitch(noisy, 16_000).f0[3:-3] / f0 - 1).max() < 0.06


@given(st.sampled_from(RATES), st.lists(st.integers(0, 30_000), max_size=6))
def test_streaming_ignores_how_audio_is_cut_and_keeps_its_delay(rate, cuts):
    samples = glide(rate, 0.3)

    def streamed(pieces):
        stream, tracks, fed = tonek2.StreamingPitch(rate), [], 0
        for piece in pieces:
            tracks.append(stream.accept(piece).f0)
            fed += len(piece)
            assert (sum(map(len, tracks)) + 0.5) / 100 >= fed / rate - 0.1
        return np.concatenate([*tracks, stream.finish().f0])

    whole = streamed([samples])
    assert np.array_equal(streamed(np.split(samples, sorted(cuts))), whole)
    assert np.allclose(whole[3:-3], tonek2.track_pitch(samples, rate).f0[3:-3], rtol=0.01)


@given(
    st.sampled_from(EXTRACTORS),
    st.sampled_from(TRACKERS),
    st.sampled_from(RATES),
    st.integers(0, 5000),
    st.sampled_from([0, 1e-9, 0.3]),
)
def test_extractors_obey_lhotse_frame_count_and_stay_finite(kind, tracker, rate, length, level):
    extractor = kind(kind.config_type(tracker=tracker))
    samples = np.random.default_rng(length).normal(0, level, (1, length)).astype(np.float32)
    features, hop = extractor.extract(samples=samples, sampling_rate=rate), round(0.01 * rate)
    assert features.shape == ((length + hop // 2) // hop, extractor.feature_dim(rate))
    assert np.isfinite(features).all()


def test_tensors_rows_and_channels_agree():
    samples, extractor = glide(16_000), FbankPitch()
    plain = extractor.extract(samples, 16_000)
    assert np.array_equal(extractor.extract(np.stack([samples, samples]), 16_000), plain)
    assert torch.equal(
        extractor.extract(torch.from_numpy(samples)[None], 16_000), torch.from_numpy(plain)
    )
    assert np.allclose(plain[:, :80], lhotse.Fbank().extract(samples, 16_000), atol=1e-4)


def test_long_audio_is_transformed_in_blocks_without_a_seam(monkeypatch):
    whole = FbankPitch().extract(glide(16_000), 16_000)
    monkeypatch.setattr("tonek2.features.extractors._BLOCK", 7 * 160)
    monkeypatch.setattr("tonek2.pitch.candidates._FRAMES_A_BLOCK", 7)
    assert np.allclose(FbankPitch().extract(glide(16_000), 16_000), whole, atol=1e-3)


@given(st.integers(480, 50_000), st.sampled_from([23, 64, 80]))
def test_our_filter_bank_is_lhotses(length, filters):
    samples = np.random.default_rng(length).normal(0.05, 0.1, length).astype(np.float32)
    theirs = lhotse.Fbank(lhotse.FbankConfig(num_filters=filters)).extract(samples, 16_000)
    np.testing.assert_allclose(spectrum.log_mel(samples, filters), theirs, atol=2e-3)


@pytest.mark.parametrize("kind", EXTRACTORS)
def test_stored_features_survive_truncation_padding_and_mixing(kind, tmp_path):
    cuts = []
    with lhotse.LilcomChunkyWriter(tmp_path / "features") as writer:
        for f0 in (120, 240):
            soundfile.write(tmp_path / f"{f0}.wav", hum([f0] * 100), 16_000)
            cut = lhotse.Recording.from_file(tmp_path / f"{f0}.wav").to_cut()
            cuts.append(cut.compute_and_store_features(kind(), writer))
    low, high = cuts
    pitch = low.load_features()[:, -5:]
    assert np.abs(pitch - low.compute_features(kind())[:, -5:]).max() <= 1 / 32
    assert np.array_equal(
        low.truncate(offset=0.2, duration=0.3).load_features()[:, -5:], pitch[20:50]
    )
    for direction, kept, added in (
        ("right", slice(100), slice(100, 150)),
        ("left", slice(50, 150), slice(50)),
    ):
        padded = clear_padding(low.pad(duration=1.5, direction=direction).load_features())[:, -5:]
        assert np.array_equal(padded[kept], pitch)
        assert not padded[added].any()
    assert np.array_equal(low.append(high).load_features()[:100, -5:], pitch)
    for snr, f0 in (20, 120), (-20, 240):
        assert np.median(low.mix(high, snr=snr).load_features()[:, -4]) == pytest.approx(
            12 * np.log2(f0 / 100), abs=0.1
        )


def test_lhotse_command_line(toy, tmp_path):
    lhotse.RecordingSet.from_dir(toy.root, "u00.wav").to_file(tmp_path / "recordings.jsonl")
    for arguments in (
        ["write-default-config", "-f", "tonek2-mfcc-pitch", tmp_path / "config.yaml"],
        ["extract", "-f", tmp_path / "config.yaml", tmp_path / "recordings.jsonl", tmp_path],
    ):
        subprocess.run([sys.executable, "-m", "tonek2", "lhotse", "feat", *arguments], check=True)
    (features,) = lhotse.load_manifest(next(tmp_path.glob("feature_manifest*")))
    assert features.load().shape == (180, 18)
    with pytest.raises(tonek2.InputError, match="newer"):
        PitchConfig.from_dict({"version": 3})


def test_halving_and_doubling_are_undone_but_a_wide_tone_is_not():
    f0 = np.array(
        [200.0] * 40
        + [100] * 5
        + [200] * 40
        + [400] * 5
        + [200] * 40
        + [0] * 10
        + list(np.geomspace(280, 120, 18))
    )
    features = processing.pitch_features(PitchTrack(f0, 1.0 * (f0 > 0)))
    assert np.allclose(features[:130, processing.SEMITONES], 12)
    assert np.allclose(100 * 2 ** (features[140:, processing.SEMITONES] / 12), f0[140:])
    assert (np.diff(features[129:141, processing.SEMITONES]) > 0).all()


@given(st.floats(-8.5, 8.5), st.integers(1, 10))
def test_a_leap_well_short_of_an_octave_is_no_slip(semitones, frames):
    f0 = np.array([200.0] * 40 + [200 * 2 ** (semitones / 12)] * frames)
    features = processing.pitch_features(PitchTrack(f0, np.ones(len(f0))))
    assert features[-1, processing.SEMITONES] == pytest.approx(12 + semitones, abs=1e-3)


def test_normalised_pitch_ignores_the_register_and_derivatives_are_slopes():
    f0 = 100 * 2 ** (np.arange(60) * 0.1 / 12)
    low, high = (
        processing.pitch_features(PitchTrack(f0 * k, np.ones(60)), smoothing=0.03) for k in (1, 2.3)
    )
    assert np.allclose(low[:, processing.NORMALISED :], high[:, processing.NORMALISED :], atol=1e-4)
    assert np.allclose(low[6:-6, processing.DELTA :], [0.1, 0], atol=1e-4)


def test_psola_gives_the_pitch_and_length_asked_for():
    made = resynthesise(hum([120] * 50), np.full(50, 120), np.full(100, 210), np.arange(100) / 2)
    assert np.median(tonek2.track_pitch(made, 16_000).f0) == pytest.approx(210, rel=0.02)
    assert len(made) == 16_000


def test_lag_window_pitch_is_reliable_only_where_voiced():
    f0, reliability = lag_window_pitch(hum([150] * 50 + [0] * 50))
    assert np.allclose(f0[5:45], 150, rtol=0.02)
    assert np.median(reliability[5:45]) > 1.5 * np.median(reliability[55:95])


@pytest.mark.parametrize(
    ("name", "subtype", "rate"),
    [
        ("a.wav", "PCM_24", 44_100),
        ("b.wav", "FLOAT", 22_050),
        ("声 调.flac", "PCM_16", 8000),
        ("c.mp3", None, 48_000),
        ("d.ogg", "OPUS", 16_000),
    ],
)
def test_pitch_command_reads_any_audio(cli, tmp_path, name, subtype, rate):
    clipped = np.clip(8 * hum([180] * 50, rate), -0.99, 0.99)
    soundfile.write(tmp_path / name, np.column_stack([clipped, 0.5 * clipped]), rate, subtype)
    header, *rows = cli("pitch", tmp_path / name).stdout.splitlines()
    assert header == "time\tf0\tvoicing"
    assert np.median([float(row.split("\t")[1]) for row in rows]) == pytest.approx(180, rel=0.01)


def test_bad_audio_is_one_message(cli, tmp_path, monkeypatch):
    (tmp_path / "text.wav").write_text("not audio")
    assert (
        "text.wav: cannot be read as audio"
        in cli("pitch", tmp_path / "text.wav", fails=True).stderr
    )
    with pytest.raises(tonek2.InputError):
        cli("pitch", tmp_path / "text.wav", "--debug")
    soundfile.write(tmp_path / "long.wav", np.zeros(32_000), 16_000)
    monkeypatch.setattr("tonek2.io.audio.MAX_AUDIO_SECONDS", 1)
    with pytest.raises(tonek2.InputError, match="limit"):
        read_audio(tmp_path / "long.wav")


@pytest.mark.parametrize("first", [True, False])
def test_clear_padding_is_a_datasets_transform_on_either_side_of_normalising(first):
    from lhotse.dataset import GlobalMVN, K2SpeechRecognitionDataset
    from lhotse.dataset.input_strategies import OnTheFlyFeatures

    cuts = []
    for frames in 100, 60:
        stream = io.BytesIO()
        soundfile.write(stream, hum([0] * 10 + [150] * (frames - 10)), 16_000, format="wav")
        cut = lhotse.Recording.from_bytes(stream.getvalue(), f"r{frames}").to_cut()
        cut.supervisions = [lhotse.SupervisionSegment(cut.id, cut.id, 0, cut.duration, text="啊")]
        cuts.append(cut)
    cuts = lhotse.CutSet.from_cuts(cuts)
    normalise = GlobalMVN.from_cuts(cuts, extractor=FbankPitch())

    def batch(*transforms):
        strategy = OnTheFlyFeatures(FbankPitch())
        dataset = K2SpeechRecognitionDataset(input_strategy=strategy, input_transforms=transforms)
        return dataset[cuts]["inputs"]

    plain = batch(normalise)
    cleared = batch(clear_padding, normalise) if first else batch(normalise, clear_padding)
    assert plain[1, 60:, -5].max() < -40
    assert cleared[1, 60:, -5].abs().max() < 4
    assert (cleared[0] == plain[0]).all()
    assert (cleared[1, :60] == plain[1, :60]).all()
