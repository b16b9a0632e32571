"""The paper's baseline for SplitOpt."""

from pydantic import Field

from cfisac_ray.algorithms.splitopt.protocol import BeamParameters, SplitBeamsAccessPoint
from cfisac_ray.nodes import Protocol


class FixedSplitAccessPoint(SplitBeamsAccessPoint):
    def start(self) -> None:
        self._prepare()
        self._form_beams()
        self._split_power(self.parameters.power_split)


class FixedSplit(Protocol):
    """SplitOpt's beams at a given power split, with no messages."""

    access_point = FixedSplitAccessPoint

    class Parameters(BeamParameters):
        power_split: float = Field(0.5, ge=0, le=1, description="the users' share of the power")
