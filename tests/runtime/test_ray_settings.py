"""What the product hands to Ray. Ray itself is replaced by a recorder and never starts."""

import importlib
import json
import os
import signal
import socket
import socketserver
import sys
import threading
import types
from pathlib import Path

import pytest
from support import ROOT, cfisac
from toy_protocols import Matched

import cfisac_ray
from cfisac_ray import InputError
from cfisac_ray.engine.program import NoParameters, Program
from cfisac_ray.runtime.options import RuntimeOptions
from cfisac_ray.runtime.ray import session
from cfisac_ray.runtime.ray.placement import assign, layout_for, needs_of
from cfisac_ray.runtime.ray.shipping import can_score_elsewhere
from cfisac_ray.study.scenario.plan import make_plan

GB = 1e9
POWER, RAYLEIGH = (
    f"{ROOT}/examples/power_score.py:power_use",
    f"{ROOT}/examples/rayleigh.py:rayleigh",
)


RECORDER = """
import json, os, pathlib, ray
from ray._private import ray_constants

def record(**arguments):
    seen = {
        "environment": dict(os.environ),
        "bootstrap": pathlib.Path("~/ray_bootstrap_config.yaml").expanduser().is_file(),
        "outward": ray_constants.ENABLE_RAY_CLUSTER,
        "uploads": ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV,
    }
    pathlib.Path(__file__).with_name("start.json").write_text(json.dumps(arguments | seen))
    raise ConnectionError("only a recorder")

ray.init = record
"""


@pytest.fixture
def start(monkeypatch, tmp_path):
    """The file in which the child notes its call of `ray.init`. Ray's defaults are put back first,
    since a test sandbox may set the same switches."""
    for name in [name for name in os.environ if name.startswith("RAY_")]:
        monkeypatch.delenv(name)
    (tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    (tmp_path / "ray_recorder.py").write_text(RECORDER)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(session, "_START", f"import ray_recorder; {session._START}")
    return tmp_path / "start.json"


def test_a_local_run_stays_local_and_leaves_this_process_alone(start, monkeypatch, tmp_path):
    monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:1")
    importlib.import_module("ray")  # which sets a few variables of its own
    before = dict(os.environ), signal.getsignal(signal.SIGTERM)
    with pytest.raises(InputError, match="Ray has stopped"):
        cfisac_ray.run("demo")
    seen = json.loads(start.read_text())
    environment = seen["environment"]
    assert (seen["address"], seen["_node_ip_address"]) == ("local", "127.0.0.1")
    assert seen["bootstrap"] and not seen["outward"] and not seen["uploads"]
    assert seen["include_dashboard"] is False and seen["object_store_memory"] <= 210e6
    assert environment["RAY_USAGE_STATS_ENABLED"] == "0"
    assert environment["RAY_USAGE_STATS_REPORT_URL"] == ""
    assert environment["RAY_AUTH_MODE"] == "token" and len(environment["RAY_AUTH_TOKEN"]) >= 32
    assert (dict(os.environ), signal.getsignal(signal.SIGTERM)) == before
    assert not Path(environment["HOME"]).exists() and not list((tmp_path / "home").iterdir())


def test_a_ray_job_joins_the_cluster_that_runs_it(start, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:1")
    monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")
    monkeypatch.setattr(session, "require_cluster", lambda address: None)
    with pytest.raises(InputError, match="cannot join the cluster: only a recorder"):
        cfisac_ray.run("demo")
    assert json.loads(start.read_text())["address"] == "127.0.0.1:1"


def test_without_ray_a_study_runs_inline_and_says_so(monkeypatch, tmp_path, caplog):
    monkeypatch.setitem(sys.modules, "ray", None)
    study = ("demo", "--set", "drops=1", "--set", 'protocols=["mr"]', "--no-report", "--out")
    assert cfisac("run", *study, tmp_path / "out").exit_code == 0
    assert set(cfisac_ray.run({"drops": 1, "protocols": ["mr"]}).nodes.pid) == {os.getpid()}
    assert caplog.text.count("Ray is not installed, so the inline back end") == 2
    for flag, value in (("--backend", "ray"), ("--address", "127.0.0.1:1")):
        refused = cfisac("run", *study, tmp_path / "other", flag, value)
        assert refused.exit_code == 2 and "Ray cannot be imported" in refused.output


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["0"], "at least 1"), (["2"], "give --address"), (["2", "--backend", "inline"], "inline")],
)
def test_a_wait_for_nodes_that_cannot_come_is_refused(start, tmp_path, flags, cause):
    refused = cfisac("run", "demo", "--out", tmp_path / "out", "--wait-for-nodes", *flags)
    assert refused.exit_code == 2 and cause in refused.output and not start.exists()


def test_the_wait_for_nodes_is_bounded(monkeypatch):
    from cfisac_ray.runtime.ray import cluster

    monkeypatch.setattr(cluster, "live_nodes", lambda: {"head": {}})
    monkeypatch.setattr(cluster, "NODES_DEADLINE_S", 0.05)
    monkeypatch.setattr(cluster, "POLL_S", 0.01)
    with pytest.raises(InputError, match=r"--wait-for-nodes 3: after 0\.05 s, .* only 1"):
        cluster.Cluster(None, None).await_nodes(3)


@pytest.mark.parametrize(
    ("keys", "travels"),
    [
        ({"scores": [POWER], "channel": {"model": RAYLEIGH}}, True),
        ({"scores": [POWER, lambda truth, precoders: {}]}, False),
        ({"sweep": {"channel.model": ["paper", "toy_channel:model"]}}, False),
    ],
)
def test_only_scores_and_channel_models_in_files_leave_the_driver(keys, travels, monkeypatch):
    def model(sizes, rng):
        return rng.normal(size=(sizes.aps, sizes.users, sizes.antennas))

    monkeypatch.setitem(sys.modules, "toy_channel", types.ModuleType("toy_channel"))
    sys.modules["toy_channel"].model = model
    assert can_score_elsewhere(make_plan({"protocols": ["mr"], **keys})) is travels


def test_a_bad_address_is_refused_before_ray_is_asked(start, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        here = f"127.0.0.1:{closed.getsockname()[1]}"
        causes = {
            here: "no Ray cluster answers",
            f"ray://{here}": "Ray Client",
            "6379": "HOST:PORT",
        }
        for address, cause in causes.items():
            result = cfisac("run", "demo", "--address", address, "--out", tmp_path / "out")
            assert result.exit_code == 2 and cause in result.output
    assert not start.exists() and not (tmp_path / "out").exists()


def test_a_port_that_is_not_rays_is_refused_before_ray_is_asked(start, tmp_path, monkeypatch):
    class Other(socketserver.BaseRequestHandler):
        def handle(self):
            self.request.recv(100)
            self.request.sendall(b"HTTP/1.1 400 Bad Request")

    with socketserver.TCPServer(("127.0.0.1", 0), Other) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        monkeypatch.setenv("RAY_ADDRESS", f"127.0.0.1:{server.server_address[1]}")
        result = cfisac("run", "demo", "--address", "auto", "--out", tmp_path / "out")
    assert (
        result.exit_code == 2 and "something else listens" in result.output and not start.exists()
    )


def needs(aps, access_point=Matched, **exceptions):
    by_index = {int(name[2:]): each for name, each in exceptions.items()}
    return needs_of([(Program(access_point, by_index, None, NoParameters, {}), aps)])


@pytest.mark.parametrize(
    ("options", "aps", "cores", "memory", "groups", "per_group"),
    [
        ({}, 3, 2, 8 * GB, 1, 4),
        ({}, 10, 2, 8 * GB, 1, 11),
        ({}, 1000, 2, 8 * GB, 1, 11),
        ({}, 11, 2, 2 * GB, 1, 4),
        ({}, 3, 32, 64 * GB, 6, 4),
        ({}, 3, 128, 64 * GB, 10, 4),
        ({"max_actors": 9}, 3, 32, 64 * GB, 2, 4),
        ({"max_actors": 5, "groups": 2}, 3, 2, 8 * GB, 2, 2),
        ({"max_actors": 3, "groups": 3}, 3, 2, 8 * GB, 3, 1),
        ({"max_actors": 1}, 3, 2, 8 * GB, 1, 1),
    ],
)
def test_how_many_actors(options, aps, cores, memory, groups, per_group):
    layout = layout_for(RuntimeOptions(**options), needs(aps), 10, cores, memory)
    assert (layout.groups, len(layout.requests)) == (groups, per_group)


def test_an_actor_goes_where_its_resources_are():
    class OnGpu(Matched):
        ray_resources = {"num_gpus": 1}  # noqa: RUF012

    requests = layout_for(RuntimeOptions(), needs(3, ap1=OnGpu), 10, 4, 8 * GB).requests
    nodes = {"idle head": {}, "a": {"CPU": 2}, "b": {"CPU": 2, "GPU": 1}}
    assert assign(requests, nodes, 0) == ["a", "b", "b", "b"]
    with pytest.raises(InputError, match=r"too few resources.* 2 GPU in all, and Ray has 1 GPU"):
        assign(requests * 2, nodes, 0)
