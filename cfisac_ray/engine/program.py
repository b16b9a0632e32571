"""A protocol with its parameters: what makes the nodes of a run."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict

from cfisac_ray.engine.parameter_files import with_paths
from cfisac_ray.nodes.base import AccessPointNode, ServerNode

Node = TypeVar("Node", AccessPointNode, ServerNode)

_STRICT = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True)


class NoParameters(BaseModel):
    model_config = ConfigDict(defer_build=True, **_STRICT)


def strict_model(model: type[BaseModel]) -> type[BaseModel]:
    """The same parameters, frozen, and with unknown keys and NaN refused."""
    if not (model.model_config.get("frozen") and model.model_config.get("extra") == "forbid"):
        namespace = {"model_config": _STRICT, "__module__": model.__module__}
        model = type(model.__name__, (model,), namespace)
    model.model_rebuild(raise_errors=False)  # now, or it would count as a validator's time
    return model


@dataclass(frozen=True)
class Program:
    access_point: type[AccessPointNode]
    access_points: Mapping[int, type[AccessPointNode]]  # exceptions, by AP index
    server: type[ServerNode] | None
    parameter_model: type[BaseModel]
    #: As the user gave them. Each process validates them itself, so a validator runs once on each.
    parameter_values: Mapping[str, Any]
    has_events: bool = False  # whether its timing is "events"
    is_stacked: bool = False  # whether its nodes take a stack of realizations
    unstacked_aps: frozenset[int] = frozenset()  # the exceptions to that

    def access_point_class(self, index: int) -> type[AccessPointNode]:
        return self.access_points.get(index, self.access_point)

    @property
    def classes(self) -> list[type]:
        servers = [self.server] if self.server else []
        return [self.access_point, *self.access_points.values(), *servers, self.parameter_model]

    @property
    def is_built_in(self) -> bool:
        return all(each.__module__.startswith("cfisac_ray.") for each in self.classes)

    def parameter_source(self) -> Callable[[], Any]:
        """Gives each node parameters through which it cannot reach another node. Validators are
        plug-in code, so they run only within the first node's step."""
        model = strict_model(self.parameter_model)
        parameters, is_immutable = None, False

        def for_node() -> Any:
            nonlocal parameters, is_immutable
            if parameters is None:
                parameters = model.model_validate(with_paths(self.parameter_values))
                is_immutable = all(isinstance(x, str | int | float | None) for _, x in parameters)
            return parameters if is_immutable else copy.deepcopy(parameters)

        return for_node


def make_node(node_class: type[Node], **attributes: Any) -> Node:
    """A node's own `__init__`, if it has one, already finds its attributes."""
    node = node_class.__new__(node_class)
    node.__dict__.update(attributes)
    node.__init__()  # type: ignore[misc]
    return node
