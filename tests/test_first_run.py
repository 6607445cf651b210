"""The helpers that share out a first run's one-off work."""

import subprocess
import sys

import pytest

from tonek2.cli import first_run
from tonek2.text.readings import dictionary


@pytest.fixture
def started(tmp_path, monkeypatch):
    """The helpers' processes, on two cores and after a fresh install."""
    processes = []

    class Noted(subprocess.Popen):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            processes.append(self)

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(first_run, "usable_cores", lambda: 2)
    monkeypatch.setattr(first_run.subprocess, "Popen", Noted)
    monkeypatch.setattr(first_run.importlib, "import_module", lambda _: None)
    return processes


def test_only_the_first_run_has_helpers_and_they_fill_the_cache(started):
    with first_run.head_start():
        assert not dictionary.is_yet_to_be_kept()
        assert [process.wait() for process in started] == [0, 0]
    with first_run.head_start():
        assert len(started) == 2


def test_a_failed_helper_is_silent_and_none_outlives_a_failed_command(started, monkeypatch, capfd):
    monkeypatch.setattr(first_run, "_MERGE_READINGS", "1 / 0")
    monkeypatch.setattr(first_run, "_COMPILE_PITCH", "import time; time.sleep(600)")
    with pytest.raises(SystemExit), first_run.head_start():
        sys.exit()
    assert all(process.poll() for process in started)
    assert "Traceback" not in capfd.readouterr().err
