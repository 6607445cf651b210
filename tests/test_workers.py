"""Local workers: crashes, and how many there are."""

import pytest
from tasks import Deadly, DiesOnArrival, Named

from tonek2 import InputError
from tonek2.io import resources
from tonek2.io.parallel import Workers

GB = 1 << 30
NAMES = [*map(str, range(9)), "bad", *map(str, range(9, 40)), "bad"]
ITEMS = [Named(name) for name in NAMES]


def test_an_item_that_kills_its_worker_gets_its_fallback_and_no_other_does(tmp_path):
    results = Workers(2).map(Deadly(tmp_path / "deaths"), ITEMS, "", on_crash=lambda item: None)
    assert list(results) == [None if name == "bad" else name for name in NAMES]


def test_without_a_fallback_the_item_is_named(tmp_path):
    with pytest.raises(InputError, match=r"^bad: its worker crashed[^\n]*$"):
        list(Workers(2).map(Deadly(tmp_path / "deaths"), ITEMS, ""))


def test_a_chance_death_loses_nothing(tmp_path):
    task = Deadly(tmp_path / "deaths", times=1)
    assert list(Workers(2).map(task, ITEMS, "")) == NAMES
    assert task.count() == 1


def test_workers_that_cannot_start_blame_no_item():
    with pytest.raises(InputError, match="die as they start"):
        list(Workers(2).map(DiesOnArrival(), ITEMS, "", on_crash=lambda item: None))


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 16),
        ({"proc/meminfo": f"MemTotal: {64 << 20} kB\nMemAvailable: {5 << 20} kB"}, 4),
        ({"proc/meminfo": "MemAvailable: 1000 kB"}, 1),
        ({"cgroup/job/step/cpu.max": "250000 100000"}, 3),
        ({"cgroup/cpu.max": "max 100000", "cgroup/memory.max": "max"}, 16),
        (
            {
                "cgroup/job/memory.max": 8 * GB,
                "cgroup/job/memory.current": 5 * GB,
                "cgroup/job/memory.stat": f"anon {2 * GB}\ninactive_file {3 * GB}",
            },
            5,
        ),
        (
            {
                "proc/self/cgroup": "5:memory:/docker/abc\n4:cpu,cpuacct:/docker/abc",
                "cgroup/cpu,cpuacct/cpu.cfs_quota_us": -1,
                "cgroup/cpu,cpuacct/cpu.cfs_period_us": 100_000,
                "cgroup/memory/memory.limit_in_bytes": 4 * GB,
                "cgroup/memory/memory.usage_in_bytes": GB,
                "cgroup/memory/memory.stat": "total_inactive_file 0",
            },
            2,
        ),
        (
            {
                "proc/self/cgroup": "4:cpu,cpuacct:/",
                "cgroup/cpu,cpuacct/cpu.cfs_quota_us": 600_000,
                "cgroup/cpu,cpuacct/cpu.cfs_period_us": 100_000,
            },
            6,
        ),
    ],
)
def test_default_workers_follow_cores_memory_and_limits(files, expected, tmp_path, monkeypatch):
    machine = {"proc/meminfo": f"MemAvailable: {64 << 20} kB", "proc/self/cgroup": "0::/job/step"}
    for name, text in (machine | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(resources, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16), raising=False)
    assert resources.default_workers(GB) == expected
