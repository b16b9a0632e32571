"""Checks a scenario that has an uplink scheme, and finds its rule of power control."""

from cfisac_ray.engine.program import Program
from cfisac_ray.errors import InputError, nearest
from cfisac_ray.fronthaul.load import occupied_hz
from cfisac_ray.phases.uplink.nature import Air
from cfisac_ray.phases.uplink.settings import UplinkSettings
from cfisac_ray.radio.uplink import Block
from cfisac_ray.study.plugins.kinds import POWER_RULE
from cfisac_ray.study.plugins.loading import Plugins
from cfisac_ray.study.scenario.parameters import with_parameters
from cfisac_ray.study.scenario.schema import Scenario

#: The score fits a gain to each drop, which flatters a receiver on fewer blocks.
USUAL_REALIZATIONS, LEAST_REALIZATIONS = 100, 20


def with_uplink(scenario: Scenario) -> Scenario:
    """With the defaults of a study that has an uplink."""
    defaults = {"uplink": scenario.uplink or UplinkSettings()}
    if "realizations" not in scenario.model_fields_set:
        return scenario.model_copy(update=defaults | {"realizations": USUAL_REALIZATIONS})
    if scenario.realizations < LEAST_REALIZATIONS:
        raise InputError(
            f"realizations: an uplink's rate is measured over a drop's blocks, and needs at least "
            f"{LEAST_REALIZATIONS} of them, not {scenario.realizations}"
        )
    return scenario.model_copy(update=defaults)


def power_rule(scenario: Scenario, plugins: Plugins) -> Program | None:
    """None where all users send at their limit, and where there is no uplink."""
    if (settings := scenario.uplink) is None:
        return None
    name, values = settings.power_control, dict(settings.model_extra or {})
    is_full = isinstance(name, str) and name.strip().lower() == "full"
    rule = None if is_full else plugins.load(POWER_RULE, name, "uplink.power_control")
    fields = rule.parameter_model.model_fields if rule else {}
    known = [*UplinkSettings.model_fields, *(each.alias or key for key, each in fields.items())]
    if unknown := [key for key in values if key not in (*known, *fields)]:
        hint = nearest(unknown[0], known) or f"; the keys are {', '.join(known)}"
        raise InputError(f"uplink.{unknown[0]}: unknown key{hint}")
    if rule is None:
        return None
    if "exponent" in fields and "exponent" in settings.model_fields_set:
        values["exponent"] = settings.exponent
    return with_parameters(rule.program(values, {}), "uplink")[0]


def air_of(scenario: Scenario) -> Air:
    """A channel with no bandwidth of its own takes that of `[fronthaul.data]`, if there is one."""
    settings, fronthaul = scenario.uplink, scenario.fronthaul
    assert settings is not None
    bandwidth_hz = getattr(scenario.channel, "bandwidth_mhz", 0) * 1e6 or None
    if bandwidth_hz is None and fronthaul.data:
        bandwidth_hz = occupied_hz(fronthaul.resource_blocks, fronthaul.data.subcarrier_khz)
    max_power = settings.max_power / scenario.network.streams
    return Air(Block.of(scenario.channel), max_power, settings.number_format, bandwidth_hz)
