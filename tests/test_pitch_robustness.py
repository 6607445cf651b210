"""Knocks, mains hum, creak and channels; and which version of a track each caller gets."""

import tracemalloc

import lhotse
import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

import tonek2
from tonek2.features.extractors import signal_extractor
from tonek2.features.signal import Signal
from tonek2.pitch import filters
from tonek2.pitch.best_tracks import PitchSearch
from tonek2.pitch.candidates import SLOTS, coarse_peaks
from tonek2.pitch.extractors import FbankPitch, MfccPitch, Pitch, PitchConfig
from tonek2.pitch.hum import remove_hum
from tonek2.pitch.trackers import current_version

RATE = 16_000


def voice(f0, rate=RATE):
    """Harmonics that follow `f0`, which has a value for each sample."""
    phase = 2 * np.pi * np.cumsum(f0) / rate
    return sum(np.sin(k * phase) / k for k in range(1, 8))


def speech(rate=RATE):
    """Three syllables in 3 s, with pauses, and with a root mean square of 0.05."""
    times = np.arange(3 * rate) / rate
    f0 = np.interp(times, [0.5, 0.9, 1.2, 1.6, 1.9, 2.3], [110, 160, 190, 105, 119, 122])
    gain = sum(np.interp(times - t, [0, 0.05, 0.35, 0.4], [0, 1, 1, 0]) for t in (0.5, 1.2, 1.9))
    samples = gain * voice(f0, rate) + np.random.default_rng(0).normal(0, 0.003, len(times))
    return (0.05 * samples / samples.std()).astype(np.float32)


def mains(frequency, amplitudes, rate=RATE):
    """3 s, with a root mean square of 0.01."""
    phase = 2 * np.pi * frequency * np.arange(3 * rate) / rate
    samples = sum(a * np.sin(k * phase + k * k) for k, a in enumerate(amplitudes, start=1))
    return (0.01 * samples / samples.std()).astype(np.float32)


def streamed(pieces, rate=RATE):
    stream = tonek2.StreamingPitch(rate)
    return np.concatenate([*(stream.accept(piece).f0 for piece in pieces), stream.finish().f0])


def f0_of(samples, tracker, rate=RATE):
    if tracker == "streaming":
        return streamed([samples], rate)
    return tonek2.track_pitch(samples, rate, tracker).f0


def differing_frames(f0, clean):
    assert 105 < (clean > 0).sum() < 135
    return (abs(f0 - clean) > 0.05 * clean).sum()


@pytest.mark.parametrize("tracker", ["rapt", "streaming", "praat"])
@pytest.mark.parametrize(("ring", "decay"), [(150, 0.02), (220, 0.05), (0, 0.03)])
def test_a_knock_does_not_unvoice_quiet_speech(tracker, ring, decay):
    quiet = speech() / 30
    times = np.arange(len(quiet)) / RATE
    noise = np.random.default_rng(1).normal(0, 1, len(quiet))
    knock = np.exp(-times / decay) * (np.sin(2 * np.pi * ring * times) if ring else noise)
    after_it = slice(45, None)
    clean = f0_of(quiet, tracker)[after_it]
    assert differing_frames(f0_of(quiet + knock, tracker)[after_it], clean) <= 6
    assert differing_frames(f0_of(quiet + knock, "rapt-v1")[after_it], clean) > 50


@pytest.mark.parametrize("tracker", ["rapt", "streaming", "praat", "kaldi"])
@pytest.mark.parametrize(
    ("frequency", "amplitudes", "rate"),
    [(60, [1, 0.5, 0.3, 0.2], RATE), (59.9, [1], 8000), (50.1, [0.6, 1, 0.3, 0.4], 44_100)],
)
def test_mains_hum_is_no_voice(tracker, frequency, amplitudes, rate):
    hum = mains(frequency, amplitudes, rate)
    clean = f0_of(speech(rate), tracker, rate)
    assert differing_frames(f0_of(speech(rate) + hum, tracker, rate), clean) <= 15
    assert not f0_of(hum, tracker, rate).any()


@pytest.mark.parametrize("frequency", [50, 60])
def test_a_rectifiers_buzz_under_speech_is_no_voice(frequency):
    noisy = speech() + mains(frequency, [0, 1, 0, 0.5, 0, 0.3])
    clean = f0_of(speech(), "rapt")
    assert differing_frames(f0_of(noisy, "rapt"), clean) <= 15
    assert differing_frames(f0_of(noisy, "rapt-v1"), clean) > 100


@pytest.mark.parametrize("tracker", ["rapt", "streaming"])
@pytest.mark.parametrize("f0", [65, 100, 120, 150, 180, 300])
def test_a_steady_tone_on_a_mains_harmonic_is_still_a_voice(tracker, f0):
    found = f0_of(0.01 * voice(np.full(RATE, f0)), tracker)
    assert np.allclose(found[4:-4], f0, rtol=0.02)


def test_audio_without_hum_is_not_touched():
    samples = speech()
    assert remove_hum(samples, RATE) is samples


def test_hum_is_followed_through_a_long_recording():
    clean = np.tile(speech(), 8)[:-700]
    wandering = 50 + 0.05 * np.sin(np.arange(len(clean)) / RATE / 4)
    hum = (0.01 * voice(wandering)).astype(np.float32)
    left = remove_hum(clean + hum, RATE) - clean
    in_band = filters.decimate(left, filters.low_pass(1500 / RATE, 40), 1)
    assert in_band.std() < hum.std() / 4


def test_quiet_speech_before_creak_keeps_its_octave():
    """A loud vowel at the creak's pitch, then a quiet one an octave above, then quiet creak."""
    f0 = np.repeat([100] * 30 + [200] * 12 + [100] * 12, 160)
    samples = np.pad(np.where(np.arange(len(f0)) < 4800, 0.2, 0.02) * voice(f0), 4800)
    assert np.allclose(f0_of(samples, "rapt")[62:70], 200, rtol=0.03)
    assert not np.allclose(f0_of(samples, "rapt-v1")[62:70], 200, rtol=0.03)


@settings(max_examples=10)
@given(st.lists(st.integers(0, 6000), max_size=4))
def test_a_stream_with_hum_ignores_how_it_is_cut(cuts):
    samples = (speech() + mains(60, [1, 0.5]))[5000:11_000]
    assert np.array_equal(streamed(np.split(samples, sorted(cuts))), streamed([samples]))


def test_channels_last_and_in_antiphase_reach_streams_extractors_and_models():
    mono = speech()[:16_001]
    stereo = np.column_stack([mono, -mono])
    pieces = np.split(stereo, [8000, 16_000])  # the last is one sample of two channels
    assert np.array_equal(streamed(pieces), streamed([mono]))
    assert np.array_equal(streamed([piece.T for piece in pieces]), streamed([mono]))
    assert np.array_equal(FbankPitch().extract(stereo, RATE), FbankPitch().extract(mono, RATE))
    heard = [Signal.from_samples(samples, RATE).features for samples in (stereo, mono)]
    assert np.array_equal(*heard)


def test_stored_names_and_configs_keep_their_version_and_new_ones_get_the_newest():
    samples = speech() + mains(60, [1, 0.5])
    old, new = (tonek2.track_pitch(samples, RATE, name).voicing for name in ("rapt-v1", "rapt"))
    assert abs(old - new).max() > 0.5
    stored = Pitch(PitchConfig.from_dict(PitchConfig().to_dict() | {"version": 1}))
    assert np.allclose(stored.extract(samples, RATE)[:, 0], old)
    assert np.allclose(Pitch().extract(samples, RATE)[:, 0], new)
    for name, expected in (("rapt", old), (current_version("rapt"), new)):
        signal = Signal.from_samples(samples, RATE, name)
        assert np.allclose(signal.pitch[:, 0], expected)
        extracted = signal_extractor(name).extract(samples, RATE)
        assert np.allclose(extracted, signal.features, atol=0.01)
    with pytest.raises(tonek2.InputError, match="newer tonek2"):
        Signal.from_samples(samples, RATE, "rapt-v99")


def test_lhotse_extracts_on_several_processes(tmp_path):
    for index in range(2):
        soundfile.write(tmp_path / f"{index}.wav", speech()[index * 8000 :], RATE)
    cuts = lhotse.CutSet.from_manifests(lhotse.RecordingSet.from_dir(tmp_path, "*.wav"))
    stored = cuts.compute_and_store_features(MfccPitch(), tmp_path / "features", num_jobs=2)
    assert len(stored) == 2
    for cut in stored:
        assert np.allclose(cut.load_features(), cut.compute_features(MfccPitch()), atol=1 / 32)


def test_extraction_takes_little_memory_beyond_its_output():
    samples = np.tile(speech(), 100)
    Signal.from_samples(samples[:RATE], RATE)
    tracemalloc.start()
    features = Signal.from_samples(samples, RATE).features
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1.3 * features.nbytes


# The kernels, against slow and obvious versions.


@given(st.integers(0, 5000), st.integers(1, 6), st.integers(0, 30))
def test_decimation_is_a_convolution(length, factor, half):
    samples = np.random.default_rng(length).standard_normal(length).astype(np.float32)
    taps = filters.low_pass(0.1, half)
    expected = np.convolve(np.pad(samples, (0, 1)), taps)[half : half + length : factor]
    assert np.allclose(filters.decimate(samples, taps, factor, 3), np.pad(expected, 3), atol=1e-5)


@given(st.integers(100, 3000), st.integers(1, 40))
def test_rumble_removal_subtracts_a_moving_mean(length, half):
    samples = np.random.default_rng(length).normal(3, 1, length).astype(np.float32)
    expected = samples - np.convolve(samples, np.full(2 * half + 1, 1 / (2 * half + 1)), "same")
    inner = slice(half, -half - 1)
    assert np.allclose(filters.remove_rumble(samples, half)[inner], expected[inner], atol=1e-5)


def test_coarse_peaks_are_the_best_peaks_of_the_normalised_correlation():
    noise = np.random.default_rng(0).standard_normal(4000)
    signal = np.convolve(noise, np.sin(np.arange(30)), "same").astype(np.float32)
    centres = np.arange(200, 3800, 40)  # more than one tile of frames
    lags, heights = coarse_peaks(signal, centres, 48, 6, 67)

    def nccf(centre, lag):
        earlier, later = (signal[centre - 24 - lag // 2 + shift :][:48] for shift in (0, lag))
        return earlier @ later / np.linalg.norm(earlier) / np.linalg.norm(later)

    for frame, centre in enumerate(centres):
        peaks = []
        for lag in range(6, 68):
            three = [nccf(centre, lag + step) for step in (-1, 0, 1)]
            if three[1] == max(three) > 0.15:
                parabola = np.polyfit([-1, 0, 1], three, 2)
                shift = -parabola[1] / (2 * parabola[0])
                height = np.polyval(parabola, shift)
                peaks.append((height * (1 - 0.35 * lag / 67), lag + shift, height))
        best = sorted(peak[1:] for peak in sorted(peaks)[-SLOTS:])
        found = sorted(pair for pair in zip(lags[frame], heights[frame], strict=True) if pair[0])
        assert np.allclose(found, best, atol=2e-3)


@given(st.integers(0, 1000))
def test_the_search_finds_the_best_path(seed):
    random = np.random.default_rng(seed)
    search = PitchSearch(60, 480, bins_per_octave=4, octave_cost=0.8)
    bins = np.array([random.permutation(13)[:3] for _ in range(8)], np.int16)
    rewards = random.random((8, 3), np.float32)
    slots = search.best_slots(bins, rewards, search.advance(bins, rewards))

    paths = [(0.0, [start]) for start in range(14)]
    for frame_bins, frame_rewards in zip(bins, rewards, strict=True):
        gains = dict(zip(frame_bins, frame_rewards, strict=True))
        paths = [
            max((t - 0.2 * abs(end - p[-1]) + gains.get(end, 0), [*p, end]) for t, p in paths)
            for end in range(14)
        ]
    visited = [(frame, slot) for frame, slot in enumerate(slots) if slot >= 0]
    moves = abs(np.diff([bins[place] for place in visited])).sum()
    gained = sum(rewards[place] for place in visited)
    assert gained - 0.2 * moves == pytest.approx(max(paths)[0], abs=1e-4)
