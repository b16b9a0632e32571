"""The beams of an AP on its own, and which columns it may use under user-centric clusters."""

from math import sqrt

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.nodes import Inapplicable, Local
from cfisac_ray.radio.beams import ChannelFactors, split_power


def require_all_users(local: Local) -> None:
    if len(local.served_users) < local.channel.shape[-2]:
        raise Inapplicable(
            "this protocol needs every AP to serve every user: leave out network.serving_aps "
            "and network.clusters, or use one that has clusters, such as lp_mmse or centralized"
        )


def served_rows(local: Local, channel: Complex) -> Complex:
    """Of a channel (..., K, M), those of the users that the AP serves."""
    served = local.served_users
    return channel if len(served) == channel.shape[-2] else channel.take(served, axis=-2)


def served_columns(precoder: Complex, is_served: Booleans) -> Complex:
    """The columns of a precoder (..., M, K + Q) that an AP may use, given whom it serves (K)."""
    return precoder if is_served.all() else np.delete(precoder, np.flatnonzero(~is_served), axis=-1)


def all_columns(local: Local, columns: Complex) -> Complex:
    """The reverse, at the AP: zeros stand for the users that it does not serve."""
    served, users = local.served_users, local.channel.shape[-2]
    if len(served) == users:
        return columns
    precoder = np.zeros((*columns.shape[:-1], columns.shape[-1] + users - len(served)), complex)
    precoder[..., served] = columns[..., : len(served)]
    precoder[..., users:] = columns[..., len(served) :]
    return precoder


def no_beams(local: Local) -> Complex:
    """(..., M, 0): the users' beams of an AP that serves nobody."""
    return local.channel.mT[..., :0]


def precoder_alone(
    local: Local, channel: Complex, power_split: float, loading: float = 0
) -> Complex:
    """(..., M, K + Q) at P = 1: zero forcing among an AP's users, and null-space sensing beams."""
    if not len(local.served_users):
        return all_columns(local, split_power(no_beams(local), local.steering.T, power_split))
    factors = ChannelFactors(served_rows(local, channel))
    for_targets = factors.sensing_beams(local.steering) if len(local.steering) else no_beams(local)
    return all_columns(local, split_power(factors.zero_forcing(loading), for_targets, power_split))


def noise_loading(local: Local) -> float:
    """Kσ²/P: the regulariser that minimises the mean squared error of an AP on its own."""
    return len(local.served_users) * local.noise_power / local.max_power


def lone_precoder(local: Local, power_split: float) -> Complex:
    """(..., M, K + Q): `local_rzf` at its defaults, for an AP that gets no answer from the CS."""
    precoder = precoder_alone(local, local.channel, power_split, noise_loading(local))
    return sqrt(local.max_power) * precoder


def amplitudes_by_gain(powers: Real, gain: Real, exponent: float | None) -> Real:
    """(..., S): scales beams of squared norms `powers` to a total of 1, shared as gain^exponent."""
    if np.count_nonzero(powers) == powers.size and np.count_nonzero(gain) == gain.size:
        shares = powers if exponent is None else gain**exponent
        return np.sqrt(shares / shares.sum(axis=-1, keepdims=True) / powers)
    is_reached = (powers > 0) & (gain > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.where(is_reached, powers if exponent is None else gain**exponent, 0)
        amplitudes = np.sqrt(shares / shares.sum(axis=-1, keepdims=True) / powers)
    return np.where(is_reached, amplitudes, 0)
