"""Each stacked built-in protocol gives what it gives one realization at a time."""

from pkgutil import resolve_name

import numpy as np
import pandas as pd
import pytest
from support import ROOT, assert_same_tables, run_inline

from cfisac_ray.algorithms.catalogue import BUILT_IN

NAMES = ["mr", "fixed_split", "local_rzf", "local_mmse", "central_rzf"]
NAMES += ["l_mmse", "lp_mmse", "mmse", "p_mmse", "p_rzf"]
NO_TARGETS = {"targets": 0, "receive_aps": 0}
PILOTS = {"model": "umi", "pilots": {"length": 3}}

STUDIES = {
    "plain": ({"antennas": 7}, {"model": "umi"}),
    "pilots, no targets": ({"antennas": 7, **NO_TARGETS}, PILOTS),
    "average power": ({"antennas": 7, "targets": 2, "power_limit": "average"}, PILOTS),
    "clusters, idle APs": ({"aps": 7, "antennas": 2, "serving_aps": 1}, {"model": "umi"}),
    "clusters, pilots, average power": (
        {"aps": 5, "antennas": 3, "serving_aps": 2, "power_limit": "average", **NO_TARGETS},
        PILOTS,
    ),
}


def run(protocols, study, **changes):
    network, channel = STUDIES[study]
    scenario = {"drops": 2, "realizations": 11, "network": network, "channel": channel}
    return run_inline(*protocols, **scenario | changes)


def assert_alike(one, other):
    for name in ("runs", "users", "targets", "links", "messages"):
        tables = (getattr(each, name).drop(columns="protocol") for each in (one, other))
        pd.testing.assert_frame_equal(*tables, rtol=1e-6, check_categorical=False)


@pytest.mark.parametrize("study", STUDIES)
def test_stacks_change_no_score_and_no_byte(study):
    protocols = [resolve_name(BUILT_IN[name]) for name in NAMES]
    assert all(each.__stacked__ for each in protocols)
    stacked = run(NAMES, study)
    alone = run([type(each.__name__, (each,), {}) for each in protocols], study)
    applies = (stacked.runs.protocol != "fixed_split") | ("clusters" not in study)
    assert (stacked.runs.status == np.where(applies, "ok", "inapplicable")).all()
    assert not stacked.runs.reason.fillna("").str.contains("without stacks").any()
    assert_alike(stacked, alone)


def test_tables_do_not_depend_on_the_batch():
    one, other = (run(NAMES, "clusters, idle APs", batch_drops=size) for size in (1, 2))
    assert_same_tables(one.path, other.path)


@pytest.mark.parametrize("name", ["central_rzf", "p_mmse"])
def test_an_unstacked_ap_may_stand_among_the_others(name):
    usual = resolve_name(BUILT_IN[name]).access_point

    class Flat(usual):
        def start(self):
            assert self.local.channel.ndim == 2
            return super().start()

    mixed = run([{"name": name, "access_points": {1: Flat}}], "average power")
    assert set(mixed.runs.status) == {"ok"}
    np.testing.assert_allclose(mixed.users.sinr_db, run([name], "average power").users.sinr_db)


def test_the_example_scales_every_ap_by_the_strongest():
    name = f"{ROOT}/examples/common_scale.py:CommonScale"
    results = run([name], "plain", save_precoders=True, channel={"max_power": 2})
    assert set(results.runs.status) == {"ok"} and not results.runs.reason.fillna("").any()
    (path,) = (results.path / "precoders").glob("*.npz")
    powers = np.square(np.abs(np.load(path)["W"])).sum(axis=(-2, -1))
    np.testing.assert_allclose(powers.max(axis=-1), np.full((2, 11), 0.99 * 2), rtol=1e-6)
