"""What a scheme or a rule of the user's own can rely on, and what it cannot get away with."""

import numpy as np
import pandas as pd
import pytest
from pydantic import BaseModel
from support import ROOT, assert_same_tables, cfisac
from uplink_support import ANTENNAS, APS, PILOTS, SAMPLES, SCHEMES, USERS, by_user, run_small

import cfisac_ray
from cfisac_ray import InputError, Message, Timer, Uplink, UplinkAccessPoint, UplinkServer

pytestmark = pytest.mark.filterwarnings("ignore:.* runs failed")
EXAMPLE = f"{ROOT}/examples/strongest_users.py:Strongest"


class Soft(Message, data=True):
    symbols: np.ndarray


def soft(local, samples):
    h, noise = local.channel, local.error_covariance.sum(0) + np.eye(ANTENNAS)
    return Soft(np.linalg.solve(h.conj().mT @ h + noise, h.conj().mT).mT @ samples)


class Combining(UplinkAccessPoint):
    def listen(self, samples):
        return soft(self.local, samples)


def declaring(change, stacked=False):
    """Level 2, whose server declares `change(self, symbols)`, unless that is None."""

    class Server(UplinkServer):
        def receive(self, reports):
            if arguments := change(self, sum(each.symbols for each in reports.values())):
                self.declare(*arguments)

    class Scheme(Uplink, stacked=stacked):
        access_point, server = Combining, Server

    return {"name": Scheme, "label": f"scheme-{id(Scheme)}"}


def plain(server, symbols):
    return (symbols,)


class ScriptedAp(UplinkAccessPoint):
    def run(self):
        samples = yield
        while True:
            self.record(power=(abs(samples) ** 2).mean())
            samples = yield soft(self.local, samples)


class ScriptedServer(UplinkServer):
    def run(self):
        assert (yield) == {}
        while True:
            self.declare(sum(each.symbols for each in (yield).values()))


class Scripted(Uplink):
    access_point, server = ScriptedAp, ScriptedServer


class StackedScripts(Scripted, stacked=True):
    pass


class Patient(UplinkServer):
    def receive(self, reports):
        if getattr(self, "began", None) != self.block:
            self.began, self.total = self.block, 0
            self.receive(reports)
            return Timer(1e-3)
        self.total += sum(each.symbols for each in reports.values())

    def timer(self, tag):
        self.declare(self.total)


class Timed(Uplink):
    access_point, server, timing = Combining, Patient, "events"


def test_callbacks_scripts_stacks_and_events_all_give_level_2(tmp_path):
    own = [declaring(plain), declaring(plain, stacked=True), Scripted, StackedScripts, Timed]
    example = {"name": EXAMPLE, "users": USERS}
    results = run_small("uplink_level2", *own, example, out=tmp_path, drops=2, sample_drops=1)
    assert (results.runs.status == "ok").all() and not results.runs.reason.any()
    for variant in range(1, 7):
        np.testing.assert_allclose(by_user(results, variant), by_user(results), rtol=1e-6)
    assert len(pd.read_parquet(results.path / "samples/traces.parquet")) == 2 * APS


@pytest.mark.parametrize("scale", [1e-200, -3 + 2j, 1e200])
def test_no_constant_factor_changes_the_score(scale):
    def variance(symbols):
        return 1 + abs(symbols[::-1])

    results = run_small(
        declaring(lambda _, x: (x, variance(x))),
        declaring(lambda _, x: (scale * x, variance(x))),
        declaring(lambda _, x: (x, abs(scale) * variance(x))),
        declaring(plain),
        declaring(lambda _, x: (scale * x, abs(scale) * np.arange(1, USERS + 1))),
    )
    for variant, like in ((1, 0), (2, 0), (4, 3)):
        np.testing.assert_allclose(by_user(results, variant), by_user(results, like), rtol=1e-9)
    assert by_user(results).min() > 0.1


def test_no_declaration_passes_the_bound():
    def trusts_one_sample(server, symbols):
        variance = np.ones(symbols.shape)
        variance[:, 0] = 1e-300 if server.block == 3 else 1
        return symbols, variance

    results = run_small(
        declaring(trusts_one_sample),
        declaring(lambda server, x: (x, np.full(USERS, 1e-300 if server.block == 3 else 1e300))),
        declaring(lambda server, x: (x * (server.block == 3), 1e-300 + abs(x))),
        declaring(lambda server, x: (0 * x,)),
        declaring(lambda server, x: (server.rng.normal(size=x.shape),)),
    )
    assert (results.runs.status == "ok").all()
    users = results.users
    assert users.uplink_se_bps_hz.between(0, users.perfect_csi_bound_bps_hz / 20).all()


def test_a_gain_that_is_fitted_to_few_samples_earns_nothing():
    keys = {"channel__pilots__coherence_samples": PILOTS + 1, "drops": 3}
    assert not by_user(run_small(declaring(lambda at, x: at.block == 3 and (x,)), **keys)).any()


def test_blocks_that_are_not_declared_carry_nothing():
    every_other = declaring(lambda server, x: server.block % 2 and (x,))
    results = run_small(declaring(plain), every_other, declaring(lambda *_: None), realizations=200)
    np.testing.assert_allclose(by_user(results, 1), by_user(results) / 2, atol=0.1)
    assert not by_user(results, 2).any()
    assert results.summary.not_converged.tolist() == [0, 100, 200]
    assert results.runs.reason[200:202].tolist() == ["the CS declared nothing in this block", ""]


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize(
    ("wrong", "reason"),
    [
        (lambda x: (x.mT,), f"symbols must be numbers of shape .*{USERS}, {SAMPLES}"),
        (lambda x: (x * np.nan,), "symbols must be finite, with no NaN"),
        (lambda x: (x, x), "variance must be real numbers of shape"),
        (lambda x: (x, x.real * np.nan), "variance must be finite"),
        (lambda x: (x, x.real * 0), "variance must be positive"),
    ],
)
def test_a_bad_declaration_fails_its_run_alone(wrong, reason, stacked):
    def change(server, x):
        is_due = server.block <= 7 < server.block + (len(x) if stacked else 1)
        return wrong(x) if is_due else (x,)

    runs = run_small(declaring(change, stacked)).runs
    (failed,) = runs.index[runs.status == "failed"]
    assert failed == 7 and runs.reason.str.contains(f"cs, drop 0, block 7: .*{reason}")[7]
    assert runs.uplink_se_bps_hz.isna().tolist() == (runs.realization == 7).tolist()


def test_a_scheme_that_mixes_the_realizations_of_a_stack_fails():
    runs = run_small(declaring(lambda _, x: (x + x.mean(0),), stacked=True)).runs
    assert runs.reason.str.contains("its declaration depends on the size of the stack").all()


def spied(**keys):
    """The results, and each AP's `local` and samples in each block."""
    seen = []

    class Spy(Combining):
        def listen(self, samples):
            seen.append((self.local, samples))

    class Spying(Uplink):
        access_point, server = Spy, declaring(lambda *_: None)["name"].server

    return run_small(Spying, **keys), seen


def test_an_ap_hears_unit_noise_beside_its_scaled_channel():
    _, seen = spied(uplink__power_control="fractional", uplink__power_dbm=-5, realizations=400)
    own = [(local, samples) for local, samples in seen if local.index == 1]
    local = own[0][0]
    heard = np.mean([samples.conj() @ samples.T / SAMPLES for _, samples in own], axis=0)
    expected = local.covariance.sum(0) + np.eye(ANTENNAS)
    np.testing.assert_allclose(heard, expected, atol=0.12 * abs(expected).max())
    power = np.mean([abs(each.channel) ** 2 for each, _ in own], axis=(0, 2))
    np.testing.assert_allclose(power + local.error_variance, local.large_scale_gain, rtol=0.2)
    offset, matrix = local.pilot_filter()
    rows = local.pilot_samples.T[local.pilots]
    np.testing.assert_allclose(offset + np.einsum("km,kmn->kn", rows, matrix), local.channel)
    assert local.pilot_samples.shape == (ANTENNAS, PILOTS) and local.noise_power == 1


class Setting(UplinkServer):
    def prepare(self, reports):
        if self.parameters.shares:
            self.set_powers(self.parameters.shares)


class Fixed(Uplink):
    server = Setting

    class Parameters(BaseModel):
        shares: list[float] = [1, 0.1, 0, 0.5]


def test_a_rule_of_ones_own_pairs_with_every_scheme():
    results = run_small(*SCHEMES, uplink__power_control=Fixed, uplink__power=0.2)
    for variant in range(len(SCHEMES)):
        watts = 10 ** (by_user(results, variant, "uplink_power_dbm") / 10 - 3)
        np.testing.assert_allclose(watts, [0.2, 0.02, 0, 0.1])
        assert (by_user(results, variant) > 0.01).tolist() == [True, True, False, True]


def test_an_ap_that_misses_the_powers_takes_them_to_be_full():
    (_, full), (results, seen) = spied(), spied(uplink__power_control=Fixed, fronthaul__loss=0.5)
    is_told = results.messages.outcome == "delivered"
    assert 0 < is_told.sum() < len(is_told) == APS
    for (local, _), (plain, _), knows in zip(seen, full, is_told, strict=False):
        shares = Fixed.Parameters().shares if knows else 1
        np.testing.assert_allclose(
            local.large_scale_gain / plain.large_scale_gain, shares, 1e-3, 1e-9
        )


@pytest.mark.parametrize(
    ("shares", "reason"),
    [([1, 1], "shape"), ([1, 1, 1, 1.5], "from 0 to 1"), ([], "never called set_powers")],
)
def test_bad_powers_fail_the_drop(shares, reason):
    runs = run_small("uplink_level2", uplink__power_control=Fixed, uplink__shares=shares).runs
    assert (runs.status == "failed").all() and runs.reason.str.contains(reason).all()


def test_a_scheme_cannot_set_the_powers_itself():
    assert run_small(Fixed).runs.reason.str.contains("uplink.power_control names").all()


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("realizations", 19, "realizations: .* at least 20"),
        ("uplink.power_control", "maxmin", "uplink.power_control: .* did you mean 'max_min'"),
        ("uplink.exponnt", 1, "uplink.exponnt: unknown key; did you mean 'exponent'"),
        ("uplink.number_format", "bfp1", "uplink.number_format: must be"),
        ("uplink", {"power": 1, "power_dbm": 1}, "not both"),
        ("channel.pilots.assignment", [0, 1], "lists 2 pilots, and there are 4 users"),
        ("channel.pilots.assignment", [0, 1, 2, 3], "the pilots are 0 to 2"),
        ("channel.pilots.coherence_samples", 10**9, "memory"),
        ("protocols", ["uplink_level5"], "did you mean 'uplink_level"),
    ],
)
def test_bad_settings_are_refused(key, value, message):
    with pytest.raises(InputError, match=message):
        run_small("uplink_level2", **{key: value})


def test_both_directions_share_a_study_and_leave_each_others_columns_empty(tmp_path):
    scenario = {"protocols": ["mr", "uplink_level2"], "drops": 1, "save_precoders": True}
    scenario["scores"] = [f"{ROOT}/examples/power_score.py:power_use"]
    results = cfisac_ray.run(scenario, tmp_path, backend="inline", report=False)
    filled = results.runs.groupby("protocol")[["min_sinr_db", "uplink_se_bps_hz"]].count()
    assert filled.to_numpy().tolist() == [[100, 0], [0, 100]]
    assert set(results.targets.protocol) == {"mr"}


def test_a_listed_assignment_survives_an_export(tmp_path):
    results = run_small(
        "uplink_level2", out=tmp_path / "a", channel__pilots__assignment=[1, 1, 0, 2]
    )
    assert cfisac("export", tmp_path / "a/scenario.json", tmp_path / "drop.npz").exit_code == 0
    scenario = {"protocols": ["uplink_level2"], "channel": {"path": str(tmp_path / "drop.npz")}}
    again = cfisac_ray.run(scenario | {"realizations": 20}, backend="inline")
    assert again.scenario["channel"]["pilots"]["assignment"] == [1, 1, 0, 2]
    np.testing.assert_allclose(by_user(again), by_user(results), rtol=1e-5)


@pytest.mark.parametrize("backend", ["inline", pytest.param("ray", marks=pytest.mark.ray)])
def test_the_tables_do_not_depend_on_the_batches_or_the_back_end(tmp_path, backend):
    keys = {"drops": 3, "sample_drops": 1, "uplink__power_control": "fractional"}
    keys |= {"fronthaul__topology": "chain", "sweep": {"fronthaul.loss": [0, 0.05]}}
    run_small(*SCHEMES, EXAMPLE, out=tmp_path / "a", **keys)
    run_small(*SCHEMES, EXAMPLE, out=tmp_path / "b", backend=backend, batch_drops=2, **keys)
    assert_same_tables(tmp_path / "a", tmp_path / "b")


@pytest.mark.long
def test_check_passes_a_scheme_and_a_rule_and_doubts_a_wrong_conjugate(tmp_path):
    def marks(reference):
        lines = cfisac("check", reference, "--backend", "inline").output.splitlines()
        return {line[:4].strip() for line in lines} & {"ok", "skip", "warn", "FAIL"}

    text = (ROOT / "examples/strongest_users.py").read_text(encoding="utf-8")
    (tmp_path / "wrong.py").write_text(text.replace("@ samples", "@ samples.conj()"), "utf-8")
    assert marks(EXAMPLE) == marks("fractional") == {"ok"}
    assert "warn" in marks(f"{tmp_path}/wrong.py:Strongest")


def test_compare_ranks_a_scheme_on_the_uplinks_track(tmp_path):
    flags = ["--backend", "inline", "--set", "drops=1", "--set", "realizations=20", "--no-report"]
    done = cfisac("compare", EXAMPLE, "--out", tmp_path, *flags)
    assert done.exit_code == 0 and "(bit/s/Hz)" in done.output
    header, *rows = (x.split(",") for x in (tmp_path / "ranking.csv").read_text().splitlines())
    gaps = {row[3]: float(row[header.index("gap_bps_hz")]) for row in rows}
    assert gaps["uplink_level4"] < gaps["uplink_level3"] < gaps["Strongest"]
    assert "does not fit" in cfisac("compare", EXAMPLE, "--track", "urban", *flags).output
