"""Nodes written as the generator `run`, and methods of that name that are no script."""

import inspect

import numpy as np
import pytest
from support import assert_same_tables, run_inline

from cfisac_ray import (
    AccessPoint,
    CentralServer,
    From,
    JointOpt,
    Message,
    Missed,
    Protocol,
    To,
)
from cfisac_ray.cli.check import findings

LOSSY = {"drops": 4, "realizations": 2, "fronthaul": {"loss": 0.3, "compute_us": 10}}


class Number(Message):
    value: int


def protocol(access_point, server=None, base=Protocol):
    return type("Tried", (base,), {"access_point": access_point, "server": server})


def silence(node):
    node.precoder = np.zeros(node.local.channel.T.shape)


class EchoScript(AccessPoint):
    def run(self):
        silence(self)
        number = Number(0)
        while number.value < 3:
            number = yield number


class EchoCallbacks(AccessPoint):
    def start(self):
        silence(self)
        return Number(0)

    def receive(self, message):
        return message if message.value < 3 else None


class CountScript(CentralServer):
    def run(self):
        yield
        yield Number(1)
        yield Number(2)
        return Number(3)


class CountCallbacks(CentralServer):
    count = 0

    def receive(self, reports):
        self.count = self.count % 3 + 1
        if self.count == 3:
            self.finish()
        return Number(self.count)


def assert_same_runs(one, other, **scenario):
    first, second = (run_inline({"name": p, "label": "p"}, **scenario) for p in (one, other))
    assert "failed" not in set(first.runs.status), set(first.runs.reason)
    assert_same_tables(first.path, second.path)


def test_scripts_and_callbacks_write_the_same_tables():
    scripts, callbacks = protocol(EchoScript, CountScript), protocol(EchoCallbacks, CountCallbacks)
    assert_same_runs(scripts, callbacks, **LOSSY)


def test_a_server_may_speak_first_and_its_return_keeps_the_status_that_it_set():
    heard = []

    class Listener(AccessPoint):
        def run(self):
            silence(self)
            heard.append((yield).value)
            return Number(self.local.index)

    class Server(CentralServer):
        def run(self):
            reports = yield Number(7)
            self.finish("not_converged", str({ap: each.value for ap, each in reports.items()}))
            return Number(8)  # the APs' scripts have returned, and ignore it

    run = run_inline(protocol(Listener, Server), drops=1).runs.iloc[0]
    assert (run.status, run.reason) == ("not_converged", "{0: 0, 1: 1, 2: 2}")
    assert heard == [7, 7, 7] and run.scalars_down == 6


def test_a_server_that_has_returned_is_called_no_more():
    class Endless(AccessPoint):
        wake_on_missed = True

        def run(self):
            silence(self)
            while isinstance((yield Number(0)), Number):
                pass

    run = run_inline(protocol(Endless, CountScript), drops=1).runs.iloc[0]
    assert (run.status, run.scalars_up, run.scalars_down) == ("ok", 4 * 3, 3 * 3)


@pytest.mark.parametrize(
    ("wakes", "loss", "expected"),
    [
        (True, 0, [("From", 0, 0), ("From", 2, 2), 1]),
        (True, 1, [Missed(0), Missed(2), Missed(None)]),
        (False, 1, []),
    ],
)
def test_what_an_ap_is_given(wakes, loss, expected):
    given = []

    class Talker(AccessPoint):
        wake_on_missed = wakes

        def run(self):
            silence(self)
            own = Number(self.local.index)
            arrival = yield [own, *(To(ap, own) for ap in self.local.neighbours)]
            while self.local.index == 1:
                match arrival:
                    case From(index, message):
                        given.append(("From", index, message.value))
                    case Missed():
                        given.append(arrival)
                    case _:
                        given.append(arrival.value)
                arrival = yield

    class Once(CentralServer):
        def run(self):
            yield
            return Number(1)

    run_inline(protocol(Talker, Once), drops=1, fronthaul={"topology": "chain", "loss": loss})
    assert given == expected


def test_a_subclass_extends_a_script():
    class Recording(CountScript):
        def run(self):
            last = yield from super().run()
            self.finish("ok", f"counted to {last.value}")
            return last

    assert run_inline(protocol(EchoScript, Recording), drops=1).runs.reason[0] == "counted to 3"


def test_a_failure_names_the_scripts_own_line():
    class Faulty(AccessPoint):
        def run(self):
            silence(self)
            yield Number(0)
            yield Number(1 // 0)

    line = inspect.getsourcelines(Faulty)[1] + 4
    results = run_inline(protocol(Faulty, CountScript), drops=1)
    assert "round 2: ZeroDivisionError" in results.runs.reason[0]
    assert results.runs.reason[0].endswith(f"(test_scripts.py, line {line})")
    assert "yield Number(1 // 0)" in (results.path / "failures.txt").read_text(encoding="utf-8")


def test_a_message_that_cannot_be_sent_names_the_line_that_yielded_it():
    class Faulty(AccessPoint):
        def run(self):
            yield from self.helper()

        def helper(self):
            yield Number(0.5)

    line = inspect.getsourcelines(Faulty)[1] + 5
    reason = run_inline(protocol(Faulty, CountScript), drops=1).runs.reason[0]
    assert "Number.value must be" in reason and reason.endswith(f"(test_scripts.py, line {line})")


def test_a_script_that_has_raised_does_not_seem_to_have_returned():
    class Faulty(AccessPoint):
        def run(self):
            yield
            raise KeyError

    node = Faulty()
    node.start()
    with pytest.raises(KeyError):
        node.receive(Number(0))
    with pytest.raises(RuntimeError, match="cannot be resumed"):
        node.receive(Number(0))


class NoYield(AccessPoint):
    def run(self):
        silence(self)


class Both(EchoScript):
    def receive(self, message):
        return None


@pytest.mark.parametrize(
    ("access_point", "hint"), [(NoYield, "with a yield"), (Both, "Both.receive() is defined")]
)
def test_a_run_that_is_no_script_is_explained(access_point, hint):
    assert hint in run_inline(access_point, drops=1).runs.reason[0]


def plain_run(self):
    raise AssertionError("a user's own method was called")


def generator_run(self):
    yield plain_run(self)


OWN_NAMES = ("_trace", "_rng_key", "_verdict", "now_s", "timing", "objective", "wideband")


@pytest.mark.parametrize("own_run", [plain_run, generator_run])
@pytest.mark.parametrize("is_inherited", [False, True])
def test_a_method_called_run_beside_callbacks_is_left_alone(own_run, is_inherited):
    def with_run(node_class):
        if is_inherited:
            helper = type("Helper", node_class.__bases__, {"run": own_run})
            return type("Own", (node_class, helper), {})
        return type("Own", (node_class,), {"run": own_run})

    changed = protocol(with_run(EchoCallbacks), with_run(CountCallbacks))
    assert_same_runs(changed, protocol(EchoCallbacks, CountCallbacks), **LOSSY)


@pytest.mark.parametrize("own_run", [plain_run, generator_run])
@pytest.mark.parametrize("model", ["paper", "umi"])
def test_jointopts_nodes_can_be_wrapped_through_super(own_run, model):
    calls = set()

    class Wrapping:
        run = own_run

        def start(self):
            for name in OWN_NAMES:
                setattr(self, name, name)
            return super().start()

        def receive(self, message):
            calls.add(type(self).__name__)
            answer = super().receive(message)
            assert all(getattr(self, name) == name for name in OWN_NAMES)
            return answer

    access_point = type("Ap", (Wrapping, JointOpt.access_point), {})
    server = type("Cs", (Wrapping, JointOpt.server), {})
    wrapped = protocol(access_point, server, JointOpt)
    assert_same_runs(wrapped, JointOpt, channel={"model": model}, **LOSSY)
    assert calls == {"Ap", "Cs"}


def test_a_jointopt_ap_may_add_a_timeout_a_helper_called_run_and_messages_of_its_own():
    answers = []

    class Own(JointOpt.access_point):
        run = plain_run

        def timeout(self):
            answers.extend([super().timeout(), self.receive(Number(0))])

    runs = run_inline(protocol(Own, JointOpt.server, JointOpt), **LOSSY).runs
    assert set(answers) == {None}
    assert runs.min_sinr_db.equals(run_inline(JointOpt, **LOSSY).runs.min_sinr_db)


class ForgetsYieldFrom(EchoScript):
    def run(self):
        yield super().run()


class IgnoresMissed(EchoScript):
    wake_on_missed = True


class IgnoresFrom(AccessPoint):
    def run(self):
        silence(self)
        message = yield [To(ap, Number(1)) for ap in self.local.neighbours]
        self.record(heard=message.value)


@pytest.mark.parametrize(
    ("plugin", "advice"),
    [
        (NoYield, "a plain def with a yield"),
        (Both, "is defined in its place"),
        (ForgetsYieldFrom, "with yield from"),
        (protocol(IgnoresMissed, CountScript), "may give Missed(index)"),
        (IgnoresFrom, "may give From(index, message)"),
    ],
)
def test_check_gives_advice_on_a_scripts_mistakes(plugin, advice):
    found = findings(plugin, {"fronthaul.topology": "chain", "fronthaul.loss": 0.3}, with_ray=False)
    assert advice in next(found).detail
