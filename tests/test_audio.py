"""The audio that is heard is the audio that was meant, however it is stored."""

import gc
import io
import itertools
import pickle
import shlex
import struct
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import av
import lhotse
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

import tonek2
from tonek2.corpus.alignments import alignments_from_ctms
from tonek2.corpus.data import read_data
from tonek2.corpus.describing import cuts_of
from tonek2.corpus.manifests import write_manifest
from tonek2.io.audio import AudioReader, read_audio, resample, to_mono
from tonek2.io.files import write_lines

RATE = 16_000


def glide(low, seconds=2.0):
    """A rising tone after a silence, in whole 16-bit steps so that WAV keeps it exactly."""
    time = np.arange(round(seconds * RATE)) / RATE
    wave = 0.4 * np.sin(2 * np.pi * (low + 40 * time) * time) * (time > 0.2)
    return (np.round(wave * 32768) / 32768).astype(np.float32)


LEFT = glide(120)
RIGHT = glide(260)
CALL = np.column_stack([LEFT, RIGHT])


def wav_bytes(samples=LEFT, stated=None):
    stream = io.BytesIO()
    soundfile.write(stream, np.round(samples * 32768).astype(np.int16), RATE, format="WAV")
    data = bytearray(stream.getvalue())
    if stated is not None:
        struct.pack_into("<I", data, 4, (stated + 36) % 2**32)
        struct.pack_into("<I", data, 40, stated)
    return bytes(data)


class Pipe:
    """An encoder cannot go back to fill in a length."""

    def __init__(self):
        self.data = b""

    def write(self, data):
        self.data += data


def encoded(container, codec, samples=LEFT, piped=False, rate=RATE):
    output = Pipe() if piped else io.BytesIO()
    with av.open(output, "w", container) as file:
        stream = file.add_stream(codec, rate, layout="mono")
        if codec == "libmp3lame":
            stream.options = {"abr": "1", "b": "48k"}
        frame = av.AudioFrame.from_ndarray(resample(samples, RATE, rate)[None], "flt", "mono")
        frame.sample_rate = rate
        frame.pts = 0
        file.mux([*stream.encode(frame), *stream.encode()])
    return output.data if piped else output.getvalue()


def same_sound(samples, rate, expected=LEFT):
    """Lossy codecs add up to a tenth of a second of delay and padding."""
    samples = resample(samples, rate)
    if not -0.03 <= (len(samples) - len(expected)) / RATE <= 0.25:
        return False
    heard, meant = (np.abs(np.fft.rfft(x, 4 * RATE)) for x in (samples, expected))
    return np.corrcoef(heard, meant)[0, 1] > 0.9


def stale_flac():
    data = bytearray(encoded("flac", "flac"))
    struct.pack_into(">I", data, 22, RATE)  # the low bits of STREAMINFO's count of samples
    return bytes(data)


FILES = {
    "stale.flac": stale_flac,
    "zero.wav": lambda: wav_bytes(stated=0),
    "stale.wav": lambda: wav_bytes(stated=20_000),
    "endless.wav": lambda: wav_bytes(stated=2**32 - 1),
    "tagged.wav": lambda: wav_bytes() + b"note" + struct.pack("<I", 20_000) + bytes(20_000),
    "streamed.flac": lambda: encoded("flac", "flac", piped=True),
    "streamed.aiff": lambda: encoded("aiff", "pcm_s16be", piped=True),
    "no_xing.mp3": lambda: encoded("mp3", "libmp3lame", piped=True),
    "joined.mp3": lambda: b"".join(encoded("mp3", "libmp3lame", x) for x in np.split(LEFT, 2)),
    "joined.ogg": lambda: b"".join(encoded("ogg", "libopus", x) for x in np.split(LEFT, 2)),
    "phone.m4a": lambda: encoded("mp4", "aac", rate=44_100),
    "phone.aac": lambda: encoded("adts", "aac"),
    "browser.webm": lambda: encoded("webm", "libopus", piped=True, rate=48_000),
    "really_m4a.wav": lambda: encoded("mp4", "aac"),
}


def prepared(directory):
    """The utterances of a Kaldi directory, by way of prepare_corpus and its manifests."""
    for split in ("train", "dev", "test"):
        (directory / "corpus").mkdir(exist_ok=True)
        (directory / "corpus" / split).symlink_to(directory)
    tonek2.prepare_corpus("kaldi", directory / "corpus", directory / "manifests")
    return read_data(directory / "manifests" / "supervisions_dev.jsonl.gz")


@pytest.mark.parametrize("name", FILES)
def test_every_file_is_read_to_its_end_by_every_route(tmp_path, name):
    path = tmp_path / name
    path.write_bytes(FILES[name]())
    whole, rate = read_audio(path)
    assert same_sound(whole, rate)
    assert np.array_equal(read_audio(path, 1.0, 1.5)[0], whole[rate : round(1.5 * rate)])

    write_lines(tmp_path / "wav.scp", [f"file {path}", f"pipe cat {shlex.quote(str(path))} |"])
    write_lines(tmp_path / "segments", ["a file 0 -1", "b file 1 1.5", "c pipe 1 1.5"])
    write_lines(tmp_path / "text", ["a 妈", "b 麻", "c 马"])
    for data in (read_data(tmp_path), prepared(tmp_path)):
        assert np.array_equal(data["a"].samples()[0], whole)
        assert np.array_equal(data["b"].samples()[0], whole[rate : round(1.5 * rate)])
        assert np.array_equal(data["c"].samples()[0], whole[rate : round(1.5 * rate)])

    # A manifest that took its length from a stale header.
    source = lhotse.AudioSource("file", [0], name)
    write_manifest(tmp_path / "r.jsonl", [lhotse.Recording("r", [source], rate, rate // 2, 0.5)])
    assert np.array_equal(read_data(tmp_path / "r.jsonl")["r"].samples()[0], whole)


def test_limits_and_damage(tmp_path, monkeypatch, caplog):
    (tmp_path / "a.flac").write_bytes(FILES["streamed.flac"]())
    with pytest.raises(tonek2.InputError, match="starts after the audio ends"):
        read_audio(tmp_path / "a.flac", 3.0, 4.0)
    (tmp_path / "cut.flac").write_bytes(encoded("flac", "flac")[:-3000])
    assert RATE < len(read_audio(tmp_path / "cut.flac")[0]) < 2 * RATE
    assert "cut.flac: skipped" in caplog.text
    (tmp_path / "list.m4a").write_text("ffconcat version 1.0\nfile a.flac\n")
    with pytest.raises(tonek2.InputError, match=r"list\.m4a: cannot be read as audio"):
        read_audio(tmp_path / "list.m4a")
    with pytest.raises(tonek2.InputError, match="no such audio file"):
        read_audio(f"cat {tmp_path}/a.flac |")
    monkeypatch.setattr("tonek2.io.audio.MAX_AUDIO_SECONDS", 1)
    with pytest.raises(tonek2.InputError, match="limit"):
        read_audio(tmp_path / "a.flac")
    monkeypatch.setattr("tonek2.io.audio_sources.MAX_PIPED_BYTES", 1000)
    with pytest.raises(tonek2.InputError, match="limit"):
        AudioReader().read("yes |")


@given(st.floats(0.2, 1.0), st.booleans(), st.sampled_from([1, -1]), st.integers(2, 4))
def test_channels_are_mixed_without_cancelling(gain, frames_first, polarity, count):
    channels = np.stack([LEFT] * (count - 1) + [polarity * gain * LEFT])
    mixed = to_mono(channels.T if frames_first else channels)
    assert np.allclose(mixed, LEFT * (count - 1 + gain) / count, atol=1e-6)


def test_other_arrays():
    assert np.array_equal(to_mono(CALL), (LEFT + RIGHT) / 2)
    assert np.array_equal(to_mono((LEFT[:, None] * 32768).astype(np.int16)), LEFT)
    assert to_mono(np.array([16384, -32768])).tolist() == [0.5, -1]
    assert to_mono(np.array([1 << 30, 0])).tolist() == [0.5, 0]
    assert to_mono(np.array([128, 0], np.uint8)).tolist() == [0, -1]
    assert to_mono(np.zeros((0, 2))).shape == to_mono(np.zeros(0)).shape == (0,)
    stereo = tonek2.track_pitch(np.column_stack([LEFT, -LEFT]), RATE)
    assert np.array_equal(stereo.f0, tonek2.track_pitch(LEFT, RATE).f0)


@pytest.fixture
def call(tmp_path):
    (tmp_path / "call.wav").write_bytes(wav_bytes(CALL))
    (tmp_path / "right.wav").write_bytes(wav_bytes(RIGHT))
    return tmp_path / "call.wav"


def test_kaldis_channels(call, tmp_path):
    entries = [f"{name} {call}" for name in ("call", "call-A", "call-B")]
    write_lines(tmp_path / "wav.scp", [*entries, f"picked-B {tmp_path / 'right.wav'}"])
    sides = ["call-A sw1 A", "call-B sw1 B", "picked-B sw2 2"]
    write_lines(tmp_path / "reco2file_and_channel", sides)
    segments = {
        "left call 0.5 1 0": LEFT,
        "right call 0.5 1 1": RIGHT,
        "both call 0.5 1": (LEFT + RIGHT) / 2,
        "a call-A 0.5 1": LEFT,
        "b call-B 0.5 1": RIGHT,
        "picked picked-B 0.5 1": RIGHT,
    }
    write_lines(tmp_path / "segments", [*segments, "third call 0.5 1 2"])
    write_lines(tmp_path / "text", [f"{line.split()[0]} 妈" for line in [*segments, "third"]])
    write_manifest(tmp_path / "cuts.jsonl", cuts_of(list(read_data(tmp_path).values())))
    for data in (read_data(tmp_path), prepared(tmp_path), read_data(tmp_path / "cuts.jsonl")):
        for line, expected in segments.items():
            assert np.array_equal(data[line.split()[0]].samples()[0], expected[8000:16_000]), line
        assert data["left"].speaker != data["right"].speaker
        with pytest.raises(tonek2.InputError, match=r"channel \[?2"):
            data["third"].samples()

    rows = ["sw1 A 0.6 0.2 妈", "sw1 B 0.6 0.2 麻", "call 1 0.6 0.2 马", "call 2 0.6 0.2 骂"]
    write_lines(tmp_path / "ctm", rows)
    found = alignments_from_ctms(read_data(tmp_path), tmp_path / "ctm", None)
    words = [[word.label for word in found[name].words] for name in ("a", "b", "left", "right")]
    assert words == [["妈"], ["麻"], ["马"], ["骂"]]


def test_lhotses_channels_and_transforms_agree_with_lhotse(call, tmp_path):
    cut = lhotse.Recording.from_file(call).to_cut()
    cut.supervisions = [
        lhotse.SupervisionSegment("left", "call", 0, 2.0, channel=0),
        lhotse.SupervisionSegment("right", "call", 0, 2.0, channel=1),
        lhotse.SupervisionSegment("late", "call", 0.5, 1.0, channel=[1]),
        lhotse.SupervisionSegment("both", "call", 0.5, 1.0, channel=[0, 1]),
    ]
    for version in (cut, cut.perturb_volume(0.5, affix_id=False)):
        write_manifest(tmp_path / "cuts.jsonl", [version])
        data = read_data(tmp_path / "cuts.jsonl")
        for trimmed in version.trim_to_supervisions(keep_overlapping=False):
            ours = data[trimmed.supervisions[0].id].samples()[0]
            assert np.array_equal(ours, trimmed.load_audio().mean(axis=0))
    padded = cut.with_channels(1).filter_supervisions(lambda s: s.id == "right")
    write_manifest(tmp_path / "cuts.jsonl", [padded.pad(3.0, direction="left")])
    assert np.array_equal(read_data(tmp_path / "cuts.jsonl")["right"].samples()[0], RIGHT)


def test_kaldi_archives(tmp_path):
    first = b"a " + wav_bytes(LEFT)
    (tmp_path / "wav.ark").write_bytes(first + b"b " + wav_bytes(RIGHT))
    entries = ["a wav.ark:2", f"b wav.ark:{len(first) + 2}", "c wav.ark:5"]
    write_lines(tmp_path / "wav.scp", entries)
    write_lines(tmp_path / "text", ["a 妈", "b 麻", "c 马"])
    manifests = prepared(tmp_path)
    for data in (read_data(tmp_path), manifests):
        assert np.array_equal(data["a"].samples()[0], LEFT)
        assert np.array_equal(data["b"].samples()[0], RIGHT)
        with pytest.raises(tonek2.InputError, match="no WAV file starts at byte 5"):
            data["c"].samples()
    assert np.array_equal(manifests["b"].cut.load_audio()[0], RIGHT)


@pytest.mark.parametrize("container", ["WAV", "FLAC"])
def test_espnets_archives(tmp_path, container):
    archive = b""
    entries = []
    for name, samples in {"a": LEFT, "b": RIGHT}.items():
        stream = io.BytesIO()
        soundfile.write(stream, np.round(samples * 32768).astype(np.int16), RATE, format=container)
        size = len(stream.getvalue()).to_bytes(3, "little").rstrip(b"\0")
        archive += f"{name} ".encode()
        entries.append(f"{name} audio.ark:{len(archive)}")
        archive += b"AUDIO" + bytes([len(size)]) + size + stream.getvalue()
    (tmp_path / "audio.ark").write_bytes(archive + b"c AUDIO\x02")
    write_lines(tmp_path / "wav.scp", [*entries, f"c audio.ark:{len(archive) + 2}"])
    write_lines(tmp_path / "text", ["a 妈", "b 麻", "c 马"])
    data = read_data(tmp_path)
    assert np.array_equal(data["a"].samples()[0], LEFT)
    assert np.array_equal(data["b"].samples()[0], RIGHT)
    assert np.array_equal(prepared(tmp_path)["b"].cut.load_audio()[0], RIGHT)
    with pytest.raises(tonek2.InputError, match=r"audio\.ark"):
        data["c"].samples()


def test_tags_in_gbk_do_not_stop_an_m4a(tmp_path):
    path = tmp_path / "tagged.m4a"
    with av.open(str(path), "w") as container:
        container.metadata["title"] = "TITL"
        track = container.add_stream("aac", rate=RATE)
        frame = av.AudioFrame.from_ndarray(LEFT[None], format="fltp", layout="mono")
        frame.sample_rate = RATE
        container.mux(track.encode(frame) + track.encode(None))
    path.write_bytes(path.read_bytes().replace(b"TITL", "录音".encode("gbk")))
    assert len(read_audio(path)[0]) == pytest.approx(len(LEFT), abs=2048)


@pytest.mark.parametrize("missing", ["fcntl", "parselmouth"])
def test_what_some_systems_lack(tmp_path, missing):
    (tmp_path / "a.wav").write_bytes(wav_bytes())
    write_lines(tmp_path / "wav.scp", ["a cat a.wav |"])
    write_lines(tmp_path / "segments", ["u a 0 1", "v a 1 2"])
    script = f"""
import sys; sys.modules["{missing}"] = None
import tonek2.cli
from tonek2.corpus.data import read_data
data = read_data(".")
print([len(utterance.samples()[0]) for utterance in data.values()])
try:
    tonek2.track_pitch(*data["u"].samples(), "praat-v1")
except tonek2.InputError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.stdout.startswith(b"[16000, 16000]"), done.stderr
    assert missing == "fcntl" or b"needs praat-parselmouth" in done.stdout


def test_shar(call, tmp_path):
    whole = lhotse.Recording.from_file(call).to_cut()
    cuts = [whole.truncate(offset=i / 2, duration=0.5).with_id(f"cut.{i}") for i in range(3)]
    for index, cut in enumerate(cuts):
        cut.supervisions = [lhotse.SupervisionSegment(f"u{index}", "call", 0, 0.5, channel=1)]
    (tmp_path / "shar").mkdir()
    lhotse.CutSet.from_cuts(cuts).to_shar(tmp_path / "shar", {"recording": "flac"}, shard_size=2)
    heard = [utterance.samples()[0] for utterance in read_data(tmp_path / "shar").values()]
    assert np.allclose(np.concatenate(heard), RIGHT[:24_000], atol=1e-4)
    (tmp_path / "shar" / "recording.000001.tar").unlink()
    with pytest.raises(tonek2.InputError, match=r"no recording\.\*\.tar"):
        read_data(tmp_path / "shar")["u2"].samples()


@pytest.mark.parametrize("route", ["kaldi", "lhotse"])
def test_a_pipe_runs_once_and_where_the_data_was_read(call, tmp_path, monkeypatch, route):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    monkeypatch.chdir(tmp_path)
    commands = {name: f"echo {name} >>runs; cat right.wav" for name in "ab"}
    commands["c"] = "echo c >>runs; false"
    segments = [(f"{name}{i}", name, i / 2) for i, name in itertools.product(range(4), commands)]
    if route == "kaldi":
        write_lines("wav.scp", (f"{name} {command} |" for name, command in commands.items()))
        write_lines(
            "segments", (f"{u} {name} {start} {start + 0.5}" for u, name, start in segments)
        )
        data = read_data(".")
    else:
        sources = {k: [lhotse.AudioSource("command", [0], c)] for k, c in commands.items()}
        recordings = [lhotse.Recording(k, s, RATE, 2 * RATE, 2.0) for k, s in sources.items()]
        write_manifest("recordings.jsonl", recordings)
        write_manifest("supervisions.jsonl", (lhotse.SupervisionSegment(*s, 0.5) for s in segments))
        data = read_data("recordings.jsonl")
    monkeypatch.chdir("/")

    def in_a_worker(name):
        try:
            return pickle.loads(pickle.dumps(data[name])).samples()[0]
        except tonek2.InputError as error:
            return str(error)

    with ThreadPoolExecutor(4) as pool:
        heard = dict(zip(data, pool.map(in_a_worker, data), strict=True))
    assert np.array_equal(np.concatenate([heard[f"b{i}"] for i in range(4)]), RIGHT)
    assert all("failed with status 1" in heard[f"c{i}"] for i in range(4))
    assert sorted((tmp_path / "runs").read_text().split()) == ["a", "b", "c"]

    outliving = pickle.dumps(data["a1"])
    data.clear()
    gc.collect()
    assert not list((tmp_path / "scratch").iterdir())
    assert np.array_equal(pickle.loads(outliving).samples()[0], RIGHT[8000:16_000])


def test_relative_paths_in_manifests_hold_in_another_directory(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_manifest("data/manifests/cuts.jsonl", [lhotse.Recording.from_file("right.wav").to_cut()])
    from_the_recipe = read_data("data/manifests/cuts.jsonl")
    monkeypatch.chdir("/")
    for data in (from_the_recipe, read_data(tmp_path / "data/manifests")):
        assert np.array_equal(data["right"].samples()[0], RIGHT)


def test_a_kaldi_directory_of_wavs_imports_neither_lhotse_nor_ffmpeg(call, tmp_path):
    write_lines(tmp_path / "wav.scp", [f"call {call}"])
    program = (
        "import sys; from tonek2.corpus.data import read_data; "
        "read_data(sys.argv[1])['call'].samples(); print(*{'av', 'lhotse'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", program, tmp_path]).strip()
