import ast
import re
import runpy
import sys
from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from plain_channels import ap_powers, awkward_channels, gaussian, given, observed
from support import ROOT, run_inline

import cfisac_ray

EXAMPLES = ROOT / "examples"
PHASE_ONLY = f"{EXAMPLES}/phase_only.py:PhaseOnly"
ONE_BEAM = f"{EXAMPLES}/one_sensing_beam.py:OneSensingBeam"
POWER_CONTROL = f"{EXAMPLES}/power_control.py:PowerControl"
TEAM = f"{EXAMPLES}/team_mmse.py:TeamMmse"
AVERAGING = f"{EXAMPLES}/gram_averaging.py:GramAveraging"
BISECTION = f"{EXAMPLES}/bisection.py:Bisection"
RAYLEIGH = f"{EXAMPLES}/rayleigh.py:rayleigh"
CHAIN = {"topology": "chain"}


def text(name):
    return (EXAMPLES / name).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "most"), [("phase_only.py", 15), ("team_mmse.py", 79), ("gram_averaging.py", 79)]
)
def test_examples_are_short(name, most):
    assert len(text(name).splitlines()) <= most


@pytest.mark.parametrize("name", [path.name for path in sorted(EXAMPLES.glob("*.py"))])
def test_examples_use_the_public_api_alone(name):
    nodes = list(ast.walk(ast.parse(text(name))))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {each.name for node in nodes if isinstance(node, ast.Import) for each in node.names}
    siblings = {path.stem for path in EXAMPLES.glob("*.py")}
    others = {each for each in modules if each.partition(".")[0] not in sys.stdlib_module_names}
    others -= {each for each in modules if each.partition(".")[0] == "jax" and "train" in name}
    assert others <= {"cfisac_ray", "numpy", "pydantic", "scipy.special", *siblings}
    assert not [n.attr for n in nodes if isinstance(n, ast.Attribute) and n.attr.startswith("_")]


def test_the_tutorial_shows_the_example_files_as_they_are():
    page = (ROOT / "docs" / "plugins.md").read_text(encoding="utf-8")
    shown = re.findall(r"\(\.\./examples/([\w.]+)\):\n\n```\w+\n(.*?)```", page, re.DOTALL)
    assert len(shown) == page.count("```python") >= 2
    for name, code in shown:
        assert code == text(name), name


# Those that draw a figure run with the report's and the manual's tests, and some miss floors.
SCENARIOS = [
    path.name for path in sorted(EXAMPLES.glob("*.toml")) if "[[report.plots]]" not in text(path)
]
SCENARIOS.remove("learned.toml")  # tests/learning trains its weights


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_example_scenarios_run(name):
    runs = cfisac_ray.run(EXAMPLES / name, overrides={"drops": 2}, backend="inline").runs
    assert set(runs.status) == {"ok"} and np.isfinite(runs.min_sinr_db).all()


@pytest.mark.parametrize("targets", [0, 2])
@pytest.mark.parametrize(
    "trouble",
    [{}, {"loss": 0.3}, {"loss": 1}, {"number_format": "float16"}, {"number_format": "bfp2"}],
    ids=str,
)
def test_every_example_survives_loss_rounding_and_any_number_of_targets(targets, trouble):
    runs = run_inline(
        *(PHASE_ONLY, ONE_BEAM, POWER_CONTROL, BISECTION, TEAM, {"name": AVERAGING, "rounds": 5}),
        drops=4,
        realizations=2,
        max_rounds=60,
        network={"aps": 5, "users": 3, "antennas": 4, "targets": targets, "power_limit": "total"},
        fronthaul=CHAIN | trouble,
    ).runs
    assert set(runs.status) <= {"ok", "not_converged", "floor_unmet"}, set(runs.reason)
    assert not runs.reason.str.contains("max_rounds|never stopped").any()
    if trouble.get("number_format") != "bfp2":
        assert np.isfinite(runs.min_sinr_db).all()
    is_instantaneous = runs.protocol != TEAM
    assert (runs.power_scale[is_instantaneous] == 1).all()


@pytest.mark.parametrize("case", awkward_channels())
def test_examples_survive_awkward_channels(case):
    scenario = given(awkward_channels()[case][0], targets=1)
    runs = run_inline(PHASE_ONLY, POWER_CONTROL, AVERAGING, fronthaul=CHAIN, **scenario).runs
    assert set(runs.status) <= {"ok", "not_converged"}, set(runs.reason)


def test_phase_only_gives_one_user_the_equal_gain_closed_form():
    channel = gaussian(np.random.default_rng(1), 3, 1, 4)
    runs = run_inline(PHASE_ONLY, **given(channel)).runs
    snr = np.abs(channel).sum() ** 2 * (2.0 / 4) / 0.05
    assert runs.min_sinr_db[0] == pytest.approx(10 * np.log10(snr))


def test_one_sensing_beam_is_splitopt_for_one_target_and_keeps_the_floor_for_three():
    scores = ["min_sinr_db", "sensing_snr_db", "bytes_up", "bytes_down"]
    ours, built_in = (run_inline(each, drops=5).runs[scores] for each in (ONE_BEAM, "splitopt"))
    pd.testing.assert_frame_equal(ours, built_in, atol=1e-5)

    results, _, precoders = observed(ONE_BEAM, drops=5, network={"targets": 3})
    assert precoders.shape[-1] == 6 + 1
    assert set(results.runs.status) == {"ok"} and results.runs.min_sinr_db.min() > 14.99


def test_power_control_balances_the_users_and_is_metered_and_traced():
    results = run_inline({"name": POWER_CONTROL, "tolerance_db": 0.05}, drops=3)
    runs, by_drop = results.runs, results.users.groupby("drop").sinr_db
    assert set(runs.status) == {"ok"} and (by_drop.max() - by_drop.min()).max() < 0.051
    conjugate = run_inline({"name": "mr", "power_split": 1}, drops=3).runs
    assert (runs.min_sinr_db > conjugate.min_sinr_db + 0.1).all()
    assert (runs.scalars_up == 3 * 2 * 6**2 * runs.rounds).all()
    assert (runs.scalars_down == 3 * 6 * (runs.rounds - 1)).all()
    traces = pd.read_parquet(results.path / "samples" / "traces.parquet")
    assert traces.groupby("drop").value.last().tolist() == pytest.approx(runs.min_sinr_db, abs=1e-4)


def test_bisection_ends_just_above_its_floor():
    runs = run_inline({"name": BISECTION, "steps": 14}, drops=5).runs
    assert set(runs.status) == {"ok"} and runs.min_sinr_db.between(9.999, 10.02).all()


@pytest.mark.parametrize("topology", ["chain", ["ap0-ap1", "ap1-ap2", "ap1-ap3", "ap3-ap4"]])
def test_averaging_tends_to_central_rzf_with_its_common_scale(topology):
    scenario = given(gaussian(np.random.default_rng(4), 5, 4, 2))
    central = observed({"name": "central_rzf", "regularisation": 1}, **scenario)[2]
    errors = []
    for rounds in (0, 5, 25, 150):
        protocol = {"name": AVERAGING, "rounds": rounds}
        results, _, precoders = observed(protocol, fronthaul={"topology": topology}, **scenario)
        errors.append(np.abs(precoders - central).max())
        assert ap_powers(precoders).max() == pytest.approx(2)
        assert (results.runs.cs_bytes[0], results.runs.rounds[0]) == (0, rounds + 4)
    assert errors == sorted(errors, reverse=True) and errors[0] > 0.1 and errors[-1] < 1e-4


def team_on(supports, outcome, error_variance):
    """The example's precoders when AP a's channel is `supports[a, outcome[a]]`, one of equals."""
    team, (aps, _, users, _) = runpy.run_path(EXAMPLES / "team_mmse.py")["TeamMmse"], supports.shape
    nodes = [team() for _ in range(aps)]
    for ap, node in enumerate(nodes):
        node.parameters = team.Parameters()
        node.local = SimpleNamespace(
            channel=supports[ap, outcome[ap]],
            draw=lambda _, ap=ap: supports[ap],
            error_variance=np.full(users, error_variance),
            served_users=range(users),
            upstream=ap - 1 if ap else None,
            downstream=(ap + 1,) if ap + 1 < aps else (),
            aps=aps,
            max_power=2.0,
            noise_power=0.5,
            power_limit="total",
        )
    sent = [node.start() for node in nodes][-1:]
    for index, message in sent:
        answer = nodes[index].receive_from(None, message)
        sent += answer if isinstance(answer, list) else [answer]
    return np.vstack([node.precoder for node in nodes])


@pytest.mark.parametrize("error_variance", [0, 0.1])
def test_team_mmse_is_the_best_of_all_policies_that_see_only_the_aps_before(error_variance):
    """With finitely many channels, the best policy is one least-squares problem."""
    aps, choices, users, antennas = 3, 2, 3, 2
    supports = gaussian(np.random.default_rng(6), aps, choices, users, antennas)
    outcomes = list(product(range(choices), repeat=aps))
    histories = sorted({outcome[: ap + 1] for outcome in outcomes for ap in range(aps)})
    loading = users * 0.5 / (aps * 2.0) + users * error_variance
    selectors, rows, wanted = [], [], []
    for outcome in outcomes:
        known = [histories.index(outcome[: ap + 1]) for ap in range(aps)]
        selectors.append(np.kron(np.eye(len(histories))[known], np.eye(antennas)))
        channel = np.hstack(supports[range(aps), outcome])
        rows += [channel @ selectors[-1], np.sqrt(loading) * selectors[-1]]
        wanted += [np.eye(users), np.zeros((aps * antennas, users))]
    best = np.array(selectors) @ np.linalg.lstsq(np.vstack(rows), np.vstack(wanted))[0]
    mean_powers = np.sum(np.abs(best) ** 2, axis=1).mean(axis=0)
    best *= np.sqrt(aps * 2.0 / users / mean_powers)
    ours = [team_on(supports, outcome, error_variance) for outcome in outcomes]
    np.testing.assert_allclose(ours, best, atol=1e-10)


def test_team_mmse_lies_between_local_and_centralized_mmse():
    def mean_squared_error(channels, beams):
        """At each column's best fixed scale; the virtual uplink has NP/K = 2 over σ² = 0.01."""
        received = channels @ beams
        total = np.sum(np.abs(received) ** 2, axis=1) + np.sum(np.abs(beams) ** 2, axis=1) / 200
        own = received.diagonal(axis1=1, axis2=2)
        return np.mean(1 - np.abs(own.mean(axis=0)) ** 2 / total.mean(axis=0))

    scenario = {
        "drops": 1,
        "realizations": 200,
        "network": {"aps": 7, "users": 3, "antennas": 1, "targets": 0, "power_limit": "total"},
        "channel": {"model": RAYLEIGH, "parameters": {"gain_db": -10}},
        "fronthaul": CHAIN,
    }
    results, truths, team = observed({"name": TEAM, "draws": 1000}, **scenario)
    channels = np.array([np.hstack(truth.channel) for truth in truths])
    adjoints = channels.conj().swapaxes(1, 2)
    central = np.linalg.solve(adjoints @ channels + np.eye(6) / 200, adjoints)
    local = adjoints / (np.sum(np.abs(adjoints) ** 2, axis=2, keepdims=True) + 1 / 200)
    errors = [mean_squared_error(channels, each) for each in (central, team[:, :, 0], local)]
    assert 1.5 * errors[0] < errors[1] < errors[2] / 1.5
    assert ap_powers(team).mean() == pytest.approx(1, abs=0.1)
    assert results.runs.power_scale.min() > 0.9
    assert results.runs.scalars_up.tolist() == [5 * (4 * 3**2 + 1)] + [0] * 199
    assert (results.runs.scalars_down == 5 * 2 * 3**2).all()


@pytest.mark.parametrize(
    ("name", "network", "reason"),
    [
        (TEAM, {}, "power_limit"),
        (TEAM, {"power_limit": "total", "serving_aps": 1}, "clusters"),
        (AVERAGING, {}, "topology"),
    ],
)
def test_the_published_examples_say_what_they_need(name, network, reason):
    run = run_inline(name, drops=1, network=network).runs.iloc[0]
    assert run.status == "inapplicable" and reason in run.reason


def test_the_score_adds_its_columns():
    channel = gaussian(np.random.default_rng(7), 4, 1, 3)
    scores = [f"{EXAMPLES}/power_score.py:power_use"]
    run = run_inline("central_rzf", scores=scores, **given(channel)).runs.iloc[0]
    gains = ap_powers(channel)
    assert run.peak_power_share == pytest.approx(1)
    assert run.mean_power_share == pytest.approx(gains.mean() / gains.max())


def test_the_rayleigh_model_has_exponential_gains_of_the_mean_it_states():
    channel = {"model": RAYLEIGH, "parameters": {"gain_db": -10}}
    _, truths, _ = observed("mr", drops=2, realizations=50, channel=channel)
    gains = np.abs([truth.channel for truth in truths]) ** 2
    assert (gains.mean(), gains.std()) == pytest.approx((0.1, 0.1), rel=0.04)
    assert truths[0].large_scale_gain == pytest.approx(np.full((3, 6), 0.1))


def test_a_floor_under_another_name_is_judged():
    table = {"name": f"{EXAMPLES / 'own_floor.py'}:HalfAndHalf", "label": "half"}
    runs = run_inline(table, drops=2, sweep={"half.gamma_db": [0, 40]}).runs
    assert runs.status.tolist() == ["ok", "ok", "floor_unmet", "floor_unmet"]
