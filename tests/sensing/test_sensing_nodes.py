"""What the engine promises the nodes of a scheme, and what becomes of one that misbehaves."""

import gc
import time
from types import FunctionType, ModuleType

import numpy as np
import pandas as pd
import pytest
from sensing_support import SCHEMES, sense
from support import ROOT, cfisac

from cfisac_ray import (
    AccessPoint,
    Compute,
    Inapplicable,
    Message,
    ReceiveAccessPoint,
    Sensing,
    SensingServer,
    SensingTransmitter,
    To,
)
from cfisac_ray.phases.sensing import nature
from cfisac_ray.radio.sensing import draws

EXAMPLE = f"{ROOT / 'examples' / 'whitened_beam.py'}:WhitenedBeam"


class Number(Message):
    value: float


class Plain(ReceiveAccessPoint):
    def listen(self, echo):
        return Number(abs(echo[0, 0]))


class Never(SensingServer):
    def receive(self, reports):
        self.declare([False] * len(self.scene.cues))


def scheme_of(receiver=Plain, server=Never, **more):
    return type("Scheme", (Sensing,), {"receiver": receiver, "server": server, **more})


def test_nodes_depend_on_the_target_only_through_their_echoes(monkeypatch):
    """Replays the echoes in a world whose targets are elsewhere, and there when they were not."""
    heard, deal, draw = {}, draws.Echoes.echo, draws.draw_targets

    def recorded(self, look, receiver):
        return heard.setdefault((look, receiver), deal(self, look, receiver))

    def other_world(key, scene, looks):
        is_present, positions = draw(key, scene, looks)
        return draws.Targets(~is_present, positions[::-1])

    def said():
        results = sense(SCHEMES, sensing__looks=6)
        messages = pd.read_parquet(results.path / "sensing" / "messages.parquet")["values"]
        declared = results.looks[["detected", "statistic", "estimate_x_m", "estimate_y_m"]]
        return messages.tolist(), declared.to_numpy().tolist()

    monkeypatch.setattr(draws.Echoes, "echo", recorded)
    first = said()
    monkeypatch.setattr(nature, "draw_targets", other_world)
    assert said() == first
    heard.clear()
    assert all(now != before for now, before in zip(said(), first, strict=True))


def reachable(*roots):
    """Every object that these lead to, but for code."""
    found, waiting = {}, list(roots)
    while waiting:
        each = waiting.pop()
        if id(each) not in found and not isinstance(each, type | ModuleType | FunctionType):
            found[id(each)] = each
            waiting += [*gc.get_referents(each), getattr(each, "base", None)]
    return list(found.values())


def test_nothing_that_a_node_holds_leads_to_the_truth_or_to_another_node():
    held = []

    class Transmitter(SensingTransmitter):
        def start(self):
            held.append((self, reachable(self)))

    class Receiver(ReceiveAccessPoint):
        def listen(self, echo):
            held.append((self, reachable(self, echo)))

    class Server(Never):
        def receive(self, reports):
            held.append((self, reachable(self, reports)))
            super().receive(reports)

    scheme = scheme_of(Receiver, Server, transmitter=Transmitter)
    results = sense(scheme, sensing={"symbols": "data", "looks": 4})
    assert len(held) == 3 + 4 * (3 + 1) and results.looks.present.any()
    owners = {}
    for node, objects in held:
        arrays = [each for each in objects if isinstance(each, np.ndarray)]
        scene = node.scene
        shapes = [(3, 3), (3, 3), (1, 3), (3, 1, 3), (3, 2)]  # geometry, gains and antennas
        shapes += {Transmitter: [(3, 6), (3, 3)], Receiver: [(3, 6)], Server: [(3, 6)]}[type(node)]
        assert sorted(each.shape for each in arrays) == sorted(shapes)
        assert (scene.symbols is None) == isinstance(node, Receiver)
        for array in arrays:
            assert not array.flags.writeable and len(array.base) == array.nbytes
            assert not np.isin(results.looks.x_m.dropna(), array.real).any()
            assert owners.setdefault(id(array), node) is node
        ours = {type(x).__name__ for x in objects if type(x).__module__.startswith("cfisac_ray")}
        assert ours == {"Scene", "RunState", "NoParameters"}


def test_a_transmitter_holds_the_precoder_that_is_scored():
    held = {}

    class Loud(AccessPoint):
        def start(self):
            self.precoder = np.full((3, 2), 5 + self.local.index, complex)

    class Transmitter(SensingTransmitter):
        def start(self):
            held[self.index] = self.precoder

    rule = {"network__power_limit": "total", "channel__power_dbm": 36, "save_precoders": True}
    results = sense(scheme_of(transmitter=Transmitter), protocols=[Loud], **rule)
    scored = np.load(next(results.path.glob("precoders/*.npz")))["W"][0]
    assert results.runs.power_scale[0] < 0.1
    assert np.array(list(held.values())) == pytest.approx(scored / np.sqrt(10**0.6))


def test_the_server_may_ask_for_more_and_every_step_takes_its_time():
    class Shy(ReceiveAccessPoint):
        def listen(self, echo):
            return None

        def receive(self, message):
            return [Number(message.value + self.index), Compute(1e-3)]

    class Asking(SensingServer):
        def receive(self, reports):
            if not reports:
                return {2: Number(10)}
            self.declare(True, (reports[2].value, len(reports)))
            return Compute(2e-3)

    links = {"latency_us": 50, "rate_mbps": 1e12, "compute_us": 7}
    results = sense(scheme_of(Shy, Asking), fronthaul=links)
    assert set(zip(results.looks.estimate_x_m, results.looks.estimate_y_m, strict=True)) == {
        (12, 1)
    }
    run = results.runs.iloc[0]
    assert run.sensing_look_bytes == 2 * 5
    assert run.sensing_setup_time_s == pytest.approx(64e-6)
    assert run.sensing_look_time_s == pytest.approx(3e-3 + (2 * 50 + 3 * 7) * 1e-6, abs=8e-6)


@pytest.mark.parametrize(
    ("topology", "up", "down", "reports"),
    [
        ("star", 3, 3, 3),
        ("chain", 1 + 2 + 3, 6, 4 + 5 + 6),
        ("switch", 6, 4, 6),
        (["cs-ap0", "cs-ap1", "cs-ap2", "ap2-rx0", "rx0-rx1"], 3, 4, 2 + 3 + 1),
    ],
)
def test_messages_are_metered_on_every_link_of_their_way(topology, up, down, reports):
    results = sense("statistic", fronthaul__topology=topology, sensing__looks=3)
    precoder, precoders = 4 + 3 * 3 * 8, 5 + 3 * 3 * 3 * 8
    run, links = results.runs.iloc[0], results.sensing_links
    assert run.sensing_setup_bytes == up * precoder + down * precoders
    assert run.sensing_look_bytes == 25 * reports
    assert links.groupby("phase").wire_bytes.sum().to_dict() == {
        "set-up": run.sensing_setup_wire_bytes,
        "looks": 3 * run.sensing_look_wire_bytes,
    }
    assert results.looks.statistic.equals(sense("statistic", sensing__looks=3).looks.statistic)


def test_sensing_spans_the_band_and_is_sent_once_for_all_blocks():
    blocks = {"sweep__fronthaul__resource_blocks": [1, 50], "sensing__looks": 2}
    runs = sense("statistic", protocols=["central_rzf"], **blocks).runs
    assert runs.bytes_up[1] == 50 * runs.bytes_up[0] > 0
    costs = runs.filter(regex="^sensing_(setup|look)_")
    assert costs.shape == (2, 6) and (costs.iloc[0] == costs.iloc[1]).all()


def test_a_late_report_is_left_out():
    slow = {"deadline_us": 500, "links": {"rx1": {"latency_us": 900, "deadline_us": 500}}}
    late = sense("beam", fronthaul=slow)
    silent = sense("beam", fronthaul__links={"rx1": {"silent_from_round": 1}})
    assert late.runs.sensing_lost[0] == 20
    assert late.runs.sensing_look_time_s[0] == pytest.approx(500e-6)
    assert late.looks.statistic.equals(silent.looks.statistic)


def test_a_precoder_that_never_arrives_shows_in_the_status():
    """While the CS asks for it, the receivers spend none of their own requests."""
    results = sense("bit", fronthaul__links={"ap1": {"loss": 1}})
    run, own = results.runs.iloc[0], results.sensing_runs.iloc[0]
    assert own.status == "not_converged" and "precoder of ap1 never reached" in own.reason
    assert run.status == "ok" and run.sensing_look_bytes == 3 * 2
    assert not results.sensing_links.query("phase == 'set-up'").source.str.startswith("rx").any()


def test_a_receiver_that_never_gets_the_precoders_shows_in_the_status():
    results = sense(("raw", "statistic"), fronthaul__links={"rx1": {"loss": 1}}, sensing__looks=2)
    assert results.sensing_runs.status.tolist() == ["ok", "not_converged"]
    assert results.sensing_runs.reason[1].endswith("in the set-up reached rx1")
    assert results.summary.sensing_not_converged.tolist() == [0, 1]


def test_a_network_that_sends_nothing_detects_nothing():
    class Mute(AccessPoint):
        def start(self):
            self.precoder = np.zeros((3, 2), complex)

    runs = sense(SCHEMES, protocols=[Mute], sensing__looks=10).runs
    assert set(runs.status) == {"ok"} and set(runs.scnr_db) == {-np.inf}
    assert set(runs.position_bound_m) == {np.inf} and (runs.measured_detection < 0.5).all()


def server_that(act):
    return scheme_of(server=type("Server", (SensingServer,), {"receive": lambda s, _: act(s)}))


def receiver_that(act):
    return scheme_of(type("Receiver", (ReceiveAccessPoint,), {"listen": lambda s, echo: act(echo)}))


def refuse(_):
    raise Inapplicable("not here")


class Chatty(Plain):
    def receive(self, message):
        return message


@pytest.mark.parametrize(
    ("scheme", "status", "reason"),
    [
        (server_that(lambda s: None), "failed", "cs, drop 0, look 0: the server never called"),
        (server_that(lambda s: s.declare([0.3])), "failed", "detected must be booleans of shape"),
        (server_that(lambda s: s.declare(True, [1, 2, 3])), "failed", "of shape (1, 2)"),
        (server_that(lambda s: s.declare(True, [1, np.nan])), "failed", "must be finite"),
        (server_that(lambda s: {3: Number(1)}), "failed", "receiver 3: receivers are 0 to 2"),
        (server_that(lambda s: To(0, Number(1))), "failed", "in the set-up alone"),
        (receiver_that(lambda echo: echo), "failed", "rx0, drop 0, look 0: UnsendableError"),
        (receiver_that(lambda echo: echo.fill(0)), "failed", "read-only"),
        (receiver_that(lambda echo: time.sleep(9)), "failed", "passed the time limit of 0.3 s"),
        (receiver_that(refuse), "inapplicable", "not here"),
        (
            scheme_of(Chatty, server_that(lambda s: Number(1)).server),
            "not_converged",
            "drop 0, look 0: still sending after max_rounds = 9",
        ),
    ],
)
def test_a_scheme_that_misbehaves_ends_its_run_with_the_reason(scheme, status, reason):
    results = sense(scheme, time_limit_s=0.3, max_rounds=9)
    run, own = results.runs.iloc[0], results.sensing_runs.iloc[0]
    assert own.status == status and reason in own.reason
    assert (run.status, run.reason) == ("ok", "") and run.min_sinr_db > 0
    assert np.isnan(run.measured_detection) and results.looks.empty


def test_check_passes_the_example_and_warns_if_it_ignores_other_targets(tmp_path):
    flags = ("--backend", "inline", "--set", "drops=2")
    assert cfisac("check", EXAMPLE, *flags).output.endswith("Passed.\n")
    source = (ROOT / "examples" / "whitened_beam.py").read_text("utf-8")
    (tmp_path / "rash.py").write_text(source.replace("other != target", "False"), "utf-8")
    result = cfisac("check", f"{tmp_path}/rash.py:WhitenedBeam", *flags)
    marks = [line[:4] + line.rpartition(":")[2] for line in result.output.splitlines()]
    assert result.exit_code == 0 and "FAIL" not in result.output
    assert [each for each in marks if each.startswith("warn")] == ["warn two targets"]


def test_check_says_how_to_mend_a_scheme(tmp_path):
    source = (ROOT / "examples" / "whitened_beam.py").read_text("utf-8")
    (tmp_path / "mute.py").write_text(source.replace("self.declare(", "_ = dict(a="), "utf-8")
    result = cfisac("check", f"{tmp_path}/mute.py:WhitenedBeam", "--backend", "inline")
    assert result.exit_code == 1 and "self.declare()" in result.output
