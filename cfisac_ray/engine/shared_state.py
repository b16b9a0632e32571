"""Finds state that a plug-in's nodes keep outside themselves: on a class, or in a module.

Nodes in one process share such state and nodes in separate actors do not, so results that rest on
it depend on the back end. It is found by comparing all that the plug-in's code can reach by name,
before and after its steps.
"""

import inspect
import itertools
import random
import sys
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from cfisac_ray.engine.failures import LIBRARIES

#: Of a large table only a part is compared, so that the comparison costs next to nothing.
_MOST_ITEMS, _MOST_ENTRIES, _DEEPEST = 2_000, 100_000, 5

#: By a protocol's classes. State that an earlier study in this process filled may not change again.
_found: dict[tuple[type, ...], set[str]] = {}


class SharedState:
    def __init__(self, classes: list[type]) -> None:
        self._classes = tuple(classes)
        self._packages = {each.__module__.partition(".")[0] for each in classes}
        self._before = self._snapshot()
        self._waves = 0

    def after_wave(self) -> None:
        """The first waves show state that is cleared again by the end of a run."""
        self._waves += 1
        if self._waves <= 2:
            self.changed()

    def changed(self) -> list[str]:
        """The names of what the nodes have changed."""
        before, now = self._before, self._snapshot()
        if names := {name for name in before | now if before.get(name) != now.get(name)}:
            _found.setdefault(self._classes, set()).update(names)
        return sorted(_found.get(self._classes, ()))

    def _snapshot(self) -> dict[str, Any]:
        summaries: dict[str, Any] = {}
        owners: list[Any] = list(self._classes)
        seen = set()
        # Looking at a plug-in's objects may run its code, whose errors are no fault of a run.
        with suppress(Exception):
            for owner in owners:
                if id(owner) in seen or not self._is_users(_module_name(owner)):
                    continue
                seen.add(id(owner))
                owners += getattr(owner, "__bases__", ())
                for name, value in _variables(owner):
                    if code := _code_in(value):
                        owners.append(code)
                    elif value is not None:
                        summaries[name] = self._summary(value, _DEEPEST, itertools.count())
        return summaries

    def _is_users(self, module_name: str) -> bool:
        package = module_name.partition(".")[0]
        if package == "cfisac_ray" or package in sys.stdlib_module_names:
            return False
        file = getattr(sys.modules.get(module_name), "__file__", None) or ""
        return package in self._packages or not file.startswith(LIBRARIES)

    def _summary(self, value: Any, depth: int, items: Iterator[int]) -> Any:
        """Equal for as long as the value is."""
        if isinstance(value, str | bytes):
            return hash(value)
        if isinstance(value, int):
            return value
        if isinstance(value, float | complex | np.generic | itertools.count):
            return repr(value)
        if isinstance(value, np.ndarray):
            entries = np.asarray(value).flat[:: 1 + value.size // _MOST_ENTRIES]
            return value.shape, zlib.crc32(entries.tobytes())
        if isinstance(value, np.random.Generator):
            value = value.bit_generator.state
        elif isinstance(value, np.random.RandomState):
            value = value.get_state(legacy=False)
        elif isinstance(value, random.Random):
            return hash(value.getstate())
        elif isinstance(value, SimpleNamespace) or self._is_users(type(value).__module__):
            value = getattr(value, "__dict__", None) or value
        if not isinstance(value, dict | list | tuple | set | deque | bytearray):
            return id(value)
        parts: Iterable[Any] = value.values() if isinstance(value, dict) else value
        parts = itertools.takewhile(lambda _: depth and next(items) < _MOST_ITEMS, parts)
        return len(value), [self._summary(each, depth - 1, items) for each in parts]


def _module_name(owner: Any) -> str:
    return str(owner.__name__ if isinstance(owner, ModuleType) else owner.__module__)


def _code_in(value: Any) -> Any:
    """The module, class or function that a value is or wraps, if any."""
    if isinstance(value, ModuleType | type | FunctionType):
        return value
    if isinstance(value, property):
        return value.fget
    if isinstance(value, staticmethod | classmethod):
        return value.__func__
    wrapped = inspect.getattr_static(value, "__wrapped__", None) if callable(value) else None
    return wrapped if isinstance(wrapped, FunctionType) else None


def _variables(owner: Any) -> Iterator[tuple[str, Any]]:
    """What a module or a class holds, or a function can reach, by the names that a user knows."""
    prefix = owner.__name__.rpartition(".")[2]
    for name, value in list(vars(owner).items()):
        if not name.startswith("__") or isinstance(value, FunctionType):
            yield f"{prefix}.{name}", value
    if not isinstance(owner, FunctionType):
        return
    module, names = owner.__module__.rpartition(".")[2], _names_in(owner.__code__)
    for name in names & owner.__globals__.keys():
        yield f"{module}.{name}", owner.__globals__[name]
    for name, cell in zip(owner.__code__.co_freevars, owner.__closure__ or (), strict=True):
        with suppress(ValueError):  # the cell is empty
            yield f"{name} in {owner.__qualname__}", cell.cell_contents
    yield f"a default argument of {owner.__qualname__}", (owner.__defaults__, owner.__kwdefaults__)
    if "random" in names:
        yield "numpy.random's global generator", np.random.get_state(legacy=False)  # noqa: NPY002
        yield "random's global generator", hash(random.getstate())


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)
