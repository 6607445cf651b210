"""No run loses a user's file: the check of outputs against inputs, and the way of writing."""

import csv
import errno
import gzip
import inspect
import itertools
import os
import resource
import signal
import stat
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import click
import pytest
from surface import commands

import tonek2
from tonek2 import InputError
from tonek2.cli.common import OUTPUTS, may_be_path
from tonek2.corpus.data import read_data
from tonek2.io.claims import OverwriteError, claim, writes
from tonek2.io.files import PathLike, atomic_path, write_lines
from tonek2.io.text import read_text


@pytest.fixture
def mine(tmp_path, monkeypatch):
    """A user's file, in the current directory."""
    monkeypatch.chdir(tmp_path)
    Path("mine").write_text("precious\n")
    return Path("mine")


def words_for(command, values):
    """A command line with these values, and something for all else that is required."""
    words = []
    for parameter in command.params:
        value = values.get(parameter.name)
        is_argument = isinstance(parameter, click.Argument)
        if value is None and (parameter.required or is_argument):
            value = getattr(parameter.type, "choices", [f"no-{parameter.name}"])[0]
        if value is not None:
            words += [value] if is_argument else [parameter.opts[0], value]
    return words


def writing_commands():
    return [
        pytest.param(name, command, id=name)
        for name, command in commands()
        if any(parameter.name in OUTPUTS for parameter in command.params)
        and command.name != "download-data"
    ]


@pytest.mark.parametrize(("name", "command"), writing_commands())
def test_no_option_can_write_over_another(cli, mine, monkeypatch, name, command):
    def work(**arguments):
        """As a command does that has given no thought to its files."""
        for output in outputs:
            if path := arguments[output.name]:
                write_lines(Path(path, "mine") if output.metavar == "DIR" else path, ["ours"])

    monkeypatch.setattr(command, "callback", work)
    paths = [p for p in command.params if may_be_path(p) and p.expose_value and not p.callback]
    outputs = [parameter for parameter in paths if parameter.name in OUTPUTS]
    os.link(mine, "hard")
    Path("soft").symlink_to(mine)
    for output in outputs:
        for other in paths:
            if other is output or (other in outputs and "DIR" in (output.metavar, other.metavar)):
                continue
            for alias in ("./mine", "hard", "soft"):
                values = {output.name: "." if output.metavar == "DIR" else mine, other.name: alias}
                result = cli(*name.split()[1:], *words_for(command, values), fails=True)
                assert "would overwrite" in result.output, values
    assert mine.read_text() == "precious\n"


def test_every_path_option_is_known_as_one():
    for name, command in commands():
        for parameter in command.params:
            if parameter.metavar in ("FILE", "DIR", "PATH", "MODEL") or parameter.name in OUTPUTS:
                assert may_be_path(parameter), f"{name}: {parameter.name}"


@pytest.mark.parametrize("name", sorted(set(tonek2.__all__) - {"InputError"}))
def test_no_argument_can_write_over_another(mine, name):
    function = getattr(tonek2, name)
    parameters = inspect.signature(function).parameters
    paths = {key for key, parameter in parameters.items() if "Path" in str(parameter.annotation)}
    required = {
        key: f"no-{key}"
        for key, p in parameters.items()
        if p.default is p.empty and p.kind is not p.VAR_KEYWORD
    }
    Path("out").mkdir()
    for file in ("words.ctm", "report.html", "text"):  # one for each function with a directory
        os.link(mine, f"out/{file}")
    paths.discard("lang")  # only ever a directory, whose files are checked as they are read
    for output, other in itertools.product(paths & OUTPUTS, paths - OUTPUTS):
        errors = []
        for value in ("mine", "out"):  # as a file, and as a directory
            with pytest.raises(InputError) as caught:
                function(**required | {output: value, other: mine})
            errors.append(caught.type)
        assert OverwriteError in errors, f"{output} over {other}"
    assert mine.read_text() == "precious\n"


@pytest.mark.parametrize("victim", ["data/text", "data/wav.scp", "a.wav", "b.flac", "c.ark"])
def test_what_a_data_directory_holds_or_names_is_an_input(mine, victim):
    write_lines("data/wav.scp", ["a a.wav", "b flac -cd 'b.flac' |", "c c.ark:12"])
    for name in ("data/text", "a.wav", "b.flac", "c.ark", "data/corrected"):
        Path(name).touch()
    with claim(outputs={"--out": "data/corrected"}):
        read_data("data")
    with pytest.raises(InputError, match=f"--out {victim} would"), claim({}, {"--out": victim}):
        read_data("data")
    with claim(), pytest.raises(InputError, match="would overwrite"):
        read_data("data")
        write_lines(victim, [])


def test_only_paths_are_inputs_and_an_output_may_be_read_back(mine):
    @writes("out")
    def work(kind: str, out: PathLike):
        for _ in range(3):
            write_lines(out, [kind])
            assert read_text(out) == kind

    work("mine", "mine")


@pytest.mark.parametrize(
    ("out", "cause"),
    [("x" * 256, "too long"), (".", "a directory"), ("new/", "a directory"), ("mine/x", "no writ")],
)
def test_what_cannot_be_written_is_refused_before_the_work(mine, out, cause):
    with pytest.raises(InputError, match=cause), claim(outputs={"--out": out}):
        pytest.fail("the work began")
    assert os.listdir() == ["mine"]  # noqa: PTH208


def test_a_long_name_and_a_mounted_file_are_written(mine, monkeypatch):
    def busy(*_):
        raise OSError(errno.EBUSY, "as a mount point is")

    for out in ("x" * 250, mine):
        with claim(outputs={"--out": out}):
            write_lines(out, ["new"])
        assert Path(out).read_text() == "new\n"
        monkeypatch.setattr(Path, "replace", busy)
    assert len(list(Path().iterdir())) == 2


def test_a_stream_is_written_as_a_stream(mine):
    with mine.open("a") as appending:
        Path("link").symlink_to(f"/dev/fd/{appending.fileno()}")
        with claim(outputs={"--out": "link", "--changes": os.devnull, "--report": os.devnull}):
            write_lines("link", ["one"])
            with atomic_path("link") as scratch:
                scratch.write_text("two\n")
        with pytest.raises(InputError, match="overwrite IN"), claim({"IN": mine}, {"OUT": "link"}):
            pass
    assert mine.read_text() == "precious\none\ntwo\n"


@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize("lines", [[], ["much longer than it was"] * 9])
def test_in_place_keeps_all_but_the_content(mine, linked, lines):
    mine.write_bytes(gzip.compress(b"old"))
    mine.chmod(0o640)
    if os.geteuid() == 0:
        os.chown(mine, 1234, 5678)
    if linked:
        os.link(mine, "other")
    before = mine.stat()
    with claim({"IN": mine}), claim(in_place=mine):
        assert read_text(mine) == "old"
        write_lines(mine, lines)
    after = mine.stat()
    assert (after.st_uid, after.st_gid) == (before.st_uid, before.st_gid)
    assert stat.S_IMODE(after.st_mode) == 0o640
    for path in Path().iterdir():
        assert gzip.decompress(path.read_bytes()).decode().splitlines() == lines


def test_a_file_that_changed_during_the_run_is_kept_and_so_is_the_result(mine):
    with pytest.raises(InputError, match="changed during the run") as caught, claim(in_place=mine):
        mine.write_text("precious\nand more\n")
        write_lines(mine, ["ours"])
    assert mine.read_text() == "precious\nand more\n"
    assert Path(str(caught.value).split()[-1]).read_text() == "ours\n"


@pytest.mark.parametrize("outputs", [{"outputs": {"--out": "a"}}, {"directories": {"a": []}}])
def test_one_run_at_a_time_writes_an_output(mine, outputs):
    def run():
        with claim(**outputs):
            pass

    with ThreadPoolExecutor() as other:
        with claim(**outputs):
            run()
            with pytest.raises(InputError, match="another run"):
                other.submit(run).result()
        other.submit(run).result()
    assert not list(Path().rglob(".*"))


@contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_full_disk_is_named(mine):
    with pytest.raises(OSError) as output, files_of_at_most(100), claim():
        write_lines(mine, ["x" * 10_000])
    with pytest.raises(OSError, match="TMPDIR") as temporary, files_of_at_most(100), claim():  # noqa: SIM117
        with atomic_path(mine), tempfile.TemporaryFile() as file:
            file.write(bytes(10_000))
    assert (output.value.filename, temporary.value.filename) == ("mine", tempfile.gettempdir())
    assert mine.read_text() == "precious\n"


_BUSY = """
import tempfile, time
from tonek2.io.claims import claim
from tonek2.io.files import atomic_write
from tonek2.io.parallel import Workers
from tonek2.io.spool import Spool

spool = Spool()
with claim({}, {"--out": "mine"}), tempfile.TemporaryDirectory(), atomic_write("mine"):
    for _ in Workers(2).map(time.sleep, [0, 600, 600], "", chunk=1):
        print(flush=True)
"""


def test_sigterm_leaves_nothing_behind(mine):
    with tempfile.TemporaryDirectory() as temporary:
        environment = os.environ | {"TMPDIR": temporary}
        command = [sys.executable, "-c", _BUSY]
        with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as process:
            process.stdout.readline()
            process.terminate()
            assert process.wait(60) == 128 + signal.SIGTERM
        assert not list(Path(temporary).iterdir())
    assert [path.read_text() for path in Path().iterdir()] == ["precious\n"]


def test_sigterm_is_not_lost_in_a_callback():
    with pytest.raises(SystemExit) as caught, claim():
        with suppress(SystemExit):  # as cffi would
            signal.raise_signal(signal.SIGTERM)
        for _ in range(3000):
            time.sleep(0.01)
        pytest.fail("it went on")
    assert caught.value.code == 128 + signal.SIGTERM
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_odd_names_and_texts_reach_the_tables_whole(cli, spoken, tmp_path):
    audio = tmp_path / os.fsdecode("眼镜.wav".encode("gbk"))
    audio.symlink_to(spoken.root / "glasses.wav")
    (tmp_path / "truth.words").write_text("他们在山西卖眼镜", "utf-8")
    cli("align", audio, "--text", tmp_path / "truth.words", "--out", tmp_path)
    assert read_text(tmp_path / "pinyin").split()[1:3] == ["ta1", "men5"]
    with pytest.raises(InputError, match="as a Path"):
        tonek2.align_transcripts(audio, tmp_path, text=str(tmp_path / "truth.words"))

    texts = {"a": '"他们在山西卖眼镜', "b": "=他们在山西卖眼镜"}
    write_lines(tmp_path / "data/text", map(" ".join, texts.items()))
    write_lines(tmp_path / "data/wav.scp", (f"{name} {spoken.root}/glasses.wav" for name in texts))
    tonek2.survey_tones(tmp_path / "data", tmp_path)
    with (tmp_path / "utterances.tsv").open(encoding="utf-8") as table:
        rows = {row["utterance"]: row["text"] for row in csv.DictReader(table, dialect="excel-tab")}
    assert rows == {"a": texts["a"], "b": "'" + texts["b"]}
