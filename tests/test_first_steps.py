"""What a new user meets: the help, the example, and a folder of recordings as --data."""

import shlex
import shutil
import sys

import click
import lhotse
import numpy as np
import pytest
import soundfile

import tonek2
from tonek2.cli import main
from tonek2.cli.overview import ENTRIES
from tonek2.corpus import synthetic
from tonek2.corpus.data import read_data


def test_the_help_gives_every_command_a_whole_line(cli):
    lines = cli("--help").stdout.splitlines()
    listed = [words[0] for words in map(str.split, lines) if words and words[0] in main.commands]
    assert sorted(listed) == sorted(main.commands)
    assert listed == [name for name in ENTRIES if name in main.commands]
    assert all(len(line) <= 80 and not line.endswith("...") for line in lines[1:])


@pytest.mark.parametrize("name", sorted(set(main.commands) - {"lhotse"}))
def test_each_commands_help_has_an_example_that_it_accepts(cli, name):
    assert f"tonek2 {name}" in cli(name, "--help").stdout
    command = main.commands[name]
    arguments = shlex.split(ENTRIES[name].example)
    if isinstance(command, click.Group):
        command = command.commands[arguments.pop(0)]
    command.make_context(name, arguments)


def test_the_example_has_errors_and_says_that_it_is_synthetic(cli, tmp_path):
    pytest.importorskip("espeakng_loader")
    for _ in range(2):
        assert "synthetic" in cli("example", tmp_path / "a b").stdout
    assert tonek2.score_texts(tmp_path / "a b/truth.srt", tmp_path / "a b/talk.srt").errors == 4


def test_the_example_overwrites_nothing_and_names_what_it_lacks(cli, tmp_path, monkeypatch):
    (tmp_path / "talk.srt").write_text("mine")
    assert "exists already" in cli("example", tmp_path, fails=True).output
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    monkeypatch.setitem(sys.modules, "espeakng_loader", None)
    monkeypatch.setattr(synthetic, "_espeak", synthetic._espeak.__wrapped__)
    assert "pip install espeakng-loader" in cli("example", tmp_path / "new", fails=True).output


@pytest.fixture
def clips(tmp_path):
    (tmp_path / "day 1").mkdir()
    for seconds, name in enumerate(["my recordings.WAV", "day 1/b.flac", "._b.wav"], 1):
        soundfile.write(tmp_path / name, np.zeros(8000 * seconds), 8000)
    (tmp_path / "my recordings.txt").write_bytes("今天下雨，\r\n我们不去了。\r\n".encode("gbk"))
    (tmp_path / "my recordings.json").write_text('{"text": "a recogniser wrote this"}')
    return tmp_path


def test_a_folder_of_audio_is_data(clips, monkeypatch):
    monkeypatch.chdir(clips)
    data = read_data(".")
    monkeypatch.chdir("/")
    assert {name: (len(u.samples()[0]), u.text) for name, u in data.items()} == {
        "b": (16_000, None),
        "my_recordings": (8000, "今天下雨， 我们不去了。"),
    }
    assert read_data(clips / "my recordings.WAV") == {"my_recordings": data["my_recordings"]}


def test_files_of_one_name_stay_apart(clips):
    shutil.copy(clips / "day 1/b.flac", clips / "b.flac")
    assert sorted(read_data(clips)) == ["b", "day_1-b", "my_recordings"]
    shutil.copy(clips / "b.flac", clips / "b.wav")
    assert {"b.flac", "b.wav"} < set(read_data(clips))
    shutil.copy(clips / "b.flac", clips / "my_recordings.WAV")
    with pytest.raises(tonek2.InputError, match="rename one"):
        read_data(clips)


def test_a_manifest_beats_the_audio_beside_it_and_a_bad_transcript_costs_only_itself(clips, caplog):
    (clips / "day 1/b.txt").write_bytes(b"\x1f\x8b cut short")
    assert [utterance.text is None for utterance in read_data(clips).values()] == [True, False]
    assert "b.txt" in caplog.text
    recording = lhotse.Recording.from_file(clips / "day 1/b.flac", "named")
    lhotse.RecordingSet.from_recordings([recording]).to_file(clips / "recordings.jsonl.gz")
    (clips / "my recordings.json").unlink()
    assert list(read_data(clips)) == ["named"]
