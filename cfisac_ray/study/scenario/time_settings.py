"""The `[time]` section, and the checks on what depends on time and bandwidth."""

from math import inf

from pydantic import Field

from cfisac_ray.errors import InputError
from cfisac_ray.fronthaul.link import MICROSECOND
from cfisac_ray.fronthaul.load import occupied_hz
from cfisac_ray.fronthaul.settings import MAX_MICROSECONDS, USUAL_SUBCARRIER_KHZ, FronthaulSettings
from cfisac_ray.radio.physical import PhysicalChannel
from cfisac_ray.radio.settings import ChannelSettings
from cfisac_ray.settings import Settings


class TimeSettings(Settings):
    slot_us: float | None = Field(
        None,
        ge=1e-3,
        le=MAX_MICROSECONDS,
        description="the length of a slot",
    )

    @property
    def slot_s(self) -> float:
        """Infinite where there are no slots."""
        return inf if self.slot_us is None else self.slot_us * MICROSECOND


def bandwidth_warning(fronthaul: FronthaulSettings, channel: ChannelSettings) -> str | None:
    """If the resource blocks do not fit the channel's band. With user data, that is an error."""
    spacing_khz = fronthaul.data.subcarrier_khz if fronthaul.data else USUAL_SUBCARRIER_KHZ
    blocks = fronthaul.resource_blocks
    needed_mhz = occupied_hz(blocks, spacing_khz) / 1e6
    if not isinstance(channel, PhysicalChannel) or needed_mhz <= channel.bandwidth_mhz:
        return None
    problem = (
        f"fronthaul.resource_blocks: at {spacing_khz:g} kHz, {blocks} of them take "
        f"{needed_mhz:g} MHz, but channel.bandwidth_mhz is {channel.bandwidth_mhz:g}"
    )
    if fronthaul.data:
        raise InputError(problem)
    # A scenario that leaves the blocks alone says nothing of its numerology.
    return f"Warning: {problem}" if blocks > 1 else None
