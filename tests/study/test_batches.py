"""How a study's drops are divided and how long they are kept. None of it changes a result."""

import itertools
import os
import subprocess
import sys
import time
import weakref

import pytest
from support import assert_same_tables, run_inline
from toy_protocols import Matched

import cfisac_ray
from cfisac_ray import AccessPoint, CentralServer, Protocol
from cfisac_ray.runtime.inline import InlineBackend
from cfisac_ray.study import execution


def batch_sizes(results):
    timings = results.timings.query("variant == 0")
    return (timings.last_drop - timings.first_drop + 1).tolist()


def as_packed(monkeypatch, groups, tick_s):
    """The driver's clock goes on by `tick_s` each time that it is read."""
    monkeypatch.setattr(InlineBackend, "packed_groups", groups)
    monkeypatch.setattr(execution, "perf_counter", itertools.count(step=tick_s).__next__)


@pytest.mark.parametrize(
    ("groups", "tick_s", "settings", "sizes"),
    [
        (1, 9, {}, [25, 25, 25, 3]),
        (2, 9, {}, [25, 25, 7, 7, 7, 4, 1, 1, 1]),
        (2, 0.42, {}, [25, 25, 13, 12, 2, 1]),
        (2, 0.1, {}, [25, 25, 25, 3]),
        (9, 9, {}, [7, 7, 7, 4] * 3 + [1, 1, 1]),
        (2, 9, {"batch_drops": 40}, [40, 38]),
    ],
)
def test_packed_groups_get_slow_last_batches_in_parts(monkeypatch, groups, tick_s, settings, sizes):
    study = {"drops": 78, "fronthaul": {"loss": 0.1}, **settings}
    whole = run_inline("splitopt", "jointopt", **study)
    as_packed(monkeypatch, groups, tick_s)
    tapered = run_inline("splitopt", "jointopt", **study)
    assert batch_sizes(tapered) == sizes
    assert_same_tables(tapered.path, whole.path)


def test_only_the_last_batches_that_are_lacking_are_cut(tmp_path, monkeypatch):
    def run(aps, folder):
        study = {"protocols": ["mr"], "drops": 100, "sweep": {"network.aps": aps}}
        return cfisac_ray.run(study, tmp_path / folder, backend="inline", report=False)

    run([4], "grown")
    run([3, 4], "at once")
    as_packed(monkeypatch, groups=2, tick_s=9)
    assert batch_sizes(run([3, 4], "grown")) == [25, 25, 7, 7, 7, 4, 7, 7, 7, 4]
    assert_same_tables(tmp_path / "grown", tmp_path / "at once")


def test_the_nodes_of_finished_drops_are_freed_before_their_batch_ends():
    living, counts = weakref.WeakSet(), []

    class CountedAp(Matched):
        def start(self):
            living.add(self)
            counts.append(len(living))
            return super().start()

    class CountedServer(CentralServer):
        def start(self):
            living.add(self)
            self.finish()

    class Counted(Protocol):
        access_point, server = CountedAp, CountedServer

    results = run_inline(Counted, drops=200, batch_drops=200)
    assert set(results.runs.status) == {"ok"}
    assert len(counts) == 600 and max(counts) < 100


def test_a_waiting_script_is_closed_outside_any_step_and_changes_no_result(monkeypatch):
    events = []

    class Waiting(AccessPoint):
        def run(self):
            Matched.start(self)
            events.append("started")
            try:
                yield
            finally:
                events.append("closed")
                self.precoder[:] = 0
                if events.count("closed") == 1:
                    time.sleep(30)

    class Scripted(Protocol):
        access_point = Waiting

    class Plain(Protocol):
        access_point = Matched

    monkeypatch.setattr(sys, "unraisablehook", lambda each: events.append(each.exc_type.__name__))
    runs = run_inline(Scripted, Plain, drops=100, batch_drops=100, time_limit_s=0.5).runs
    assert events.count("closed") == 300 and events.index("closed") < 100
    assert events.count("StepTimeout") == 1
    scripted, plain = (runs.min_sinr_db[runs.variant == each].tolist() for each in (0, 1))
    assert scripted == plain and set(runs.status) == {"ok"}


@pytest.mark.parametrize("slow", ["access_point", "server"])
def test_a_waiting_script_is_closed_before_the_next_realization_begins(monkeypatch, slow):
    channels, interruptions = [], []

    class WaitingAp(AccessPoint):
        def run(self):
            Matched.start(self)
            local = self.local
            try:
                yield
            finally:
                channels.append(self.local is local)
                if slow == "access_point" and len(channels) == 1:
                    time.sleep(30)

    class WaitingServer(CentralServer):
        def run(self):
            try:
                yield
            finally:
                if slow == "server" and not channels:
                    time.sleep(30)

    class Scripted(Protocol):
        access_point, server = WaitingAp, WaitingServer

    class Plain(Protocol):
        access_point = Matched

    monkeypatch.setattr(sys, "unraisablehook", lambda each: interruptions.append(each.exc_type))
    runs = run_inline(Scripted, Plain, drops=1, realizations=3, time_limit_s=0.3).runs
    assert [each.__name__ for each in interruptions] == ["StepTimeout"]
    assert channels == [True] * 9
    scripted, plain = (runs.min_sinr_db[runs.variant == each].tolist() for each in (0, 1))
    assert scripted == plain and "failed" not in set(runs.status)


def test_a_precoder_that_hangs_fails_the_same_drops_in_any_batches():
    class Late(Matched):
        def start(self):
            self.hangs = self.rng.random() < 0.02
            return super().start()

        @property
        def precoder(self):
            if self.hangs:
                time.sleep(30)
            return self.beams

        @precoder.setter
        def precoder(self, beams):
            self.beams = beams

    class Hanging(Protocol):
        access_point = Late

    together, apart = (
        run_inline(Hanging, drops=100, time_limit_s=0.5, batch_drops=size) for size in (100, 7)
    )
    assert together.runs.status.iloc[[0, -1]].tolist() == ["ok", "failed"]
    assert together.runs.reason.str.contains("its precoder: ").sum() == 2
    assert_same_tables(together.path, apart.path)


@pytest.mark.parametrize(("chosen", "used"), [(None, "system"), ("mimalloc", "mimalloc")])
def test_the_command_gives_arrow_the_systems_allocator_unless_told_otherwise(
    tmp_path, chosen, used
):
    code = (
        "from cfisac_ray.cli import main\n"
        "line = 'run demo --set drops=2 --backend inline --no-report'\n"
        "main(line.split(), standalone_mode=False)\n"
        "import pyarrow\n"
        "print(pyarrow.default_memory_pool().backend_name)"
    )
    variable = "ARROW_DEFAULT_MEMORY_POOL"
    environment = {name: value for name, value in os.environ.items() if name != variable}
    if chosen:
        environment[variable] = chosen
    command = [sys.executable, "-c", code]
    printed = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    assert printed.split()[-1] == used
