"""What the engine promises a node, and what becomes of a node that misbehaves."""

import pickle
from pkgutil import resolve_name

import numpy as np
import pandas as pd
import pytest
from pydantic import BaseModel
from support import run_inline
from toy_protocols import Echo, EchoServer, Matched

from cfisac_ray import AccessPoint, CentralServer, Inapplicable, Protocol
from cfisac_ray.algorithms.catalogue import BUILT_IN


def channel_with(own, others):
    """AP 1's channel is drawn from the seed `own`, and the rest from the seed `others`."""

    def model(sizes, rng):
        shape = (sizes.aps, sizes.users, sizes.antennas, 2)
        rows = np.random.default_rng(others).normal(size=shape)
        rows[1] = np.random.default_rng(own).normal(size=shape[1:])
        return {"H": [rows.view(complex)[..., 0]], "large_scale_gain": 2.0}

    return {"model": model}


@pytest.mark.parametrize("name", ["splitopt", "jointopt", "centralized", "subspace", "stripe"])
def test_an_aps_messages_depend_only_on_its_channel_and_what_it_received(name):
    """Replays to one AP what it received, in a network whose other channels are different."""
    original, heard = resolve_name(BUILT_IN[name]).access_point, []

    class Listening(original):
        def receive(self, message):
            heard.append((original.receive, message))
            return super().receive(message)

        def receive_from(self, index, message):
            heard.append((original.receive_from, index, message))
            return super().receive_from(index, message)

    def run_with(access_point, channel):
        run_inline({"name": name, "access_points": {1: access_point}}, drops=1, channel=channel)

    def replayed(channel):
        said = []

        class Replaying(original):
            def start(self):
                said.append(pickle.dumps(super().start()))
                said.extend(pickle.dumps(method(self, *given)) for method, *given in heard)
                raise Inapplicable("that is all")

        run_with(Replaying, channel)
        return said

    run_with(Listening, channel_with(own=1, others=2))
    said = replayed(channel_with(own=1, others=2))
    assert len(said) == 1 + len(heard) > 1
    assert replayed(channel_with(own=1, others=3)) == said
    assert replayed(channel_with(own=4, others=2)) != said


def test_nodes_are_told_only_what_is_theirs():
    seen = []

    class Spy(Matched):
        def start(self):
            seen.append(self.local)
            super().start()

    class Blind(CentralServer):
        def start(self):
            seen.append(self.network)

    class Spying(Protocol):
        access_point, server = Spy, Blind

    run_inline(Spying, drops=1, channel={"model": "umi"}, fronthaul={"topology": "chain"})
    network, *locals_ = seen
    known = {name for name, value in vars(network).items() if not np.isscalar(value)}
    assert known == {"serving", "pilots", "pilot_power"}
    assert [(each.upstream, each.neighbours) for each in locals_] == [
        (None, (1,)),
        (0, (0, 2)),
        (1, (1,)),
    ]
    arrays = [each for each in vars(locals_[1]).values() if isinstance(each, np.ndarray)]
    for array in arrays:  # no view into all APs' arrays
        sharing = [each for each in arrays if each.base is array.base]
        assert len(getattr(array.base, "base", array.base)) == sum(x.nbytes for x in sharing)
        with pytest.raises(ValueError, match="WRITEABLE"):
            array.flags.writeable = True


def test_a_node_lives_for_one_drop_and_starts_once_per_realization():
    class Counting(Matched):
        def __init__(self):
            self.starts = 0

        def start(self):
            super().start()
            self.starts += 1
            self.precoder = self.precoder / self.starts

    results = run_inline(Counting, Matched, drops=2, realizations=3).runs
    counting, matched = (each.sensing_snr_db.to_numpy() for _, each in results.groupby("variant"))
    assert matched - counting == pytest.approx(np.tile(20 * np.log10([1, 2, 3]), 2))
    assert len(set(matched)) == 6


def test_each_node_has_its_own_repeatable_random_stream():
    class Dice(Matched):
        def start(self):
            super().start()
            self.record(roll=self.rng.random(), drawn=abs(self.local.draw(1)[0, 0, 0]))

    one, two = (run_inline(Dice, drops=3, batch_drops=size) for size in (1, 3))
    first, second = (pd.read_parquet(each.path / "samples/traces.parquet") for each in (one, two))
    assert first.equals(second) and first.value.nunique() == 18


def test_parameters_are_no_side_channel():
    class Gossip(Matched):
        class Parameters(BaseModel):
            notes: list[int] = []

        def start(self):
            super().start()
            assert self.parameters.notes == []
            self.parameters.notes.append(self.local.index)

    assert set(run_inline(Gossip, drops=2).runs.status) == {"ok"}


def misbehaving(change):
    class Faulty(Matched):
        class Parameters(BaseModel):
            step: float = 1.0

        def start(self):
            super().start()
            if self.local.index == 1:
                change(self)

    return Faulty


def assign(**values):
    return lambda ap: vars(ap).update({name: make(ap) for name, make in values.items()})


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (assign(precoder=lambda ap: ap.precoder * (1 + 1e-6)), "exceeds the power limit"),
        (assign(precoder=lambda ap: ap.precoder.T), "has shape (7, 10)"),
        (assign(precoder=lambda ap: ap.precoder[:, :5]), "has shape (10, 5)"),
        (assign(precoder=lambda ap: ap.precoder * np.nan), "not finite"),
        (assign(precoder=lambda ap: None), "never set self.precoder"),
        (assign(precoder=lambda ap: "beams"), "not an array of numbers"),
        (lambda ap: ap.local.channel.fill(0), "read-only"),
        (lambda ap: setattr(ap.local, "max_power", 9), "FrozenInstanceError"),
        (lambda ap: setattr(ap.parameters, "step", 9), "frozen"),
        (lambda ap: 1 / 0, "ap1, drop 0, round 1: ZeroDivisionError"),
    ],
)
def test_a_faulty_ap_fails_its_own_runs_only(change, cause):
    results = run_inline(misbehaving(change), "splitopt", drops=2)
    runs = results.runs
    assert runs.status.tolist() == ["failed", "failed", "ok", "ok"]
    assert runs.reason[0].startswith("ap1, drop 0") and cause in runs.reason[0]
    assert runs.min_sinr_db.isna().tolist() == [True, True, False, False]
    assert set(results.users.protocol) == {"splitopt"}


def test_power_just_within_the_tolerance_and_unequal_sensing_columns_are_fine():
    trimmed = misbehaving(assign(precoder=lambda ap: ap.precoder[:, :6]))
    brimming = misbehaving(assign(precoder=lambda ap: ap.precoder * (1 + 4e-7)))
    runs = run_inline({"name": trimmed, "label": "trimmed"}, brimming, drops=1).runs
    assert set(runs.status) == {"ok"}


def test_a_raise_gives_the_nodes_own_traceback():
    class Broken(EchoServer):
        def receive(self, reports):
            if self.round == 1:
                raise KeyError("my mistake")
            return super().receive(reports)

    class Breaking(Echo):
        server = Broken

    results = run_inline({"name": Breaking, "rounds": 5}, drops=2)
    assert results.runs.reason[1].startswith("cs, drop 1, round 2: KeyError: 'my mistake' (test_n")
    text = (results.path / "failures.txt").read_text()
    assert 'raise KeyError("my mistake")' in text and "host.py" not in text


def test_inapplicable_is_no_failure():
    class Picky(AccessPoint):
        def start(self):
            raise Inapplicable("needs two targets")

    run = run_inline(Picky, drops=1).runs.iloc[0]
    assert (run.status, run.reason) == ("inapplicable", "needs two targets")


def test_a_protocol_that_never_stops_ends_at_the_round_cap():
    runs = run_inline({"name": Echo, "rounds": 0}, drops=1, max_rounds=30).runs
    assert (runs.status[0], runs.rounds[0]) == ("not_converged", 30)
    assert np.isfinite(runs.min_sinr_db[0])
    assert run_inline({"name": Echo, "rounds": 30}, drops=1, max_rounds=30).runs.status[0] == "ok"


def test_a_beam_outside_the_cluster_fails_the_run():
    run = run_inline(Matched, drops=1, network={"serving_aps": 1}, channel={"model": "umi"}).runs
    assert run.status[0] == "failed" and "outside its cluster" in run.reason[0]


@pytest.mark.parametrize(
    ("rule", "powers", "scale"),
    [
        ("average", [[1.5, 0.5], [1, 1], [1, 1]], 1),
        ("average", [[3, 1], [1, 1], [0, 0]], 0.5),
        ("total", [[3, 1], [1, 1], [0, 0]], 1),
        ("total", [[6, 2], [2, 2], [0, 0]], 0.5),
    ],
)
def test_power_rules_scale_an_excess_down(rule, powers, scale):
    class Uneven(Matched):
        starts = 0

        def start(self):
            super().start()
            self.precoder *= np.sqrt(powers[self.local.index][self.starts])
            self.starts += 1

    network = {"power_limit": rule}
    results = run_inline(Uneven, drops=1, realizations=2, network=network, save_precoders=True)
    assert results.runs.power_scale.tolist() == pytest.approx([scale] * 2)
    sent = np.sum(np.abs(np.load(results.path / "precoders/Uneven.npz")["W"][0]) ** 2, axis=(2, 3))
    factors = [scale, 1, 1] if rule == "average" else scale
    assert sent == pytest.approx(np.transpose(powers) * factors)


def test_different_aps_can_run_different_classes():
    class Off(Matched):
        def start(self):
            self.precoder = np.zeros(self.local.channel.T.shape)

    table = {"name": Matched, "access_points": {1: Off}}
    results = run_inline(table, drops=1, save_precoders=True)
    precoders = np.load(results.path / "precoders/Matched.npz")["W"][0]
    assert np.linalg.norm(precoders, axis=(1, 2)) == pytest.approx([1, 0, 1])
