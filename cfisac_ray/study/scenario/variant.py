"""One protocol at one sweep point."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from pydantic import BaseModel, ValidationError

from cfisac_ray.algorithms.optimum.protocol import Optimum
from cfisac_ray.engine.failures import explain
from cfisac_ray.engine.program import Program, strict_model
from cfisac_ray.engine.watchdog import Watchdog
from cfisac_ray.errors import InputError, nearest
from cfisac_ray.nodes import Network, Protocol
from cfisac_ray.objective import TRADE_OFF, Objective, guessed_objective
from cfisac_ray.study.plugins.loading import Plugins, parameter_model
from cfisac_ray.study.scenario.keys import Point
from cfisac_ray.study.scenario.schema import ProtocolEntry
from cfisac_ray.study.scenario.sweep_point import SweepPoint
from cfisac_ray.study.scenario.validation_errors import input_error

_log = logging.getLogger("cfisac_ray")


@dataclass(frozen=True)
class Candidate:
    """A protocol whose name and parameters are sound, whatever the network."""

    entry: ProtocolEntry
    protocol: type[Protocol]
    program: Program
    parameters: BaseModel


@dataclass(frozen=True)
class Runnable:
    """As much of a variant as a worker needs."""

    index: int
    program: Program
    choices: dict[str, Any]  # what the protocol chose itself
    objective: Objective
    is_optimum: bool  # a built-in one, which other protocols are held against


@dataclass(frozen=True)
class Variant(Runnable):
    sweep_point: SweepPoint
    point: Point  # the swept keys that concern it
    entry: ProtocolEntry
    parameters: BaseModel

    @property
    def runnable(self) -> Runnable:
        return Runnable(self.index, self.program, self.choices, self.objective, self.is_optimum)

    @property
    def optimum_mode(self) -> str | None:
        if not self.is_optimum:
            return None
        if self.objective.sinr_floor_db is not None:
            return "floor"
        return "trade-off" if self.objective.maximises == TRADE_OFF else "max-min"


def make_candidate(
    entry: ProtocolEntry, number: int, plugins: Plugins, time_limit_s: float
) -> Candidate:
    key = f"protocols[{number}].name"
    protocol = plugins.protocol(entry.name, key)
    exceptions = {
        ap: plugins.access_point(reference, f"{entry.label}.access_points.{ap}")
        for ap, reference in entry.access_points.items()
    }
    program = Program(
        protocol.access_point,
        {**protocol.access_points, **exceptions},
        protocol.server,
        parameter_model(protocol, key),
        dict(entry.model_extra or {}),
        _has_events(protocol),
    )
    return Candidate(entry, protocol, program, _parameters(program, entry, time_limit_s))


def _has_events(protocol: type[Protocol]) -> bool:
    """Other values are not refused, since a plug-in may use the name for something else."""
    given = (getattr(owner, "timing", None) for owner in (protocol, protocol.access_point))
    timings = {each for each in given if isinstance(each, str)}
    for timing in sorted(timings - {"rounds", "events"}):
        if hint := nearest(timing, ["events"]):
            _log.warning("Warning: %s: timing = %r means rounds%s", protocol.__name__, timing, hint)
    return "events" in timings


def make_variant(
    index: int, candidate: Candidate, sweep_point: SweepPoint, point: Point
) -> Variant:
    entry, program, aps = candidate.entry, candidate.program, sweep_point.network.aps
    if strangers := [ap for ap in program.access_points if not 0 <= ap < aps]:
        raise InputError(
            f"{entry.label}.access_points.{strangers[0]}: the transmit APs are 0 to {aps - 1}"
        )
    if program.server is not None and not sweep_point.has_server:
        raise InputError(
            f"fronthaul.topology: the topology is not connected: {entry.label} needs its server, "
            "and no link reaches cs"
        )
    protocol, limit_s = candidate.protocol, sweep_point.scenario.time_limit_s
    try:
        arguments = (candidate.parameters, sweep_point.network)
        choices = _call([protocol], limit_s, lambda: dict(protocol.choose(*arguments)))
    except Exception as error:
        raise InputError(f"{entry.label}: choose(): {explain(error)}") from error
    program = replace(program, parameter_values={**program.parameter_values, **choices})
    is_optimum = issubclass(protocol, Optimum) and program.is_built_in
    parameters = _parameters(program, entry, limit_s)
    try:
        objective = _call([type(parameters)], limit_s, lambda: _objective(protocol, parameters))
    except Exception as error:
        raise InputError(f"{entry.label}: Parameters: {explain(error)}") from error
    _check_lengths(objective, sweep_point.network, str(entry.label))
    return Variant(
        index, program, choices, objective, is_optimum, sweep_point, point, entry, parameters
    )


def _check_lengths(objective: Objective, network: Network, label: str) -> None:
    for key, values, counted in (
        ("sinr_floor_db", objective.user_floors_db, "users"),
        ("target_weights", objective.target_weights, "targets"),
    ):
        if values is not None and len(values) != (count := getattr(network, counted)):
            cause = f"it lists {len(values)} values, but network.{counted} is {count}"
            raise InputError(f"{label}.{key}: {cause}")


def _objective(protocol: type[Protocol], parameters: BaseModel) -> Objective:
    """Only an `Objective` counts as declared, so a plug-in may use the name for something else."""
    for owner in (parameters, protocol, protocol.access_point):
        with suppress(Exception):
            if isinstance(declared := getattr(owner, "objective", None), Objective):
                return declared
    names = ("sinr_floor_db", "tradeoff")
    return guessed_objective({name: getattr(parameters, name, None) for name in names})


def _parameters(program: Program, entry: ProtocolEntry, time_limit_s: float) -> BaseModel:
    model, values = strict_model(program.parameter_model), program.parameter_values
    try:
        return _call([model], time_limit_s, lambda: model.model_validate(values, extra="forbid"))
    except ValidationError as error:
        raise input_error(error, model, prefix=f"{entry.label}.") from None
    except Exception as error:
        raise InputError(f"{entry.label}: Parameters: {explain(error)}") from error


def _call(classes: list[type], time_limit_s: float, function: Callable[[], Any]) -> Any:
    """Under the time limit, unless the code of `classes` is all built in."""
    is_built_in = all(each.__module__.startswith("cfisac_ray.") for each in classes)
    watchdog = Watchdog(None if is_built_in else time_limit_s, classes)
    with watchdog:
        return watchdog.call(function)
