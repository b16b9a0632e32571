"""Finds what a scenario names: a built-in, `file.py:Name`, `module:Name` or an entry point."""

from collections.abc import Callable
from functools import partial, reduce
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import BaseModel

from cfisac_ray.algorithms.catalogue import BUILT_IN
from cfisac_ray.engine.directories import importing
from cfisac_ray.engine.failures import explain
from cfisac_ray.engine.program import NoParameters
from cfisac_ray.engine.watchdog import Watchdog
from cfisac_ray.errors import InputError, nearest
from cfisac_ray.nodes import AccessPoint, CentralServer, Protocol
from cfisac_ray.study.plugins.actor_classes import plain_class
from cfisac_ray.study.plugins.bundle import Bundle, read_bundle
from cfisac_ray.study.plugins.digest import import_with_digest, unrepeatable

ENTRY_POINT_GROUP = "cfisac_ray.algorithms"
#: Frozen as first released. An installed plug-in wins over any later built-in of its name.
FIRST_BUILT_IN = frozenset(
    ("splitopt", "jointopt", "centralized", "subspace", "stripe", "fixed_split", "mr")
) | {"local_rzf", "local_mmse", "central_rzf"}
#: However short `time_limit_s` is, an import may take this long, as a large library's does.
LEAST_IMPORT_LIMIT_S = 30.0


def file_of(reference: Any) -> Path | None:
    """The file that a `file.py:Name` reference is in."""
    if isinstance(reference, str) and reference.rpartition(":")[0].lower().endswith(".py"):
        return Path(reference.rpartition(":")[0])
    return None


def name_of(reference: Any) -> str:
    if isinstance(reference, str):
        return reference
    return f"{reference.__module__}:{getattr(reference, '__qualname__', type(reference).__name__)}"


def installed_protocols() -> dict[str, str]:
    from importlib.metadata import entry_points

    return {point.name: point.value for point in entry_points(group=ENTRY_POINT_GROUP)}


class Plugins:
    """Reads each file once, and remembers what a study's results depend on."""

    def __init__(self) -> None:
        self.bundles: dict[Path, Bundle] = {}
        self.time_limit_s = 0.0  # of the scenario whose plug-ins are being found
        self._digests: dict[str, str] = {}
        self._modules: dict[str, tuple[ModuleType, str]] = {}

    def identity(self, reference: Any) -> str:
        """Changes when the code does. An object's state cannot be seen, so it never repeats."""
        if not isinstance(reference, str):
            return unrepeatable()
        return self._digests.get(reference, reference)

    def protocol(self, reference: Any, key: str) -> type[Protocol]:
        found = self.find(reference, key)
        if isinstance(found, type) and issubclass(found, AccessPoint):
            if any(each.__module__.startswith("cfisac_ray.algorithms.") for each in found.__mro__):
                raise InputError(
                    f"{key}: {found.__name__} needs its protocol's server and parameters: name a "
                    f"subclass of that protocol, with access_point = {found.__name__}"
                )
            return type(found.__name__, (Protocol,), {"access_point": found})
        if not (isinstance(found, type) and issubclass(found, Protocol)):
            raise InputError(f"{key}: {reference!r} is not a subclass of Protocol or AccessPoint")
        found = _with_plain_classes(found)
        require_subclass(getattr(found, "access_point", None), AccessPoint, key, "access_point")
        for each in found.access_points.values():
            require_subclass(each, AccessPoint, key, "access_points")
        if found.server is not None:
            require_subclass(found.server, CentralServer, key, "server")
        return found

    def access_point(self, reference: Any, key: str) -> type[AccessPoint]:
        found = self.find(reference, key)
        require_subclass(found, AccessPoint, key, str(reference))
        return found

    def function(self, reference: Any, key: str) -> Callable[..., Any]:
        found = self.find(reference, key)
        if not callable(found):
            raise InputError(f"{key}: {reference!r} is not a function")
        return found

    def find(self, reference: Any, key: str) -> Any:
        if not isinstance(reference, str):
            return plain_class(reference)
        target = reference if ":" in reference else _registered(reference, key)
        source, _, attribute = target.rpartition(":")
        path = file_of(target)
        if path is not None and path not in self.bundles and not path.is_file():
            raise InputError(f"{key}: there is no file {path}")
        try:
            module, digest = self._imported(source, path)
        except Exception as error:
            raise InputError(f"{key}: cannot import {source}: {explain(error)}") from error
        is_ours = source.startswith("cfisac_ray.")
        self._digests.setdefault(reference, target if is_ours else f"sha256:{digest}:{attribute}")
        try:
            return plain_class(reduce(getattr, attribute.split("."), module))
        except AttributeError:
            hint = nearest(attribute, [name for name in vars(module) if not name.startswith("_")])
            raise InputError(f"{key}: {source} has no {attribute!r}{hint}") from None

    def _imported(self, source: str, path: Path | None) -> tuple[ModuleType, str]:
        """The module, and the digest of its code."""
        if source not in self._modules:
            load: Callable[[], ModuleType] = partial(_import, source)
            of_bundle = ""
            if path is not None:
                bundle = self.bundles[path] = read_bundle(path)
                load, of_bundle = bundle.load, bundle.digest
            limit_s = max(self.time_limit_s, LEAST_IMPORT_LIMIT_S)
            watchdog = Watchdog(None if source.startswith("cfisac_ray.") else limit_s)
            with watchdog:
                module, digest = import_with_digest(source, partial(watchdog.call, load))
            self._modules[source] = module, digest + of_bundle
        return self._modules[source]


def _import(name: str) -> ModuleType:
    with importing(name):
        return import_module(name)


def _with_plain_classes(protocol: type[Protocol]) -> type[Protocol]:
    """The protocol, or where its node classes are under `@ray.remote` a subclass without that."""
    given = {name: getattr(protocol, name, None) for name in ("access_point", "server")}
    plain = {name: plain_class(each) for name, each in given.items()}
    given["access_points"] = dict(protocol.access_points)
    plain["access_points"] = {ap: plain_class(each) for ap, each in protocol.access_points.items()}
    if plain == given:
        return protocol
    return type(protocol.__name__, (protocol,), {**plain, "__module__": protocol.__module__})


def parameter_model(protocol: type[Protocol], key: str) -> type[BaseModel]:
    """The protocol's own `Parameters`, or else those of its AP class."""
    of_ap = getattr(protocol.access_point, "Parameters", NoParameters)
    model = getattr(protocol, "Parameters", of_ap)
    require_subclass(model, BaseModel, key, "Parameters")
    if of_ap is not NoParameters and not issubclass(model, of_ap):
        raise InputError(
            f"{key}: both {protocol.__name__} and its access_point have Parameters; define them on "
            "the protocol alone, as a subclass of any that it inherits"
        )
    if taken := {"name", "label", "access_points"} & model.model_fields.keys():
        raise InputError(f"{key}: a parameter cannot be called {min(taken)!r}")
    return model


def _registered(name: str, key: str) -> str:
    tidy = name.strip().lower()
    if tidy in FIRST_BUILT_IN:
        return BUILT_IN[tidy]
    if name.lower().endswith(".py"):
        raise InputError(f'{key}: name what to take from that file, as in "{name}:MyName"')
    installed = installed_protocols()
    if name in installed:
        return installed[name]
    if tidy in BUILT_IN:
        return BUILT_IN[tidy]
    hint = nearest(name, [*BUILT_IN, *installed])
    raise InputError(
        f"{key}: unknown name {name!r}{hint} (`cfisac list` shows the built-in ones; "
        'write a plug-in as "my_file.py:MyName")'
    )


def require_subclass(found: Any, base: type, key: str, what: str) -> None:
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"{key}: {what} must be a subclass of {base.__name__}")
