"""The built-in selectors, against the reference values and against plain searches."""

from itertools import combinations, permutations
from time import process_time

import numpy as np
import pandas as pd
import pytest

from cfisac_ray import BOTH, LISTEN, SLEEP, TRANSMIT, InputError, run
from cfisac_ray.algorithms.selection import Problem
from tests.support import cfisac, reference, run_inline

SELECTORS = ["nearest", "greedy", "exhaustive"]
URBAN = {
    "drops": 4,
    "network": {"aps": 7, "receive_aps": 2, "antennas": 2, "users": 3, "targets": 2},
    "channel": {"model": "umi"},
}


@pytest.mark.parametrize("selector", SELECTORS)
def test_the_reference_values_hold(selector):
    path, expected = reference("uplink/roles.npz"), pd.read_csv(reference("uplink/expected.csv"))
    results = run_inline(
        "local_mmse",
        channel={"path": str(path)},
        network={"receive_aps": 2},
        selection={"selector": selector, "transmit_aps": 4},
        fronthaul={"number_format": "float64"},
    )
    file, roles = np.load(path), results.roles.role.to_numpy().reshape(3, -1)
    snr = file["max_power"] / file["noise_power"]
    gains, echoes = 4 * snr * file["large_scale_gain"], snr * file["sensing_gain"]
    merits = [
        Problem(*each, 4, 35.0).merit(each[-1]) for each in zip(gains, echoes, roles, strict=True)
    ]
    found = {
        "role": roles,
        "merit_db": merits,
        "power_w": results.runs.power_w,
        "sinr_db": results.users.sinr_db,
        "snr_db": results.targets.snr_db,
    }
    for quantity, values in found.items():
        rows = expected[expected.case.str.startswith(selector) & (expected.quantity == quantity)]
        np.testing.assert_allclose(
            np.ravel(values), rows.value, atol=1e-5, rtol=0, err_msg=quantity
        )


def test_greedy_gains_on_a_grid_what_the_reference_model_does():
    keys = {"channel.layout": "grid", "selection.transmit_aps": 5, "sample_drops": 0}
    keys["sweep"] = {"selection.selector": SELECTORS[:2]}
    nearest, greedy = run("roles", backend="inline", overrides=keys).summary.sensing_snr_db
    assert greedy - nearest == pytest.approx(5.6, abs=0.05)


def plain_merit(problem, roles):
    sending = [ap for ap, role in enumerate(roles) if role in (TRANSMIT, BOTH)]
    noise = {LISTEN: 1, BOTH: 1 + problem.self_interference}
    heard = [(ap, noise[role]) for ap, role in enumerate(roles) if role in noise]
    echoes = sum(problem.echo[a, :, r] / level for a in sending for r, level in heard)
    weakest_db = 10 * np.log10(problem.gain[sending].sum(axis=0).min())
    return -10 * np.log10((1 / echoes).sum()) - 10 * max(problem.floor_db - weakest_db, 0)


@pytest.mark.parametrize(
    ("start", "keeps_listeners"),
    [([1, 2, 2, 1, 2, 2], False), ([1, 2, 2, 1, 2, 2], True), ([3] * 6, True)],
)
@pytest.mark.parametrize("seed", range(3))
def test_exhaustive_is_the_best_and_no_swap_improves_on_greedy(start, keeps_listeners, seed):
    rng, start = np.random.default_rng(seed), np.array(start)
    gain, echo = 10 ** rng.uniform(0, 4, (6, 3)), 10 ** rng.uniform(-3, 2, (6, 2, 6))
    problem = Problem(gain, echo, start, 2, 30.0, keeps_listeners, 3.0)

    def allowed(choices):
        return [x for x in choices if not keeps_listeners or all(np.array(x) % 2 == start % 2)]

    best = max(plain_merit(problem, x) for x in allowed(set(permutations(problem.nearest()))))
    assert plain_merit(problem, problem.exhaustive()) == pytest.approx(best)
    found, swaps = problem.greedy(), []
    for pair in map(list, combinations(range(6), 2)):
        swaps.append(found.copy())
        swaps[-1][pair] = found[pair[::-1]]
    assert allowed([found]) and sorted(found) == sorted(problem.nearest())
    highest = max(plain_merit(problem, each) for each in allowed(swaps))
    assert highest == pytest.approx(plain_merit(problem, found))


@pytest.mark.parametrize("model", ["umi", "book", "paper"])
def test_nearest_has_the_listeners_of_a_study_with_no_selection(model):
    scenario = URBAN | {"channel": {"model": model}, "sample_drops": 4}
    plain, selected = run_inline("mr", **scenario), run_inline("mr", **scenario, selection={})
    before, after = (
        pd.read_parquet(x.path / "samples/positions.parquet") for x in (plain, selected)
    )
    listeners = after[after.kind == "ap"][(selected.roles.role == LISTEN).to_numpy()]
    assert sorted(listeners.x_m) == sorted(before[before.kind == "receiver"].x_m)
    assert set(selected.runs.sleeping_aps) == {0}


def test_with_no_target_nobody_listens_and_greedy_serves_the_weakest_user(tmp_path):
    gain = np.array([[9.0, 1], [1, 8], [5, 5]])
    np.savez(tmp_path / "h.npz", H=np.sqrt(gain)[None, ..., None] + 0j, noise_power=1, max_power=1)
    results = run_inline(
        "mr",
        channel={"path": str(tmp_path / "h.npz")},
        selection={"selector": "greedy", "transmit_aps": 1},
    )
    assert results.roles.role.tolist() == [SLEEP, SLEEP, TRANSMIT]


def test_an_ap_that_the_cs_cannot_hear_keeps_its_role_and_counts_as_a_transmitter():
    network = URBAN["network"] | {"receive_aps": [0]}
    results = run_inline(
        "mr",
        **URBAN | {"network": network},
        selection={"selector": "greedy", "transmit_aps": 3},
        fronthaul={"links": {"ap4": {"loss": 1}}},
    )
    roles = results.roles.role.to_numpy().reshape(4, 7)
    assert (roles[:, [0, 4]] == [LISTEN, TRANSMIT]).all() and set(results.runs.tx_aps) == {3}


def test_a_search_that_is_too_large_is_refused_at_once():
    network, started = {"aps": 100, "receive_aps": 4, "antennas": 1}, process_time()
    with pytest.raises(InputError, match=r'selection.selector: an exhaustive .* use "greedy"'):
        run_inline("mr", network=network, selection={"selector": "exhaustive", "transmit_aps": 50})
    assert process_time() - started < 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"selection": {"selector": "gredy"}}, "unknown selector 'gredy'; did you mean 'greedy'"),
        ({"selection": {"transmit_aps": 6}}, "only 5 of the 7 APs are free"),
        ({"selection": {"receive_aps": 1}}, "did you mean 'network.receive_aps'"),
        ({"selection": {}, "fronthaul": {"links": {"rx0": {"loss": 1}}}}, "are ap0 to ap6"),
        ({"network": {"receive_aps": "all"}}, "needs self_interference_db"),
        ({"network": {"receive_aps": [4]}}, "there is no AP 4"),
        ({"network": {"receive_aps": [1, 1]}}, "a list of different APs"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        run_inline("mr", **URBAN | changes)


def test_a_file_needs_every_ap_among_its_receivers(tmp_path):
    cfisac("export", "demo", tmp_path / "h.npz", "--set", "drops=1")
    with pytest.raises(InputError, match="needs all 3 APs on its axis of receivers, and has 1"):
        run_inline("mr", channel={"path": str(tmp_path / "h.npz")}, selection={})
