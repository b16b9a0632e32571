"""Kernels compile once per machine, wherever the package is installed."""

import os
import subprocess
import sys

import pytest

SOURCE = """
from cfisac_ray.solvers.compiled import kernel

@kernel
def double(value):
    return 2 * value

@kernel
def quadruple(value):
    return double(double(value))
"""

# Every process has its imports behind it before any of them calls the kernel.
CALL = """
import sys
from sample import quadruple
quadruple.targetctx.refresh()
print(flush=True)
sys.stdin.read()
print(quadruple(3), sum(quadruple.stats.cache_misses.values()))
"""


@pytest.fixture
def install(tmp_path):
    (tmp_path / "sample.py").write_text(SOURCE)
    (tmp_path / "temporary").mkdir()
    return tmp_path


def compilations(install, processes=1):
    """How many of some processes, started together, compile the kernel."""
    hidden = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    environment |= {"HOME": str(install / "home"), "TMPDIR": str(install / "temporary")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    started = [
        subprocess.Popen([sys.executable, "-c", CALL], cwd=install, env=environment, **pipes)
        for _ in range(processes)
    ]
    for process in started:
        process.stdout.readline()
    for process in started:
        process.stdin.close()
    count = 0
    for process in started:
        with process:
            value, misses = process.stdout.read().split()
        assert (process.returncode, value) == (0, "12")
        count += int(misses)
    return count


def make_read_only(install):
    """A file in each folder's place stops root too, which permissions do not."""
    (install / "__pycache__").touch()
    (install / "home").touch()


def test_processes_that_start_together_compile_once(install):
    assert compilations(install, processes=3) == 1


def test_a_read_only_install_with_no_home_still_compiles_once(install):
    make_read_only(install)
    assert [compilations(install), compilations(install)] == [1, 0]


def test_a_cache_folder_that_others_can_write_is_not_used(install):
    make_read_only(install)
    shared = install / "temporary" / f"cfisac-ray-kernels-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    assert compilations(install) == 1
    assert not list(shared.iterdir())
