"""Gets the user's own classes and functions to the actors. Plug-in files go as bundles instead."""

import io
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from types import ModuleType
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
    """A score or channel plug-in may hold an open file or a lock, which cannot be sent. So may a
    protocol that is in the same module, and therefore travels by value too."""
    programs = [each.program for each in plan.variants if not each.program.is_built_in]
    return _pickling_error([plan.scores, _plugin_sources(plan), programs])


def nodes_by_value(plan: Plan) -> AbstractContextManager[None]:
    """Classes from the user's own modules travel whole, since other hosts lack those files."""
    return _by_value(_top_name(each) for v in plan.variants for each in v.program.classes)


@contextmanager
def worker_code_by_value(plan: Plan) -> Iterator[None]:
    """Scores and channel models travel whole, with the user's own single-file modules that they
    reach. A worker that imported those anew would miss what the user's program has set there."""
    functions = [source.model for source in _plugin_sources(plan)]
    for score in plan.scores:
        functions += [score.function, *score.parameters.values()]
    with ExitStack() as stack:
        names, reached = set(map(_top_name, functions)), _ReachedModules()
        while names:
            stack.enter_context(_by_value(names))
            names = reached.new_in(functions)
        yield


class _ReachedModules(cloudpickle.Pickler):
    """Pickles a value only to see which single-file modules it refers to."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self._names: set[str] = set()

    def new_in(self, value: Any) -> set[str]:
        before = self._names.copy()
        self.clear_memo()
        with suppress(Exception):  # `why_worker_cannot_travel` reports it
            self.dump(value)
        return self._names - before

    def reducer_override(self, value: Any) -> Any:
        module = sys.modules.get(_top_name(value))
        if module is not None and not hasattr(module, "__path__"):
            self._names.add(module.__name__)
        return super().reducer_override(value)


@contextmanager
def _by_value(names: Iterable[str]) -> Iterator[None]:
    """Of the modules named, those that are the user's own."""
    left = {"cfisac_ray", "__main__", *cloudpickle.cloudpickle.list_registry_pickle_by_value()}
    own = [sys.modules[name] for name in set(names) - left if _is_users_own(sys.modules.get(name))]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def _top_name(value: Any) -> str:
    """Of the module or package that it is, or that it comes from."""
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
    return str(name).partition(".")[0]


def _plugin_sources(plan: Plan) -> list[PluginDrops]:
    return [each.source for each in plan.sweep_points if isinstance(each.source, PluginDrops)]


def _is_users_own(module: Any) -> bool:
    file = getattr(module, "__file__", None)
    is_source = isinstance(file, str) and file.endswith(".py")
    return is_source and not str(file).startswith(tuple(sysconfig.get_paths().values()))


def _pickling_error(value: Any) -> Exception | None:
    try:
        cloudpickle.dumps(value)
    except Exception as error:
        return error
    return None
