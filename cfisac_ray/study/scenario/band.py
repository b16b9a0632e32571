"""The width of a band that is cut into subbands, and what cannot run on one."""

from cfisac_ray.errors import InputError
from cfisac_ray.fronthaul.load import occupied_hz
from cfisac_ray.fronthaul.settings import USUAL_SUBCARRIER_KHZ
from cfisac_ray.radio.drop import Drop
from cfisac_ray.radio.physical import PhysicalChannel
from cfisac_ray.study.scenario.schema import Scenario


def band_hz(scenario: Scenario) -> float | None:
    """None for a flat channel, and for one that has subcarriers of its own."""
    channel, fronthaul = scenario.channel, scenario.fronthaul
    if not channel.subbands or not isinstance(channel, PhysicalChannel):
        return None
    if "resource_blocks" not in fronthaul.model_fields_set:
        return channel.bandwidth_mhz * 1e6
    spacing_khz = fronthaul.data.subcarrier_khz if fronthaul.data else USUAL_SUBCARRIER_KHZ
    return occupied_hz(fronthaul.resource_blocks, spacing_khz)


def sensing_in_band(scenario: Scenario) -> Scenario:
    """A snapshot needs a precoder, so by default the snapshots span just the subbands."""
    sensing, width_hz = scenario.sensing, band_hz(scenario)
    if sensing is None or width_hz is None:
        return scenario
    if sensing.span_mhz is None:
        spanning = sensing.model_copy(update={"span_mhz": width_hz / 1e6})
        return scenario.model_copy(update={"sensing": spanning})
    if sensing.span_mhz * 1e6 > width_hz + 1:
        raise InputError(
            f"sensing.span_mhz: the subbands cover only {width_hz / 1e6:g} MHz; lower it to that, "
            "or leave it out"
        )
    return scenario


def flat_warning(scenario: Scenario) -> str | None:
    channel = scenario.channel
    if not isinstance(channel, PhysicalChannel) or channel.subbands:
        return None
    # A stored scenario has the default written out.
    if channel.delay_spread_ns == PhysicalChannel.model_fields["delay_spread_ns"].default:
        return None
    return "Warning: channel.delay_spread_ns has no effect where channel.subbands is not set"


def check_band(scenario: Scenario, first: Drop) -> None:
    """`first` is one of its drops."""
    channel = scenario.channel
    if not channel.subbands or isinstance(channel, PhysicalChannel):
        return
    if not first.is_supplied:
        raise InputError(
            "channel.subbands: this channel is the same at every frequency. Use the model umi or "
            "book, or supply a channel H that has an axis of subcarriers"
        )
    if first.subcarriers % channel.subbands:
        raise InputError(
            f"channel.subbands: the channel has {first.subcarriers} subcarriers, which "
            f"{channel.subbands} subbands cannot share equally"
        )
    if channel.doppler_hz:
        raise InputError(
            "channel.doppler_hz: supplied subcarriers do not say how they age together. Leave the "
            "key out; with time.slot_us, the supplied realizations are the slots"
        )
    if first.fading and first.fading.mean.any():
        raise InputError(
            "channel.subbands: a direct ray turns from one subcarrier to the next, so one `mean` "
            "cannot hold for all. Leave it out, and give a covariance that includes it"
        )
