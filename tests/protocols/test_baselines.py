import numpy as np
import pytest
from plain_channels import ap_powers, awkward_channels, gaussian, given, observed
from scipy.linalg import null_space
from support import ROOT, run_inline

from cfisac_ray import AccessPoint, InputError, Message, To

LOCAL = ["mr", "local_rzf", "local_mmse"]
BASELINES = [*LOCAL, "central_rzf"]
RAYLEIGH = f"{ROOT / 'examples' / 'rayleigh.py'}:rayleigh"
POWER, NOISE = 2.0, 0.05  # as in `given`


def spread(aps, users, antennas):
    rng = np.random.default_rng(3)
    return gaussian(rng, aps, users, antennas) * rng.uniform(0.1, 2, (aps, users, 1))


def at_power(block, power):
    return block * np.sqrt(power) / np.linalg.norm(block)


def nulled(channel, steering):
    basis = null_space(channel)
    beams = basis @ basis.conj().T @ steering.T
    return beams / np.linalg.norm(beams, axis=0)


def dense_rzf(channel, loading):
    gram = channel.conj().T @ channel
    return np.linalg.inv(gram + loading * np.eye(len(gram))) @ channel.conj().T


def test_mr_is_the_conjugate_channel_beside_the_steering_vectors():
    _, (truth,), (precoders,) = observed(
        {"name": "mr", "power_split": 0.7}, **given(spread(3, 4, 5), targets=2)
    )
    for channel, steering, precoder in zip(truth.channel, truth.steering, precoders, strict=True):
        blocks = at_power(channel.conj().T, 0.7 * POWER), at_power(steering.T, 0.3 * POWER)
        np.testing.assert_allclose(precoder, np.hstack(blocks), atol=1e-12)


def test_local_rzf_equals_the_dense_formula_over_the_served_users():
    scenario = given(spread(3, 4, 5), targets=2, serving_aps=2)
    _, (truth,), (precoders,) = observed({"name": "local_rzf", "power_split": 0.7}, **scenario)
    weakest = truth.large_scale_gain.argmin(axis=0)
    for ap, precoder in enumerate(precoders):
        served = np.flatnonzero(weakest != ap)
        channel, expected = truth.channel[ap, served], np.zeros((5, 6), complex)
        expected[:, served] = at_power(dense_rzf(channel, len(served) * NOISE / POWER), 0.7 * POWER)
        expected[:, 4:] = at_power(nulled(channel, truth.steering[ap]), 0.3 * POWER)
        np.testing.assert_allclose(precoder, expected, atol=1e-10)


def test_local_rzf_with_no_regulariser_is_fixed_split():
    zero_forcing = observed({"name": "local_rzf", "regularisation": 0}, drops=2)[2]
    np.testing.assert_allclose(zero_forcing, observed("fixed_split", drops=2)[2], atol=1e-12)


def test_local_mmse_equals_the_sum_over_users_with_the_estimation_error():
    seen = []

    class Witness(AccessPoint):
        def start(self):
            seen.append(self.local)
            self.precoder = 0 * self.local.channel.T

    scenario = given(spread(3, 4, 3), serving_aps=2)
    scenario["channel"]["csi_nmse_db"] = -10
    run_inline(Witness, **scenario)
    for local, precoder in zip(seen, observed("local_mmse", **scenario)[2][0], strict=True):
        served, gain = local.served_users, local.large_scale_gain
        covariance = NOISE * np.eye(3) + sum(
            POWER / len(served) * (np.outer(row.conj(), row) + 0.1 * beta * np.eye(3))
            for row, beta in zip(local.channel[served], gain[served], strict=True)
        )
        expected = np.zeros((3, 4), complex)
        for user in served:
            share = np.sqrt(gain[user]) / np.sqrt(gain[served]).sum()
            beam = np.linalg.solve(covariance, local.channel[user].conj())
            expected[:, user] = at_power(beam, share * POWER)
        np.testing.assert_allclose(precoder, expected, atol=1e-10)


@pytest.mark.parametrize("regularisation", [0, 3])
def test_central_rzf_equals_the_dense_formula_under_a_common_scale(regularisation):
    protocol = {"name": "central_rzf", "power_split": 0.7, "regularisation": regularisation}
    results, (truth,), (precoders,) = observed(protocol, **given(spread(3, 4, 2), targets=2))
    channel, loading = np.hstack(truth.channel), regularisation * 4 * NOISE / (3 * POWER)
    for_users = dense_rzf(channel, loading) if loading else np.linalg.pinv(channel)
    blocks = for_users.reshape(3, 2, 4), nulled(channel, np.hstack(truth.steering)).reshape(3, 2, 2)
    expected = [
        block * np.sqrt(share * POWER / ap_powers(block).max())
        for block, share in zip(blocks, (0.7, 0.3), strict=True)
    ]
    np.testing.assert_allclose(precoders, np.concatenate(expected, axis=2), atol=1e-5)
    assert results.links.scalars.tolist() == [2 * 2 * (4 + 2)] * 6
    assert results.runs.rounds[0] == 1


def test_central_rzf_solves_over_the_aps_it_heard_and_the_others_act_alone():
    channel = spread(4, 3, 2)
    silent = {"links": {"ap3": {"silent_from_round": 1}}}
    results, _, precoders = observed("central_rzf", fronthaul=silent, **given(channel))
    alone = observed("local_rzf", **given(channel))[2]
    assert results.runs.reason[0] == "solved over 3 of the 4 APs"
    np.testing.assert_allclose(precoders[:, :3], observed("central_rzf", **given(channel[:3]))[2])
    np.testing.assert_allclose(precoders[:, 3], alone[:, 3])

    results, _, precoders = observed("central_rzf", fronthaul={"loss": 1}, **given(channel))
    assert results.runs.status[0] == "not_converged"
    np.testing.assert_allclose(precoders, alone)


@pytest.mark.parametrize("number_format", ["float16", "bfp2"])
def test_central_rzf_stays_within_power_on_a_coarse_and_lossy_wire(number_format):
    fronthaul = {"number_format": number_format, "loss": 0.3}
    runs = run_inline("central_rzf", drops=20, channel={"model": "umi"}, fronthaul=fronthaul).runs
    assert runs.lost.any() and set(runs.status) <= {"ok", "not_converged"}


@pytest.mark.parametrize("name", BASELINES)
@pytest.mark.parametrize("targets", [0, 1, 3])
def test_units_change_nothing_and_no_target_leaves_the_users_all_power(name, targets):
    plain, tiny = (observed(name, **given(spread(3, 4, 5), targets, s))[2] for s in (1, 1e-7))
    np.testing.assert_allclose(tiny, plain, atol=1e-6)
    assert plain.shape == (1, 3, 5, 4 + targets)
    assert ap_powers(plain[..., :4]).max() == pytest.approx(POWER / (2 if targets else 1))


@pytest.mark.parametrize("case", awkward_channels())
@pytest.mark.parametrize("power_limit", ["instantaneous", "average"])
def test_awkward_channels_are_scored(case, power_limit):
    channel, reached = awkward_channels()[case]
    results = run_inline(*BASELINES, **given(channel, targets=1, power_limit=power_limit))
    assert set(results.runs.status) == {"ok"} and np.isfinite(results.runs.sensing_snr_db).all()
    for _, users in results.users.groupby("protocol"):
        assert users.user[np.isfinite(users.sinr_db)].tolist() == reached


@pytest.mark.parametrize("name", LOCAL)
@pytest.mark.parametrize("targets", [0, 2])
def test_an_ap_that_serves_no_one_only_senses(name, targets):
    channel = spread(3, 2, 4) * np.array([1, 1e-3, 1])[:, None, None]
    precoders = observed(name, **given(channel, targets, serving_aps=2))[2]
    assert not precoders[0, 1, :, :2].any()
    assert ap_powers(precoders[0]) == pytest.approx([POWER, POWER / 2 if targets else 0, POWER])


@pytest.mark.parametrize("name", ["local_rzf", "local_mmse"])
@pytest.mark.parametrize("power_limit", ["average", "total"])
def test_expectations_meet_the_power_in_the_mean_only(name, power_limit):
    results, _, precoders = observed(
        {"name": name, "draws": 2000},
        drops=1,
        realizations=400,
        network={"aps": 3, "users": 3, "antennas": 6, "targets": 0, "power_limit": power_limit},
        channel={"model": RAYLEIGH, "csi_nmse_db": -6},
    )
    powers = ap_powers(precoders)
    assert powers.mean(axis=0) == pytest.approx([1, 1], abs=0.06)
    assert results.runs.power_scale.min() > 0.94
    assert 0.25 < np.mean(powers > 1.01) < 0.6


def test_with_no_statistics_each_realization_is_normalised():
    plain, averaged = (
        observed("local_mmse", **given(spread(3, 4, 5), power_limit=rule))[2]
        for rule in ("instantaneous", "average")
    )
    assert ap_powers(averaged[0]) == pytest.approx([POWER] * 3)
    np.testing.assert_array_equal(averaged, plain)


@pytest.mark.parametrize("targets", [0, 1])
def test_local_mmse_beats_mr_in_a_large_clustered_urban_network(targets):
    network = {"aps": 101, "antennas": 4, "users": 40, "serving_aps": 8, "targets": targets}
    results = run_inline(
        "mr",
        "local_mmse",
        drops=1,
        realizations=20,
        network=network | {"power_limit": "average"},
        channel={"model": "umi"},
    )
    assert results.runs.status.tolist() == ["ok"] * 40
    medians = results.users.groupby("protocol")[["rate_bps_hz", "hardening_rate_bps_hz"]].median()
    assert (medians.loc["local_mmse"] > medians.loc["mr"]).all()


@pytest.mark.parametrize("nmse_db", [None, -5])
def test_the_hardening_bound_of_conjugate_beams_matches_its_closed_form(nmse_db):
    aps, users, antennas, gain, noise = 3, 2, 4, 0.01, 0.01
    network = {"aps": aps + 1, "users": users, "antennas": antennas, "targets": 0}
    results = run_inline(
        "mr",
        drops=1,
        realizations=3000,
        network=network | {"power_limit": "average"},
        channel={"model": RAYLEIGH, "parameters": {"gain_db": -20}, "csi_nmse_db": nmse_db},
    )
    known = 1 if nmse_db is None else 1 - 10 ** (nmse_db / 10)
    rate = np.log2(1 + aps**2 * antennas * known * gain / users / (aps * gain + noise))
    assert results.users.hardening_rate_bps_hz.to_numpy() == pytest.approx(rate, abs=0.06)
    assert results.runs.hardening_rate_bps_hz.to_numpy() == pytest.approx(rate, abs=0.04)


def test_central_rzf_forms_each_beam_from_the_users_own_cluster():
    channel = spread(4, 3, 2)
    _, _, (precoders,) = observed("central_rzf", **given(channel, serving_aps=2))
    gains = np.sum(np.abs(channel) ** 2, axis=2)
    expected = np.zeros((4, 2, 3), complex)
    for user in range(3):
        cluster = np.sort(np.argsort(gains[:, user])[-2:])
        beam = np.linalg.pinv(np.hstack(list(channel[cluster])))[:, user]
        expected[cluster, :, user] = beam.reshape(2, 2)
    expected *= np.sqrt(POWER / ap_powers(expected).max())
    np.testing.assert_allclose(precoders, expected, atol=1e-5)


class Hello(Message):
    pass


class Careless(AccessPoint):
    def start(self):
        self.precoder = at_power(self.local.channel.conj().T, self.local.max_power)
        return To(2, Hello()) if self.local.downstream and self.local.index == 0 else None


@pytest.mark.parametrize(
    ("scenario", "reason"),
    [
        ({"fronthaul": {"topology": "chain"}}, "NoLinkError: ap0 has no link to ap2"),
        ({"network": {"serving_aps": 1}}, "outside its cluster"),
    ],
)
def test_a_missing_link_and_a_beam_outside_the_cluster_are_named(scenario, reason):
    run = run_inline(Careless, drops=1, **scenario).runs.iloc[0]
    assert run.status == "failed" and reason in run.reason


def test_a_topology_that_is_not_connected_is_named():
    with pytest.raises(InputError, match="not connected: no path joins ap1, ap2 to cs"):
        run_inline("stripe", fronthaul={"topology": ["cs-ap0", "ap1-ap2"]})
