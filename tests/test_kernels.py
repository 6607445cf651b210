"""Kernels say when they compile, and find somewhere to cache."""

import os
import resource
import subprocess
import sys

import pytest

MODULE = """
import logging
from tonek2.io.kernels import kernel

@kernel
def double(x):
    return 2 * x

@kernel(fastmath=True)
def halve(x):
    return x / 2

double.py_func.__module__ = halve.py_func.__module__ = "tonek2.io.kernels"
logging.basicConfig(level=logging.INFO)
print(double(4), halve(4))
"""


@pytest.fixture
def run_read_only(tmp_path):
    """Files stand where the cache directories would be, which stops even root."""
    (tmp_path / "module.py").write_text(MODULE)
    (tmp_path / "__pycache__").touch()
    (tmp_path / "home").touch()
    (tmp_path / "tmp").mkdir()
    environment = os.environ | {
        "HOME": str(tmp_path / "home"),
        "XDG_CACHE_HOME": str(tmp_path / "home"),
        "NUMBA_CACHE_DIR": "",
        "TMPDIR": str(tmp_path / "tmp"),
    }

    def run(**options):
        done = subprocess.run(
            [sys.executable, tmp_path / "module.py"],
            **options,
            env=environment,
            capture_output=True,
            text=True,
        )
        assert done.stdout == "8 2.0\n", done.stderr
        return done.stderr

    return run


def test_a_read_only_install_with_no_home_compiles_once_and_says_so(run_read_only):
    assert run_read_only().count("compiling") == 1
    assert run_read_only() == ""


def test_nothing_is_cached_where_other_users_can_write(run_read_only, tmp_path):
    shared = tmp_path / "tmp" / f"tonek2-cache-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    assert "compiling" in run_read_only()
    assert not list(shared.iterdir())


@pytest.mark.parametrize(("pattern", "kept"), [("*.nbi", 0), ("*.nbi", 40), ("*.nbc", 300)])
def test_a_cut_file_in_the_cache_is_made_again(run_read_only, tmp_path, pattern, kept):
    run_read_only()
    for path in tmp_path.rglob(pattern):
        os.truncate(path, kept)
    assert "compiling" in run_read_only()
    assert run_read_only() == ""


def test_a_full_disk_costs_only_time_and_is_named(run_read_only, tmp_path):
    said = run_read_only(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)))
    assert said.count(str(tmp_path / "tmp")) == 1
    assert "File too large" in said
