"""The package in new environments outside the checkout, with all that it depends on."""

import shutil
import subprocess
import sys

import pytest
from hosts import assert_same_as_inline, needs_hosts, on_hosts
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
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def installed(folder, *requirements):
    """Yields the folder of the new environment's programs."""
    succeed(sys.executable, "-m", "venv", folder)
    flags = ["--no-compile", "-c", ROOT / "constraints.txt"]
    succeed(folder / "bin" / "pip", "install", *flags, *requirements)
    yield folder / "bin"
    shutil.rmtree(folder)


@pytest.fixture(scope="module")
def from_wheel(tmp_path_factory):
    """With what a cluster needs to take jobs."""
    folder = tmp_path_factory.mktemp("wheel")
    succeed(sys.executable, "-m", "build", "--outdir", folder, ROOT)
    yield from installed(folder / "venv", *folder.glob("*.whl"), "ray[default]")


@pytest.fixture
def from_git(tmp_path):
    if not ((ROOT / ".git").exists() and shutil.which("git")):
        pytest.skip("this needs git, and a git checkout")
    yield from installed(tmp_path / "venv", f"git+{ROOT.as_uri()}")


def run_demo(programs, folder):
    """Returns what it printed, and in how many processes its nodes ran."""
    folder.mkdir()
    output = on_hosts(DEMO, folder, programs)
    assert output.startswith(str(programs.parent))
    assert "jointopt" in (folder / "results/demo/report.html").read_text(encoding="utf-8")
    return output, assert_same_as_inline(folder / "results/demo", "demo --no-report").pid.nunique()


def test_a_wheel_runs_the_demo(from_wheel, tmp_path):
    _, processes = run_demo(from_wheel, tmp_path / "demo")
    assert processes > 1


def test_a_git_url_runs_the_demo_with_ray_and_without(from_git, tmp_path):
    output, processes = run_demo(from_git, tmp_path / "with")
    assert processes > 1 and "Ray is not installed" not in output
    succeed(from_git / "pip", "uninstall", "--yes", "ray")
    output, processes = run_demo(from_git, tmp_path / "without")
    assert processes == 1 and "Ray is not installed, so the inline back end" in output


def test_a_ray_job_runs_on_its_cluster(from_wheel, tmp_path):
    folder = tmp_path / "study"
    folder.mkdir()
    shutil.copy(ROOT / "examples" / "power_score.py", folder)
    (folder / "study.toml").write_text(SCENARIO)
    assert "succeeded" in on_hosts(JOB, tmp_path, from_wheel)
    nodes = assert_same_as_inline(tmp_path / "out", f"{folder / 'study.toml'} --no-report")
    assert set(nodes.host) == {"h1", "h2"}
