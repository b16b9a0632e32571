"""The product starts and stops a Ray of its own."""

import importlib
import os
import signal
import subprocess
import sys
import threading
import time
import uuid
from contextlib import suppress
from functools import partial
from pathlib import Path

import psutil
import pytest
from support import alive, assert_same_tables, cfisac, cfisac_process, wait_for

import cfisac_ray

pytestmark = pytest.mark.ray

NOTEBOOK = """
from __future__ import annotations
import os, sys
import numpy as np, psutil, ray
from pydantic import BaseModel
import cfisac_ray
from cfisac_ray import AccessPoint, CentralServer, Message, Protocol

class Gain(Message):
    value: float

class Mine(AccessPoint):
    def start(self):
        assert os.environ["HOME"] == HOME and os.environ["RAY_TRACER_SCENE"] == "street"
        self.precoder = self.local.channel.conj().T / 9
        return Gain(self.rng.random())

    def receive(self, message):
        assert isinstance(message, Gain)
        self.precoder = self.precoder * message.value * self.parameters.step

class Least(CentralServer):
    def receive(self, reports):
        return Gain(min(each.value for each in reports.values()))

class Whole(Protocol):
    access_point, server = Mine, Least

    class Parameters(BaseModel):
        step: float = 0.5

class Waiting(AccessPoint):
    scale = 1.0

    def run(self):
        self.precoder = self.local.channel.conj().T / 9 * self.scale
        try:
            yield
        finally:
            self.scale *= self.rng.random()

class Scripted(Protocol):
    access_point = Waiting

HOME = os.environ["HOME"]
os.environ["RAY_TRACER_SCENE"] = "street"
scenario = {"drops": 3, "realizations": 3, "protocols": [Whole, Scripted]}
inline = cfisac_ray.run(scenario, backend="inline").runs
assert set(inline.status) == {"ok"}
for options in ({"max_actors": 2}, {"packed": True}):
    assert cfisac_ray.run(scenario, **options).runs.equals(inline)
    assert not ray.is_initialized()
    assert all(each.status() == "zombie" for each in psutil.Process().children(recursive=True))
"""

OWN_MODULES = {
    "own_settings": "GAIN = 1",
    "own_model": """
import numpy as np
GAIN = 1
def model(sizes, rng, scale):
    return scale * GAIN * np.ones((sizes.aps, sizes.users, sizes.antennas))
""",
    "own_score": """
import own_settings
def score(truth, precoders):
    return {"gain": own_settings.GAIN}
""",
}


@pytest.fixture
def marked():
    """An environment whose mark every process of the run inherits, and a way to find those."""
    mark = uuid.uuid4().hex

    def processes():
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("A_TEST_MARK") == mark:
                    found.append(process)
        return found

    return {**os.environ, "A_TEST_MARK": mark}, processes


def test_ray_writes_the_same_bytes_as_inline_from_separate_processes(tmp_path, marked):
    environment, processes = marked
    (tmp_path / "s.toml").write_text(
        'drops = 6\nbatch_drops = 4\nprotocols = ["splitopt", "jointopt", "subspace", "stripe",'
        ' "local_mmse", "central_rzf"]\n[[sweep]]\nrealizations = [1]\n[[sweep]]\n'
        'realizations = [2]\n"channel.model" = ["umi"]\n"channel.csi_nmse_db" = [-20]\n'
        '"channel.doppler_hz" = [50]\n"network.power_limit" = ["average"]\n'
        '"fronthaul.topology" = ["star", "chain"]\n"fronthaul.loss" = [0.3]\n'
        '"fronthaul.jitter_us" = [20]\n"fronthaul.number_format" = ["bfp9"]\n'
    )
    command = ("run", tmp_path / "s.toml", "--no-report", "--out")
    assert cfisac(*command, tmp_path / "inline", "--backend", "inline").exit_code == 0
    process = cfisac_process(*command, tmp_path / "ray", "--max-actors", 4, env=environment)
    output, _ = process.communicate()
    assert process.returncode == 0, output
    assert not processes()

    assert_same_tables(tmp_path / "inline", tmp_path / "ray")
    nodes = cfisac_ray.load(tmp_path / "ray").nodes.query("group == 0")
    assert nodes.node.tolist() == ["cs", "ap0", "ap1", "ap2"]
    assert len({*nodes.pid, process.pid}) == 5


@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL", "the raylet dies"])
def test_only_loopback_is_listened_on_and_nothing_outlives_a_stop(tmp_path, marked, stop):
    environment, processes = marked
    flags = ("--set", "drops=1000000", "--max-actors", 2, "--out", tmp_path)
    process = cfisac_process("run", "demo", *flags, env=environment, start_new_session=True)
    try:
        wait_for(lambda: any(tmp_path.glob(".partial/*.zip")))
        family = alive(psutil.Process(process.pid).children(recursive=True))
        listening = {
            connection.laddr.ip
            for each in family
            for connection in each.net_connections("tcp")
            if connection.status == psutil.CONN_LISTEN
        }
        assert len(family) > 4 and listening <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}
        scratch = scratch_of(process)
        assert scratch.stat().st_mode & 0o777 == 0o700 and any(scratch.glob("*/session_*/logs"))
        if stop == "the raylet dies":
            next(each for each in family if each.name() == "raylet").kill()
        else:
            # A terminal sends Ctrl-C to the whole process group.
            (os.killpg if stop == "SIGINT" else os.kill)(process.pid, getattr(signal, stop))
        output, _ = process.communicate(timeout=120)
    finally:
        process.kill()
    assert process.returncode == {"SIGKILL": -9, "the raylet dies": 2}.get(stop, 130)
    assert stop == "SIGKILL" or ("same command resumes" in output and "Traceback" not in output)
    assert wait_for(lambda: not alive(family) and not processes(), seconds=2)
    assert not scratch.exists()


def scratch_of(process):
    (driver,) = wait_for(psutil.Process(process.pid).children)
    return Path(wait_for(lambda: [each for each in driver.cmdline()[4:] if "/cf" in each])[0])


@pytest.mark.parametrize("stop", ["SIGTERM", "SIGHUP"])
def test_a_signal_while_ray_starts_stops_it_cleanly(tmp_path, marked, stop):
    environment, processes = marked
    process = cfisac_process("run", "demo", "--out", tmp_path / "out", env=environment)
    wait_for(lambda: len(processes()) > 2)
    scratch = scratch_of(process)
    process.send_signal(getattr(signal, stop))
    output, _ = process.communicate(timeout=120)
    assert process.returncode == 130 and "Traceback" not in output
    assert not processes() and not scratch.exists() and not (tmp_path / "out").exists()


def test_actors_that_ray_kills_as_they_start_are_said_to_lack_memory(monkeypatch):
    monkeypatch.setenv("RAY_memory_usage_threshold", "0.001")
    monkeypatch.setenv("RAY_memory_monitor_refresh_ms", "20")
    with pytest.raises(cfisac_ray.InputError, match="do not start: memory ran out"):
        cfisac_ray.run({"drops": 1, "protocols": ["mr"]}, max_actors=1)


@pytest.mark.long
@pytest.mark.skipif(psutil.virtual_memory().available < 10e9, reason="needs 10 GB of free memory")
@pytest.mark.parametrize("max_actors", [1, 2])
def test_an_actor_that_ray_kills_in_mid_study_is_said_to_lack_memory(monkeypatch, max_actors):
    class Hoarding(cfisac_ray.AccessPoint):
        def start(self):
            self.hoard = [b"x" * 10**8 for _ in range(50)]
            time.sleep(20)

    memory = psutil.virtual_memory()
    monkeypatch.setenv(
        "RAY_memory_usage_threshold", f"{1 - (memory.available - 3e9) / memory.total}"
    )
    scenario = {"drops": 1, "network": {"aps": 2}, "protocols": [Hoarding, "mr"]}
    runs = cfisac_ray.run(scenario, max_actors=max_actors).runs
    assert runs.status.tolist() == ["failed", "ok"] and "memory ran out" in runs.reason[0]


def test_classes_from_a_notebook_run_twice_in_one_process():
    done = subprocess.run([sys.executable, "-c", NOTEBOOK], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_scores_and_channel_models_of_a_program_stay_part_of_it(tmp_path, monkeypatch):
    for name, text in OWN_MODULES.items():
        (tmp_path / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    settings, model, score = map(importlib.import_module, OWN_MODULES)
    settings.GAIN, model.GAIN = 3, 5
    channel = {"model": partial(model.model, scale=2)}
    lock, collected = threading.Lock(), []

    def collect(truth, precoders):
        with lock:  # which cannot be pickled
            collected.append(precoders)
        return {}

    scenario = {"drops": 3, "batch_drops": 2, "protocols": ["mr", "splitopt"], "channel": channel}
    scenario["scores"] = [score.score, collect]
    on_ray = cfisac_ray.run(scenario, max_actors=2)
    assert on_ray.runs.gain.tolist() == [3] * len(collected) == [3] * 6
    assert len({os.getpid(), *on_ray.nodes.pid}) == 3
    inline = cfisac_ray.run(scenario, backend="inline")
    assert_same_tables(on_ray.path, inline.path)
