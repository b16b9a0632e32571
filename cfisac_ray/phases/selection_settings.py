"""The `[selection]` section."""

from typing import Any

from pydantic import ConfigDict, Field, field_validator

from cfisac_ray.settings import Settings, one_plug_in


class SelectionSettings(Settings):
    """Its other keys are the selector's own parameters."""

    model_config = ConfigDict(extra="allow")

    selector: Any = Field(
        "nearest",
        description="who decides the roles: `nearest`, `greedy`, `exhaustive`, or a plug-in as "
        '"my_file.py:MySelector"; `none` turns selection off',
    )
    transmit_aps: int | None = Field(
        None, ge=1, description="how many APs should transmit; by default all that do not listen"
    )
    snr_floor_db: float = Field(
        35.0,
        ge=-200,
        le=200,
        description="the mean SNR that the weakest user should keep, from all transmitters",
    )

    _a_name_or_a_class = field_validator("selector")(one_plug_in)
