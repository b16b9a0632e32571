"""Gets the user's own classes and functions to the actors. Plug-in files go as bundles instead."""

import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ray import cloudpickle

from cfisac_ray.errors import InputError
from cfisac_ray.plugins.channel import PluginDrops
from cfisac_ray.scenario.plan import Plan


def require_portable_protocols(plan: Plan) -> None:
    for variant in plan.variants:
        if not variant.program.is_built_in and (error := _pickling_error(variant.runnable)):
            raise InputError(
                f"{variant.entry.label} cannot be sent to Ray's actors ({error}); "
                "put it in a file, or use the inline back end"
            ) from error


def why_worker_cannot_travel(plan: Plan) -> Exception | None:
    """A score or channel plug-in may hold an open file or a lock, which cannot be sent."""
    return _pickling_error([plan.scores, _plugin_sources(plan)])


@contextmanager
def own_modules_by_value(plan: Plan) -> Iterator[None]:
    """Code from the user's own modules travels whole, since other nodes lack those files."""
    classes = [each for variant in plan.variants for each in variant.program.classes]
    functions = [source.model for source in _plugin_sources(plan)]
    for score in plan.scores:
        functions += [score.function, *score.parameters.values()]
    names = {str(getattr(each, "__module__", "")).partition(".")[0] for each in classes + functions}
    names -= {"cfisac_ray", "__main__", *cloudpickle.cloudpickle.list_registry_pickle_by_value()}
    own = [sys.modules[name] for name in names if _is_users_own(sys.modules.get(name))]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def _plugin_sources(plan: Plan) -> list[PluginDrops]:
    return [each.source for each in plan.sweep_points if isinstance(each.source, PluginDrops)]


def _is_users_own(module: Any) -> bool:
    file = getattr(module, "__file__", None)
    return file is not None and not file.startswith(tuple(sysconfig.get_paths().values()))


def _pickling_error(value: Any) -> Exception | None:
    try:
        cloudpickle.dumps(value)
    except Exception as error:
        return error
    return None
