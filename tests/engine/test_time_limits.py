"""The time limit on one step of a plug-in."""

import io
import pdb
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import cfisac_process, run_inline, wait_for
from toy_protocols import Matched

from cfisac_ray import CentralServer, InputError, Protocol

LIMIT = {"time_limit_s": 0.2}
PASSED = "one step passed the time limit of 0.2 s (time_limit_s)"


def doing(action):
    class Mine(Matched):
        def start(self):
            super().start()
            if self.local.index == 0:
                action()

    return Mine


def hang(*_):
    time.sleep(1000)


def spin():
    while True:
        try:
            sum(range(100))
        except Exception:
            continue


def swallow(*_):
    try:  # noqa: SIM105
        hang()
    except BaseException:
        pass


def raise_another():
    try:
        hang()
    except BaseException as error:
        raise ValueError("the solver failed") from error


@pytest.mark.parametrize("action", [hang, spin, swallow, raise_another])
def test_a_slow_step_is_interrupted_and_fails_whatever_it_caught(action):
    before = signal.getsignal(signal.SIGALRM)
    runs = run_inline(doing(action), drops=1, **LIMIT).runs
    assert (runs.status[0], runs.reason[0]) == ("failed", f"ap0, drop 0, round 1: {PASSED}")
    assert signal.getsignal(signal.SIGALRM) == before


def test_in_another_thread_a_slow_step_fails_when_it_returns():
    with ThreadPoolExecutor(1) as pool:
        study = pool.submit(run_inline, doing(lambda: time.sleep(0.3)), drops=1, **LIMIT)
    assert study.result().runs.reason[0].endswith(PASSED)


def test_the_limit_is_on_each_step_and_not_on_their_sum():
    runs = run_inline(doing(lambda: time.sleep(0.1)), drops=6, time_limit_s=0.5).runs
    assert set(runs.status) == {"ok"}


def test_the_first_hang_stops_that_protocol_and_no_other():
    starts = []

    def hang_in_the_fourth():
        starts.append(1)
        if len(starts) >= 4:
            hang()

    runs = run_inline(doing(hang_in_the_fourth), "mr", drops=9, batch_drops=2, **LIMIT).runs
    mine, other = runs[runs.protocol == "Mine"], runs[runs.protocol == "mr"]
    assert len(starts) == 4 and set(other.status) == {"ok"} and len(other) == 9
    assert mine.status.tolist() == ["ok"] * 3 + ["failed"] * 6
    assert mine.reason[3].endswith(PASSED)
    assert set(mine.reason[4:]) == {"not run, since an earlier step passed time_limit_s"}


def test_a_server_a_score_and_a_channel_model_are_limited_too():
    class WithServer(Protocol):
        access_point, server = Matched, type("Server", (CentralServer,), {"start": swallow})

    assert run_inline(WithServer, drops=1, **LIMIT).runs.reason[0].endswith(PASSED)
    assert PASSED in run_inline("mr", drops=1, scores=[swallow], **LIMIT).runs.reason[0]
    with pytest.raises(InputError, match=r"channel.model: drop 0: .*time limit of 0\.2 s"):
        run_inline("mr", channel={"model": hang}, **LIMIT)


def test_exit_fails_only_its_run():
    calls = []

    def exit_in_the_second():
        calls.append(1)
        if len(calls) == 2:
            exit(3)

    runs = run_inline(doing(exit_in_the_second), drops=3).runs
    assert runs.status.tolist() == ["ok", "failed", "ok"] and "exit(3)" in runs.reason[1]


def test_ctrl_c_in_a_step_stops_the_study():
    with pytest.raises(KeyboardInterrupt):
        run_inline(doing(lambda: signal.raise_signal(signal.SIGINT)), drops=1)


def test_time_at_a_breakpoint_does_not_count():
    class SlowKeyboard(io.StringIO):
        def readline(self):
            time.sleep(1)
            return "continue\n"

    def debugged():
        pdb.Pdb(stdin=SlowKeyboard(), stdout=io.StringIO(), nosigint=True).set_trace()
        time.sleep(0.01)

    assert run_inline(doing(debugged), drops=1, time_limit_s=0.5).runs.status[0] == "ok"


SLOW_FILE = """
import pathlib, time
from cfisac_ray import AccessPoint

class Mine(AccessPoint):
    def start(self):
        self.precoder = 0.01 * self.local.channel.conj().T
        pathlib.Path("begun").touch()
        while not pathlib.Path("resumed").exists():
            time.sleep(0.01)
"""


def test_time_under_ctrl_z_does_not_count(tmp_path):
    (tmp_path / "mine.py").write_text(SLOW_FILE)
    (tmp_path / "s.toml").write_text('protocols = ["mine.py:Mine"]\ndrops = 1\ntime_limit_s = 1')
    process = cfisac_process("run", "s.toml", "--backend", "inline", "--no-report", cwd=tmp_path)
    wait_for((tmp_path / "begun").exists)
    process.send_signal(signal.SIGSTOP)
    time.sleep(1.3)
    (tmp_path / "resumed").touch()
    process.send_signal(signal.SIGCONT)
    assert "1 ok" in process.communicate()[0]
