"""The same results from processes, shards and a Dask cluster."""

import os
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from spoken import write_lists

import tonek2
from tonek2.io.parallel import Workers
from tonek2.lattice.formats.kaldi import archive_entry
from tonek2.lattice.reading import read_lattices


@pytest.fixture(scope="module")
def models(toy):
    tonek2.train_scorer(toy.data, toy.root / "by-speaker", normalisation="speaker", **toy.ctms)
    return [toy.root / "by-speaker", "shipped"]


@pytest.fixture(scope="module")
def alone(toy, models, tmp_path_factory):
    out = tmp_path_factory.mktemp("alone")
    toy.rescore(out, model=models)
    return out


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as running:
        yield running


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def test_the_large_model_gives_the_same_on_processes_and_on_a_cluster(spoken, cluster, tmp_path):
    pytest.importorskip("transformers")
    lists = {"glasses": [("他们在山西买眼镜", -1.0), ("他们在山西卖眼镜", -1.1)]}
    lists["bank"] = [("我在银行看书", -1.0), ("我在银行砍树", -1.1)]
    path = write_lists(tmp_path / "lists.jsonl", lists)
    # Weights that name only the scorer's streams, so that no worker loads BERT.
    weights = tonek2.Weights(mix={"tone": 1.0, "span": 1.0, "syllable": 1.0})
    places = {"here": {}, "processes": {"nj": 2}, "dask": {"scheduler": cluster.scheduler_address}}
    for name, workers in places.items():
        out = tmp_path / name
        tonek2.rescore_lattices(spoken.root, path, out, model="large", weights=weights, **workers)
        assert contents(out) == contents(tmp_path / "here")
    assert "他们在山西卖眼镜" in (tmp_path / "dask/text").read_text("utf-8")


def test_processes(toy, models, alone, tmp_path):
    toy.rescore(tmp_path, model=models, nj=2)
    assert contents(tmp_path) == contents(alone)


def test_shards(toy, models, alone, tmp_path):
    for shard in (1, 2, 3):
        toy.rescore(tmp_path / str(shard), model=models, shard=(shard, 3))
    joined = sorted(map(archive_entry, read_lattices(f"{tmp_path}/*/lat.1.gz")))
    assert joined == list(map(archive_entry, read_lattices(alone)))


def test_dask(toy, models, alone, cluster, tmp_path):
    toy.rescore(tmp_path, model=models, scheduler=cluster.scheduler_address)
    assert contents(tmp_path) == contents(alone)


@dataclass
class DiesOnce:
    marker: Path

    def __call__(self, number):
        if number == 30 and not self.marker.exists():
            self.marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return number * number


def test_killing_a_worker_loses_nothing(cluster, tmp_path):
    results = Workers(scheduler=cluster.scheduler_address).map(
        DiesOnce(tmp_path / "died"), range(100), ""
    )
    assert list(results) == [number * number for number in range(100)]
    assert (tmp_path / "died").exists()


def test_the_map_reads_only_a_little_ahead():
    source = iter(range(10_000))
    results = Workers(nj=2).map(abs, source, "")
    assert next(results) == 0
    assert next(source) < 100
    results.close()


def test_workers_see_the_environment_and_directory_of_the_moment(monkeypatch, tmp_path):
    for value in ("first", "second"):
        (tmp_path / value).mkdir()
        monkeypatch.chdir(tmp_path / value)
        monkeypatch.setenv("TONEK2_ENCODING", value)
        assert list(Workers(nj=2).map(os.getenv, ["TONEK2_ENCODING"], "")) == [value]
        assert list(Workers(nj=2).map(os.path.abspath, ["."], "")) == [str(Path.cwd())]


def test_processes_start_under_a_very_long_tmpdir(tmp_path):
    (deep := tmp_path / ("x" * 120)).mkdir()
    script = "from tonek2.io.parallel import Workers; print(*Workers(2).map(abs, [-1, -2], ''))"
    environment = os.environ | {"TMPDIR": str(deep)}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment) == b"1 2\n"
