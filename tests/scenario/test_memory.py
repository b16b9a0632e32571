"""A study fits in this machine's memory, or is refused before anything large is made."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from support import assert_same_tables, run_inline

import cfisac_ray
from cfisac_ray import InputError
from cfisac_ray.study.scenario import sources


def machine(monkeypatch, gigabytes):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=gigabytes * 1e9))


def network(aps, antennas, users):
    return {"network": {"aps": aps, "antennas": antennas, "users": users}}


def peak_of(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (network(10_000, 4096, 1024), r"this machine has 8 GB.*users \+ targets"),
        (network(100, 256, 40) | {"channel": {"model": "book"}}, "antennas²"),
        (network(4, 4096, 6) | {"sweep": {"channel.model": ["paper", "book"]}}, "antennas²"),
        (network(2, 1, 1000) | {"realizations": 100_000}, "one drop needs about"),
        (network(100, 1, 1) | {"realizations": 100_000}, "19,800,000 messages"),
    ],
)
def test_what_cannot_fit_is_refused_before_it_is_drawn(monkeypatch, keys, cause):
    def refused():
        with pytest.raises(InputError, match=cause):
            run_inline("splitopt", drops=1, **keys)

    machine(monkeypatch, 8)
    assert peak_of(refused) < 50e6


def test_the_limit_is_the_machines_memory_and_is_near_the_real_peak(monkeypatch):
    def study():
        results = run_inline("central_rzf", drops=1, sample_drops=0, **network(21, 256, 31))
        assert results.runs.status[0] == "ok"

    study()  # loads the libraries
    peak_gb = peak_of(study) / 1e9
    machine(monkeypatch, 1.1 * peak_gb)
    study()
    machine(monkeypatch, peak_gb / 3)
    with pytest.raises(InputError, match="this machine has"):
        study()


def test_a_message_of_millions_of_lossy_frames_is_refused_by_its_keys():
    fronthaul = {"resource_blocks": 9000, "mtu": 50, "loss": 0.1}
    with pytest.raises(InputError, match=r"fronthaul\.resource_blocks.*frames.*fronthaul\.mtu"):
        run_inline("central_rzf", drops=1, fronthaul=fronthaul, **network(3, 512, 4))


def test_files_that_are_read_in_turn_give_the_same_tables(monkeypatch, tmp_path):
    paths = [str(tmp_path / f"{number}.npz") for number in range(3)]
    for number, path in enumerate(paths):
        rows = np.random.default_rng(number).normal(size=(2, 3, 4, 5, 2))
        np.savez(path, H=rows @ [1, 1j], noise_power=0.01, max_power=1)
    keys = {"channel": {"path": paths[0]}, "sweep": {"channel.path": paths}}
    held = run_inline("mr", **keys)
    monkeypatch.setattr(sources, "HELD_FILE_BYTES", 0)
    in_turn = cfisac_ray.run({"protocols": ["mr"], **keys}, backend="inline")
    assert held.runs.min_sinr_db.nunique() == 6
    assert held.runs["channel.path"].unique().tolist() == ["0.npz", "1.npz", "2.npz"]
    assert_same_tables(held.path, in_turn.path)
