"""The `[sensing]` section."""

from typing import Any, Literal

from pydantic import ConfigDict, Field, field_validator, model_validator

from cfisac_ray.settings import Settings, one_plug_in


class SensingSettings(Settings):
    """Its other keys are the scheme's own parameters."""

    model_config = ConfigDict(extra="allow")

    scheme: Any = Field(
        None,
        description="what the receivers send: `raw`, `beam`, `energy`, `matched`, `statistic`, "
        "`bit`, with several pulses `raw`, `cube`, `map` or `list`, or a plug-in as "
        '"my_file.py:MyScheme"; `none` turns sensing off',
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
        "`channel.bandwidth_mhz`, or else 20",
    )
    snapshots: int | None = Field(
        None,
        ge=1,
        le=10**9,
        description="for a channel that has no `channel.snapshots`; by default 20. The sensing "
        "gains already count them in",
    )
    carrier_ghz: float | None = Field(
        None,
        ge=0.5,
        le=100,
        description="for a channel that has no `channel.carrier_ghz`; by default 3.5",
    )
    antenna_positions: tuple[tuple[float, float], ...] | None = Field(
        None,
        description="[x, y] of each antenna of an AP, in wavelengths, for a channel file or "
        "function whose arrays are not the built-in ones",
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

    pulses: int = Field(
        1, ge=1, le=4096, description="the OFDM symbols of a look; more than one measure Doppler"
    )
    pulse_us: float = Field(500.0, ge=0.1, le=1e6, description="the time between pulses")
    speed_mps: float = Field(
        15.0,
        ge=0,
        le=1e4,
        description="the highest speed of a target, with several pulses or under `track`",
    )
    clock_ns: float = Field(
        0.0, ge=0, le=1e6, description="the standard error of a receiver's timing"
    )
    offset_hz: float = Field(
        0.0, ge=0, le=1e6, description="the standard error of a receiver's frequency"
    )
    cutoff_m: float = Field(
        5.0,
        gt=0,
        le=1e5,
        description="within which an entry of a list is matched to a target; GOSPA's cut-off",
    )

    track: bool = Field(
        False,
        description="under slots: the targets move on, there is one look in each slot, and the CS "
        "may move the cues at which the next slot aims",
    )

    _a_name_or_a_class = field_validator("scheme")(one_plug_in)

    @model_validator(mode="before")
    @classmethod
    def _one_look_in_a_slot(cls, given: Any) -> Any:
        is_tracking = isinstance(given, dict) and given.get("track") is True
        return {"looks": 1, **given} if is_tracking else given
