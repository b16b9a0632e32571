"""Builds docker/Dockerfile with buildah, and runs the Compose file's commands in the image.

No container engine and no image registry is needed. Debian with its own Python stands in for the
Dockerfile's base, and the image is built with no network, from wheels.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from hashlib import sha256

import pytest
import yaml
from hosts import needs, needs_hosts, on_hosts
from support import ROOT, assert_same_tables

import cfisac_ray

pytestmark = [needs_hosts, needs("buildah", "debootstrap")]

DOWNLOADS = ROOT / "build" / "deploy"
DOCKERFILE = ROOT / "docker" / "Dockerfile"
BASE, PYTHON = re.search(r"FROM (python:([\d.]+)\S*)", DOCKERFILE.read_text()).groups()
DEBIAN = {"3.11": "bookworm", "3.13": "trixie"}[PYTHON]

BUILD = """
base=$(buildah from scratch)
buildah add --quiet $base "$DEBIAN" /
buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin $base
buildah commit --quiet --rm $base "docker.io/library/$BASE"
buildah build --pull-never --volume "$WHEELS:/wheels:ro" --tag cfisac -f docker/Dockerfile .
"""
RUN = """
mkdir results && chown 1000 results
head=$(buildah from --pull-never cfisac)
worker=$(buildah from --pull-never cfisac)
# As in Compose, a container's environment is the image's, and the token.
options=(--env RAY_AUTH_TOKEN="$RAY_AUTH_TOKEN" --volume /etc/hosts:/etc/hosts:ro)
options+=(--env RAY_worker_niceness="$RAY_worker_niceness")
in_head() {
    on h1 buildah run "${options[@]}" --hostname h1 --volume "$PWD/results:/results" $head -- "$@"
}
in_worker() { on h2 buildah run "${options[@]}" --hostname h2 $worker -- "$@"; }

echo "user: $(in_head id -un)"
in_head $HEAD &> head.log &
await in_head $HEALTH_CHECK
in_worker $WORKER &> worker.log &
in_head cfisac run $STUDY --address auto --wait-for-nodes 2 --out /results/demo \
    || { cat ./*.log >&2; exit 1; }
# In the image too, since the host may pick another BLAS kernel, which rounds otherwise.
in_head cfisac run $STUDY --backend inline --out /results/inline
"""


def fetched(name, command):
    """A folder that `command` fills, and that later runs use again."""
    folder = DOWNLOADS / name
    if not folder.exists():
        draft = DOWNLOADS / f"{name}.unfinished"
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
        done = subprocess.run([*command, draft], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        draft.rename(folder)
    return folder


@pytest.fixture
def debian():
    command = ["debootstrap", "--variant=minbase", "--include=python3-pip", DEBIAN]
    # It mounts /proc in the folder, which an interrupted run must not leave behind.
    folder = fetched(DEBIAN, ["unshare", "--mount", *command])
    # As in the real base, pip may install beside the system's Python.
    (folder / f"usr/lib/python{PYTHON}/EXTERNALLY-MANAGED").unlink(missing_ok=True)
    (folder / "etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /wheels\n")
    return folder


@pytest.fixture
def wheels():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wanted = [*project["project"]["dependencies"], *project["build-system"]["requires"]]
    constraints = ROOT / "constraints.txt"
    digest = sha256(repr((PYTHON, wanted, constraints.read_text())).encode()).hexdigest()
    flags = ["--python-version", PYTHON, "--only-binary=:all:", "-c", constraints]
    command = [sys.executable, "-m", "pip", "download", *flags, *wanted, "--dest"]
    return fetched(f"wheels-{digest[:12]}", command)


@pytest.fixture
def buildah(tmp_path):
    """Its settings. The images take gigabytes, so they go with the test."""
    storage, settings = tmp_path / "storage", tmp_path / "storage.conf"
    settings.write_text(
        f'[storage]\ndriver = "vfs"\ngraphroot = "{storage}/images"\nrunroot = "{storage}/run"\n'
    )
    yield {"BUILDAH_ISOLATION": "chroot", "CONTAINERS_STORAGE_CONF": str(settings)}
    shutil.rmtree(storage, ignore_errors=True)


def test_the_compose_files_head_and_worker_run_a_study(tmp_path, debian, wheels, buildah):
    inputs = {"DEBIAN": str(debian), "BASE": BASE, "WHEELS": str(wheels)}
    built = subprocess.run(
        ["unshare", "--net", "bash", "-ec", BUILD],
        cwd=ROOT,
        env={**os.environ, **buildah, **inputs},
        capture_output=True,
        text=True,
    )
    assert built.returncode == 0, built.stdout + built.stderr
    print(*re.findall(r"^(?:STEP|COMMIT|Successfully) .*", built.stdout, re.MULTILINE), sep="\n")

    services = yaml.safe_load((ROOT / "docker" / "compose.yaml").read_text())["services"]
    commands = {
        "HEAD": services["head"]["command"],
        "WORKER": services["worker"]["command"],
        "HEALTH_CHECK": shlex.join(services["head"]["healthcheck"]["test"][1:]),
    }
    print(*commands.values(), sep="\n")
    assert "user: cfisac" in on_hosts(RUN, tmp_path, **buildah, **commands)
    assert_same_tables(tmp_path / "results/demo", tmp_path / "results/inline")
    assert set(cfisac_ray.load(tmp_path / "results/demo").nodes.host) == {"h1", "h2"}
