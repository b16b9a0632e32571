"""The units that built-in protocols work in: P = 1 and σ² = 0.01, whatever the scenario's are.

JointOpt's constants assume them, and messages in them fit the narrow number formats. A precoder
found in these units is multiplied by √P.
"""

from math import sqrt

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import Local

#: σ², with P = 1. It also weighs the two terms of the optimum's trade-off.
NOISE_POWER = 0.01


def power_gain_scale(max_power: float, noise_power: float) -> float:
    """What turns a power gain in the scenario's units into one in ours."""
    return NOISE_POWER * max_power / noise_power


def scaled_channel(local: Local) -> Complex:
    """(K, M)"""
    return local.channel * sqrt(power_gain_scale(local.max_power, local.noise_power))


def scaled_sensing_gain(local: Local) -> Real:
    """(Q,)"""
    return local.sensing_gain * power_gain_scale(local.max_power, local.noise_power)


def scaled_error_covariance(local: Local) -> Complex:
    """(K, M, M)"""
    return local.error_covariance * power_gain_scale(local.max_power, local.noise_power)
