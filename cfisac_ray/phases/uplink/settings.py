"""The `[uplink]` section."""

from typing import Any, Self

from pydantic import ConfigDict, Field, model_validator

from cfisac_ray.fronthaul.settings import NumberFormat
from cfisac_ray.radio.settings import watts
from cfisac_ray.settings import Settings

USUAL_POWER_DBM = 20.0


class UplinkSettings(Settings):
    """Its other keys are the parameters of a plug-in for power control."""

    model_config = ConfigDict(extra="allow")

    power_dbm: float | None = Field(
        None, ge=-100, le=100, description="each user's limit on its data power; by default 20"
    )
    power: float | None = Field(
        None,
        ge=1e-60,
        le=1e60,
        description="that limit again, but linear and in the channel's own units. Give only one "
        "of the two",
    )
    power_control: Any = Field(
        "full",
        description='`full`, `fractional`, `max_min`, or a plug-in as "my_file.py:MyRule"',
    )
    exponent: float = Field(
        -0.5,
        ge=-2,
        le=2,
        description="under `fractional`, a user's power is proportional to the sum of its serving "
        "APs' gains, to this power",
    )
    number_format: NumberFormat | None = Field(
        None, description="how messages with `data=True` travel; by default as all others do"
    )

    @model_validator(mode="after")
    def _one_power(self) -> Self:
        if self.power is not None and self.power_dbm is not None:
            raise ValueError("give power or power_dbm, not both")
        return self

    @property
    def max_power(self) -> float:
        """Of a user, in the channel's own units."""
        return self.power or watts(USUAL_POWER_DBM if self.power_dbm is None else self.power_dbm)
