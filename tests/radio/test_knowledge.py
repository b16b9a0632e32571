"""Estimation error and serving clusters."""

import numpy as np
import pytest

from cfisac_ray.radio.assignment import serving_mask
from cfisac_ray.radio.estimation import Estimator, FixedErrorEstimator
from cfisac_ray.radio.fading import complex_normal

GAIN = np.array([[1e-12, 3e-9], [2.0, 1e-7]])


def rayleigh(rng, *leading, antennas):
    return np.sqrt(GAIN)[..., None] * complex_normal(rng, (*leading, *GAIN.shape, antennas))


def with_error(nmse_db, antennas):
    return FixedErrorEstimator(antennas, GAIN, None, 10 ** (nmse_db / 10))


def correlation(one, other):
    """Per link, relative to its gain."""
    return (one * other.conj()).mean(axis=-1) / GAIN


@pytest.mark.parametrize(("nmse_db", "nmse"), [(-20, 0.01), (-3.0103, 0.5), (0, 1)])
def test_an_estimate_has_the_stated_error_and_is_uncorrelated_with_it(nmse_db, nmse):
    rng = np.random.default_rng(0)
    channel = rayleigh(rng, antennas=50_000)
    estimator = with_error(nmse_db, 50_000)
    known = estimator.estimate(channel, rng)
    error = channel - known
    np.testing.assert_allclose(correlation(error, error), nmse, rtol=0.02)
    np.testing.assert_allclose(correlation(known, error), 0, atol=0.02 * np.sqrt(nmse))
    np.testing.assert_allclose(estimator.error_variance, nmse * GAIN, rtol=1e-5)


def test_perfect_knowledge_changes_nothing():
    rng = np.random.default_rng(1)
    channel = rayleigh(rng, antennas=3)
    estimator = Estimator(3, GAIN, None)
    np.testing.assert_array_equal(estimator.estimate(channel, rng), channel)
    np.testing.assert_array_equal(estimator.error_variance, np.zeros((2, 2)), strict=True)


def test_the_first_estimates_do_not_depend_on_how_many_are_drawn():
    channel = rayleigh(np.random.default_rng(2), 5, antennas=3)
    estimator = with_error(-10, 3)
    many, few = (estimator.estimate(channel[:n], np.random.default_rng(3)) for n in (5, 2))
    np.testing.assert_array_equal(few, many[:2])
    errors = many - 0.9 * channel
    assert not np.allclose(errors[0], errors[1])


def test_the_strongest_aps_serve():
    gain = np.array([[1.0, 6.0], [3.0, 5.0], [2.0, 4.0]])
    assert serving_mask(gain, 2).T.tolist() == [[False, True, True], [True, True, False]]
    assert serving_mask(gain, None).all()
    assert serving_mask(gain, 9).all()
