"""Upper bounds on what any precoders can reach, on the channels that a run is scored on.

The bounds of an error-aware optimum concern the expected SINR, and so the APs' estimates.
"""

import numpy as np

from cfisac_ray.algorithms.units import power_gain_scale
from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.objective import TRADE_OFF, Objective
from cfisac_ray.radio import scores
from cfisac_ray.radio.batch import Batch


class Certificates:
    """Of one batch. Those of the channels as drawn are kept, for its protocols to share."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._known: dict[tuple[int, int, Objective], float] = {}

    def columns(
        self, objective: Objective | None, channel: Complex, is_wanted: Booleans
    ) -> dict[str, Real]:
        """(B, R) each, in dB. `objective` is that of an optimum; other protocols have no bound."""
        bounds = np.full(is_wanted.shape, np.nan)
        columns = {"sinr_bound_db": bounds.copy(), "sensing_bound_db": bounds.copy()}
        is_binding = self._batch.network_settings.power_limit == "instantaneous"
        if objective is None or objective.maximises == TRADE_OFF or not is_binding:
            return columns
        if objective.error_aware:
            channel = self._batch.estimate
        known = self._known if objective.error_aware or channel is self._batch.channel else {}
        for drop_offset, realization in np.argwhere(is_wanted).tolist():
            key = (drop_offset, realization, objective)
            if key not in known:
                known[key] = self._bound(objective, drop_offset, channel[drop_offset, realization])
            bounds[drop_offset, realization] = known[key]
        name = "sinr_bound_db" if objective.sinr_floor_db is None else "sensing_bound_db"
        return columns | {name: scores.to_db(bounds)}

    def _bound(self, objective: Objective, drop_offset: int, channel: Complex) -> float:
        from cfisac_ray.algorithms.optimum.solver.certificate import sensing_bound, sinr_bound
        from cfisac_ray.algorithms.optimum.solver.modes import refusal
        from cfisac_ray.algorithms.optimum.solver.problem import Conditions

        scale = power_gain_scale(self._batch.max_power, self._batch.noise_power)
        scaled, drop = channel * np.sqrt(scale), self._batch.drops[drop_offset]
        errors, known = None, self._batch.knowledge[drop_offset]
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
        return sensing_bound(scaled, drop.steering, drop.sensing_gain * scale, floor, conditions)
