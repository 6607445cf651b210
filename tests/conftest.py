import importlib.util
import itertools
import logging
import os
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings
from spoken import SpokenData
from toy import ToySystem

from tonek2.cli import main

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=60,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


def pytest_addoption(parser):
    parser.addoption("--k2", choices=["only", "without"], help="Select tests by their need of k2.")


def pytest_collection_modifyitems(config, items):
    if choice := config.getoption("--k2"):
        wanted = [bool(item.get_closest_marker("k2")) == (choice == "only") for item in items]
        others = [item for item, keep in zip(items, wanted, strict=True) if not keep]
        items[:] = itertools.compress(items, wanted)
        config.hook.pytest_deselected(items=others)


def pytest_configure(config):
    config.addinivalue_line("markers", "k2: needs k2")


def pytest_runtest_setup(item):
    if item.get_closest_marker("k2") and not importlib.util.find_spec("k2"):
        pytest.skip("k2 is not installed")


@pytest.fixture(autouse=True)
def undo_what_the_command_line_sets(monkeypatch):
    monkeypatch.setenv("TONEK2_ENCODING", "")
    yield
    logger = logging.getLogger("tonek2")
    logger.handlers, logger.propagate = [], True


@pytest.fixture(scope="session")
def shared():
    path = Path(os.environ.get("TONEK2_DATA") or ROOT.parent / "shared" / "data").resolve()
    if not path.is_dir():
        pytest.skip(f"the real data is not in {path}; set TONEK2_DATA")
    return path


@pytest.fixture(scope="session")
def toy(tmp_path_factory):
    return ToySystem(tmp_path_factory.mktemp("toy"))


@pytest.fixture(scope="session")
def spoken(tmp_path_factory):
    return SpokenData(tmp_path_factory.mktemp("spoken"))


@pytest.fixture
def cli():
    def run(*arguments, fails=False, stdin=None):
        result = CliRunner().invoke(main, list(map(str, arguments)), stdin, catch_exceptions=False)
        assert bool(result.exit_code) == fails, result.output
        return result

    return run
