"""Maximum ratio transmission."""

from math import sqrt

from cfisac_ray.algorithms.baselines.local import LocalAccessPoint, LocalParameters
from cfisac_ray.algorithms.shared.local_beams import served_rows
from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import Protocol
from cfisac_ray.objective import Objective


class MaximumRatioAccessPoint(LocalAccessPoint):
    def user_beams(self) -> Complex:
        return served_rows(self.local, self.local.channel).conj().mT

    def sensing_beams(self) -> Complex:
        steering = self.local.steering
        return steering.T / sqrt(len(steering))

    def mean_beam_powers(self) -> Real:
        local = self.local
        estimate_gain = local.large_scale_gain - local.error_variance
        return local.channel.shape[-1] * estimate_gain[local.served_users]


class MaximumRatio(Protocol, stacked=True):
    """Conjugate beams toward the users and the targets, with no messages."""

    access_point = MaximumRatioAccessPoint
    objective = Objective(maximises="min_sinr_db")

    class Parameters(LocalParameters):
        pass
