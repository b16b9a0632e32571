"""The Compose file's promises. tests/deploy builds and runs the image."""

import os
import shutil
import subprocess

import pytest
import yaml
from support import ROOT

COMPOSE = ROOT / "docker" / "compose.yaml"


def test_no_port_is_published_and_every_node_needs_the_token():
    for service in yaml.safe_load(COMPOSE.read_text())["services"].values():
        assert not {"ports", "network_mode", "user"} & service.keys()
        assert service["environment"]["RAY_AUTH_MODE"] == "token"
        assert service["environment"]["RAY_AUTH_TOKEN"].startswith("${RAY_AUTH_TOKEN:?")


def test_the_image_copies_what_exists_and_does_not_run_as_root():
    lines = [line.split() for line in (ROOT / "docker/Dockerfile").read_text().splitlines() if line]
    assert all((ROOT / name).exists() for line in lines if line[0] == "COPY" for name in line[1:-1])
    assert [line[1] for line in lines if line[0] == "USER"] == ["cfisac"]


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="docker-compose is not installed")
@pytest.mark.parametrize("token", ["secret", ""])
def test_compose_accepts_the_file_only_with_a_token(token):
    command = ["docker-compose", "-f", COMPOSE, "config", "--quiet"]
    done = subprocess.run(command, env={**os.environ, "RAY_AUTH_TOKEN": token}, capture_output=True)
    assert (done.returncode == 0) == bool(token)
