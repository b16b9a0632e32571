"""The kernel's own account of a process that was started after the request."""

import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cfisac_ray
from cfisac_ray.runtime.ray import time_slices

CHANGES_ITS_POLICY = """
import os
assert os.sched_getscheduler(0) == os.SCHED_OTHER
os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
"""
REFUSE = "def refuse(*_): raise PermissionError\n"
POLICY_AND_NICENESS = "import os; print(os.sched_getscheduler(0), os.nice(0))"
TELLS_ITS_POLICY = """
import os
from cfisac_ray import AccessPoint, Inapplicable, Protocol

class Ap(AccessPoint):
    def start(self):
        raise Inapplicable(f"policy {os.sched_getscheduler(0)}")

class Telling(Protocol):
    access_point = Ap
"""


@pytest.fixture(scope="module", autouse=True)
def policy_may_change():
    """Asked through another system call, so that a fault in ours cannot become a skip."""
    trial = subprocess.run([sys.executable, "-c", CHANGES_ITS_POLICY], capture_output=True)
    if trial.returncode or platform.machine() not in ("x86_64", "aarch64"):
        pytest.skip("needs Linux on x86-64 or Arm, and the right to leave its default policy")


def printed_by_a_descendant(code, before="pass"):
    parent = f"""
import os, subprocess, sys
from cfisac_ray.runtime.ray import time_slices
{before}
time_slices.ask_for_long_slices()
subprocess.run([sys.executable, "-c", {code!r}], check=True)
"""
    return subprocess.check_output([sys.executable, "-c", parent], text=True)


@pytest.mark.parametrize(
    ("before", "policy", "added_niceness"),
    [
        ("pass", "SCHED_BATCH", 0),
        ("os.nice(3)", "SCHED_BATCH", 3),
        ("os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))", "SCHED_IDLE", 0),
        ("time_slices.platform.machine = lambda: 'riscv64'", "SCHED_OTHER", 0),
        (REFUSE + "os.sched_getscheduler = refuse", "SCHED_OTHER", 0),
        (REFUSE + "os.getpriority = refuse", "SCHED_OTHER", 0),
    ],
)
def test_the_policy_is_inherited_and_the_users_own_choices_stay(before, policy, added_niceness):
    seen = printed_by_a_descendant(POLICY_AND_NICENESS, before)
    niceness = min(os.nice(0) + added_niceness, 19)
    assert seen.split() == [str(getattr(os, policy)), str(niceness)]


def test_the_slice_is_inherited():
    kernel = tuple(map(int, re.findall(r"\d+", platform.release())[:2]))
    account = Path("/proc/self/sched")
    if kernel < (6, 12) or not account.exists() or "se.slice" not in account.read_text():
        pytest.skip("this kernel does not let a process choose its slice, or does not show it")
    seen = printed_by_a_descendant("print(open('/proc/self/sched').read())")
    assert re.findall(r"se\.slice\s*:\s*(\d+)", seen) == [str(time_slices.SLICE_NS)]


@pytest.mark.ray
def test_actors_have_the_policy_and_the_users_process_does_not(tmp_path):
    (tmp_path / "telling.py").write_text(TELLS_ITS_POLICY)
    scenario = {"drops": 1, "protocols": [f"{tmp_path}/telling.py:Telling"]}
    (reason,) = cfisac_ray.run(scenario, max_actors=2).runs.reason
    assert f"policy {os.SCHED_BATCH}" in reason
    assert os.sched_getscheduler(0) == os.SCHED_OTHER
