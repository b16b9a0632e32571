"""A stacked protocol gives what the same protocol gives one realization at a time."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same_tables, run_inline

import cfisac_ray
from cfisac_ray import AccessPoint, CentralServer, Message, Protocol, To

STUDY = {"drops": 2, "realizations": 7, "channel": {"model": "umi"}, "network": {"antennas": 5}}
SIZES = []


class Gains(Message, per_drop=True):
    gains: np.ndarray


class Report(Message):
    channel: np.ndarray
    strongest: np.ndarray
    index: int


class Peak(Message):
    value: np.ndarray


class Ap(AccessPoint):
    """Written for any leading axes, so that it runs stacked or not."""

    has_sent_gains = False

    def run(self):
        if not self.has_sent_gains:
            self.has_sent_gains = True
            yield Gains(self.local.large_scale_gain)
        channel = self.channel() / np.sqrt(self.local.noise_power)
        SIZES.append(channel.shape[:-2])
        self.record(power=(abs(channel) ** 2).sum(axis=(-2, -1)))
        peak = yield Report(channel, abs(channel[..., 0]).argmax(axis=-1), self.local.index)
        scale = np.sqrt(0.2 * self.local.max_power) / np.asarray(peak.value)
        self.precoder = scale[..., None, None] * channel.conj().mT

    def channel(self):
        return self.local.channel


class Cs(CentralServer):
    def receive(self, reports):
        if isinstance(next(iter(reports.values()), None), Gains):
            return Gains(np.zeros(1))
        self.finish()
        norms = [np.linalg.norm(each.channel, axis=(-2, -1)) for each in reports.values()]
        weights = 1 + sum(np.asarray(each.strongest) for each in reports.values())
        return Peak(np.max(norms, axis=0) * weights) if reports else None


class Stacked(Protocol, stacked=True):
    access_point, server = Ap, Cs


class Plain(Stacked):
    pass


def stacked_with(channel):
    class Changed(Protocol, stacked=True):
        access_point, server = type("Changed", (Ap,), {"channel": channel}), Cs

    return Changed


def assert_alike(one, other):
    for name in ("runs", "links", "users", "messages"):
        tables = (getattr(each, name).drop(columns="protocol") for each in (one, other))
        tables = (each.drop(columns="reason", errors="ignore") for each in tables)
        pd.testing.assert_frame_equal(*tables, rtol=1e-9, check_categorical=False)


@pytest.mark.parametrize(
    ("fronthaul", "is_stacked"),
    [
        ({}, True),
        ({"number_format": "bfp5", "topology": "chain", "resource_blocks": 9}, True),
        ({"topology": "switch", "compute_us": 5, "links": {"ap1": {"latency_us": 7}}}, True),
        ({"jitter_us": 30}, False),
        ({"links": {"ap1": {"loss": 0.1, "retries": 9}}}, False),
        ({"topology": "chain", "links": {"ap1": {"number_format": "bfp8"}}}, False),
    ],
)
def test_stacks_change_no_score_and_no_byte(fronthaul, is_stacked):
    SIZES.clear()
    stacked = run_inline(Stacked, **STUDY, fronthaul=fronthaul)
    assert ((6,) in SIZES) == is_stacked and () not in SIZES
    SIZES.clear()
    plain = run_inline(Plain, **STUDY, fronthaul=fronthaul)
    assert set(SIZES) == {()}
    assert set(stacked.runs.status) == {"ok"} and not stacked.runs.reason.fillna("").any()
    assert_alike(stacked, plain)


def test_tables_do_not_depend_on_the_batch():
    one, other = (run_inline(Stacked, **STUDY, batch_drops=size) for size in (1, 2))
    assert_same_tables(one.path, other.path)


def averaged(self):
    return self.local.channel + self.local.channel.mean(axis=0)


def remembered(self):
    last, self.last = getattr(self, "last", 0), self.local.channel[-1]
    return self.local.channel + last


@pytest.mark.filterwarnings("ignore:.*runs failed")
@pytest.mark.parametrize("channel", [averaged, remembered])
def test_a_result_that_depends_on_the_stack_fails(channel):
    runs = run_inline(stacked_with(channel), **STUDY).runs
    assert set(runs.status) == {"failed"} and runs.min_sinr_db.isna().all()
    assert runs.reason.str.contains("depends on the size of the stack").all()


def test_each_realization_has_the_generator_that_it_would_have_alone():
    class Noisy(Ap):
        def channel(self):
            return self.local.channel * self.rng.uniform(1, 2, size=(6, 1))

    def noisy(self):
        return self.local.channel * [each.uniform(1, 2, size=(6, 1)) for each in self.rngs]

    alone = type("Alone", (Plain,), {"access_point": Noisy})
    stacked = run_inline(stacked_with(noisy), **STUDY)
    assert set(stacked.runs.status) == {"ok"} and not stacked.runs.reason.fillna("").any()
    assert_alike(stacked, run_inline(alone, **STUDY))


@pytest.mark.filterwarnings("ignore:.*runs failed")
def test_a_failure_in_a_stack_fails_only_its_own_realizations():
    def picky(self):
        if self.local.index == 0 and (self.local.channel[..., 0, 0].real > 0).any():
            raise ValueError("not this one")
        return self.local.channel

    protocol = stacked_with(picky)
    stacked = run_inline(protocol, **STUDY)
    assert set(stacked.runs.status) == {"ok", "failed"}
    assert stacked.runs.reason.str.contains("run without stacks").any()
    assert_alike(stacked, run_inline(type("Alone", (protocol,), {}), **STUDY))


def test_saturation_is_counted_in_the_realizations_that_have_it():
    protocol = stacked_with(lambda self: self.local.channel * 300)
    study = {**STUDY, "fronthaul": {"number_format": "float16"}}
    stacked = run_inline(protocol, **study)
    assert stacked.runs.groupby("drop").saturated.nunique().max() > 1
    assert_alike(stacked, run_inline(type("Alone", (protocol,), {}), **study))


def test_an_unstacked_class_among_stacked_ones_sees_no_axis():
    class Other(AccessPoint):
        has_sent_gains, run = False, Ap.run

        def channel(self):
            assert self.local.channel.ndim == 2
            return self.local.channel

    SIZES.clear()
    mixed = run_inline({"name": Stacked, "access_points": {1: Other}}, **STUDY)
    assert set(SIZES) == {(), (1,)}
    assert_alike(mixed, run_inline(Plain, **STUDY))


@pytest.mark.filterwarnings("ignore:.*runs failed")
def test_an_array_without_the_axis_is_named():
    class Flat(AccessPoint):
        def start(self):
            return To(self.local.neighbours[0], Peak(np.ones(3)))

    class Wrong(Protocol, stacked=True):
        access_point = Flat

    runs = run_inline(Wrong, drops=1, fronthaul={"topology": "chain"}).runs
    assert "Peak.value has shape (3,); its first axis must be that of the stack" in runs.reason[0]


@pytest.mark.ray
def test_actors_give_the_same_tables():
    study = {**STUDY, "protocols": [Stacked], "fronthaul": {"number_format": "bfp9"}}
    on_ray, inline = (cfisac_ray.run(study, backend=each) for each in ("ray", "inline"))
    assert set(on_ray.runs.status) == {"ok"}
    assert_same_tables(on_ray.path, inline.path)
