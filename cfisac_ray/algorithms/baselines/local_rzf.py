"""Regularised zero forcing, from each AP's own channel."""

from cfisac_ray.algorithms.baselines.local import RegularisedAccessPoint, RegularisedParameters
from cfisac_ray.nodes import Protocol


class LocalRzf(Protocol):
    """Regularised zero forcing at each AP, with no messages."""

    access_point = RegularisedAccessPoint

    class Parameters(RegularisedParameters):
        pass
