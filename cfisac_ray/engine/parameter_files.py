"""The files that parameters of the type `Path` name, and where each process finds them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cfisac_ray.errors import InputError


@dataclass(frozen=True)
class File:
    path: Path  # on the machine that plans the study
    stamp: tuple[int, int] | None  # its size and time of change, then

    @classmethod
    def at(cls, path: Path) -> "File":
        status = path.stat() if path.is_file() else None
        return cls(path, status and (status.st_size, status.st_mtime_ns))

    def here(self) -> Path:
        if self in COPIES:
            return COPIES[self]
        if File.at(self.path) != self:
            raise InputError(f"{self.path}: it has changed since the study began")
        return self.path


#: An actor's own, since its machine may lack the originals.
COPIES: dict[File, Path] = {}


def mapped(value: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    """With each item of that kind changed, at any depth of lists."""
    if isinstance(value, list):
        return [mapped(each, kind, change) for each in value]
    return change(value) if isinstance(value, kind) else value


def with_paths(values: Mapping[str, Any]) -> dict[str, Any]:
    """Parameters by key, as this process gives them to the plug-in."""
    found = {key: mapped(values[key], File, File.here) for key in files_in(values)}
    return {**values, **found}


def files_in(values: Mapping[str, Any]) -> dict[str, list[File]]:
    """By the key of each parameter that names any."""
    found: dict[str, list[File]] = {key: [] for key in values}
    for key, value in values.items():
        mapped(value, File, found[key].append)
    return {key: files for key, files in found.items() if files}
