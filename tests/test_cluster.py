"""What goes wrong on Dask clusters, with a real scheduler and workers on the loopback."""

import json
import logging
import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import lhotse
import numpy as np
import pytest
import soundfile
from tasks import Deadly, Meeting, Named, sample_count

from tonek2 import InputError
from tonek2.corpus.data import read_data
from tonek2.io.parallel import Workers

distributed = pytest.importorskip("distributed")

TESTS = Path(__file__).parent
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


@contextmanager
def dask_process(role, directory, *arguments):
    """`directory` is where it runs, and comes first on its path."""
    path = os.pathsep.join(map(str, [directory, TESTS, TESTS.parent]))
    process = subprocess.Popen(
        [sys.executable, "-m", f"distributed.cli.dask_{role}", *LOOPBACK, *arguments],
        cwd=directory,
        env=os.environ | {"PYTHONPATH": path},
        stderr=subprocess.DEVNULL,
    )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextmanager
def scheduler(directory):
    """Yields (its address, its process)."""
    file = directory / "scheduler.json"
    with dask_process("scheduler", directory, "--port", "0", "--scheduler-file", file) as process:
        while not (file.exists() and file.read_text().rstrip().endswith("}")):
            assert process.poll() is None
            time.sleep(0.05)
        yield json.loads(file.read_text())["address"], process


def worker(address, directory, threads=1):
    """It has no nanny, so a worker that dies stays dead."""
    return dask_process("worker", directory, address, "--no-nanny", "--nthreads", str(threads))


def with_other_tonek2(directory, source):
    (directory / "tonek2").mkdir()
    (directory / "tonek2/__init__.py").write_text(source)
    return directory


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with scheduler(tmp_path_factory.mktemp("scheduler")) as (address, _):
        yield address


def test_it_says_that_it_waits_and_keeps_late_workers_busy(address, tmp_path, caplog):
    threads = 20  # more than were ever put in flight for a cluster that starts empty
    (tmp_path / "room").mkdir()
    task = Meeting(tmp_path / "room", threads)
    results = []
    mapped = Workers(scheduler=address).map(task, range(30), "", chunk=1)
    client = threading.Thread(target=lambda: results.extend(mapped), daemon=True)
    client.start()
    deadline = time.monotonic() + 30
    while f"waiting for a worker to join the Dask scheduler at {address}" not in caplog.text:
        assert time.monotonic() < deadline
        time.sleep(0.05)
    with worker(address, tmp_path, threads):
        client.join(90)
    assert results == list(range(30))


def test_an_item_that_kills_workers_gets_its_fallback_and_spares_the_cluster(address, tmp_path):
    names = [*map(str, range(9)), "bad", *map(str, range(9, 40))]
    task = Deadly(tmp_path / "deaths")
    with worker(address, tmp_path, 2), worker(address, tmp_path, 2), worker(address, tmp_path, 2):
        workers = Workers(scheduler=address)
        results = list(workers.map(task, map(Named, names), "", on_crash=lambda item: None))
        with pytest.raises(FileNotFoundError):  # a task's own error is no crash, and no lost link
            list(workers.map(os.stat, [tmp_path / "absent"], "", on_crash=lambda item: None))
    assert results == [None if name == "bad" else name for name in names]
    assert task.count() == 2


def test_a_worker_in_another_directory_finds_relative_audio(address, tmp_path, monkeypatch):
    for name in ("here", "elsewhere"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "here")
    soundfile.write("a.wav", np.zeros(8000), 16_000)
    Path("data").mkdir()
    Path("data/wav.scp").write_text("file a.wav\npipe cat a.wav |\n")
    lhotse.CutSet.from_cuts([lhotse.Recording.from_file("a.wav").to_cut()]).to_file("cuts.jsonl")
    assert '"a.wav"' in Path("cuts.jsonl").read_text()
    utterances = [*read_data("data").values(), *read_data("cuts.jsonl").values()]
    with worker(address, tmp_path / "elsewhere"):
        counts = list(Workers(scheduler=address).map(sample_count, utterances, ""))
    assert counts == [8000] * 3


def test_a_worker_with_another_version_is_named(address, tmp_path):
    directory = with_other_tonek2(tmp_path, "__version__ = '0.0.1'")
    message = r"^the Dask worker at tcp://127\S+ has tonek2 0\.0\.1 .*; it needs tonek2 [^\n]*$"
    with worker(address, directory):
        with pytest.raises(InputError, match=message):  # it joins while we wait
            list(Workers(scheduler=address).map(abs, range(3), ""))
        with pytest.raises(InputError, match=message):  # it is there before any work is sent
            list(Workers(scheduler=address).map(abs, [], ""))


def test_a_scheduler_without_tonek2_is_named(tmp_path):
    with (
        scheduler(with_other_tonek2(tmp_path, "raise ModuleNotFoundError")) as (address, _),
        pytest.raises(InputError, match=f"^the Dask scheduler at {address} has no tonek2;"),
    ):
        list(Workers(scheduler=address).map(abs, range(3), ""))


@pytest.mark.parametrize("ending", ["kill", "terminate"])
def test_a_lost_scheduler_is_one_line(tmp_path, ending, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("distributed"), "propagate", True)
    with scheduler(tmp_path) as (address, process), worker(address, tmp_path):
        results = Workers(scheduler=address).map(abs, range(10_000), "")
        assert next(results) == 0
        getattr(process, ending)()
        with pytest.raises(InputError, match=f"^lost the connection to .* at {address}$"):
            list(results)
    assert "Traceback" not in caplog.text
