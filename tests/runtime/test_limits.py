"""The limits of control groups, from files laid out as Linux lays them out."""

import os
from types import SimpleNamespace

import psutil
import pytest

from cfisac_ray.runtime.options import RuntimeOptions
from cfisac_ray.runtime.ray import child, limits
from cfisac_ray.runtime.ray.placement import Needs
from cfisac_ray.runtime.ray.request import Request

GB = 10**9
CONTAINER = {
    "cpu.max": "250000 100000",
    "memory.max": 5 * GB,
    "memory.current": 2 * GB,
    "memory.stat": f"anon 7\nactive_file 5\ninactive_file {GB}",
}
SLURM_JOB = {
    "job/cpu.max": "400000 100000",
    "job/memory.max": 3 * GB,
    "job/memory.current": GB,
    "job/step/cpu.max": "max 100000",
    "job/step/memory.max": "max",
    "job/step/memory.current": GB,
}
VERSION_1 = {
    "cpu/cpu.cfs_quota_us": 50000,
    "cpu/cpu.cfs_period_us": 100000,
    "memory/memory.limit_in_bytes": 2 * GB,
    "memory/memory.usage_in_bytes": GB + 9,
    "memory/memory.stat": "inactive_file 1\ntotal_inactive_file 9",
}
UNLIMITED = VERSION_1 | {"cpu/cpu.cfs_quota_us": -1, "memory/memory.limit_in_bytes": 2**63 - 4096}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """One of 64 cores and 100 GB."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GB))
    monkeypatch.setattr(limits, "MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(limits, "CGROUPS", tmp_path)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


@pytest.mark.parametrize(
    ("files", "cores", "free_gb"),
    [
        ({}, 64, 100),
        ({"cgroup": "0::/", **CONTAINER}, 3, 4),
        ({"cgroup": "0::/job/step", **SLURM_JOB}, 4, 2),
        ({"cgroup": "4:memory:/docker/a:b\n2:cpu,cpuacct:/docker/a:b\n0::/", **VERSION_1}, 1, 1),
        ({"cgroup": "4:memory:/\n2:cpu:/", **UNLIMITED}, 64, 100),
    ],
)
def test_the_tightest_limit_holds(machine, files, cores, free_gb):
    machine(files)
    assert (limits.cores(), limits.free_memory_bytes()) == (cores, free_gb * GB)


def test_the_number_of_actors_follows_the_limits(machine):
    def processes():
        request = Request(RuntimeOptions(), Needs({}, [{}] * 4), 100, None)
        return child._local_layout(request).processes

    assert processes() == 60
    machine({"cgroup": "0::/", "cpu.max": "400000 100000"})
    assert processes() == 6
    machine(CONTAINER)
    assert processes() == 5
