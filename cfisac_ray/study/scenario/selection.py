"""Checks `[selection]` and the listeners against the rest of a scenario, and finds the selector."""

from cfisac_ray.engine.failures import explain
from cfisac_ray.engine.program import Program
from cfisac_ray.errors import InputError
from cfisac_ray.fronthaul.topology import names_a_receiver
from cfisac_ray.nodes import Goal, Inapplicable, Network
from cfisac_ray.phases.selection_settings import SelectionSettings
from cfisac_ray.radio.drop import Sizes
from cfisac_ray.study.plugins.kinds import SELECTOR
from cfisac_ray.study.plugins.loading import Plugins
from cfisac_ray.study.scenario.parameters import require_known_keys, with_parameters
from cfisac_ray.study.scenario.schema import Scenario


def goal_of(scenario: Scenario, sizes: Sizes) -> Goal:
    """`sizes` are those of the whole network. Raises if it cannot be cut down as asked."""
    network, fronthaul = scenario.network, scenario.fronthaul
    settings = scenario.selection if scenario.selects else None
    key = "selection" if settings else "network.receive_aps"
    if sizes.targets and sizes.receivers != sizes.aps:
        raise InputError(
            f"{key}: any AP may listen, so the channel's sensing_gain needs all {sizes.aps} APs on "
            f"its axis of receivers, and has {sizes.receivers}"
        )
    listed = () if isinstance(fronthaul.topology, str) else fronthaul.topology
    if link := next(filter(names_a_receiver, [*listed, *fronthaul.links]), None):
        raise InputError(
            f"fronthaul: {link} names a receive AP, but with this {key} the APs are ap0 to "
            f"ap{sizes.aps - 1}, whatever their roles"
        )
    keeps_listeners = not isinstance(network.receive_aps, int)
    free, listeners = sizes.aps, 0
    if sizes.targets or keeps_listeners:
        free, listeners = network.split(sizes.aps, sizes.targets)
    settings = settings or SelectionSettings()
    if (transmitters := settings.transmit_aps or free) > free:
        raise InputError(
            f"selection.transmit_aps: {transmitters} are asked for, but only {free} of the "
            f"{sizes.aps} APs are free to transmit"
        )
    wanted = (transmitters, listeners, keeps_listeners, settings.snr_floor_db)
    return Goal(*wanted, network.self_interference)


def selector_program(
    settings: SelectionSettings, network: Network, goal: Goal, has_server: bool, plugins: Plugins
) -> Program:
    selector = plugins.load(SELECTOR, settings.selector, "selection.selector")
    program = selector.program(settings.model_extra or {}, {})
    require_known_keys(program, SelectionSettings, "selection")
    program, parameters = with_parameters(program, "selection")
    if program.server is not None and not has_server:
        raise InputError(
            "fronthaul.topology: the selector needs its server, and no link reaches cs"
        )
    try:
        selector.definition.check(parameters, network, goal)
    except (Exception, SystemExit) as error:
        cause = error if isinstance(error, Inapplicable) else f"check(): {explain(error)}"
        raise InputError(f"selection.selector: {cause}") from None
    return program
