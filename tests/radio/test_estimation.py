"""Estimators against their own draws, on every kind of fading; pilots and the expected SINR."""

from dataclasses import replace

import numpy as np
import pytest

from cfisac_ray.errors import InputError
from cfisac_ray.radio import scores
from cfisac_ray.radio.assignment import assign_pilots
from cfisac_ray.radio.book import BookChannel
from cfisac_ray.radio.estimation import NoStatistics
from cfisac_ray.radio.evolution import Evolution
from cfisac_ray.radio.fading import PIECE_ENTRIES, complex_normal
from cfisac_ray.radio.knowledge import know
from cfisac_ray.radio.paper import PaperChannel
from cfisac_ray.radio.settings import NetworkSettings, PilotSettings
from cfisac_ray.radio.umi import UmiChannel

NETWORK = NetworkSettings(aps=2, antennas=3, users=4, receive_aps=0, targets=0)
DRAWS = 20_000
SHARED = {"length": 2, "assignment": "cyclic"}
MODELS = {
    "book": lambda **keys: BookChannel(area_side_m=200, **keys),
    "umi": lambda **keys: UmiChannel(line_of_sight="always", **keys),
    "umi with a spread": lambda **keys: UmiChannel(angular_spread_deg=20, area_radius_m=40, **keys),
    "paper": PaperChannel,
}


def drawn(settings, count=DRAWS):
    drop = settings.source(NETWORK, count).drop(2, 0)
    return drop, know(drop, NETWORK, settings, 2, 0)


def moment(one, other):
    """E[oneᴴ·other] of each link."""
    return np.moveaxis(one.conj(), 0, -1) @ np.moveaxis(other, 0, -2) / len(one)


def power(rows):
    return np.mean(np.abs(rows) ** 2, axis=(0, -1))


def assert_moment(one, other, expected):
    """Within five standard errors of a typical entry."""
    error = np.abs(moment(one, other) - expected).max(axis=(-2, -1))
    assert (error < 5 * np.sqrt(power(one) * power(other) / len(one))).all()


@pytest.mark.parametrize("model", MODELS)
def test_pilot_estimates_have_their_statistics_and_are_uncorrelated_with_their_errors(model):
    drop, known = drawn(MODELS[model](pilots=SHARED))
    estimator, error = known.estimator, drop.channel - known.estimate
    assert_moment(drop.channel, drop.channel, estimator.covariance)
    assert_moment(error, error, estimator.error_covariance)
    assert_moment(known.estimate, error, 0)
    assert_moment(known.estimate, known.estimate, estimator.covariance - estimator.error_covariance)
    np.testing.assert_allclose(power(error), estimator.error_variance, rtol=0.04)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("keys", [{"pilots": SHARED}, {"csi_nmse_db": -5}, {}])
def test_an_aps_draws_and_its_model_follow_its_estimates(model, keys):
    _, known = drawn(MODELS[model](**keys))
    own, rng = known.estimator.of_ap(1), np.random.default_rng(0)
    mean, factor = own.model()
    partner = [2, 3, 0, 1]
    is_shared = known.pilots == known.pilots[partner]
    adjoint = factor.conj().swapaxes(1, 2)
    for rows in (known.estimate[:, 1], own.draw(rng, DRAWS)):
        centred = rows - mean
        assert_moment(centred, centred, adjoint @ factor)
        across = (adjoint @ factor[partner]) * is_shared[:, None, None]
        assert_moment(centred, centred[:, partner], across)
        assert (5 * np.sqrt(power(centred) / DRAWS) > np.abs(centred.mean(axis=0)).T).all()


def test_the_moments_of_rows_of_one_norm_hold_with_a_strong_ray():
    fading = PaperChannel().source(NETWORK, 1).drop(0, 0).fading
    fading = replace(fading, mean=fading.mean * np.array([0, 3, 10, 100])[:, None])
    rows, (mean, spread) = fading.draw(np.random.default_rng(0), DRAWS), fading.moments()
    assert_moment(rows - mean, rows - mean, spread)
    np.testing.assert_allclose(np.trace(fading.covariance, axis1=2, axis2=3), 1)


def test_users_on_one_pilot_have_dependent_estimates():
    _, known = drawn(MODELS["book"](pilots=SHARED), count=50)
    rows = known.estimate[:, 0] / np.linalg.norm(known.estimate[:, 0], axis=0)

    def rank(*users):
        return np.linalg.matrix_rank(np.hstack([rows[:, user] for user in users]), tol=1e-8)

    assert (rank(0), rank(0, 2), rank(1, 3), rank(0, 1)) == (3, 3, 3, 6)


@pytest.mark.parametrize("model", MODELS)
def test_strong_orthogonal_pilots_tend_to_perfect_knowledge(model):
    def error_share(length, pilot_power):
        drop, known = drawn(MODELS[model](pilots={"length": length, "power": pilot_power}), 200)
        measured = power(drop.channel - known.estimate)
        np.testing.assert_allclose(measured, known.estimator.error_variance, rtol=0.35)
        return (measured / drop.large_scale_gain).max()

    shares = [error_share(4, pilot_power) for pilot_power in (1e4, 1e8, 1e12)]
    np.testing.assert_allclose(np.diff(np.log10(shares)), -4, atol=0.1)
    assert shares[-1] < 1e-10
    assert error_share(2, 1e12) > 1e-3


def test_the_scalar_filter_of_white_scatter_is_the_matrix_filter():
    settings = MODELS["umi"](pilots=SHARED)
    drop, scalar = drawn(settings, count=5)
    in_full = replace(drop.fading, scatter=drop.fading.moments()[1])
    matrix = know(replace(drop, fading=in_full), NETWORK, settings, 2, 0)
    np.testing.assert_allclose(scalar.estimate, matrix.estimate, rtol=1e-9)
    for name in ("error_covariance", "error_variance"):
        ours, theirs = (getattr(each.estimator, name) for each in (scalar, matrix))
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-30)


def test_a_large_drop_is_drawn_in_pieces_and_begins_as_a_small_one():
    settings = MODELS["book"](pilots=SHARED)
    (large, of_large), (small, of_small) = drawn(settings, 25_000), drawn(settings, 10_000)
    assert small.channel.size < PIECE_ENTRIES < large.channel.size
    np.testing.assert_allclose(large.channel[:10_000], small.channel, rtol=1e-9)
    np.testing.assert_allclose(of_large.estimate[:10_000], of_small.estimate, rtol=1e-9)
    assert len(np.unique(of_large.estimate[:, 0, 0, 0])) == 25_000


def test_a_covariance_of_rank_one_survives_very_strong_pilots():
    drop, known = drawn(BookChannel(angular_spread_deg=0, pilots={"length": 4, "power": 1e30}), 20)
    assert (power(drop.channel - known.estimate) < 1e-12 * drop.large_scale_gain).all()


def test_a_fixed_error_and_ageing_keep_the_correlation():
    drop, known = drawn(MODELS["book"](csi_nmse_db=-5))
    error = drop.channel - known.estimate
    assert_moment(error, error, known.estimator.error_covariance)
    assert_moment(known.estimate, error, 0)
    later = Evolution(drop, 100, 2, 0).after(np.arange(DRAWS), np.full(DRAWS, 3e-3))
    assert_moment(later, later, drop.fading.covariance)


def test_supplied_estimates_are_used_as_they_are():
    drop, made = drawn(MODELS["book"](pilots=SHARED))
    error = made.estimator.error_covariance
    supplied = replace(drop, estimate=made.estimate, error_covariance=error)
    known = know(supplied, NETWORK, BookChannel(), 0, 0)
    assert known.estimate is made.estimate
    rows = known.estimator.of_ap(0).draw(np.random.default_rng(0), DRAWS)
    assert_moment(rows, rows, (drop.fading.covariance - error)[0])

    bare = know(replace(supplied, error_covariance=None), NETWORK, BookChannel(), 0, 0).estimator
    np.testing.assert_allclose(bare.error_variance, made.estimator.error_variance, rtol=0.04)
    with pytest.raises(NoStatistics):
        bare.draw(np.random.default_rng(0), 1)


@pytest.mark.parametrize(
    ("supplied", "network", "channel", "message"),
    [
        ({"estimate": 0}, {}, {"csi_nmse_db": -9}, "channel.csi_nmse_db: .* its own estimate"),
        ({"estimate": 0}, {}, {"pilots": SHARED}, "channel.pilots: .* its own estimate"),
        ({"serving": 0}, {"serving_aps": 1}, {}, "network.serving_aps: .* its own clusters"),
        ({}, {"clusters": "pilots"}, {}, r"network.clusters: .*\[channel.pilots\]"),
        ({"fading": None}, {}, {"pilots": SHARED}, "channel.pilots: .* statistics"),
    ],
)
def test_settings_that_do_not_fit_the_drop_are_refused(supplied, network, channel, message):
    drop = replace(BookChannel().source(NETWORK, 1).drop(0, 0), **supplied)
    with pytest.raises(InputError, match=message):
        know(drop, NETWORK.model_copy(update=network), BookChannel(**channel), 0, 0)


def test_pilots_are_assigned_in_turn_at_random_or_where_they_are_quietest():
    def assigned(gain, assignment):
        settings = PilotSettings(length=2, assignment=assignment)
        return assign_pilots(np.array(gain), settings, np.random.default_rng(0))

    gain = [[9, 1, 5, 1, 3], [1, 9, 1, 5, 1]]
    assert assigned(gain, "cyclic").tolist() == [0, 1, 0, 1, 0]
    assert assigned(gain, "greedy").tolist() == [0, 1, 1, 0, 1]
    assert np.bincount(assigned(np.ones((1, 1000)), "random")) == pytest.approx([500, 500], abs=60)


@pytest.mark.parametrize("spread", [15, None])
@pytest.mark.parametrize("keys", [{"pilots": SHARED}, {"csi_nmse_db": -5}])
def test_error_leakage_is_the_mean_power_received_through_the_errors(keys, spread):
    drop, known = drawn(BookChannel(angular_spread_deg=spread, **keys))
    precoders = complex_normal(np.random.default_rng(0), (1, 2, 3, 5))
    error = known.estimator.compact_error
    through_errors = scores.coupling(drop.channel - known.estimate, precoders)
    measured = (np.abs(through_errors) ** 2).sum(axis=-1).mean(axis=0)
    np.testing.assert_allclose(scores.error_leakage(error, precoders)[0], measured, rtol=0.03)
