"""No plug-in can hang a study, end it, or move its working directory."""

import asyncio
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import Future
from contextlib import ExitStack
from pathlib import Path
from time import sleep

import numpy as np
import pytest
from pydantic import BaseModel, field_validator
from support import assert_same_tables, cfisac, cfisac_process, run_inline, wait_for

from cfisac_ray import AccessPoint, CentralServer, InputError, Protocol
from cfisac_ray.engine.watchdog import PluginFault, StepTimeout, TimeLimited
from cfisac_ray.study.plugins import loading

LIMIT = {"time_limit_s": 0.1}
FILE = """
import os, time
import numpy as np
from cfisac_ray import AccessPoint
{top}
class Mine(AccessPoint):
    def start(self):
        self.precoder = 0.01 * self.local.channel.conj().T
        {step}
"""


def written(folder, step="pass", top="", name="mine.py"):
    (folder / name).write_text(FILE.format(step=step, top=top))
    return f"{folder / name}:Mine"


def doing(action):
    class Mine(AccessPoint):
        def start(self):
            self.precoder = 0.01 * self.local.channel.conj().T
            action()

    return Mine


def hang(*_):
    time.sleep(1000)


def swallow_once():
    try:  # noqa: SIM105
        hang()
    except BaseException:
        pass


def raise_another():
    try:
        hang()
    except BaseException as error:
        raise ValueError("the solver failed") from error


def retry(depth=1):
    errors = []
    while True:
        try:
            try:
                retry(depth - 1) if depth > 1 else hang()
            except BaseException as error:
                errors.append(error)
        except BaseException:
            continue


def spin_in_finally():
    while True:
        try:
            sum(range(100))
        finally:
            continue  # noqa: B012


@pytest.mark.parametrize(
    "action", [swallow_once, raise_another, retry, lambda: retry(4), spin_in_finally]
)
def test_a_step_that_catches_the_time_limit_still_fails(action):
    before = sys.gettrace(), signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGALRM)
    runs = run_inline(doing(action), "mr", drops=1, **LIMIT).runs
    assert runs.status.tolist() == ["failed", "ok"]
    assert runs.reason[0].endswith("one step passed the time limit of 0.1 s (time_limit_s)")
    assert before == (sys.gettrace(), *map(signal.getsignal, (signal.SIGINT, signal.SIGALRM)))


def test_a_step_that_is_forced_out_twice_fails_quietly(monkeypatch):
    def wait_in_the_standard_library():
        with ExitStack() as stack:  # it goes on to the next callback, whatever one raises
            for _ in range(4):
                stack.callback(sleep, 1000)

    printed = []
    monkeypatch.setattr(sys, "unraisablehook", lambda each: printed.append(each.exc_type))
    with pytest.raises(PluginFault) as fault:
        TimeLimited(wait_in_the_standard_library, 0.1)()
    assert isinstance(fault.value.__cause__, StepTimeout)
    assert printed == []


def in_a_thread(function, *arguments, **keywords):
    future = Future()

    def work():
        try:
            future.set_result(function(*arguments, **keywords))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return future


@pytest.fixture(params=["in another thread", "with no POSIX timers"])
def elsewhere(request, monkeypatch):
    """Calls a function where no timer signal can reach it."""
    if request.param == "in another thread":
        return lambda *arguments, **keywords: in_a_thread(*arguments, **keywords).result(60)
    for name in ("setitimer", "SIGALRM", "ITIMER_REAL", "ITIMER_PROF"):
        monkeypatch.delattr(signal, name, raising=False)
    return lambda function, *arguments, **keywords: function(*arguments, **keywords)


def spin():
    while True:
        pass


def sleep_by_name():
    sleep(1000)


def wait_on_a_socket():
    reader, writer = socket.socketpair()
    reader.settimeout(0.6)
    try:
        reader.recv(1)
    finally:
        del reader, writer  # with no call, at which an interruption could arrive


@pytest.mark.parametrize(
    "action", [spin, hang, sleep_by_name, raise_another, retry, spin_in_finally]
)
def test_the_limit_holds_without_a_signal(elsewhere, action):
    runs = elsewhere(run_inline, doing(action), "mr", drops=1, **LIMIT).runs
    assert runs.status.tolist() == ["failed", "ok"]
    assert runs.reason[0].endswith("one step passed the time limit of 0.1 s (time_limit_s)")
    assert time.sleep is sleep and sleep.__module__ == "time"


def test_a_blocked_call_that_ends_in_an_error_has_passed_the_limit(elsewhere):
    with pytest.raises(PluginFault) as fault:
        elsewhere(TimeLimited(wait_on_a_socket, 0.1))
    assert isinstance(fault.value.__cause__, StepTimeout)


def test_a_node_whose_blocked_call_ends_in_an_error_fails_alone(elsewhere):
    runs = elsewhere(run_inline, doing(wait_on_a_socket), "mr", drops=1, **LIMIT).runs
    assert runs.status.tolist() == ["failed", "ok"] and "time limit" in runs.reason[0]


def test_each_thread_has_its_own_limit():
    def patient():
        began = time.perf_counter()
        time.sleep(0.5)
        return time.perf_counter() - began

    slow, stuck = in_a_thread(TimeLimited(patient, 30)), in_a_thread(TimeLimited(hang, 0.1))
    assert isinstance(stuck.exception(60), PluginFault) and slow.result(60) >= 0.49


def test_an_interrupted_step_may_clean_up():
    cleaned = []

    def careful():
        try:
            hang()
        finally:
            time.sleep(0.03)
            cleaned.append(True)

    assert run_inline(doing(careful), drops=1, **LIMIT).runs.status[0] == "failed" and cleaned


def test_the_server_and_a_precoder_property_are_limited_too():
    class Server(CentralServer):
        def start(self):
            swallow_once()

    class WithServer(Protocol):
        access_point, server = doing(int), Server

    class Lazy(AccessPoint):
        precoder = property(hang)

        def start(self):
            pass

    runs = run_inline(WithServer, Lazy, drops=4, sample_drops=0, **LIMIT).runs
    assert runs.reason.str.contains("passed the time limit").tolist() == [1, 1, 0, 0] * 2
    assert set(runs.status) == {"failed"}


def test_a_hanging_score_is_given_up_in_the_same_drops_in_any_batches():
    hangs = []

    def score(truth, precoders):
        if truth.channel[0, 0, 0].real > 0.1:
            hangs.append(1)
            swallow_once()
        return {"one": 1}

    whole = run_inline("mr", drops=20, scores=[score], **LIMIT)
    hung = whole.runs.index[whole.runs.reason.str.contains("score score, drop")]
    assert len(hangs) == len(hung) == 2
    assert whole.runs.status[hung[1] :].eq("failed").all() and "ok" in set(whole.runs.status)
    single = run_inline("mr", drops=20, scores=[score], batch_drops=1, **LIMIT)
    assert_same_tables(whole.path, single.path)


class Stop(BaseException):
    def __str__(self):
        raise TypeError


@pytest.mark.parametrize(
    "kind", [asyncio.CancelledError, KeyboardInterrupt, GeneratorExit, SystemExit, Stop]
)
def test_whatever_a_plugin_raises_is_its_own_failure(kind):
    def fail(*_):
        raise kind

    runs = run_inline(doing(fail), "mr", drops=1).runs
    assert runs.status.tolist() == ["failed", "ok"] and kind.__name__ in runs.reason[0]
    assert kind.__name__ in run_inline("mr", drops=1, scores=[fail]).runs.reason[0]
    with pytest.raises(InputError, match=f"channel.model: drop 0: {kind.__name__}"):
        run_inline("mr", channel={"model": fail})


@pytest.mark.parametrize("then", [int, retry])
def test_a_real_ctrl_c_stops_the_study_even_if_the_step_catches_it(then):
    def interrupted():
        try:
            signal.raise_signal(signal.SIGINT)
        except BaseException:
            then()

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_inline(doing(interrupted), drops=1)
    finally:
        signal.signal(signal.SIGINT, handler)


def test_code_that_runs_before_the_study_is_limited(tmp_path, monkeypatch):
    class Choosy(Protocol):
        access_point = doing(int)
        choose = classmethod(lambda *_: retry())

    class Checked(doing(int)):
        class Parameters(BaseModel):
            level: float = 1.0
            check = field_validator("level")(lambda value: swallow_once())

    passed = r"the time limit of 0\.1 s \(time_limit_s\) has passed"
    with pytest.raises(InputError, match=rf"Choosy: choose\(\): {passed}"):
        run_inline(Choosy, **LIMIT)
    with pytest.raises(InputError, match=f"Checked: Parameters: {passed}"):
        run_inline({"name": Checked, "level": 2}, **LIMIT)
    with pytest.raises(InputError, match=f"channel.model: drop 0: {passed}"):
        run_inline("mr", channel={"model": hang}, **LIMIT)

    slow = written(tmp_path, top="time.sleep(0.3)", name="slow.py")
    assert run_inline(slow, drops=1, **LIMIT).runs.status[0] == "ok"
    monkeypatch.setattr(loading, "LEAST_IMPORT_LIMIT_S", 0.05)
    with pytest.raises(InputError, match=rf"cannot import .*{passed} \(mine\.py, line 5\)"):
        run_inline(written(tmp_path, top="time.sleep(1000)"), **LIMIT)


def test_a_channel_model_that_hangs_in_a_later_drop_is_named():
    calls = []

    def model(sizes, rng):
        calls.append(1)
        return np.ones((3, 6, 10)) if len(calls) < 5 else hang()

    with pytest.raises(InputError, match=r"channel.model: drop \d: the time limit"):
        run_inline("mr", channel={"model": model}, **LIMIT)


def suspend(process, begun, seconds):
    wait_for(begun.exists)
    process.send_signal(signal.SIGSTOP)
    time.sleep(seconds)
    process.send_signal(signal.SIGCONT)


def test_time_suspended_is_not_the_plugins(tmp_path):
    name = written(tmp_path, "open('begun', 'w').close(); time.sleep(0.2); time.sleep(0.05)")
    sets = ("--set", f'protocols=["{name}"]', "--set", "drops=1", "--set", "time_limit_s=1")
    flags = ("--backend", "inline", "--no-report")
    process = cfisac_process("run", "demo", *sets, *flags, cwd=tmp_path)
    suspend(process, tmp_path / "begun", 1.3)
    assert "1 ok" in process.communicate()[0]


ACTOR = """
import ctypes, signal, time
from cfisac_ray.engine import process_exit
from cfisac_ray.engine.watchdog import TimeLimited
process_exit.GRACE_S = 0.3
process_exit.allow()
{top}
def step():
    open('begun', 'w').close()
    {step}
TimeLimited(step, 0.5)()
"""


@pytest.mark.parametrize(
    ("top", "step", "status"),
    [
        ("", "time.sleep(0.15); time.sleep(0.05)", 0),
        ("", "sum(range(10**13))", -getattr(signal, "SIGPROF", 0)),  # it holds the interpreter lock
        ("", "signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM]); time.sleep(99)", 1),
        ("del signal.setitimer", "sum(range(10**13))", 1),
        ("del signal.setitimer", "import threading; threading.Event().wait()", 1),
    ],
)
def test_an_actor_exits_for_compiled_code_and_not_for_a_suspension(tmp_path, top, step, status):
    command = [sys.executable, "-c", ACTOR.format(top=top, step=step)]
    process = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL)
    try:
        suspend(process, tmp_path / "begun", 0 if status else 1.2)
        assert process.wait(60) == status
    finally:
        process.kill()


@pytest.mark.parametrize("where", ["step", "top"])
def test_a_change_of_directory_holds_for_that_plugin_alone(tmp_path, monkeypatch, where):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "weights").touch()
    (tmp_path / "table").touch()
    code = {"step": "", "top": "", where: f"os.chdir({str(tmp_path / 'own')!r}); "}
    mover = written(tmp_path, code["step"] + "os.stat('weights')", code["top"])
    other = written(tmp_path, "os.stat('table')", "os.stat('table')", "other.py")
    sets = ("--set", f'protocols=["{mover}", "{other}"]', "--set", "batch_drops=1")
    for out in ("first", "second"):
        flags = ("--set", "drops=2", "--out", out, "--backend", "inline", "--no-report")
        result = cfisac("run", "demo", *sets, *flags)
        assert result.exit_code == 0 and f"Results: {out}" in result.output
        assert Path.cwd() == tmp_path and Path(out, "runs.csv").exists()
    assert os.listdir(tmp_path / "own") == ["weights"]
