"""The `[sensing]` section."""

from typing import Any, Literal

from pydantic import ConfigDict, Field, field_validator

from cfisac_ray.settings import Settings


class SensingSettings(Settings):
    """Its other keys are the scheme's own parameters."""

    model_config = ConfigDict(extra="allow")

    scheme: Any = Field(
        None,
        description="what the receivers send: `raw`, `beam`, `energy`, `matched`, `statistic`, "
        '`bit`, or a plug-in as "my_file.py:MyScheme"; `none` turns sensing off',
    )
    looks: int = Field(
        200, ge=1, le=1_000_000, description="how often the CS decides, in each realization"
    )
    search_m: float = Field(
        15.0,
        ge=0,
        le=1e4,
        description="half the side of the square in which a target lies; 0 is a known position",
    )
    span_mhz: float | None = Field(
        None,
        ge=0,
        le=1e4,
        description="the band that the snapshots span; 0 is narrowband, and the default is "
        "`channel.bandwidth_mhz`",
    )
    swerling: int = Field(
        1, ge=0, le=1, description="1 for echoes that fade in each look, 0 for steady ones"
    )
    clutter_db: float | None = Field(
        None,
        ge=-300,
        le=0,
        description="the clutter's power over that of the direct path; by default there is none",
    )
    residue_db: float | None = Field(
        None,
        ge=-300,
        le=0,
        description="what is left of the direct path after cancelling it; by default nothing",
    )
    clutter_spread_ns: float = Field(
        100.0, ge=0, le=1e6, description="the mean delay of clutter after the direct path"
    )
    symbols: Literal["seeded", "data"] = Field(
        "seeded",
        description="`seeded` symbols are known to every node, and `data` is QPSK that receivers "
        "must be sent",
    )

    @field_validator("scheme")
    @classmethod
    def _a_name_or_a_class(cls, scheme: Any) -> Any:
        if not isinstance(scheme, str | type | None):
            raise ValueError("must be one name or class; put a list of them under [sweep]")
        if isinstance(scheme, str) and scheme.strip().lower() == "none":
            return None  # TOML has no word for it
        return scheme
