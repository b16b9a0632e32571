"""Regularised zero forcing, from each AP's own channel."""

from cfisac_ray.nodes import Protocol
from cfisac_ray.protocols.baseline import RegularisedAccessPoint, RegularisedParameters


class LocalRzf(Protocol):
    """Regularised zero forcing at each AP, with no messages."""

    access_point = RegularisedAccessPoint

    class Parameters(RegularisedParameters):
        pass
