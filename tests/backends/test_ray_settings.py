"""What the product hands to Ray. Ray itself is replaced by a recorder and never starts."""

import os
import socket
import socketserver
import threading
from pathlib import Path

import pytest
import ray
from ray._private import ray_constants
from support import cfisac
from toy_protocols import Matched

from cfisac_ray import InputError
from cfisac_ray.backends.options import RuntimeOptions
from cfisac_ray.backends.ray.placement import assign, layout_for
from cfisac_ray.backends.ray.session import connected
from cfisac_ray.engine.program import NoParameters, Program

GB = 1e9


@pytest.fixture
def starts(monkeypatch, tmp_path):
    """Ray's defaults are put back first, since a test sandbox may set the same switches."""
    for name in [name for name in os.environ if name.startswith("RAY_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(ray_constants, "ENABLE_RAY_CLUSTER", True)
    monkeypatch.setattr(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", True)
    records = []

    def record(**arguments):
        seen = {
            "environment": dict(os.environ),
            "bootstrap": Path("~/ray_bootstrap_config.yaml").expanduser().is_file(),
            "outward": ray_constants.ENABLE_RAY_CLUSTER,
            "uploads": ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV,
        }
        records.append(arguments | seen)

    monkeypatch.setattr(ray, "init", record)
    monkeypatch.setattr(ray, "shutdown", lambda **arguments: records.append(arguments))
    return records


def test_a_local_run_stays_local_and_puts_everything_back(starts, monkeypatch, tmp_path):
    monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:1")
    before = dict(os.environ)
    with connected(None, cpus=2):
        assert os.environ["HOME"] == str(tmp_path)
    start, stop = starts
    environment = start["environment"]
    assert (start["address"], start["_node_ip_address"]) == ("local", "127.0.0.1")
    assert start["bootstrap"] and not start["outward"] and not start["uploads"]
    assert start["include_dashboard"] is False and start["object_store_memory"] <= 210e6
    assert environment["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] == "0"
    assert environment["RAY_USAGE_STATS_ENABLED"] == "0"
    assert environment["RAY_USAGE_STATS_REPORT_URL"] == ""
    assert environment["RAY_AUTH_MODE"] == "token" and len(environment["RAY_AUTH_TOKEN"]) >= 32
    assert stop == {"wait_for_processes": True}
    assert dict(os.environ) == before and ray_constants.ENABLE_RAY_CLUSTER
    assert not Path(environment["HOME"]).exists() and not list(tmp_path.iterdir())


def test_a_bad_address_is_refused_before_ray_is_asked(starts, tmp_path):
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
    assert not starts and not (tmp_path / "out").exists()


def test_a_port_that_is_not_rays_is_refused_before_ray_is_asked(starts, tmp_path, monkeypatch):
    class Other(socketserver.BaseRequestHandler):
        def handle(self):
            self.request.recv(100)
            self.request.sendall(b"HTTP/1.1 400 Bad Request")

    with socketserver.TCPServer(("127.0.0.1", 0), Other) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        monkeypatch.setenv("RAY_ADDRESS", f"127.0.0.1:{server.server_address[1]}")
        result = cfisac("run", "demo", "--address", "auto", "--out", tmp_path / "out")
    assert result.exit_code == 2 and "something else listens" in result.output and not starts


def needs(aps, access_point=Matched, **exceptions):
    by_index = {int(name[2:]): each for name, each in exceptions.items()}
    return [(Program(access_point, by_index, None, NoParameters, {}), aps)]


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
