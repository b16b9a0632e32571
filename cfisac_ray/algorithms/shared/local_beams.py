"""The beams of an AP on its own, and which columns it may use under user-centric clusters."""

from math import sqrt

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.nodes import Inapplicable, Local
from cfisac_ray.radio.beams import ChannelFactors, split_power, unit


def require_all_users(local: Local) -> None:
    if len(local.served_users) < len(local.channel):
        raise Inapplicable(
            "this protocol needs every AP to serve every user: leave out network.serving_aps "
            "and network.clusters, or use one that has clusters, such as lp_mmse or centralized"
        )


def served_columns(precoder: Complex, is_served: Booleans) -> Complex:
    """The columns of a precoder (M, S) that an AP may use, given whom it serves (K)."""
    return precoder if is_served.all() else np.delete(precoder, np.flatnonzero(~is_served), axis=1)


def all_columns(local: Local, columns: Complex) -> Complex:
    """The reverse, at the AP: zeros stand for the users that it does not serve."""
    served, users = local.served_users, len(local.channel)
    if len(served) == users:
        return columns
    for_users = np.zeros((len(columns), users), complex)
    for_users[:, served] = columns[:, : len(served)]
    return np.hstack((for_users, columns[:, len(served) :]))


def precoder_alone(
    local: Local, channel: Complex, power_split: float, loading: float = 0
) -> Complex:
    """(M, K + Q) at P = 1: zero forcing among an AP's own users, and null-space sensing beams."""
    if not len(local.served_users):
        return all_columns(local, sqrt(1 - power_split) * unit(local.steering.T))
    factors = ChannelFactors(channel[local.served_users])
    beams = factors.zero_forcing(loading), factors.sensing_beams(local.steering)
    return all_columns(local, split_power(*beams, power_split))


def noise_loading(local: Local) -> float:
    """Kσ²/P: the regulariser that minimises the mean squared error of an AP on its own."""
    return len(local.served_users) * local.noise_power / local.max_power


def lone_precoder(local: Local, power_split: float) -> Complex:
    """(M, K + Q): `local_rzf` at its defaults, for an AP that gets no answer from the CS."""
    precoder = precoder_alone(local, local.channel, power_split, noise_loading(local))
    return sqrt(local.max_power) * precoder


def amplitudes_by_gain(powers: Real, gain: Real, exponent: float | None) -> Real:
    """(S,): scales beams of squared norms `powers` to a total of 1, shared as gain^exponent."""
    is_reached = (powers > 0) & (gain > 0)
    powers, gain = powers[is_reached], gain[is_reached]
    shares = powers if exponent is None else gain**exponent
    amplitudes = np.zeros(len(is_reached))
    amplitudes[is_reached] = np.sqrt(shares / shares.sum() / powers)
    return amplitudes
