"""A real two-node cluster on loopback, with faults."""

import gc
import os
import secrets
import shutil
import signal
import tempfile
import threading
from pathlib import Path

import psutil
import pytest
import ray
from ray._private import ray_constants
from ray._private import state as ray_state
from ray.cluster_utils import Cluster
from support import ROOT, alive, assert_same_tables, cfisac, wait_for

import cfisac_ray
from cfisac_ray import InputError
from cfisac_ray.runtime.ray import backend, session

pytestmark = [pytest.mark.ray, pytest.mark.filterwarnings("ignore:.* runs failed")]

NODE = {"num_cpus": 1, "object_store_memory": 100_000_000}
STUDY = {"drops": 12, "batch_drops": 3, "fronthaul": {"loss": 0.1}}

VANISHING = """
import os, shutil
from cfisac_ray import SplitOpt

class Halved(SplitOpt.access_point):
    def metric(self):
        from helper import factor
        return factor * super().metric()

class Mine(SplitOpt):
    access_point = Halved

shutil.rmtree(os.path.dirname(__file__), ignore_errors=True)
"""

# The chosen node stops once, in the second batch, and says where it is.
PAUSING = """
import os, pathlib, time
from cfisac_ray import SplitOpt

def pause(role):
    note = pathlib.Path(__file__).with_name(role)
    pause.calls = getattr(pause, "calls", 0) + 1
    # In the fourth batch, since the first may still be in flight beside the second.
    if pause.calls == 10 and note.exists() and not note.read_text():
        note.write_text(str(os.getpid()))
        time.sleep(50)

class PausingAp(SplitOpt.access_point):
    def start(self):
        if self.local.index == 0:
            pause("ap")
        return super().start()

class PausingServer(SplitOpt.server):
    def start(self):
        pause("cs")
        return super().start()

class Pausing(SplitOpt):
    access_point, server = PausingAp, PausingServer
"""

FAULTY = """
import itertools, os, time
from cfisac_ray import AccessPoint

class Raising(AccessPoint):
    def start(self):
        raise ValueError("my own fault")

class Sleeping(AccessPoint):
    def start(self):
        time.sleep(1000)

class Stuck(AccessPoint):
    def start(self):
        sum(itertools.repeat(0))  # never looks for signals

class Shared(AccessPoint):
    ray_resources = {"num_gpus": 0.6}

class Placed(AccessPoint):
    ray_resources = {"radio": 1}

    def start(self):
        self.precoder = self.local.channel.T / 9

class Unlucky(AccessPoint):
    def start(self):
        if os.path.exists(os.path.join(os.path.dirname(__file__), "no memory")):
            os.kill(os.getpid(), 9)
        self.precoder = self.local.channel.T / 9
"""

SHARES = """
import ray
from cfisac_ray import SplitOpt

@ray.remote(resources={"radio": 0.4})
class Server(SplitOpt.server):
    pass

class Ap(SplitOpt.access_point):
    ray_resources = {"radio": 0.2}

class Mine(SplitOpt):
    access_point, server = Ap, Server
"""

MODELS = """
def channel(sizes, rng, drops=99):
    if sizes.drop >= drops:
        raise ValueError("no such drop")
    return rng.normal(size=(sizes.aps, sizes.users, sizes.antennas))

def score(truth, precoders):
    return {"power": abs(precoders).sum()}
"""


@pytest.fixture(scope="module")
def cluster():
    """With the same precautions as the product takes for a Ray of its own."""
    scratch = Path(tempfile.mkdtemp(prefix="cf", dir="/tmp"))
    (scratch / "ray_bootstrap_config.yaml").write_text("{}")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ray_constants, "ENABLE_RAY_CLUSTER", False)
        for name, value in {
            **session._ECONOMY,
            "HOME": str(scratch),
            "RAY_TMPDIR": str(scratch),
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
        }.items():
            patch.setenv(name, value)
        started = Cluster()
        try:
            prompt = {"health_check_period_ms": 1000, "health_check_failure_threshold": 3}
            started.add_node(**NODE, include_dashboard=False, _system_config=prompt)
            started.add_node(**NODE, num_gpus=2, resources={"radio": 1})
            yield started
        finally:
            ray.shutdown()
            started.shutdown()
            shutil.rmtree(scratch, ignore_errors=True)


def written(folder, source):
    folder.mkdir(exist_ok=True)
    (folder / "mine.py").write_text(source)
    return folder / "mine.py"


def on_cluster(cluster, scenario, **options):
    return cfisac_ray.run(scenario, address=cluster.address, **{"max_actors": 4, **options})


def test_a_deleted_plugin_runs_on_both_nodes(cluster, tmp_path):
    def scenario():
        file = written(tmp_path / "source", VANISHING)
        file.with_name("helper.py").write_text("factor = 0.5")
        return {**STUDY, "protocols": [f"{file}:Mine"]}

    spread = on_cluster(cluster, scenario())
    assert not (tmp_path / "source").exists() and not ray.is_initialized()
    inline = cfisac_ray.run(scenario(), backend="inline")
    assert_same_tables(spread.path, inline.path)
    assert "failed" not in set(spread.runs.status)
    in_turn = [cluster.head_node.node_id, next(iter(cluster.worker_nodes)).node_id] * 2
    assert spread.nodes.ray_node.tolist() == in_turn


@pytest.mark.parametrize(("max_actors", "groups", "processes"), [(3, 1, 3), (2, 2, 2)])
def test_packing_and_groups_change_no_byte(cluster, max_actors, groups, processes):
    with_events = [
        {"name": f"{ROOT}/examples/consensus.py:Consensus", "first": 3, "tolerance": 0.05},
        {"name": f"{ROOT}/tests/chatter.py:Chatter", "has_server": True},
    ]
    fronthaul = {"topology": "switch", "jitter_us": 50, "loss": 0.02, "data": {"split": "bits"}}
    in_slots = {"network.aps": [6], "time.slot_us": [1500], "fronthaul": [fronthaul]}
    protocols, sweep = ["splitopt", "stripe", *with_events], [{"network.aps": [2, 6]}, in_slots]
    scenario = {**STUDY, "protocols": protocols, "sweep": sweep}
    packed = on_cluster(cluster, scenario, max_actors=max_actors, groups=groups)
    inline = cfisac_ray.run(scenario, backend="inline")
    assert_same_tables(packed.path, inline.path)
    assert "failed" not in set(packed.runs.status)
    assert (packed.nodes.pid.nunique(), packed.nodes.group.nunique()) == (processes, groups)


def test_faulty_plugins_fail_alone(cluster, tmp_path):
    file = written(tmp_path, FAULTY)
    protocols = [f"{file}:Raising", f"{file}:Sleeping", "mr"]
    scenario = {"drops": 3, "batch_drops": 2, "time_limit_s": 0.2, "protocols": protocols}
    results = on_cluster(cluster, scenario, max_actors=2)
    assert results.runs.status.tolist() == ["failed"] * 6 + ["ok"] * 3
    raised, slept, _ = results.runs.query("drop == 0").reason
    assert "ap0, drop 0, round 1: ValueError: my own" in raised and "time limit of 0.2 s" in slept
    assert 'raise ValueError("my own fault")' in (results.path / "failures.txt").read_text()


@pytest.mark.long
def test_an_actor_that_is_stuck_in_compiled_code_is_ended(cluster, tmp_path):
    protocols = [f"{written(tmp_path, FAULTY)}:Stuck", "mr"]
    scenario = {"drops": 3, "batch_drops": 2, "time_limit_s": 0.2, "protocols": protocols}
    runs = on_cluster(cluster, scenario, max_actors=2).runs
    assert runs.status.tolist() == ["failed"] * 3 + ["ok"] * 3
    assert "in compiled code" in runs.reason[0]


def test_files_scores_and_channel_models_travel_to_the_workers(cluster, tmp_path):
    cfisac("export", "demo", tmp_path / "h.npz", "--set", "drops=12")
    models = written(tmp_path / "source", MODELS)
    channels = [{"path": str(tmp_path / "h.npz")}, {"model": f"{models}:channel"}]
    scenario = {**STUDY, "protocols": ["splitopt"], "sweep": {"channel": channels}}
    scenario["scores"] = [f"{models}:score"]
    inline = cfisac_ray.run(scenario, backend="inline")
    spread = on_cluster(cluster, scenario, max_actors=4, groups=2)
    assert_same_tables(spread.path, inline.path)
    assert spread.nodes.ray_node.nunique() == 2 and spread.runs.power.notna().all()
    with pytest.raises(InputError, match=r"drop 7: ValueError.+no such drop"):
        broken = {"model": f"{models}:channel", "parameters": {"drops": 7}}
        on_cluster(cluster, {**STUDY, "protocols": ["mr"], "channel": broken}, max_actors=1)


def test_drops_that_a_host_fault_cost_are_run_by_the_next_run(cluster, tmp_path):
    file, out = written(tmp_path, FAULTY), tmp_path / "out"
    scenario = {"drops": 4, "batch_drops": 2, "protocols": ["mr", f"{file}:Unlucky"]}
    (tmp_path / "no memory").touch()
    assert on_cluster(
        cluster, scenario, out=out, report=False, max_actors=1
    ).summary.failed.tolist() == [0, 4]
    (tmp_path / "no memory").unlink()
    for folder in (out, tmp_path / "whole"):
        assert not cfisac_ray.run(
            scenario, folder, backend="inline", report=False
        ).summary.failed.any()
    assert_same_tables(out, tmp_path / "whole")


def test_resources_are_honoured_or_refused(cluster, tmp_path):
    file = written(tmp_path, FAULTY)
    with pytest.raises(InputError, match=r"an actor's 0\.6 GPU cannot be split"):
        on_cluster(cluster, {"protocols": [f"{file}:Shared"]})
    scenario = {"drops": 1, "protocols": [{"name": "mr", "access_points": {1: f"{file}:Placed"}}]}
    nodes = on_cluster(cluster, scenario, max_actors=3).nodes.set_index("node").ray_node
    assert nodes["ap1"] == next(iter(cluster.worker_nodes)).node_id != nodes["cs"]


def test_shares_that_add_up_to_the_whole_are_granted(cluster, tmp_path):
    scenario = {"drops": 1, "protocols": [f"{written(tmp_path, SHARES)}:Mine"]}
    nodes = on_cluster(cluster, scenario).nodes
    assert nodes.pid.nunique() == 4
    assert set(nodes.ray_node) == {next(iter(cluster.worker_nodes)).node_id}


def test_another_version_is_refused(cluster, monkeypatch):
    scenario = {"drops": 1, "protocols": ["mr"]}
    with monkeypatch.context() as patch, pytest.raises(InputError, match="another cfisac-ray"):
        patch.setattr(backend, "source_digest", lambda: "edited")
        on_cluster(cluster, scenario, max_actors=2)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="Version mismatch"):
        patch.setattr(session, "_START", f"import ray; ray.__version__ = '2.0.0'; {session._START}")
        on_cluster(cluster, scenario, max_actors=2)


HANGS_AT_EXIT = """
import ctypes
from cfisac_ray import AccessPoint

class Lingering(AccessPoint):
    def start(self):
        libc = ctypes.CDLL(None)
        libc["__cxa_atexit"](libc.pause, None, None)
        self.precoder = self.local.channel.T / 9
"""


def test_an_actor_that_ray_ends_gently_leaves_no_process(cluster, tmp_path, monkeypatch):
    """Ray does so when it learns that the handle is gone before it learns of the kill. The hang
    here stands for the one that its own exit handlers sometimes have."""
    monkeypatch.setattr(ray, "kill", lambda actor: None)
    scenario = {"drops": 1, "protocols": [f"{written(tmp_path, HANGS_AT_EXIT)}:Lingering"]}
    ray.init(address=cluster.address)
    try:
        results = cfisac_ray.run(scenario, max_actors=2)
        assert results.runs.status.tolist() == ["ok"]
        pids = set(results.nodes.pid)
        actors = [each for each in psutil.process_iter() if each.pid in pids]
        assert wait_for(lambda: not alive(actors))
    finally:
        ray.shutdown()


@pytest.mark.long
def test_twenty_runs_inside_the_users_ray_leak_nothing(cluster):
    ray.init(address=cluster.address)
    try:
        sizes = []
        for _ in range(20):
            cfisac_ray.run({"drops": 100, "protocols": ["splitopt"]}, max_actors=2)
            gc.collect()
            sizes.append(psutil.Process().memory_info().rss)
        assert sizes[-1] - sizes[4] < 15e6
        assert wait_for(lambda: {each["State"] for each in ray_state.actors().values()} == {"DEAD"})
        pids = [each["Pid"] for each in ray_state.actors().values() if each["Pid"]]
        actors = [each for each in psutil.process_iter() if each.pid in pids]
        assert pids and wait_for(lambda: not alive(actors))
        # `check` compares both back ends, and uses the Ray that is running.
        assert "ok   back ends" in cfisac("check", "toy_protocols:Echo").output
        assert ray.is_initialized()
    finally:
        ray.shutdown()


@pytest.mark.parametrize("victim", ["ap", "cs", "node"])
def test_a_kill_in_mid_study_changes_no_byte(cluster, tmp_path, victim):
    scenario = {**STUDY, "protocols": [f"{written(tmp_path, PAUSING)}:Pausing"]}
    inline = cfisac_ray.run(scenario, backend="inline")
    note = tmp_path / ("cs" if victim == "cs" else "ap")
    note.touch()

    def strike():
        pid = int(wait_for(note.read_text))
        if victim == "node":  # ap0's actor is the second, so it is on the worker
            cluster.remove_node(next(iter(cluster.worker_nodes)), allow_graceful=False)
        else:
            os.kill(pid, signal.SIGKILL)

    striker = threading.Thread(target=strike, daemon=True)
    striker.start()
    results = on_cluster(cluster, scenario, max_actors=2)
    striker.join()
    assert_same_tables(results.path, inline.path)
    assert results.nodes.pid.nunique() == 4  # before and after the rebuilding
    if victim == "node":
        assert results.nodes.ray_node.tolist()[-4:] == [cluster.head_node.node_id] * 4
