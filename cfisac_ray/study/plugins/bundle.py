"""A plug-in file with the sibling modules that it imports, as bytes that any process can import.

Each file lies in a package of its own, named after its path, its contents and those of the siblings
that it imports. So plug-ins that import one `helpers.py` share it, those in two folders may each
have their own, an edited file is read anew, and no node needs the files on its disk.
"""

import ast
import builtins
import linecache
import re
import sys
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import decode_source, find_spec, resolve_name
from pathlib import Path
from types import ModuleType
from typing import Any

from cfisac_ray.engine.directories import importing


@dataclass(frozen=True)
class Bundle:
    main: str
    #: By module name: the file's path, its bytes, and whether it is a package.
    modules: dict[str, tuple[str, bytes, bool]]
    #: By top-level name: the siblings that this file or folder imports.
    imports: dict[str, set[str]]

    @cached_property
    def digest(self) -> str:
        """Of the contents alone, wherever they lie."""
        contents = sorted((name, source) for name, (_, source, _) in self.modules.items())
        return sha256(repr(contents).encode()).hexdigest()

    @cached_property
    def package(self) -> str:
        where = self.modules[self.main][0].encode(errors="replace")
        return "_cfisac_plugin_" + sha256(self.digest.encode() + where).hexdigest()[:16]

    def of_sibling(self, name: str) -> "Bundle":
        """The same bundle, whichever plug-in imports that sibling."""
        reached = [name]
        for each in reached:
            reached += sorted(self.imports[each] - set(reached))
        modules = {key: each for key, each in self.modules.items() if _top(key) in reached}
        return Bundle(name, modules, {each: self.imports[each] for each in reached})

    def install(self) -> None:
        bundles = {name: self.of_sibling(name) for name in self.imports}
        packages = {name: each.package for name, each in bundles.items()}
        for each in bundles.values():
            if each.package not in sys.modules:
                sys.meta_path.insert(0, _BundleImporter(each, packages))
                import_module(each.package)

    def load(self) -> ModuleType:
        self.install()
        return import_module(f"{self.package}.{self.main}")


def read_bundle(path: Path) -> Bundle:
    main = re.sub(r"\W", "_", path.stem)
    modules = {main: (str(path), path.read_bytes(), False)}
    imports: dict[str, set[str]] = {}
    unscanned = [main]
    while unscanned:
        scanned = unscanned.pop()
        names = _imported_names(modules[scanned][1])
        for name in sorted(names - modules.keys()):
            found = _sibling(path.parent, name)
            modules |= found
            unscanned += found
        if main in names and _is_installed(main, other_than=path):
            names.remove(main)  # a plug-in may be named after the library that it uses
        imports.setdefault(_top(scanned), set()).update(names & modules.keys())
    return Bundle(main, modules, imports)


def _top(name: str) -> str:
    return name.partition(".")[0]


def _imported_names(source: bytes) -> set[str]:
    """Top-level names, from imports anywhere in the file, inside functions too."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return set()  # importing the file reports it
    names: set[str] = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module:
            names.add(node.module)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            names.update(alias.name for alias in node.names)
    return set(map(_top, names)) - {"cfisac_ray", *sys.stdlib_module_names}


def _sibling(directory: Path, name: str) -> dict[str, tuple[str, bytes, bool]]:
    file, folder = directory / f"{name}.py", directory / name
    if file.is_file():
        return {name: (str(file), file.read_bytes(), False)}
    # As in Python, a folder without __init__.py does not hide an installed package.
    if not folder.is_dir() or (not (folder / "__init__.py").is_file() and _is_installed(name)):
        return {}
    modules = {}
    for each in sorted(folder.rglob("*.py")):
        parts = each.relative_to(directory).with_suffix("").parts
        for depth in range(1, len(parts)):
            initialiser = directory.joinpath(*parts[:depth], "__init__.py")
            source = initialiser.read_bytes() if initialiser.is_file() else b""
            modules[".".join(parts[:depth])] = (str(initialiser), source, True)
        if parts[-1] != "__init__":
            modules[".".join(parts)] = (str(each), each.read_bytes(), False)
    return modules


def _is_installed(name: str, other_than: Path | None = None) -> bool:
    spec = find_spec(name)
    return bool(spec and spec.origin and Path(spec.origin).resolve() != other_than)


class _BundleImporter(MetaPathFinder, Loader):
    def __init__(self, bundle: Bundle, packages: dict[str, str]) -> None:
        self._package, self._modules = bundle.package, bundle.modules
        #: By the name of each sibling that can be imported: the package that it lies in.
        self._packages = {name: packages[name] for name in set().union(*bundle.imports.values())}

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        if package != self._package or (name and name not in self._modules):
            return None
        return ModuleSpec(fullname, self, is_package=not name or self._modules[name][2])

    def exec_module(self, module: ModuleType) -> None:
        if name := module.__name__.partition(".")[2]:
            path, source, _ = self._modules[name]
            # With no modification time, tracebacks keep these lines even if the file is gone.
            linecache.cache[path] = len(source), None, decode_source(source).splitlines(True), path
            own_builtins = {**vars(builtins), "__import__": self._import}
            vars(module).update(__file__=path, __builtins__=own_builtins)
            with importing(module.__name__):
                exec(compile(source, path, "exec", dont_inherit=True), vars(module))

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        if level:
            absolute = resolve_name("." * level + name, globals["__package__"])
            name = absolute.partition(".")[2]
            if not name:  # from . import sibling
                for each in self._packages.keys() & set(fromlist):
                    setattr(sys.modules[self._package], each, self._import(each))
            if _top(name) not in self._packages:
                return builtins.__import__(absolute, globals, locals, fromlist)
        if (package := self._packages.get(_top(name))) is None:
            return builtins.__import__(name, globals, locals, fromlist)
        module = builtins.__import__(f"{package}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{package}.{_top(name)}"]
