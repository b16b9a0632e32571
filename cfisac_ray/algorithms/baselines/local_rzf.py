"""Regularised zero forcing, from each AP's own channel."""

from cfisac_ray.algorithms.baselines.local import RegularisedAccessPoint, RegularisedParameters
from cfisac_ray.nodes import Protocol
from cfisac_ray.objective import Objective


class LocalRzf(Protocol, stacked=True):
    """Regularised zero forcing at each AP, with no messages."""

    access_point = RegularisedAccessPoint
    objective = Objective(maximises="min_sinr_db")

    class Parameters(RegularisedParameters):
        pass
