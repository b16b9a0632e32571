"""Plug-ins that a command names, and their place in a scenario that was written without them."""

import tomllib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from itertools import count
from pathlib import Path
from typing import Any

from cfisac_ray.errors import InputError
from cfisac_ray.nodes import UplinkAccessPoint, UplinkServer
from cfisac_ray.nodes.script import script_class
from cfisac_ray.study.plugins.kinds import (
    KINDS,
    POWER_RULE,
    PROTOCOL,
    SELECTOR,
    SENSING,
    UPLINK,
    Kind,
)
from cfisac_ray.study.plugins.loading import Plugin, Plugins, name_of
from cfisac_ray.study.scenario.keys import anchored
from cfisac_ray.study.scenario.loading import Document, plain
from cfisac_ray.study.scenario.schema import Scenario

FLOOR = "sinr_floor_db"
#: A scenario has one plug-in of each of these kinds, so several are swept under this key.
SWEPT_AS = {
    SENSING: "sensing.scheme",
    SELECTOR: "selection.selector",
    POWER_RULE: "uplink.power_control",
}
#: The kinds that have a small scenario with a baseline, by its name.
STARTERS = {"protocol": PROTOCOL, "uplink": UPLINK, "sensing": SENSING, "selector": SELECTOR}


@dataclass(frozen=True)
class Entrant:
    reference: Any  # a class, or a name whose path is absolute
    label: str
    kind: Kind
    parameters: Collection[str]


def entrants_named(references: Iterable[Any], taken: Iterable[str] = ()) -> list[Entrant]:
    """Each is labelled with the name of its class, and numbered if that is `taken`."""
    plugins, found, labels = Plugins(), [], {*taken, *Scenario.model_fields}
    here = Path.cwd()  # loading a plug-in may change it
    for given in dict.fromkeys(map(plain, references)):
        reference = anchored(".name", given, here)
        plugin = _of_any_kind(reference, name_of(given), plugins)
        name = label = name_of(given).rpartition(":")[2].rpartition(".")[2]
        numbers = count(2)
        while label in labels:
            label = f"{name}-{next(numbers)}"
        labels.add(label)
        found.append(Entrant(reference, label, plugin.kind, plugin.parameter_model.model_fields))
    return found


def _of_any_kind(reference: Any, key: str, plugins: Plugins) -> Plugin:
    """An `Uplink` whose nodes have no way to handle a block is a rule of power control."""
    plugin = plugins.load_any(reference, key, KINDS)
    if plugin.kind is not UPLINK:
        return plugin
    ap, server = plugin.access_point, plugin.nodes["server"]
    has_blocks = (
        ap.listen is not UplinkAccessPoint.listen or server.receive is not UplinkServer.receive
    )
    if has_blocks or (script_class(ap) and script_class(server)):
        return plugin
    return plugins.load(POWER_RULE, reference, key)


def entered(
    scenario: Document, entrants: Sequence[Entrant], overrides: Mapping[str, Any]
) -> tuple[Document, dict[str, Any]]:
    """The scenario with the plug-ins, and the overrides that are left to apply to it.

    A bare name, or `sweep.NAME`, is a parameter of the plug-ins. One that takes a floor gets that
    of the scenario's first protocol.
    """
    own = {key: value for key, value in overrides.items() if entrants and is_parameter(key)}
    scenario, left = plain(scenario), {k: v for k, v in overrides.items() if k not in own}
    floor = scenario["protocols"][0].get(FLOOR)
    for each in entrants:
        key = SWEPT_AS.get(each.kind)
        owner, swept = each.label if key is None else key.partition(".")[0], {}
        for name, value in own.items():
            if name.startswith("sweep."):
                swept[f"{owner}.{name.removeprefix('sweep.')}"] = value
            elif key:
                swept[f"{owner}.{name}"] = [value]
            else:
                left[f"{owner}.{name}"] = value
        if key:
            scenario["sweep"].append({key: [each.reference], **swept})
        else:
            given = {FLOOR: floor} if FLOOR in each.parameters and floor is not None else {}
            scenario["protocols"].append({"name": each.reference, "label": each.label, **given})
            left |= {f"sweep.{name}": values for name, values in swept.items()}
    return scenario, left


def is_parameter(key: str) -> bool:
    name = key.removeprefix("sweep.")
    return "." not in name and name not in Scenario.model_fields


def starter_text(name: str) -> str:
    return (files("cfisac_ray.cli") / "starters" / f"{name}.toml").read_text(encoding="utf-8")


def beside_a_baseline(entrant: Entrant) -> Document:
    """The scenario of `cfisac run FILE.py:Class`, before the plug-in is entered."""
    if entrant.kind is POWER_RULE:
        return tomllib.loads(starter_text("uplink")) | {"sweep": [{SWEPT_AS[POWER_RULE]: ["full"]}]}
    return tomllib.loads(starter_text(next(x for x in STARTERS if STARTERS[x] is entrant.kind)))


def require_open_keys(overrides: Iterable[str]) -> None:
    for key in overrides:
        if key.removeprefix("sweep.") in ("protocols", "sweep", "description"):
            raise InputError(f"--set {key}: this command fixes it; use `cfisac run` for a study")
