"""What the product hands to Ray. Ray itself is replaced by a recorder and never starts."""

import importlib
import json
import os
import re
import signal
import socket
import socketserver
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from support import ROOT, cfisac
from toy_protocols import Matched

import cfisac_ray
from cfisac_ray import InputError
from cfisac_ray.runtime.options import RuntimeOptions
from cfisac_ray.runtime.ray import session
from cfisac_ray.runtime.ray.placement import Needs, assign, layout_for

GB = 1e9

RECORDER = """
import json, os, pathlib, ray
from ray._private import ray_constants

def record(**arguments):
    seen = {
        "environment": dict(os.environ),
        "bootstrap": pathlib.Path("~/ray_bootstrap_config.yaml").expanduser().is_file(),
        "mode_above": pathlib.Path(arguments.get("_temp_dir", "/")).parent.stat().st_mode & 0o777,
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
    left_over = ["RAY_ADDRESS", "RAY_REDIS_ADDRESS", "RAY_API_SERVER_ADDRESS", "RAY_gcs_storage"]
    left_over += ["RAY_RUNTIME_ENV_HOOK", "RAY_TLS_CA_CERT", "RAY_USAGE_STATS_REPORT_URL"]
    for name in left_over:
        monkeypatch.setenv(name, "127.0.0.1:1")
    monkeypatch.setenv("RAY_worker_niceness", "3")
    for library in ("ray", "threadpoolctl"):  # each sets a few variables of its own
        importlib.import_module(library)
    before = dict(os.environ), signal.getsignal(signal.SIGTERM)
    with pytest.raises(InputError, match="Ray has stopped"):
        cfisac_ray.run("demo")
    seen = json.loads(start.read_text())
    environment = seen["environment"]
    assert (seen["address"], seen["_node_ip_address"]) == ("local", "127.0.0.1")
    assert seen["bootstrap"] and not seen["outward"] and not seen["uploads"]
    assert seen["include_dashboard"] is False and seen["object_store_memory"] <= 210e6
    assert "127.0.0.1:1" not in environment.values() and environment["RAY_worker_niceness"] == "3"
    assert seen["mode_above"] == 0o700  # Ray opens its own folder to everyone
    assert environment["RAY_USAGE_STATS_ENABLED"] == "0"
    assert environment["RAY_USAGE_STATS_REPORT_URL"] == ""
    assert environment["RAY_AUTH_MODE"] == "token" and len(environment["RAY_AUTH_TOKEN"]) >= 32
    assert (dict(os.environ), signal.getsignal(signal.SIGTERM)) == before
    assert not Path(environment["HOME"]).exists() and not list((tmp_path / "home").iterdir())


def test_the_manuals_recipe_starts_a_head_that_reports_to_nobody(tmp_path):
    page = (ROOT / "docs/clusters.md").read_text("utf-8").partition("## On a cluster")[2]
    recipe = re.search(r"```sh\n(.*?)```", page, re.DOTALL)[1]
    stand_ins = """
    ray() { [ "$2" != --head ] || { env; ls ~; }; }
    cfisac() { :; }
    """
    environment = {"PATH": os.defpath, "HOME": str(tmp_path), "RAY_REDIS_ADDRESS": "127.0.0.1:1"}
    seen = subprocess.check_output(["bash", "-ec", stand_ins + recipe], env=environment, text=True)
    quiet = {"RAY_USAGE_STATS_ENABLED=0", "RAY_USAGE_STATS_REPORT_URL=", "RAY_AUTH_MODE=token"}
    assert {*quiet, "ray_bootstrap_config.yaml"} <= set(seen.splitlines())
    assert "REDIS" not in seen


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


def test_the_wait_for_nodes_is_bounded_and_no_warning_about_the_results(monkeypatch, caplog):
    from cfisac_ray.runtime.ray import cluster
    from cfisac_ray.study.progress import noting_warnings

    monkeypatch.setattr(cluster, "live_nodes", lambda: {"head": {}})
    monkeypatch.setattr(cluster, "NODES_DEADLINE_S", 0.05)
    monkeypatch.setattr(cluster, "POLL_S", 0.01)
    stored, refusal = [], r"--wait-for-nodes 3: after 0\.05 s, .* only 1"
    with noting_warnings(stored.append), pytest.raises(InputError, match=refusal):
        cluster.Cluster(None, None).await_nodes(3)
    assert "Waiting for 3 nodes" in caplog.text and not stored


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
        ({"packed": True}, 3, 4, 8 * GB, 4, 1),
        ({"packed": True}, 3, 4, 2 * GB, 2, 1),
        ({"packed": True}, 3, 4, 0.1 * GB, 1, 1),
        ({"packed": True}, 3, 64, 64 * GB, 10, 1),  # there are ten batches
        ({"packed": True, "max_actors": 3}, 3, 8, 8 * GB, 3, 1),
        ({"packed": True, "groups": 5}, 3, 2, 8 * GB, 5, 1),
    ],
)
def test_how_many_actors(options, aps, cores, memory, groups, per_group):
    layout = layout_for(RuntimeOptions(**options), Needs({}, [{}] * aps), 10, cores, memory)
    assert (layout.groups, len(layout.requests)) == (groups, per_group)


def test_an_actor_goes_where_its_resources_are():
    needs = Needs({}, [{}, {"GPU": 1}, {}])
    requests = layout_for(RuntimeOptions(), needs, 10, 4, 8 * GB).requests
    nodes = {"idle head": {}, "a": {"CPU": 2}, "b": {"CPU": 2, "GPU": 1}}
    assert assign(requests, nodes) == ["a", "b", "b", "b"]
    with pytest.raises(InputError, match=r"too few resources.* 2 GPU in all, and Ray has 1 GPU"):
        assign(requests * 2, nodes)
    packed = layout_for(RuntimeOptions(packed=True), needs, 10, 4, 8 * GB)
    assert (packed.groups, packed.requests) == (1, [{"GPU": 1}])


@pytest.mark.parametrize(
    ("name", "amounts", "total", "fits"),
    [
        ("GPU", [0.4, 0.2, 0.2, 0.2], 1, True),
        ("GPU", [1 / 3] * 6, 2, True),
        ("GPU", [0.6] * 3, 2, False),
        ("GPU", [0.5, 0.5, 2], 3, True),
        ("GPU", [0.6, 0.6, 2], 3, False),
        ("CPU", [0.6] * 3, 2, True),
        ("radio", [0.1] * 10, 1, True),
        ("radio", [0.1] * 11, 1, False),
    ],
)
def test_shares_of_a_resource_are_counted_as_ray_counts_them(name, amounts, total, fits):
    requests, nodes = [{name: each} for each in amounts], {"only": {name: total}}
    if fits:
        assert assign(requests, nodes) == ["only"] * len(amounts)
    else:
        with pytest.raises(InputError, match="too few resources"):
            assign(requests, nodes)


@pytest.mark.parametrize(
    ("resources", "cause"),
    [
        ({"num_gpus": 1.5}, "num_gpus = 1.5, but an actor gets a share of one device"),
        ({"num_gpus": 1e-6}, "num_gpus must be a number"),
        ({"num_cpus": float("inf")}, "num_cpus must be a number"),
        ({"memory": "2G"}, "memory must be a number"),
        (1, "write it as"),
    ],
)
def test_resources_that_ray_cannot_grant_are_refused_before_it_starts(start, resources, cause):
    class Asking(Matched):
        ray_resources = resources

    with pytest.raises(InputError, match=f"Asking.ray_resources: {cause}"):
        cfisac_ray.run({"drops": 1, "protocols": [Asking]})
    assert not start.exists()
