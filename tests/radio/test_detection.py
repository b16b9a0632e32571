"""Detection probability, against a simulated detector and exact formulas."""

from decimal import Decimal, localcontext
from math import prod

import numpy as np
import pytest
from scipy import stats

from cfisac_ray.radio.detection import detection_probability
from cfisac_ray.radio.drop import complex_normal


@pytest.mark.parametrize(
    ("snr", "expected"),
    [([10], 0.2848), ([10, 10], 0.5521), ([10] * 4, 0.8676), ([37, 1, 1, 1], 0.6704)],
)
def test_check_values(snr, expected):
    assert detection_probability(np.array(snr), 1e-6) == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize("snr", [[3.0], [4.0, 0.5], [6.0, 0.0, 1.0, 1.0]])
def test_agrees_with_a_simulated_energy_detector(snr):
    rng, shape = np.random.default_rng(0), (200_000, len(snr))

    def energy(echo):
        return (np.abs(echo + complex_normal(rng, shape)) ** 2).sum(axis=1)

    threshold = np.quantile(energy(0), 0.98)
    detected = energy(np.sqrt(snr) * complex_normal(rng, shape)) > threshold
    assert detection_probability(np.array(snr), 0.02) == pytest.approx(detected.mean(), abs=0.006)


@pytest.mark.parametrize("receivers", [1, 2, 7, 64])
@pytest.mark.parametrize("false_alarm", [1e-15, 1e-6, 0.5, 1 - 1e-9])
def test_equal_and_nearly_equal_snrs_follow_the_gamma_law(receivers, false_alarm):
    snr = np.array([0, 1e-12, 0.01, 1, 30, 1e9, 1e300])
    expected = stats.gamma.sf(stats.gamma.isf(false_alarm, receivers) / (1 + snr), receivers)
    for spread in (0, 1e-14):
        each = snr[:, None] * (1 + spread * np.arange(receivers))
        np.testing.assert_allclose(detection_probability(each, false_alarm), expected, rtol=1e-10)


@pytest.mark.parametrize("receivers", [2, 5, 64])
def test_unequal_snrs_match_partial_fractions_in_400_digits(receivers):
    rng = np.random.default_rng(receivers)
    threshold = Decimal(stats.gamma.isf(1e-9, receivers))
    for highest_db in (-20, 5, 20, 80):
        snr = 10 ** (rng.uniform(-40, highest_db, receivers) / 10)
        with localcontext(prec=400):
            means = [1 + Decimal(value) for value in snr]
            exact = sum(
                (-threshold / mean).exp() * prod(mean / (mean - m) for m in means if m != mean)
                for mean in means
            )
        assert detection_probability(snr, 1e-9) == pytest.approx(float(exact), rel=1e-11, abs=0)


@pytest.mark.parametrize("receivers", [1, 12])
def test_leading_axes_change_no_bit(receivers):
    snr = np.random.default_rng(1).exponential(3, (4, 3, receivers))
    together = detection_probability(snr, 1e-6)
    for index in np.ndindex(4, 3):
        assert detection_probability(snr[index], 1e-6) == together[index]
    assert detection_probability(snr[:, :0], 1e-6).shape == (4, 0)


@pytest.mark.parametrize("false_alarm", [0, 1, float("nan")])
def test_false_alarm_must_be_a_probability(false_alarm):
    with pytest.raises(ValueError, match="false_alarm"):
        detection_probability(np.ones(2), false_alarm)
