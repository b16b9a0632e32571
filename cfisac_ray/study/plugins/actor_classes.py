"""Takes a class from under `@ray.remote`. Nodes are plain objects, and we make their actors."""

import sys
from collections.abc import Mapping
from functools import cache
from typing import Any

_ORIGINAL = "__ray_actor_class__"


def plain_class(value: Any) -> Any:
    """Anything but an actor class is returned as it is. Ray is not imported."""
    if "ray" in sys.modules and hasattr(type(value), _ORIGINAL):
        return _unwrapped(value)
    return value


class _Findable:
    """Pickle finds a class by its name, which now belongs to the actor class. This renames the
    original, here and in each process that unpickles it, since that may send it on."""

    def __init__(self, original: type) -> None:
        self._original, name = original, original.__qualname__
        named = getattr(sys.modules.get(original.__module__), name, None)
        if getattr(named, _ORIGINAL, None) is original:
            original.__qualname__ = f"{name}.{_ORIGINAL}"

    def __reduce__(self) -> tuple[type, tuple[type]]:
        return _Findable, (self._original,)


@cache
def _unwrapped(actor_class: Any) -> type:
    original, options = getattr(actor_class, _ORIGINAL), actor_class._default_options
    name, module = original.__qualname__, original.__module__
    asked = {key: options[key] for key in ("num_cpus", "num_gpus", "memory") if options.get(key)}
    asked |= options.get("resources") or {}
    own = getattr(original, "ray_resources", {})
    resources = {**own, **asked} if isinstance(own, Mapping) else own
    namespace: dict[str, Any] = {
        "ray_resources": resources,
        "__module__": module,
        "__qualname__": name,
    }
    namespace["_findable"] = _Findable(original)
    return type(original.__name__, (original,), namespace)
