"""Checks the `[sensing]` section against the rest of a scenario, and finds its scheme."""

from math import log10, pi

from cfisac_ray.algorithms.sensing import BUILT_IN_SCHEMES
from cfisac_ray.engine.program import Program
from cfisac_ray.errors import InputError, nearest
from cfisac_ray.fronthaul.meter import MAX_MESSAGES
from cfisac_ray.fronthaul.topology import Topology
from cfisac_ray.radio.book import BookChannel
from cfisac_ray.radio.path_loss import MIN_DISTANCE_M, wavelength_m
from cfisac_ray.radio.sensing.settings import SensingSettings
from cfisac_ray.radio.umi import UmiChannel
from cfisac_ray.study.plugins.kinds import SENSING
from cfisac_ray.study.plugins.loading import Plugins, name_of
from cfisac_ray.study.scenario.parameters import with_parameters
from cfisac_ray.study.scenario.schema import Scenario

#: With this many, a measured rate has a standard error of a tenth of itself.
ENOUGH_FALSE_ALARMS = 100
_MOST_OVER_NOISE_DB = 130


def sensing_of(scenario: Scenario) -> SensingSettings | None:
    """None where the scenario senses with no scheme. Raises if it cannot sense as it asks to."""
    settings, network, channel = scenario.sensing, scenario.network, scenario.channel
    if settings is not None and "scheme" not in settings.model_fields_set:
        raise InputError(
            f"sensing.scheme: name one of {', '.join(BUILT_IN_SCHEMES)}, or a plug-in; or leave "
            "[sensing] out"
        )
    if settings is None or settings.scheme is None:
        return None
    if not isinstance(channel, UmiChannel | BookChannel):
        raise InputError(
            "sensing: echoes need a geometry in physical units, so channel.model must be "
            f'"umi" or "book", not "{name_of(channel.model)}"'
        )
    if not network.targets:
        raise InputError("sensing: there is nothing to sense with network.targets = 0")
    if channel.snapshots < (streams := network.users + network.targets):
        raise InputError(
            f"channel.snapshots: sensing needs a snapshot for each stream, and {channel.snapshots} "
            f"is fewer than the {streams} streams of the users and targets"
        )
    _require_noise_counts(settings, channel, network.aps - network.receive_aps)
    return settings


def _require_noise_counts(
    settings: SensingSettings, channel: UmiChannel | BookChannel, transmitters: int
) -> None:
    """Beside too much clutter, the noise is lost in rounding and no echo can be whitened."""
    direct = (wavelength_m(channel.carrier_ghz) / (4 * pi * MIN_DISTANCE_M)) ** 2
    strongest = direct * transmitters * channel.snapshots * channel.max_power / channel.noise_power
    for key in ("clutter_db", "residue_db"):
        level_db = getattr(settings, key)
        if level_db is not None and level_db + 10 * log10(strongest) > _MOST_OVER_NOISE_DB:
            raise InputError(
                f"sensing.{key}: it could be more than {_MOST_OVER_NOISE_DB} dB over the noise, "
                "which is too much to compute with; lower it or channel.power_dbm"
            )


def scheme_program(scenario: Scenario, settings: SensingSettings, plugins: Plugins) -> Program:
    """Its receivers are the exceptions among its APs."""
    from cfisac_ray.algorithms.sensing.local import BitServer

    scheme, network = plugins.load(SENSING, settings.scheme, "sensing.scheme"), scenario.network
    receivers = range(network.aps - network.receive_aps, network.aps)
    other_aps = dict.fromkeys(receivers, scheme.nodes["receiver"])
    program, model = scheme.program(settings.model_extra or {}, other_aps), scheme.parameter_model
    for key in program.parameter_values:
        known = [*model.model_fields, *SensingSettings.model_fields]
        if key in type(network).model_fields and key not in known:
            raise InputError(f"sensing.{key}: unknown key; did you mean 'network.{key}'?")
        if key not in known and all(each.alias != key for each in model.model_fields.values()):
            hint = nearest(key, known) or f"; the keys are {', '.join(known)}"
            raise InputError(f"sensing.{key}: unknown key{hint}")
    program, parameters = with_parameters(program, "sensing")
    votes = getattr(parameters, "votes", 0)
    if issubclass(scheme.nodes["server"], BitServer) and votes > len(receivers):
        raise InputError(
            f"sensing.votes: {votes} votes are asked for, but network.receive_aps is "
            f"{len(receivers)}"
        )
    return program


def require_receivers_can_report(scenario: Scenario, settings: SensingSettings) -> None:
    network = scenario.network
    topology = Topology(scenario.fronthaul, network.aps - network.receive_aps, network.receive_aps)
    if not topology.has_server:
        raise InputError("fronthaul.topology: sensing needs the CS, and no link reaches cs")
    hops = sum(topology.depth[node] for node in topology.all_aps[topology.aps :])
    if (messages := scenario.realizations * settings.looks * hops) > MAX_MESSAGES:
        raise InputError(
            f"sensing.looks: the reports of one drop would be {messages:,} messages; the limit is "
            f"{MAX_MESSAGES:,}. Use more drops with fewer looks"
        )


def false_alarm_warning(scenario: Scenario, settings: SensingSettings, drops: int) -> str | None:
    network = scenario.network
    quiet_looks = drops * scenario.realizations * settings.looks * network.targets / 2
    if (expected := quiet_looks * network.false_alarm) >= ENOUGH_FALSE_ALARMS:
        return None
    return (
        f"At network.false_alarm = {network.false_alarm:g}, a protocol's looks are expected to "
        f"hold {expected:.2g} false alarms, and measured_false_alarm needs {ENOUGH_FALSE_ALARMS} "
        "to be trusted. Raise false_alarm, drops or sensing.looks before you quote it."
    )
