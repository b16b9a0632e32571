"""Finds what a scenario names: a built-in, `file.py:Name`, `module:Name` or an entry point."""

import logging
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from importlib import import_module
from operator import itemgetter
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import BaseModel

from cfisac_ray.engine.failures import explain
from cfisac_ray.engine.program import NoParameters, Program
from cfisac_ray.errors import InputError, nearest
from cfisac_ray.results.cells import file_stem
from cfisac_ray.study.plugins import sources, watch
from cfisac_ray.study.plugins.actor_classes import plain_class
from cfisac_ray.study.plugins.folder import PluginFolder, folder_at
from cfisac_ray.study.plugins.kinds import LISTED, PROTOCOL, Kind

_log = logging.getLogger("cfisac_ray")


@dataclass(frozen=True)
class Plugin:
    """A protocol, a sensing scheme or the like, be it built in or the user's."""

    kind: Kind
    definition: Any  # the subclass of `kind.base`
    nodes: dict[str, Any]  # the node classes, by the attributes of `kind.nodes`
    parameter_model: type[BaseModel]
    has_events: bool

    @property
    def access_point(self) -> Any:
        return self.nodes[self.kind.ap_attribute]

    def program(self, values: Mapping[str, Any], other_aps: Mapping[int, Any]) -> Program:
        """`other_aps` gives the classes of the APs that are not ordinary ones."""
        server, model = self.nodes["server"], self.parameter_model
        program = Program(self.access_point, other_aps, server, model, values, self.has_events)
        if not getattr(self.definition, "__stacked__", False):
            return program
        # What derives from a plug-in's own AP was written for stacks too. Ours take either form.
        is_ours = self.access_point.__module__.startswith("cfisac_ray.")
        unstacked = [
            ap
            for ap, each in other_aps.items()
            if is_ours or not issubclass(each, self.access_point)
        ]
        return replace(program, is_stacked=True, unstacked_aps=frozenset(unstacked))


class Plugins:
    """Imports each file once, and remembers what a study's results depend on.

    `key` is the place in the scenario that an error names.
    """

    def __init__(self) -> None:
        self.folders: dict[Path, PluginFolder] = {}
        self._modules: dict[str, tuple[ModuleType, str]] = {}
        self._identities: dict[str, str] = {}
        self._loaded: dict[tuple[Kind, Any], Plugin] = {}
        self._files: dict[Path, bytes] = {}
        self._objects: dict[int, Any] = {}

    @property
    def has_objects(self) -> bool:
        """Whether any was given as a class or function, whose data is in this process's memory."""
        return bool(self._objects)

    def copies(self) -> dict[str, bytes]:
        """The user's code as it was loaded, by a file name that is its own in any case."""
        codes = [(path.stem, code) for path, code in self._files.items()]
        for each in self._objects.values():
            text = sources.text_of_object(each).encode(errors="backslashreplace")
            codes.append((name_of(each).rpartition(":")[2].rpartition(".")[2], text))
        copies: dict[str, bytes] = {}
        for stem, code in filter(itemgetter(1), codes):
            name = file_stem(stem)
            while f"{name}.py".lower() in map(str.lower, copies):
                name += "_"
            copies[f"{name}.py"] = code
        return copies

    def identity(self, reference: Any) -> str:
        """Changes when the code does, and does not depend on where its files lie."""
        if isinstance(reference, str):
            return self._identities.get(reference, reference)
        return f"sha256:{sources.digest_of_object(reference)}:{name_of(reference)}"

    def load(self, kind: Kind, reference: Any, key: str) -> Plugin:
        if not isinstance(reference, str | type):
            raise InputError(f"{key}: must be a name or a class (got {reference!r:.80})")
        if (kind, reference) not in self._loaded:
            self._loaded[kind, reference] = _plugin(kind, self.find(reference, key, kind), key)
        return self._loaded[kind, reference]

    def load_any(self, reference: Any, key: str, kinds: Sequence[Kind] = LISTED) -> Plugin:
        """As the first of these kinds that it fits, or else as the first of all."""
        if isinstance(reference, str) and ":" not in reference:
            name = reference.strip().lower()
            own = next((kind for kind in kinds if name in kind.built_in), kinds[0])
            if reference not in installed(kinds[0]):
                return self.load(own, reference, key)
        bases = getattr(self.find(reference, key, kinds[0]), "__mro__", ())
        fitting = (x for x in kinds if x.base in bases or x.nodes[x.ap_attribute] in bases)
        return self.load(next(fitting, kinds[0]), reference, key)

    def function(self, reference: Any, key: str) -> Callable[..., Any]:
        found = self.find(reference, key)
        if not callable(found):
            raise InputError(f"{key}: {reference!r} is not a function")
        return found

    def find(self, reference: Any, key: str, kind: Kind = PROTOCOL) -> Any:
        if not isinstance(reference, str):
            watch.note_files()
            return self._objects.setdefault(id(found := plain_class(reference)), found)
        target = reference if ":" in reference else _registered(kind, reference, key)
        source, _, attribute = target.rpartition(":")
        if source not in self._modules:
            self._modules[source] = self._import(source, file_of(target), key)
        module, digest = self._modules[source]
        self._identities[reference] = f"sha256:{digest}:{attribute}" if digest else target
        try:
            return plain_class(reduce(getattr, attribute.split("."), module))
        except AttributeError:
            hint = nearest(attribute, [name for name in vars(module) if not name.startswith("_")])
            raise InputError(f"{key}: {source} has no {attribute!r}{hint}") from None

    def _import(self, source: str, path: Path | None, key: str) -> tuple[ModuleType, str]:
        """The module, and the digest of its code unless that is cfisac-ray's own."""
        if path is not None and not path.is_file():
            raise InputError(f"{key}: there is no file {path}")
        if not source.startswith("cfisac_ray."):
            watch.note_files()
        try:
            if path is None:
                module = import_module(source)
                code = sources.of_module(module.__name__)
            else:
                if path.parent not in self.folders:
                    self.folders[path.parent] = folder_at(path.parent)
                module, code = self.folders[path.parent].load(path)
        except (Exception, SystemExit) as error:
            raise InputError(f"{key}: cannot import {source}: {explain(error)}") from error
        is_ours = module.__name__.startswith("cfisac_ray.")
        self._files.update({} if is_ours else dict(code.values()))
        return module, "" if is_ours else sources.digest(code)


def file_of(reference: Any) -> Path | None:
    """The file that a `file.py:Name` reference is in."""
    if isinstance(reference, str) and reference.rpartition(":")[0].lower().endswith(".py"):
        return Path(reference.rpartition(":")[0])
    return None


def name_of(reference: Any) -> str:
    if isinstance(reference, str):
        return reference
    named = reference if hasattr(reference, "__qualname__") else type(reference)
    return f"{named.__module__}:{named.__qualname__}"


def installed(kind: Kind) -> dict[str, str]:
    """The plug-ins that packages have registered, by name."""
    if kind.entry_point_group is None:
        return {}
    state = tuple((path, os.path.getmtime(path)) for path in sys.path if os.path.isdir(path))
    return _entry_points(kind.entry_point_group, state)


@cache
def _entry_points(group: str, state_of_paths: object) -> dict[str, str]:
    """The search takes as long as a small study, so it is repeated only if a folder has changed."""
    from importlib.metadata import entry_points

    return {point.name: point.value for point in entry_points(group=group)}


def _registered(kind: Kind, name: str, key: str) -> str:
    """An installed plug-in keeps its name, whatever a later release builds in."""
    tidy, others = name.strip().lower(), installed(kind)
    if name in others:
        if tidy in kind.built_in:
            _log.warning("Warning: %s is the installed %s, not the built-in", name, others[name])
        return others[name]
    if tidy in kind.built_in:
        return kind.built_in[tidy]
    if tidy.endswith(".py"):
        raise InputError(f'{key}: name what to take from that file, as in "{name}:MyName"')
    known = [each for alike in (LISTED if kind in LISTED else [kind]) for each in alike.built_in]
    raise InputError(
        f"{key}: unknown {kind.noun} {name!r}{nearest(name, [*known, *others])} "
        '(`cfisac list` shows the built-in ones; write a plug-in as "my_file.py:MyName")'
    )


def node_class(found: Any, base: type, key: str) -> Any:
    found = plain_class(found)
    if not _is_subclass(found, base):
        raise InputError(f"{key} must be a subclass of {base.__name__}")
    return found


def _plugin(kind: Kind, found: Any, key: str) -> Plugin:
    ap_base = kind.nodes[kind.ap_attribute]
    if not kind.needs_server and _is_subclass(found, ap_base):
        if any(each.__module__.startswith("cfisac_ray.algorithms.") for each in found.__mro__):
            raise InputError(
                f"{key}: {found.__name__} needs its {kind.noun}'s server and parameters: name a "
                f"subclass of that {kind.noun}, with {kind.ap_attribute} = {found.__name__}"
            )
        found = type(found.__name__, (kind.base,), {kind.ap_attribute: found})
    if not _is_subclass(found, kind.base):
        bases = kind.base.__name__ + ("" if kind.needs_server else f" or {ap_base.__name__}")
        raise InputError(f"{key}: {getattr(found, '__name__', found)} is not a subclass of {bases}")

    nodes: dict[str, Any] = {name: getattr(found, name, None) for name in kind.nodes}
    for name, base in kind.nodes.items():
        if name != "server" or kind.needs_server or nodes[name] is not None:
            nodes[name] = node_class(nodes[name], base, f"{key}: {name}")
    ap = nodes[kind.ap_attribute]
    return Plugin(kind, found, nodes, _parameters(kind, found, ap, key), _has_events(found, ap))


def _parameters(kind: Kind, definition: type, ap: type, key: str) -> type[BaseModel]:
    """Its own `Parameters`, or else those of its AP class."""
    of_ap = getattr(ap, "Parameters", NoParameters)
    model: Any = getattr(definition, "Parameters", of_ap)
    if not _is_subclass(model, BaseModel):
        raise InputError(f"{key}: Parameters must be a subclass of BaseModel")
    if of_ap is not NoParameters and not issubclass(model, of_ap):
        raise InputError(
            f"{key}: both {definition.__name__} and its {kind.ap_attribute} have Parameters; "
            f"define them on the {kind.noun} alone, as a subclass of any that it inherits"
        )
    if taken := model.model_fields.keys() & kind.other_keys:
        raise InputError(f"{key}: a parameter cannot be called {min(taken)!r}")
    return model


def _has_events(definition: type, ap: type) -> bool:
    """Other values are not refused, since a plug-in may use the name for something else."""
    given = (getattr(owner, "timing", None) for owner in (definition, ap))
    timings = {each for each in given if isinstance(each, str)}
    for timing in sorted(timings - {"rounds", "events"}):
        if hint := nearest(timing, ["events"]):
            name = definition.__name__
            _log.warning("Warning: %s: timing = %r means rounds%s", name, timing, hint)
    return "events" in timings


def _is_subclass(found: Any, base: type) -> bool:
    return isinstance(found, type) and issubclass(found, base)
