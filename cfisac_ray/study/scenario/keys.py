"""Dotted keys, as `--set` and sweeps use them: `network.users`, or `LABEL.parameter`."""

import os
import tomllib
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from cfisac_ray.engine.parameter_files import mapped
from cfisac_ray.errors import InputError, nearest
from cfisac_ray.study.plugins.loading import file_of
from cfisac_ray.study.scenario.loading import Document, plain
from cfisac_ray.study.scenario.schema import Scenario, as_tables

MAX_SWEEP_POINTS = 10_000
#: In place of a label, it starts a key for all protocols.
ALL_PROTOCOLS = "*."
_NOT_SWEPT = ("protocols", "sweep", "scores", "report", "description", "save_precoders")
_NAMES_OF_CODE = (
    *(".name", "channel.model", "sensing.scheme", "selection.selector", "uplink.power_control"),
    *("scores", "protocols"),
)

Point = dict[str, Any]


def parse_assignment(text: str) -> tuple[str, Any]:
    """KEY=VALUE, where VALUE is TOML, `none`, or else plain text."""
    # A label may hold "=", so split at the first one after a dot, if there is one.
    start = text.find(".") if text.startswith("=") else 0
    split = text.find("=", max(start, 1))
    if split < 0:
        raise InputError(f"--set {text}: write KEY=VALUE, as in network.users=4")
    key, value = text[:split].strip(), text[split + 1 :].strip()
    if value.lower() in ("none", "null", "true", "false"):
        return key, {"true": True, "false": False}.get(value.lower())
    with suppress(ValueError, RecursionError):
        return key, tomllib.loads(f"value = {value}")["value"]
    return key, value


def label_protocols(document: Document) -> None:
    """Gives every protocol a table and a label, which its keys then start with."""
    if isinstance(document.get("protocols"), dict | str):
        raise InputError("protocols: must be a list; in TOML, start each with [[protocols]]")
    if "protocols" in document:
        document["protocols"] = as_tables(document["protocols"])
    seen = set()
    for number, entry in enumerate(entries(document)):
        if not isinstance(entry, dict):
            raise InputError(
                f"protocols[{number}]: must be a name, a class or a table, "
                f"not an instance of {type(entry).__name__}"
            )
        name = entry.get("name", "")
        if entry.get("label") is None:
            is_plug_in = not isinstance(name, str) or ":" in name
            entry["label"] = getattr(name, "__name__", name) if is_plug_in else name.strip().lower()
        label, key = entry["label"], f"protocols[{number}].label"
        if not name or not isinstance(name, str | type):
            cause = f"must be a name or a class (got {name!r})" if name else "this key is required"
            raise InputError(f"protocols[{number}].name: {cause}")
        if not (isinstance(label, str) and _is_one_line(label)):
            raise InputError(f"{key}: must be printable text on one line (got {label!r})")
        if label in seen:
            raise InputError(f"{key}: two protocols are called {label!r}; give each its own label")
        seen.add(label)


def _is_one_line(text: str) -> bool:
    """`str.isprintable` would refuse the joiners, marks and spaces that many scripts need."""
    kinds = set(map(unicodedata.category, text))
    return bool(kinds - {"Zs", "Cf"}) and not kinds & {"Cc", "Cs", "Zl", "Zp"}


def owner_of(document: Document, key: str) -> tuple[int | None, list[str]]:
    """The number of the protocol that a key concerns, or None for all; and the path within.

    A label wins over a section of the same name, which may be newer than the scenario.
    """
    owners = [
        (len(prefix), number)
        for number, entry in enumerate(entries(document))
        for prefix in (entry["label"], entry["label"].rpartition(":")[2])
        if key.startswith(f"{prefix}.")
    ]
    if owners:
        length, number = max(owners)
        if len({other for size, other in owners if size == length}) > 1:
            raise InputError(f"{key}: more than one protocol is meant; give each its own label")
        return number, key[length + 1 :].split(".")
    path = key.split(".")
    if len(path) > 1 and path[0] not in Scenario.model_fields and path[0] != "*":
        starts = [entry["label"] for entry in entries(document)]
        starts += ["network", "channel", "fronthaul", "sensing", "selection", "energy", "uplink"]
        hint = nearest(path[0], starts) or f"; a key starts with one of {', '.join(starts)}"
        raise InputError(f"{key}: no section or protocol is called {path[0]!r}{hint}")
    return None, path


def is_for_all(document: Document, key: str) -> bool:
    """A protocol that is labelled "*" keeps its keys."""
    return key.startswith(ALL_PROTOCOLS) and owner_of(document, key)[0] is None


def table_of(document: Document, key: str) -> tuple[Document, str]:
    """The table that holds a key, made if need be, and the key's last part."""
    number, path = owner_of(document, key)
    if is_for_all(document, key):
        return {}, path[-1]  # no table holds it; the plan gives it to each protocol
    table = document if number is None else document["protocols"][number]
    return _descend(table, path[:-1], key), path[-1]


def _descend(table: Document, path: list[str], key: str) -> Document:
    for part in path:
        table = table.setdefault(part, {})
        if not isinstance(table, dict):
            raise InputError(f"{key}: {part} is not a table, so it has no keys")
    return table


def at_point(document: Document, point: Point) -> Document:
    changed = plain({**document, "sweep": {}})
    for key, value in sorted(point.items(), key=lambda item: len(item[0])):  # tables first
        table, last = table_of(changed, key)
        table[last] = plain(value)
    return dict(changed)


def override(document: Document, key: str, value: Any) -> None:
    """Sets one key, or each key of a table. A sweep over it ends, or that would undo it."""
    if isinstance(value, dict) and value and key != "sweep":
        for name, each in value.items():
            override(document, f"{key}.{name}", each)
        return
    grids = sweep_grids(document)
    if key.startswith("sweep."):
        key = key.removeprefix("sweep.").strip("\"'")
        having = [grid for grid in grids if _take(document, grid, key)]
        for grid in having or grids:
            grid[key] = value
    else:
        table, last = table_of(document, key)
        table[last] = value
        if key == "sweep":
            return
        for grid in grids:
            _take(document, grid, key)
            _set_in_swept_tables(grid, key, value)
    document["sweep"] = grids if len(grids) > 1 else grids[0]


def _take(document: Document, grid: Point, key: str) -> bool:
    """Removes a key from a grid, however it is spelt there."""
    same = [each for each in grid if owner_of(document, each) == owner_of(document, key)]
    for each in same:
        del grid[each]
    return bool(same)


def _set_in_swept_tables(grid: Point, key: str, value: Any) -> None:
    """A sweep over whole tables, such as `channel`, would undo a setting within them."""
    for swept, tables in grid.items():
        if key.startswith(f"{swept}.") and isinstance(tables, list):
            *inner, last = key.removeprefix(f"{swept}.").split(".")
            for table in tables:
                if isinstance(table, dict):
                    _descend(table, inner, key)[last] = value


def sweep_grids(document: Document) -> list[dict[str, Any]]:
    """The sweep's tables, with flat keys. Unquoted dotted keys are nested tables to TOML."""
    sweep = document.get("sweep") or {}
    grids = sweep if isinstance(sweep, list) else [sweep]
    if not all(isinstance(grid, dict) for grid in grids):
        raise InputError('sweep: must be a table, as in "network.users" = [4, 5, 6]')
    return [_flat(grid) for grid in grids]


def sweep_points(document: Document) -> list[Point]:
    """Every combination within a table of the sweep, and the tables one after another."""
    grids = sweep_grids(document)
    for key, values in (item for grid in grids for item in grid.items()):
        number, path = owner_of(document, key)
        if path[0] in (_NOT_SWEPT if number is None else ("name", "label")):
            raise InputError(f"sweep: {key} cannot be swept")
        if not isinstance(values, list) or not values:
            raise InputError(f"sweep: {key} needs a list of values (got {values!r})")
    if any(len({repr(owner_of(document, key)) for key in grid}) < len(grid) for grid in grids):
        raise InputError("sweep: one key is given twice, by a label and by its class's name")
    count = sum(prod(map(len, grid.values())) for grid in grids)
    if count > MAX_SWEEP_POINTS:
        raise InputError(f"sweep: {count:,} points; the limit is {MAX_SWEEP_POINTS:,}")
    return [
        dict(zip(grid, each, strict=True)) for grid in grids for each in product(*grid.values())
    ]


def anchored(key: str, value: Any, directory: Path) -> Any:
    """The value with every path in it made absolute. `key` is where it stands, "" for the top."""
    return _with_paths(key, value, partial(absolute, directory))


def absolute(directory: Path, path: str) -> str:
    if "\0" in path:
        raise InputError(f"{path!r} is not a path")
    return str((directory / Path(path).expanduser()).resolve())


def without_folders(points: list[Point], file_keys: set[str]) -> list[Point]:
    """As tables show them: the files that a key sweeps over lose the folder that they share."""
    paths: dict[str, set[str]] = defaultdict(set)

    def noted(key: str, path: str) -> str:
        paths[key].add(path)
        return path

    def shortened(key: str, path: str) -> str:
        shared = os.path.dirname(os.path.commonprefix(list(paths[key])))  # noqa: RUF071
        return path.removeprefix(os.path.join(shared, ""))

    def changed(key: str, value: Any, change: Callable[[str], str]) -> Any:
        return mapped(value, str, change) if key in file_keys else _with_paths(key, value, change)

    for change in (noted, shortened):
        points = [
            {key: changed(key, value, partial(change, key)) for key, value in point.items()}
            for point in points
        ]
    return points


def _with_paths(key: str, value: Any, change: Callable[[str], str]) -> Any:
    """The value, with the path of each channel file and plug-in in it changed."""
    if isinstance(value, Mapping):
        return {name: _with_paths(f"{key}.{name}", each, change) for name, each in value.items()}
    if isinstance(value, list):
        return [_with_paths(key, each, change) for each in value]
    if value and isinstance(value, str) and key.rstrip("\"'").endswith("channel.path"):
        return change(value)
    if (key.endswith(_NAMES_OF_CODE) or ".access_points." in key) and (file := file_of(value)):
        return f"{change(str(file))}:{value.rpartition(':')[2]}"
    return value


def entries(document: Document) -> list[Document]:
    protocols = document.get("protocols")
    return protocols if isinstance(protocols, list) else []  # validation says what is wrong


def _flat(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in table.items():
        flat |= (
            _flat(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
        )
    return flat
