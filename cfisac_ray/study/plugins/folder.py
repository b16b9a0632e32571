"""Imports the plug-in files of a folder as one package of their own.

So two folders may each have a `helpers.py`. A `PluginFolder` holds the text of its files, and a
process that installs it needs none of them on its disk.
"""

import ast
import re
import sys
from functools import partial
from hashlib import sha256
from importlib import import_module
from importlib.abc import MetaPathFinder, SourceLoader
from importlib.machinery import ModuleSpec
from importlib.util import spec_from_loader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from cfisac_ray.study.plugins import watch
from cfisac_ray.study.plugins.sources import Source, file_in, is_standard, read, with_imports

PACKAGE_PREFIX = "_cfisac_plugin_"


class PluginFolder(MetaPathFinder, SourceLoader):  # type: ignore[misc]
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.package = PACKAGE_PREFIX + sha256(bytes(directory)).hexdigest()[:16]
        #: By the name within the package. The folder's own `__init__.py` is not run.
        self.sources = {"": Source(directory / "__init__.py", b"")}

    def install(self) -> None:
        forget_imports(self.directory)
        sys.meta_path.insert(0, self)

    def load(self, path: Path) -> tuple[ModuleType, dict[str, Source]]:
        """The module of a file, and its source with those of the siblings that it imports."""
        name = re.sub(r"\W", lambda sign: f"_{ord(sign[0]):x}_", path.stem)
        sources = with_imports({name: read(path)}, partial(file_in, self.directory))
        self.sources |= sources
        return import_module(f"{self.package}.{name}"), sources

    def is_edited(self) -> bool:
        return any(read(each.path) != each for name, each in self.sources.items() if name)

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        if package == self.package and name in self.sources:
            return spec_from_loader(fullname, self)
        return None

    def get_filename(self, fullname: str) -> str:
        return str(self.sources[fullname.partition(".")[2]].path)

    def get_data(self, path: str) -> bytes:
        held = {str(each.path): each.code for each in self.sources.values()}
        return held[path] if path in held else Path(path).read_bytes()

    def get_code(self, fullname: str) -> CodeType:
        name = fullname.partition(".")[2]
        path, code = self.sources[name]
        siblings = {each for each in self.sources if not is_standard(each)}
        if path.parent == self.directory:
            siblings.discard(name)  # a plug-in may be named after the library that it uses
        tree = _FromPackage(self.package, siblings).visit(ast.parse(code, path))
        return compile(ast.fix_missing_locations(tree), path, "exec", dont_inherit=True)


def folder_at(directory: Path) -> PluginFolder:
    """The one that this process has imported from, or a new one if its files have changed."""
    for folder in _installed():
        if folder.directory == directory and not folder.is_edited():
            return folder
    folder = PluginFolder(directory)
    folder.install()
    return folder


def forget_imports(directory: Path | None = None) -> None:
    """The next study imports plug-in files anew, and so reads again whatever they load."""
    if directory is None:
        watch.take()
    for folder in _installed():
        if directory in (None, folder.directory):
            sys.meta_path.remove(folder)
            for name in [each for each in sys.modules if each.startswith(folder.package)]:
                del sys.modules[name]


def _installed() -> list[PluginFolder]:
    return [each for each in sys.meta_path if isinstance(each, PluginFolder)]


class _FromPackage(ast.NodeTransformer):
    """Has `import helpers` mean the sibling in the package, also inside functions."""

    def __init__(self, package: str, siblings: set[str]) -> None:
        self._package, self._siblings = package, siblings

    def visit_ImportFrom(self, node: ast.ImportFrom) -> ast.ImportFrom:
        if not node.level and str(node.module).partition(".")[0] in self._siblings:
            node.module = f"{self._package}.{node.module}"
        return node

    def visit_Import(self, node: ast.Import) -> list[ast.stmt]:
        statements: list[ast.stmt] = []
        for alias in node.names:
            top = alias.name.partition(".")[0]
            if top not in self._siblings:
                statements.append(ast.Import([alias]))
                continue
            inner = ast.alias(f"{self._package}.{alias.name}", alias.asname or top)
            statements.append(ast.Import([inner]))
            if alias.asname is None:  # `import tools.deep` gives the name `tools`
                statements.append(ast.ImportFrom(self._package, [ast.alias(top)], 0))
        return [ast.copy_location(each, node) for each in statements]
