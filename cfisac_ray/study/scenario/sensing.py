"""Checks the `[sensing]` section against the rest of a scenario, and finds its scheme."""

from math import ceil, floor, log10, pi

from cfisac_ray.algorithms.sensing import BUILT_IN_SCHEMES, PULSED_SCHEMES
from cfisac_ray.engine.program import Program
from cfisac_ray.errors import InputError
from cfisac_ray.files.function import PluginChannel
from cfisac_ray.files.settings import FileChannel
from cfisac_ray.fronthaul.meter import MAX_MESSAGES
from cfisac_ray.fronthaul.topology import Topology
from cfisac_ray.radio.drop import Drop, Sizes
from cfisac_ray.radio.paper import PaperChannel
from cfisac_ray.radio.path_loss import MIN_DISTANCE_M, SPEED_OF_LIGHT_M_S, wavelength_m
from cfisac_ray.radio.physical import PhysicalChannel
from cfisac_ray.radio.sensing.draws import scene_of, span_hz, waveform_of
from cfisac_ray.radio.sensing.settings import SensingSettings
from cfisac_ray.study.plugins.kinds import SENSING
from cfisac_ray.study.plugins.loading import Plugins
from cfisac_ray.study.scenario.parameters import require_known_keys, with_parameters
from cfisac_ray.study.scenario.schema import Scenario

#: With this many, a measured rate has a standard error of a tenth of itself.
ENOUGH_FALSE_ALARMS = 100
_MOST_OVER_NOISE_DB = 130
#: Across a square, a path's length changes by up to twice its diagonal: this many half sides.
_HALF_SIDES = 5.7


def sensing_of(scenario: Scenario) -> SensingSettings | None:
    """None where the scenario senses with no scheme. Raises if it cannot sense as it asks to."""
    settings, channel = scenario.sensing, scenario.channel
    if settings is not None and "scheme" not in settings.model_fields_set:
        raise InputError(
            f"sensing.scheme: name one of {', '.join(BUILT_IN_SCHEMES)}, or a plug-in; or leave "
            "[sensing] out"
        )
    if settings is None or settings.scheme is None:
        return None
    for key in ("snapshots", "carrier_ghz"):
        if isinstance(channel, PhysicalChannel) and getattr(settings, key) is not None:
            raise InputError(f"sensing.{key}: this channel has its own; set channel.{key}")
    is_supplied = isinstance(channel, FileChannel | PluginChannel)
    if settings.antenna_positions is not None and not is_supplied:
        raise InputError("sensing.antenna_positions: only a channel file or function takes them")
    for key in ("clutter_db", "residue_db"):
        if isinstance(channel, PaperChannel) and getattr(settings, key) is not None:
            raise InputError(
                f"sensing.{key}: it is relative to the direct path, and the paper's model has no "
                'path loss; use channel.model = "umi"'
            )
    _require_pulses_fit(scenario, settings)
    if settings.track:
        _require_can_track(scenario, settings)
    return settings


def _require_can_track(scenario: Scenario, settings: SensingSettings) -> None:
    if (slot_us := scenario.time.slot_us) is None:
        raise InputError("time.slot_us: sensing.track follows targets from slot to slot; set it")
    if scenario.network.power_limit != "instantaneous":
        raise InputError(
            "network.power_limit: under sensing.track a slot is sent before the next is planned, "
            'so its power cannot be scaled afterwards; set it to "instantaneous"'
        )
    if settings.looks != 1:
        raise InputError("sensing.looks: under sensing.track a slot has one; leave the key out")
    if isinstance(scenario.channel, PaperChannel):
        raise InputError(
            "channel.model: under sensing.track an echo changes with distance, and the paper's "
            'model has no path loss; use "umi"'
        )
    if (step_m := settings.speed_mps * slot_us * 1e-6) >= settings.search_m:
        raise InputError(
            f"sensing.search_m: a target could leave its square in one slot. Raise it to more than "
            f"{step_m:g}, or lower time.slot_us"
        )


def _built_in_name(settings: SensingSettings) -> str | None:
    name = settings.scheme.strip().lower() if isinstance(settings.scheme, str) else None
    return name if name in BUILT_IN_SCHEMES else None


def _require_pulses_fit(scenario: Scenario, settings: SensingSettings) -> None:
    name, pulses, pulse_us = _built_in_name(settings), settings.pulses, settings.pulse_us
    if pulses == 1:
        if name in PULSED_SCHEMES[1:]:
            raise InputError(f"sensing.pulses: the scheme {name} needs several; set it to 16")
        return
    if name and name not in PULSED_SCHEMES:
        raise InputError(
            f"sensing.scheme: {name} takes one pulse; set sensing.pulses to 1, or name one of "
            f"{', '.join(PULSED_SCHEMES)}"
        )
    if settings.symbols == "data":
        raise InputError(
            'sensing.symbols: the pulses of a look repeat the same symbols, which "data" would '
            'not; set it to "seeded", or sensing.pulses to 1'
        )
    quarter_um = wavelength_m(waveform_of(scenario.channel, settings).carrier_ghz) / 4 * 1e6
    if quarter_um / pulse_us < settings.speed_mps:
        raise InputError(
            f"sensing.pulse_us: at {pulse_us:g}, speeds over {_down(quarter_um / pulse_us):g} m/s "
            f"alias. Lower it to {_down(quarter_um / settings.speed_mps):g}, or sensing.speed_mps "
            "to that speed"
        )
    if (slot_us := scenario.time.slot_us) and pulses * pulse_us > slot_us:
        raise InputError(
            f"time.slot_us: a look of {pulses} pulses outlasts a slot. Raise it to more than "
            f"{pulses * pulse_us:g}, or lower sensing.pulses or sensing.pulse_us"
        )


def require_scheme_can_locate(
    scenario: Scenario, settings: SensingSettings, scheme: Program, targets: int
) -> None:
    if _built_in_name(settings) == "map" and targets > 1:
        raise InputError(
            "sensing.scheme: a map has no phases, so map cannot take one target's echo out to "
            "find another; name cube or list, or set network.targets to 1"
        )
    waveform = waveform_of(scenario.channel, settings)
    steps_per_m = span_hz(scenario.channel, settings) / SPEED_OF_LIGHT_M_S
    needed = _HALF_SIDES * settings.search_m * steps_per_m
    if getattr(scheme.server, "locates", False) and waveform.snapshots < needed:
        period_m = waveform.snapshots / steps_per_m
        raise InputError(
            f"{'channel' if waveform is scenario.channel else 'sensing'}.snapshots: with "
            f"{waveform.snapshots}, delays alias every {period_m:.3g} m of path, which is within "
            f"the search square. Raise it to {ceil(needed)}, or lower sensing.search_m to "
            f"{_down(period_m / _HALF_SIDES):g}"
        )


def _down(value: float) -> float:
    """To three digits, so that a limit which is quoted also holds."""
    unit = 10.0 ** (floor(log10(value)) - 2)
    return floor(value / unit) * unit


def require_scene(scenario: Scenario, settings: SensingSettings, sizes: Sizes, drop: Drop) -> None:
    """Raises unless echoes can be made in this drop, which is one of the scenario's."""
    channel, positions = scenario.channel, drop.positions
    if not sizes.targets:
        raise InputError(
            "sensing: there is nothing to sense with network.targets = 0, or with a "
            "channel that has no steering"
        )
    if positions is None or len(positions.targets) != sizes.targets:
        raise InputError(
            "sensing: echoes need a geometry, so the channel must give ap_positions, "
            "receiver_positions, user_positions and target_positions, in metres"
        )
    if len(listed := settings.antenna_positions or ()) not in (0, sizes.antennas):
        raise InputError(
            f"sensing.antenna_positions: it lists {len(listed)}, and an AP has "
            f"{sizes.antennas} antennas"
        )
    scene_of(drop, channel, settings, scenario.network.false_alarm)
    waveform = waveform_of(channel, settings)
    streams = sizes.users * scenario.network.streams + sizes.targets
    # A selector may schedule fewer.
    if waveform.snapshots < streams and not scenario.selects:
        raise InputError(
            f"{'channel' if waveform is channel else 'sensing'}.snapshots: sensing needs a "
            f"snapshot for each stream, and {waveform.snapshots} is fewer than the {streams} "
            "streams of the users and targets"
        )
    _require_noise_counts(settings, waveform, sizes.aps * drop.max_power / drop.noise_power)


def _require_noise_counts(settings: SensingSettings, waveform: PhysicalChannel, snr: float) -> None:
    """Beside too much clutter, the noise is lost in rounding and no echo can be whitened."""
    direct = (wavelength_m(waveform.carrier_ghz) / (4 * pi * MIN_DISTANCE_M)) ** 2
    strongest = direct * waveform.snapshots * snr
    for key in ("clutter_db", "residue_db"):
        level_db = getattr(settings, key)
        if level_db is not None and level_db + 10 * log10(strongest) > _MOST_OVER_NOISE_DB:
            raise InputError(
                f"sensing.{key}: it could be more than {_MOST_OVER_NOISE_DB} dB over the noise, "
                "which is too much to compute with; lower it or channel.power_dbm"
            )


def scheme_program(settings: SensingSettings, sizes: Sizes, plugins: Plugins) -> Program:
    """Its receivers are the exceptions among its APs."""
    from cfisac_ray.algorithms.sensing.local import BitServer

    scheme = plugins.load(SENSING, settings.scheme, "sensing.scheme")
    receivers = range(sizes.aps, sizes.aps + sizes.receivers)
    other_aps = dict.fromkeys(receivers, scheme.nodes["receiver"])
    program = scheme.program(settings.model_extra or {}, other_aps)
    require_known_keys(program, SensingSettings, "sensing")
    program, parameters = with_parameters(program, "sensing")
    votes = getattr(parameters, "votes", 0)
    if issubclass(scheme.nodes["server"], BitServer) and votes > len(receivers):
        raise InputError(
            f"sensing.votes: {votes} votes are asked for, but network.receive_aps is "
            f"{len(receivers)}"
        )
    return program


def require_receivers_can_report(
    scenario: Scenario, settings: SensingSettings, sizes: Sizes, receivers: int
) -> None:
    topology = Topology(scenario.fronthaul, sizes.aps, 0 if scenario.is_cut else receivers)
    if not topology.has_server:
        raise InputError("fronthaul.topology: sensing needs the CS, and no link reaches cs")
    hops = sum(topology.depth[node] for node in topology.all_aps[-receivers:])
    if (messages := scenario.realizations * settings.looks * hops) > MAX_MESSAGES:
        raise InputError(
            f"sensing.looks: the reports of one drop would be {messages:,} messages; the limit is "
            f"{MAX_MESSAGES:,}. Use more drops with fewer looks"
        )


def false_alarm_warning(scenario: Scenario, settings: SensingSettings, targets: int) -> str | None:
    """`targets` counts those of all drops."""
    network = scenario.network
    quiet_looks = targets * scenario.realizations * settings.looks / 2
    if (expected := quiet_looks * network.false_alarm) >= ENOUGH_FALSE_ALARMS or settings.track:
        return None
    return (
        f"At network.false_alarm = {network.false_alarm:g}, a protocol's looks are expected to "
        f"hold {expected:.2g} false alarms, and measured_false_alarm needs {ENOUGH_FALSE_ALARMS} "
        "to be trusted. Raise false_alarm, drops or sensing.looks before you quote it."
    )
