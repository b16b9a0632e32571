"""The text of `cfisac list`."""

import ast
import json
from collections.abc import Iterator, Sequence
from importlib.resources import files
from typing import Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from cfisac_ray.errors import InputError, nearest
from cfisac_ray.study.plugins.kinds import (
    KINDS,
    POWER_RULE,
    PROTOCOL,
    SELECTOR,
    SENSING,
    UPLINK,
    Kind,
)
from cfisac_ray.study.plugins.loading import Plugins, installed
from cfisac_ray.study.scenario.loading import built_in_scenarios, load_scenario


def listing() -> str:
    lines = ["Scenarios"]
    for name, path in built_in_scenarios().items():
        lines.append(f"  {name:22}{load_scenario(path).document.get('description', '')}")
    lines += ["", "Protocols, with the defaults of their parameters", *_with_parameters(PROTOCOL)]
    lines += [
        "",
        "Uplink schemes, which are also listed under protocols",
        *_with_parameters(UPLINK),
    ]
    lines += ["", "Rules for uplink.power_control, beside full", *_with_parameters(POWER_RULE)]
    lines += ["", "Sensing schemes, for sensing.scheme"]
    for name, reference in SENSING.built_in.items():
        lines.append(f"  {name:13}{_docstring(reference)}")
    lines += ["", "Selectors, for selection.selector"]
    lines += [f"  {name:13}{_docstring(each)}" for name, each in SELECTOR.built_in.items()]
    if others := installed(PROTOCOL):
        lines += ["", "Installed plug-ins", *(f"  {name:12} {at}" for name, at in others.items())]
    return "\n".join(lines)


def entry(name: str) -> str:
    """A scenario's text, or an algorithm with its parameters."""
    tidy, scenarios = name.strip().lower(), built_in_scenarios()
    if tidy in scenarios:
        return scenarios[tidy].read_text(encoding="utf-8").rstrip()
    for kind in KINDS:
        if tidy in kind.built_in or name in installed(kind):
            shown = _with_parameters(kind, [name if name in installed(kind) else tidy])
            return "\n".join([kind.noun.capitalize(), *shown])
    known = [*scenarios, *(each for kind in KINDS for each in kind.built_in)]
    raise InputError(f"no scenario or algorithm is called {name!r}{nearest(name, known)}")


def _with_parameters(kind: Kind, names: Sequence[str] = ()) -> Iterator[str]:
    for name in names or kind.built_in:
        plugin = Plugins().load(kind, name if names else kind.built_in[name], name)
        yield f"  {name:12} {(plugin.definition.__doc__ or '').partition(chr(10))[0]}"
        for key, field in plugin.parameter_model.model_fields.items():
            setting = f"{key} = {'none' if field.default is None else json.dumps(field.default)}"
            yield f"      {setting:32}  {_help(field)}".rstrip()


def _docstring(reference: str) -> str | None:
    """Read from the source, since importing a scheme loads Numba, which takes a second."""
    module, _, name = reference.partition(":")
    package, _, stem = module.rpartition(".")
    tree = ast.parse(files(package).joinpath(f"{stem}.py").read_text(encoding="utf-8"))
    classes = {each.name: each for each in tree.body if isinstance(each, ast.ClassDef)}
    return ast.get_docstring(classes[name])


def _help(field: FieldInfo) -> str:
    choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
    return ": ".join(filter(None, [" | ".join(map(str, choices)), field.description]))
