"""One protocol at one sweep point."""

import inspect
from copy import copy
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel

from cfisac_ray.algorithms.optimum.protocol import Optimum
from cfisac_ray.engine.failures import explain
from cfisac_ray.engine.program import Program
from cfisac_ray.errors import InputError
from cfisac_ray.nodes import AccessPoint, Network
from cfisac_ray.objective import TRADE_OFF, Objective
from cfisac_ray.radio.roles import Choice
from cfisac_ray.results.column_names import built_in_columns
from cfisac_ray.study.plugins.kinds import UPLINK
from cfisac_ray.study.plugins.loading import Plugin, Plugins, node_class
from cfisac_ray.study.scenario.keys import Point
from cfisac_ray.study.scenario.parameters import with_parameters
from cfisac_ray.study.scenario.schema import ProtocolEntry
from cfisac_ray.study.scenario.sweep_point import SweepPoint


@dataclass(frozen=True)
class Variant:
    index: int
    program: Program
    choices: dict[str, Any]  # the parameters that the protocol chose itself
    objective: Objective
    is_optimum: bool  # a built-in one, which other protocols are held against
    is_uplink: bool
    #: Where a selection changes its network: the label, and what it is made of there.
    recipe: tuple[str, Plugin, Program] | None
    # The rest stays in the driver: a sweep point may hold a whole channel file.
    sweep_point: SweepPoint
    point: Point  # the swept keys that concern it
    entry: ProtocolEntry
    parameters: BaseModel

    def __getstate__(self) -> dict[str, Any]:
        sent = ("index", "program", "choices", "objective", "is_optimum", "is_uplink", "recipe")
        return {name: getattr(self, name) for name in sent}

    def after_selection(self, network: Network, choice: Choice) -> "Variant":
        """Its lists by user and by target, and its classes by AP, follow the new numbers."""
        assert self.recipe is not None
        (label, plugin, program), aps = self.recipe, choice.transmitters.tolist()
        values = dict(program.parameter_values)
        by_user = dict.fromkeys(("sinr_floor_db", "user_weights"), choice.served)
        for key, kept in (by_user | {"target_weights": choice.targets}).items():
            if isinstance(listed := values.get(key), list | tuple):
                values[key] = [listed[each] for each in kept] or None
        classes = {aps.index(ap): each for ap, each in program.access_points.items() if ap in aps}
        drafted = with_parameters(plugin.program(values, classes), label)
        program, _, choices, objective = _settled(label, plugin, *drafted, network)
        variant = copy(self)  # which leaves out what stays in the driver
        vars(variant).update(program=program, choices=choices, objective=objective)
        return variant

    @property
    def optimum_mode(self) -> str | None:
        if not self.is_optimum:
            return None
        if self.objective.sinr_floor_db is not None:
            return "floor"
        return "trade-off" if self.objective.maximises == TRADE_OFF else "max-min"


class Draft(NamedTuple):
    """A variant as far as it is known without the network."""

    entry: ProtocolEntry
    plugin: Plugin
    program: Program
    parameters: BaseModel


def draft_of(entry: ProtocolEntry, number: int, plugins: Plugins) -> Draft:
    plugin = plugins.load_any(entry.name, f"protocols[{number}].name")
    other_aps = {}
    for ap, reference in {**plugin.definition.access_points, **entry.access_points}.items():
        key = f"{entry.label}.access_points.{ap}"
        base = plugin.kind.nodes["access_point"]
        other_aps[ap] = node_class(plugins.find(reference, key), base, key)
    program = plugin.program(entry.model_extra or {}, other_aps)
    return Draft(entry, plugin, *with_parameters(program, str(entry.label)))


def make_variant(index: int, draft: Draft, sweep_point: SweepPoint, point: Point) -> Variant:
    entry, plugin, program, parameters = draft
    label, network = str(entry.label), sweep_point.network
    if strangers := [ap for ap in program.access_points if not 0 <= ap < network.aps]:
        raise InputError(
            f"{label}.access_points.{strangers[0]}: the transmit APs are 0 to {network.aps - 1}"
        )
    if program.server is not None and not sweep_point.has_server:
        raise InputError(
            f"fronthaul.topology: the topology is not connected: {label} needs its server, "
            "and no link reaches cs"
        )
    if plugin.kind is UPLINK and sweep_point.scenario.channel.subbands:
        raise InputError(
            f"channel.subbands: {label} is an uplink scheme, and the uplink runs on a flat channel "
            "only. Leave the key out, or give the uplink a study of its own"
        )
    recipe = None if sweep_point.goal is None else (label, plugin, program)
    program, parameters, choices, objective = _settled(label, plugin, program, parameters, network)
    if not sweep_point.scenario.scores:
        _check_spelling(objective.maximises, label)
    is_optimum = issubclass(plugin.definition, Optimum) and program.is_built_in
    kept = (plugin.kind is UPLINK, recipe, sweep_point, point, entry, parameters)
    return Variant(index, program, choices, objective, is_optimum, *kept)


def _settled(
    label: str, plugin: Plugin, program: Program, parameters: BaseModel, network: Network
) -> tuple[Program, BaseModel, dict[str, Any], Objective]:
    """With the protocol's own choices for this network."""
    try:
        choices = dict(plugin.definition.choose(parameters, network))
    except (Exception, SystemExit) as error:
        raise InputError(f"{label}: choose(): {explain(error)}") from error
    if choices:
        program = replace(program, parameter_values={**program.parameter_values, **choices})
        program, parameters = with_parameters(program, label)
    try:
        objective = _objective(plugin, parameters)
    except Exception as error:
        raise InputError(f"{label}: its objective: {explain(error)}") from error
    _check_lengths(objective, network, label)
    if network.streams > 1 and np.ndim(floors := getattr(parameters, "sinr_floor_db", 0)):
        by_stream = {"sinr_floor_db": np.repeat(floors, network.streams).tolist()}
        program = replace(program, parameter_values={**program.parameter_values, **by_stream})
    return program, parameters, choices, objective


def _objective(plugin: Plugin, parameters: BaseModel) -> Objective:
    """What the user's classes say wins over what they inherit from a built-in protocol."""
    if plugin.kind.base is UPLINK.base:  # a worker has a copy of the kind
        return Objective(maximises="uplink_se_bps_hz")
    inherited = None
    for owner in (parameters, plugin.definition, plugin.access_point):
        if declared := _declared_objective(owner):
            if _is_users(owner, "objective"):
                return declared
            inherited = inherited or declared
    floor_db = getattr(parameters, "sinr_floor_db", None)
    if floor_db is None or (inherited and not _is_users(parameters, "sinr_floor_db")):
        return inherited or Objective()
    if inherited and inherited.sinr_floor_db is not None:
        return inherited
    if np.ndim(floor_db) == 0:
        return Objective(maximises="sensing_snr_db", sinr_floor_db=floor_db)
    return Objective(maximises="sensing_snr_db", user_floors_db=floor_db)


def _declared_objective(owner: Any) -> Objective | None:
    """Only an `Objective` counts, so a plug-in may use the name for something else."""
    # A default for `getattr` would hide an AttributeError that a property raises.
    declared = owner.objective if "objective" in dir(owner) else None
    if inspect.ismethod(declared) and not inspect.signature(declared).parameters:
        declared = declared()
    if isinstance(declared, property) and not issubclass(owner, AccessPoint):
        raise TypeError("a property `objective` belongs in the class Parameters")
    return declared if isinstance(declared, Objective) else None


def _is_users(owner: Any, name: str) -> bool:
    """Whether a class of the user's defines that attribute or field."""
    classes = (owner if isinstance(owner, type) else type(owner)).__mro__
    own = (each for each in classes if not each.__module__.startswith("cfisac_ray."))
    return any(name in vars(each) or name in inspect.get_annotations(each) for each in own)


def _check_spelling(column: str, label: str) -> None:
    """A quite different name may be that of a score which this study leaves out."""
    known = [*built_in_columns("runs"), TRADE_OFF]
    if column not in known and (close := get_close_matches(column, known, n=1, cutoff=0.8)):
        raise InputError(
            f"{label}: its objective maximises {column!r}, which is no column; did you mean "
            f"{close[0]!r}? If it is a score of your own, list that in `scores`"
        )


def _check_lengths(objective: Objective, network: Network, label: str) -> None:
    for key, values, counted, count in (
        ("sinr_floor_db", objective.user_floors_db, "users", network.users // network.streams),
        ("target_weights", objective.target_weights, "targets", network.targets),
    ):
        if values is not None and len(values) != count:
            cause = f"it lists {len(values)} values, but network.{counted} is {count}"
            raise InputError(f"{label}.{key}: {cause}")
