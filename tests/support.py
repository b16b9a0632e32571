"""Helpers that many test files share."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from click.testing import CliRunner

import cfisac_ray
from cfisac_ray.cli import main

ROOT = Path(__file__).resolve().parents[1]
REFERENCE = ROOT.parent / "shared" / "reference"
_TABLES = ("runs.csv", "links.csv", ".parquet", ".npz")


def reference(name):
    """A file of the authors' reference data, which is not part of this project."""
    path = REFERENCE / name
    if not path.exists():
        stop = pytest.fail if os.environ.get("CFISAC_REQUIRE_REFERENCE") else pytest.skip
        stop(f"the reference file {name} is not in ../shared/reference")
    return path


def run_inline(*protocols, **scenario):
    """Run protocols (names, classes or tables) in this process, with no report."""
    return cfisac_ray.run({"protocols": list(protocols), **scenario}, backend="inline")


def cfisac(*arguments):
    """Run the command in this process. An exception that escapes it fails the test."""
    return CliRunner().invoke(main, [str(each) for each in arguments], catch_exceptions=False)


def cfisac_process(*arguments, **options):
    """Start the command as a process of its own."""
    command = [sys.executable, "-m", "cfisac_ray", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(command, **pipes, **options)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the awaited condition never came true"
        time.sleep(0.02)
    return found


def alive(processes):
    living = []
    for process in processes:
        with suppress(psutil.Error):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                living.append(process)
    return living


def files_of(folder):
    """Every file under a folder, with its bytes."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def assert_same_tables(one, other):
    """Byte for byte, in all that does not depend on the host."""
    ours, theirs = (
        {name: data for name, data in files_of(folder).items() if name.endswith(_TABLES)}
        for folder in (one, other)
    )
    assert {"runs.csv", "links.csv"} <= ours.keys() == theirs.keys()
    assert [name for name in ours if ours[name] != theirs[name]] == []
