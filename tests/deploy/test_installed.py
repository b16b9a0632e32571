"""The package in a new environment outside the checkout, with all that it depends on."""

import os
import shutil
import subprocess
import sys

import pytest
from hosts import assert_same_as_inline, needs, needs_hosts, on_hosts
from support import ROOT

pytestmark = needs_hosts

DEMO = """
python -c "import cfisac_ray; print(cfisac_ray.__file__)"
cfisac run demo 2>&1
"""
SCENARIO = """
drops = 40
protocols = ["splitopt", "jointopt"]
scores = ["power_score.py:power_use"]
"""
JOB = """
start_head --include-dashboard=true
start_worker
on h1 ray job submit --address http://127.0.0.1:8265 --working-dir study -- \
    cfisac run study.toml --no-report --out "$PWD/out" 2>&1
on h1 ray status --address h1:6379 >&2
"""


def succeed(*command):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    """Their folder, in an environment that starts empty. Each test installs the package anew."""
    folder = tmp_path_factory.mktemp("venv")
    succeed(sys.executable, "-m", "venv", folder)
    yield folder / "bin"
    shutil.rmtree(folder)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    succeed(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


def install(programs, *requirements):
    succeed(programs / "pip", "uninstall", "--yes", "cfisac-ray")
    flags = ["--no-compile", "-c", ROOT / "constraints.txt"]
    succeed(programs / "pip", "install", *flags, *requirements)


def run_demo(programs, folder):
    """Returns what it printed, and in how many processes its nodes ran."""
    folder.mkdir()
    output = on_hosts(DEMO, folder, programs)
    assert output.startswith(str(programs.parent))
    assert "jointopt" in (folder / "results/demo/report.html").read_text(encoding="utf-8")
    return output, assert_same_as_inline(folder / "results/demo", "demo --no-report").pid.nunique()


def test_a_wheel_runs_the_demo(programs, wheel, tmp_path):
    install(programs, wheel)
    _, processes = run_demo(programs, tmp_path / "demo")
    assert processes > 1


@needs("git")
@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this copy is not a git checkout")
def test_a_git_url_runs_the_demo_with_ray_and_without(programs, tmp_path):
    install(programs, f"git+{ROOT.as_uri()}")
    output, processes = run_demo(programs, tmp_path / "with")
    assert processes > 1 and "Ray is not installed" not in output
    succeed(programs / "pip", "uninstall", "--yes", "ray")
    output, processes = run_demo(programs, tmp_path / "without")
    assert processes == 1 and "Ray is not installed, so the inline back end" in output


def test_a_ray_job_runs_on_its_cluster(programs, wheel, tmp_path):
    install(programs, wheel, "ray[default]")
    folder = tmp_path / "study"
    folder.mkdir()
    shutil.copy(ROOT / "examples" / "power_score.py", folder)
    (folder / "study.toml").write_text(SCENARIO)
    assert "succeeded" in on_hosts(JOB, tmp_path, programs)
    nodes = assert_same_as_inline(tmp_path / "out", f"{folder / 'study.toml'} --no-report")
    assert set(nodes.host) == {"h1", "h2"}
