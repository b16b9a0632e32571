"""A head and a worker on two isolated hosts, which share a cable and nothing else."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, assert_same_tables, cfisac

import cfisac_ray

TWO_HOSTS = ROOT.parent / "shared" / "tools" / "two-hosts"
STUDY = ["demo", "--set", "drops=40", "--set", "batch_drops=10", "--no-report"]
SCRIPT = """
set -e
node="--num-cpus=1 --object-store-memory=100000000 --disable-usage-stats"
ip netns exec h1 ray start --head --node-ip-address=192.0.2.1 --port=6379 \
    --include-dashboard=false $node
ip netns exec h2 ray start --address=192.0.2.1:6379 --node-ip-address=192.0.2.2 $node
ip netns exec h1 python -m cfisac_ray run "$@" --address 192.0.2.1:6379 --max-actors 4
"""

pytestmark = [
    pytest.mark.ray,
    pytest.mark.skipif(
        not (TWO_HOSTS.exists() and shutil.which("ip") and os.geteuid() == 0),
        reason="test hosts need ../shared/tools/two-hosts, iproute2 and root",
    ),
]


def test_two_hosts_write_the_bytes_of_one_process(tmp_path):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = ["bash", TWO_HOSTS, "bash", "-c", SCRIPT, "-", *STUDY, "--out", tmp_path / "hosts"]
    done = subprocess.run(
        command, env={**os.environ, "PATH": path}, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stdout + done.stderr
    cfisac("run", *STUDY, "--backend", "inline", "--out", tmp_path / "inline")
    assert_same_tables(tmp_path / "hosts", tmp_path / "inline")
    assert cfisac_ray.load(tmp_path / "hosts").nodes.ray_node.nunique() == 2
