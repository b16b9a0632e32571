"""Finds the functions in docs_tools/pages that regenerate parts of the manual."""

import pkgutil
from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

from docs_tools import pages


class Part(NamedTuple):
    page: str
    name: str
    regenerate: Callable[[], None]


_PARTS: list[Part] = []


def part(function: Callable[[], None]) -> Callable[[], None]:
    """Lists a function under its own name and its module's, with hyphens for underscores."""
    page = function.__module__.rpartition(".")[2]
    _PARTS.append(Part(page.replace("_", "-"), function.__name__.replace("_", "-"), function))
    return function


def discover() -> list[Part]:
    for module in pkgutil.iter_modules(pages.__path__):
        import_module(f"{pages.__name__}.{module.name}")
    return list(_PARTS)
