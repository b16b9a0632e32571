"""Kernels compile once per machine, follow their source, and need no writable install."""

import ast
import importlib.util
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from cfisac_ray.algorithms import compiled

HELPER = """
from compiled import subroutine

@subroutine
def double(value):
    return 2 * value
"""

SOURCE = """
from compiled import kernel
from helper import double

@kernel
def quadruple(value):
    return double(double(value))
"""

# Every process has its imports behind it before any of them calls the kernel.
CALL = """
import sys
from sample import quadruple
print(flush=True)
sys.stdin.read()
value = quadruple(3)
print(value, sum(quadruple.stats.cache_misses.values()))
"""


@pytest.fixture
def install(tmp_path):
    shutil.copy(compiled.__file__, tmp_path)
    (tmp_path / "helper.py").write_text(HELPER)
    (tmp_path / "sample.py").write_text(SOURCE)
    (tmp_path / "temporary").mkdir()
    return tmp_path


def compilations(install, processes=1, expected=12, settings=None, **options):
    """How many of some processes, started together, compile the kernel."""
    hidden = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA")
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    environment |= {"HOME": str(install / "home"), "TMPDIR": str(install / "temporary")}
    environment |= settings or {}
    options |= {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    started = [
        subprocess.Popen(
            [sys.executable, "-c", "import sys; sys.dont_write_bytecode = True" + CALL],
            cwd=install,
            env=environment,
            **options,
        )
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
        assert (process.returncode, int(value)) == (0, expected)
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
    compilations(install)
    (folder,) = (install / "temporary").iterdir()
    folder.chmod(0o777)
    assert compilations(install) == 1


def test_only_an_edit_to_a_kernel_file_compiles_again(install):
    compilations(install)
    (install / "protocol.py").write_text("ROUNDS = 3")
    assert compilations(install) == 0
    (install / "helper.py").write_text(HELPER.replace("2 *", "3 *"))
    assert compilations(install, expected=27) == 1


def test_unoptimised_kernels_do_not_reach_later_studies(install):
    assert [compilations(install, settings={"NUMBA_OPT": "0"}), compilations(install)] == [1, 1]


def test_a_full_disk_only_costs_the_cache(install):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    assert [compilations(install, preexec_fn=limit), compilations(install)] == [1, 1]


def half(value):
    return value / 2


def test_a_users_own_function_keeps_its_cache(tmp_path, monkeypatch):
    compiled.kernel(half)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    compiled.kernel(half)
    assert Path(numba.njit(cache=True)(half).stats.cache_path).parent == tmp_path


def holds_kernels(module_name):
    source = Path(importlib.util.find_spec(module_name).origin or "")
    return source.suffix == ".py" and b"\n@kernel" in source.read_bytes()


def test_no_kernel_reads_a_constant_of_a_file_outside_the_digest():
    checked = 0
    for path in Path(compiled.__file__).parent.rglob("*.py"):
        module = ast.parse(path.read_text(encoding="utf-8"))
        imports = [each for each in module.body if isinstance(each, ast.ImportFrom)]
        imports = [each for each in imports if not holds_kernels(each.module)]
        constants = {alias.name for each in imports for alias in each.names if alias.name.isupper()}
        for function in module.body:
            decorators = map(ast.unparse, getattr(function, "decorator_list", []))
            if {"kernel", "subroutine", "subroutine_inlined"} & set(decorators):
                names = {each.id for each in ast.walk(function) if isinstance(each, ast.Name)}
                assert not names & constants, f"{path.name}: {function.name}"
                checked += 1
    assert checked > 10
