"""The local beams against their textbook formulas."""

import numpy as np
import pytest

from cfisac_ray.radio.beams import sensing_beams, split_power, unit, zero_forcing
from cfisac_ray.radio.drop import complex_normal


def draw(users, antennas, targets=2):
    rng = np.random.default_rng([users, antennas])
    steering = np.exp(2j * np.pi * rng.random((targets, antennas))) / np.sqrt(antennas)
    return complex_normal(rng, (users, antennas)), steering


@pytest.mark.parametrize("shape", [(3, 8), (6, 3), (1, 1)])
def test_zero_forcing_at_any_rank(shape):
    channel, _ = draw(*shape)
    channel[-1] = channel[0]
    inverse = np.linalg.inv(channel @ channel.conj().T + 0.3 * np.eye(len(channel)))
    np.testing.assert_allclose(zero_forcing(channel, 0.3), channel.conj().T @ inverse)
    np.testing.assert_allclose(zero_forcing(channel), np.linalg.pinv(channel, 1e-10))
    assert not zero_forcing(0 * channel).any()


@pytest.mark.parametrize("regularisation", [0, 0.3])
def test_sensing_beams_are_projected_steering_vectors(regularisation):
    channel, steering = draw(3, 8)
    gram = channel @ channel.conj().T + regularisation * np.eye(3)
    expected = (np.eye(8) - channel.conj().T @ np.linalg.solve(gram, channel)) @ steering.T
    expected /= np.sqrt(2) * np.linalg.norm(expected, axis=0)
    np.testing.assert_allclose(sensing_beams(channel, steering, regularisation), expected)


def test_with_no_null_space_a_sensing_beam_is_the_steering_vector():
    channel, steering = draw(6, 3)
    np.testing.assert_allclose(sensing_beams(channel, steering), steering.T / np.sqrt(2))


def test_split_power():
    channel, steering = draw(3, 8)
    powers = (np.abs(split_power(channel.T, steering.T, 0.2)) ** 2).sum(axis=0)
    assert [powers[:3].sum(), powers[3:].sum()] == pytest.approx([0.2, 0.8])
    assert np.linalg.norm(split_power(channel.T, steering[:0].T, 0.2)) == pytest.approx(1)
    assert not unit(0 * channel).any()


@pytest.mark.parametrize("regularisation", [0, 0.3])
@pytest.mark.parametrize("shape", [(3, 8), (6, 3)])
def test_leading_axes_are_realizations_that_may_differ_in_rank(shape, regularisation):
    channel, steering = draw(*shape)
    doubled = np.repeat(channel[:1], len(channel), axis=0)
    stack = np.array([[channel, doubled], [0 * channel, 3j * channel[::-1]]])

    def precoder(channel):
        for_targets = sensing_beams(channel, steering, regularisation)
        return split_power(zero_forcing(channel, regularisation), for_targets, 0.3)

    alone = [[precoder(each) for each in row] for row in stack]
    np.testing.assert_allclose(precoder(stack), alone, atol=1e-12)
