"""Upper bounds on what any precoders can reach, on the channel that a run is scored on.

The bounds of an error-aware objective concern the expected SINR, and so the APs' estimates.
"""

import numpy as np

from cfisac_ray.algorithms.units import power_gain_scale
from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.objective import TRADE_OFF, Objective
from cfisac_ray.radio import scores
from cfisac_ray.radio.world import BandWorld, World


def bound_columns(
    world: World, objective: Objective, ready_s: Real, is_wanted: Booleans
) -> dict[str, Real]:
    """(B, R) each, in dB, for runs whose precoders come into use after `ready_s`."""
    bounds = np.full(is_wanted.shape, np.nan)
    columns = {"sinr_bound_db": bounds.copy(), "sensing_bound_db": bounds.copy()}
    if not is_wanted.any() or not _has_bound(world, objective):
        return columns
    if isinstance(world, BandWorld):
        return columns | _over_a_band(world, objective, ready_s, is_wanted)
    channel = world.estimate if objective.error_aware else world.channels_after(ready_s)
    for offset, realization in np.argwhere(is_wanted).tolist():
        at = (offset, realization)
        key = (at, objective, ready_s[at] if world.is_ageing else 0)
        if key not in world.bounds:
            world.bounds[key] = _bound(world, objective, offset, channel[at])
        bounds[at] = world.bounds[key]
    name = "sinr_bound_db" if objective.sinr_floor_db is None else "sensing_bound_db"
    return columns | {name: scores.to_db(bounds)}


def _over_a_band(
    world: BandWorld, objective: Objective, ready_s: Real, is_wanted: Booleans
) -> dict[str, Real]:
    """The mean of the subbands' bounds. A user or target that is the weakest in one subband need
    not be so in another, so that bounds no minimum."""
    is_a_sum = world.steering.shape[2] == 1 or objective.target_weights
    if objective.sinr_floor_db is None or not is_a_sum:
        return {}
    by_subband = (bound_columns(each, objective, ready_s, is_wanted) for each in world.centres)
    total = sum(10 ** (each["sensing_bound_db"] / 10) for each in by_subband)
    return {"sensing_bound_db": scores.to_db(total / len(world.centres))}


def _has_bound(world: World, objective: Objective) -> bool:
    # Users are weakest at different instants, so no instant's optimum bounds their mean rates.
    if world.changes_in_use:
        return False
    if world.user_antennas > 1:  # the optimum knows nothing of the users' receivers
        return False
    is_binding = world.network_settings.power_limit == "instantaneous"
    return is_binding and objective.maximises != TRADE_OFF


def _bound(world: World, objective: Objective, drop_offset: int, channel: Complex) -> float:
    from cfisac_ray.algorithms.optimum.solver.certificate import sensing_bound, sinr_bound
    from cfisac_ray.algorithms.optimum.solver.modes import refusal
    from cfisac_ray.algorithms.optimum.solver.problem import Conditions

    scale = power_gain_scale(world.max_power, world.noise_power)
    scaled, drop = channel * np.sqrt(scale), world.drops[drop_offset]
    errors, known = None, world.knowledge[drop_offset]
    if objective.error_aware:
        estimator = known.estimator
        is_white = estimator.has_white_error
        errors = scale * (estimator.error_variance if is_white else estimator.error_covariance)
    conditions = Conditions(errors, known.serving, objective.target_weights)
    # A CS that heard few APs, or none, has not refused a network that is too large.
    if refusal(scaled, drop.steering, "dual", conditions):
        return np.nan
    if (floor := objective.linear_floor) is None:
        return sinr_bound(scaled, conditions)
    if drop.self_interference is not None:  # the solver takes the receivers' noise as fixed
        return np.nan
    return sensing_bound(scaled, drop.steering, drop.sensing_gain * scale, floor, conditions)
