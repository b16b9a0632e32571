"""Finds the user's own code that a plug-in imports, by reading its import statements.

So what is found depends on the files alone, and not on what this process has imported before.
"""

import ast
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from hashlib import sha256
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from textwrap import dedent
from types import CodeType
from typing import Any, NamedTuple


class Source(NamedTuple):
    path: Path
    code: bytes


def read(path: Path) -> Source:
    """A package may have no `__init__.py`, which is as good as an empty one."""
    return Source(path, path.read_bytes() if path.is_file() else b"")


def of_module(name: str) -> dict[str, Source]:
    return {name: read(Path(getattr(sys.modules.get(name), "__file__", None) or ""))}


def with_imports(
    sources: Mapping[str, Source], locate: Callable[[str], Path | None]
) -> dict[str, Source]:
    """These modules, and those that they import, for as far as `locate` gives a name's file."""
    found, unscanned = dict(sources), list(sources)
    while unscanned:
        module = unscanned.pop()
        for name in _imported_names(module, found[module]):
            if name not in found and not is_standard(name) and (path := locate(name)):
                found[name] = read(path)
                unscanned.append(name)
    return found


def digest(sources: Mapping[str, Source]) -> str:
    """Of these modules and of the user's own that they import, wherever the files lie."""
    modules = with_imports(sources, _own_file)
    codes = sorted((name, each.code) for name, each in modules.items())
    return sha256(repr(codes).encode()).hexdigest()


def digest_of_object(value: Any) -> str:
    """Of the compiled code of a class or function. The values that it reads cannot all be seen."""
    codes = []
    for part in _parts(value):
        if isinstance(part, CodeType):
            constants = [each for each in part.co_consts if isinstance(each, str | int | float)]
            codes.append((part.co_code, part.co_names, constants))
    return sha256(repr(codes).encode()).hexdigest()


def text_of_object(value: Any) -> str:
    """Its source and that of the user's code that it names. Of a notebook's class, Python can find
    only the methods."""
    text = ""
    for part in _parts(value):
        if (isinstance(part, type) or inspect.isfunction(part)) and is_users(part.__module__):
            with suppress(OSError, TypeError, SyntaxError):
                if (source := inspect.getsource(part)) not in text:
                    text += f"# {part.__qualname__}\n{dedent(source)}\n\n"
    return text


def _parts(value: Any) -> Iterator[Any]:
    parts, seen = [value, type(value)], set()
    for part in parts:
        if id(part) in seen:
            continue
        seen.add(id(part))
        yield part
        if isinstance(part, CodeType):
            parts += part.co_consts
        elif inspect.isfunction(part) and is_users(part.__module__):
            parts += [part.__code__, *map(part.__globals__.get, part.__code__.co_names)]
        elif isinstance(part, type) and is_users(part.__module__):
            parts += [*part.__bases__, *(each for _, each in sorted(vars(part).items()))]


def is_standard(name: str) -> bool:
    """No file of the user's stands in for these."""
    top = name.partition(".")[0]
    return top == "cfisac_ray" or top in sys.stdlib_module_names


def is_users(name: str) -> bool:
    """Whether a module that has been imported is the user's own, and not a library."""
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return not is_standard(name or "") and not is_library(Path(file))


def is_library(path: Path) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(path.parts)


def file_in(directory: Path, name: str) -> Path | None:
    """The file of a module, if Python would find it in this directory."""
    stem = directory.joinpath(*name.split("."))
    for path in (stem / "__init__.py", stem.with_name(f"{stem.name}.py")):
        if path.is_file():
            return path
    # A folder without __init__.py does not hide an installed package.
    if stem.is_dir() and ("." in name or _installed_file(name) is None):
        return stem / "__init__.py"
    return None


def _installed_file(top: str) -> Path | None:
    # Python's own search is asked first, since sys.modules may hold anything under that name.
    spec = PathFinder.find_spec(top)
    if spec is None and (top not in sys.modules or getattr(sys.modules[top], "__spec__", None)):
        spec = find_spec(top)  # an editable install, or a path that has been taken away again
    return Path(spec.origin) if spec and spec.origin and spec.has_location else None


def _own_file(name: str) -> Path | None:
    """The file of a module that can be imported, unless it belongs to a library."""
    top = _installed_file(name.partition(".")[0])
    if top is None:
        directories = [Path(each) for each in sys.path]  # a package without __init__.py
    else:
        directories = [top.parents[1] if top.stem == "__init__" else top.parent]
    own = (each.resolve() for each in directories if not is_library(each))
    return next(filter(None, (file_in(each, name) for each in own)), None)


def _imported_names(module: str, source: Source) -> Iterator[str]:
    """Whatever may be a module, in imports anywhere in the file, with the packages above it."""
    try:
        tree = ast.parse(source.code)
    except (SyntaxError, ValueError):
        return  # importing the file reports it
    here = [*module.split("."), *(["__init__"] if source.path.stem == "__init__" else [])]
    for node in ast.walk(tree):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        start = []
        if isinstance(node, ast.ImportFrom):
            start = here[: -node.level] if node.level else []
            start += node.module.split(".") if node.module else []
        for alias in node.names:
            parts = [*start, *alias.name.split(".")]
            yield from (".".join(parts[: end + 1]) for end in range(len(parts)))
