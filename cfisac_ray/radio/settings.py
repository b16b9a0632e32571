"""The `[network]` section, and the `[channel]` keys that every model shares."""

from typing import Literal, Self

from pydantic import Field, model_validator

from cfisac_ray.radio.drop import Sizes
from cfisac_ray.settings import Settings

MAX_APS = 10_000
MAX_ANTENNAS = 4_096
MAX_USERS = 1_024
MAX_TARGETS = 64
MAX_REALIZATIONS = 100_000
# Of one drop: realizations × APs × (users + targets) × antennas. 16 bytes each, in several copies.
MAX_DROP_VALUES = 20_000_000


class NetworkSettings(Settings):
    aps: int = Field(4, ge=1, le=MAX_APS, description="including the receivers")
    receive_aps: int = Field(1, ge=0, le=64, description="APs that take the echo and do not send")
    antennas: int = Field(10, ge=1, le=MAX_ANTENNAS, description="per AP")
    users: int = Field(6, ge=1, le=MAX_USERS)
    targets: int = Field(1, ge=0, le=MAX_TARGETS)
    serving_aps: int | None = Field(None, ge=1, description="strongest APs that serve each user")
    power_limit: Literal["instantaneous", "average", "total"] = "instantaneous"
    false_alarm: float = Field(1e-6, ge=1e-15, lt=1, description="probability, for detection")

    @model_validator(mode="after")
    def _someone_sends_and_listens(self) -> Self:
        if self.receive_aps >= self.aps:
            raise ValueError(
                f"aps = {self.aps} includes receive_aps = {self.receive_aps}, so no AP transmits"
            )
        if self.targets and not self.receive_aps:
            raise ValueError("a target needs receive_aps of at least 1; or set targets = 0")
        return self

    def sizes(self, realizations: int = 1) -> Sizes:
        transmitters = self.aps - self.receive_aps
        return Sizes(transmitters, self.antennas, self.users, self.targets, realizations)


class ChannelSettings(Settings):
    """What nodes know of the channel, whichever model draws it."""

    csi_nmse_db: float | None = Field(None, ge=-200, lt=0, description="estimation error")
    doppler_hz: float = Field(0.0, ge=0, le=1e6, description="largest Doppler shift, for ageing")
