"""Kernels compile once per machine, follow their source, and survive a broken cache."""

import ast
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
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
(dispatcher,) = quadruple.versions.values()
print(value, sum(dispatcher.stats.cache_misses.values()))
"""


@pytest.fixture
def install(tmp_path):
    shutil.copy(compiled.__file__, tmp_path)
    (tmp_path / "helper.py").write_text(HELPER)
    (tmp_path / "sample.py").write_text(SOURCE)
    (tmp_path / "temporary").mkdir()
    return tmp_path


def compilations(install, processes=1, expected=12, after_import=lambda: None, **options):
    """How many of some processes, started together, compile the kernel."""
    hidden = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA")
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    environment |= {"HOME": str(install / "home"), "TMPDIR": str(install / "temporary")}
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
    after_import()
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
    shared = install / "temporary" / f"cfisac-ray-kernels-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    assert compilations(install) == 1
    assert not list(shared.iterdir())


def test_an_edit_to_another_file_takes_effect_even_if_made_during_a_run(install):
    def edit():
        (install / "helper.py").write_text(HELPER.replace("2 *", "3 *"))

    compilations(install)
    compilations(install, after_import=edit)
    assert compilations(install, expected=27) == 1


def test_a_limit_on_file_size_only_costs_the_cache(install):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    assert [compilations(install, preexec_fn=limit), compilations(install)] == [1, 1]


def half(value: float):
    return value / 2


def first(values):
    return values[0]


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path / "cfisac-ray-kernels"


def is_compiled_anew(function, argument):
    fresh = compiled.kernel(function)
    assert fresh(argument) == function(argument)
    return any(dispatcher.stats.cache_misses for dispatcher in fresh.versions.values())


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("*.nbi", lambda data: b""),
        ("*.nbc", lambda data: data[: len(data) // 2]),
        ("*.nbc", lambda data: data[:600] + bytes(400) + data[1000:]),
        ("checksum", lambda data: b""),
    ],
)
def test_a_damaged_cache_is_compiled_again_and_mended(cache, pattern, damage):
    is_compiled_anew(half, 3.0)
    (path,) = cache.rglob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    assert [is_compiled_anew(half, 3.0), is_compiled_anew(half, 3.0)] == [True, False]


def test_only_the_folders_used_last_are_kept(cache, monkeypatch):
    monkeypatch.setattr(compiled, "KEPT_FOLDERS", 2)
    used, unused, new = np.ones(1), np.ones(1, int), np.ones(1, complex)
    for values in (used, unused, used, new):
        is_compiled_anew(first, values)
        for folder in cache.iterdir():  # a file's clock is too coarse for steps this quick
            os.utime(folder, (0, folder.stat().st_mtime - 60))
    assert len(list(cache.iterdir())) == 2
    assert [is_compiled_anew(first, used), is_compiled_anew(first, unused)] == [False, True]


def test_a_kernel_takes_other_types_later(cache):
    halve, pick = compiled.kernel(half), compiled.kernel(first)
    assert [halve(1), halve(0.5)] == [0.5, 0.25]
    assert [pick(np.array([value])) for value in (1, 0.5, 2)] == [1, 0.5, 2]


def test_windows_keeps_kernels_in_the_users_own_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path))
    monkeypatch.delattr(os, "getuid")
    assert [is_compiled_anew(half, 3.0), is_compiled_anew(half, 3.0)] == [True, False]
    assert len(list(tmp_path.glob("cfisac-ray-kernels/*"))) == 1


def test_a_users_own_function_keeps_its_cache(cache):
    is_compiled_anew(half, 3.0)
    assert Path(numba.njit(cache=True)(half).stats.cache_path).parent == cache.parent


def test_no_kernel_reads_a_constant_of_a_file_outside_the_digest():
    checked = 0
    for path in Path(compiled.__file__).parent.rglob("*.py"):
        module = ast.parse(path.read_text(encoding="utf-8"))
        imports = [each for each in module.body if isinstance(each, ast.ImportFrom)]
        constants = {alias.name for each in imports for alias in each.names if alias.name.isupper()}
        for function in module.body:
            decorators = map(ast.unparse, getattr(function, "decorator_list", []))
            if {"kernel", "subroutine", "subroutine_inlined"} & set(decorators):
                names = {each.id for each in ast.walk(function) if isinstance(each, ast.Name)}
                assert not names & constants, f"{path.name}: {function.name}"
                checked += 1
    assert checked > 10
