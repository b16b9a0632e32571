"""Finds the sensing scheme that a scenario names: a built-in, `file.py:Name` or `module:Name`."""

from typing import Any, NamedTuple

from pydantic import BaseModel

from cfisac_ray.algorithms.sensing import BUILT_IN_SCHEMES
from cfisac_ray.engine.program import NoParameters
from cfisac_ray.errors import InputError, nearest
from cfisac_ray.nodes import ReceiveAccessPoint, Sensing, SensingServer, SensingTransmitter
from cfisac_ray.radio.sensing.settings import SensingSettings
from cfisac_ray.study.plugins.actor_classes import plain_class
from cfisac_ray.study.plugins.loading import Plugins, require_subclass

_PARTS = {
    "transmitter": SensingTransmitter,
    "receiver": ReceiveAccessPoint,
    "server": SensingServer,
}


class SchemeClasses(NamedTuple):
    transmitter: Any
    receiver: Any
    server: Any
    parameters: type[BaseModel]

    @property
    def counts_votes(self) -> bool:
        from cfisac_ray.algorithms.sensing.local import BitServer

        return issubclass(self.server, BitServer)


def find_scheme(reference: Any, key: str, plugins: Plugins) -> SchemeClasses:
    if isinstance(reference, str) and ":" not in reference:
        reference = _built_in(reference, key)
    scheme = plugins.find(reference, key)
    if not (isinstance(scheme, type) and issubclass(scheme, Sensing)):
        raise InputError(f"{key}: {reference!r} is not a subclass of Sensing")
    nodes = {part: plain_class(getattr(scheme, part, None)) for part in _PARTS}
    for part, base in _PARTS.items():
        require_subclass(nodes[part], base, key, part)
    parameters = getattr(scheme, "Parameters", NoParameters)
    require_subclass(parameters, BaseModel, key, "Parameters")
    if taken := SensingSettings.model_fields.keys() & parameters.model_fields.keys():
        raise InputError(f"{key}: a parameter cannot be called {min(taken)!r}")
    return SchemeClasses(**nodes, parameters=parameters)


def _built_in(name: str, key: str) -> str:
    if name.strip().lower() in BUILT_IN_SCHEMES:
        return BUILT_IN_SCHEMES[name.strip().lower()]
    hint = nearest(name, BUILT_IN_SCHEMES) or f"; the schemes are {', '.join(BUILT_IN_SCHEMES)}"
    raise InputError(
        f'{key}: unknown scheme {name!r}{hint} (write a plug-in as "my_file.py:MyScheme")'
    )
