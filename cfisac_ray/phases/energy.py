"""The power that the network draws, and the `[energy]` section.

The model and its figures are those of Ngo, Tran, Duong, Matthaiou and Larsson, "On the Total Energy
Efficiency of Cell-Free Massive MIMO" (2018). We also charge the listeners, and take the metered
traffic in place of the users' rates.
"""

from pydantic import Field

from cfisac_ray.arrays import Integers, Real
from cfisac_ray.settings import Settings


class EnergySettings(Settings):
    amplifier_efficiency: float = Field(
        0.4, ge=1e-6, le=1, description="the share of an amplifier's power that is radiated"
    )
    antenna_w: float = Field(
        0.2, ge=0, le=1e9, description="what each antenna of an AP that is awake draws"
    )
    link_w: float = Field(
        0.825, ge=0, le=1e9, description="what the fronthaul of an AP that is awake draws when idle"
    )
    w_per_gbps: float = Field(
        0.25, ge=0, le=1e9, description="what each Gbit/s of data and messages on a link draws"
    )

    def power_w(
        self, radiated_w: Real, awake: Integers | int, antennas: int, gbps: Real | float
    ) -> Real:
        circuits = awake * (self.antenna_w * antennas + self.link_w)
        return radiated_w / self.amplifier_efficiency + circuits + self.w_per_gbps * gbps
