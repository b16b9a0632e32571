"""A scenario from a file, a built-in name, a dict or a `Scenario`, as plain nested dicts."""

import codecs
import json
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from cfisac_ray.errors import InputError, nearest
from cfisac_ray.results.manifest import check_format_version
from cfisac_ray.study.plugins.actor_classes import plain_class

MAX_SCENARIO_BYTES = 20_000_000
#: What often makes a typed or pasted file invalid, by a pattern that gives it away.
_HINTS = {
    "[“”‘’]": 'use straight quotes (")',
    "\u00a0": "replace its non-breaking spaces with plain ones",
    "```": "remove the ``` lines around it",
    r"(?m)^\s*//": "JSON has no comments, and in TOML they start with #",
    r",\s*}": "remove the comma before }",
    r'"[A-Za-z]:\\[^\\]': "write Windows paths with forward slashes",
}
#: Under these keys, an object reaches the user's code as it is.
_PLUG_INS_OWN = re.compile(r"^(?!(sweep|network|channel|fronthaul|sensing)\b)|\.parameters\b")

Document = dict[str, Any]


@dataclass(frozen=True)
class LoadedScenario:
    document: Document
    origin: str  # what an error message calls it
    name: str  # of its default result folder
    directory: Path  # what its paths are relative to


def built_in_scenarios() -> dict[str, Path]:
    package = Path(__file__).parents[2]
    in_wheel = package / "builtin_scenarios"
    folder = in_wheel if in_wheel.is_dir() else package.parent / "scenarios"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_scenario(source: Any) -> LoadedScenario:
    if isinstance(source, Mapping | BaseModel):
        loaded = LoadedScenario(_checked(source, "scenario"), "scenario", "study", Path.cwd())
    elif isinstance(source, str | os.PathLike):
        path = _path_of(os.fspath(source))
        name = path.absolute().parent.name if path.name == "scenario.json" else path.stem
        document = _checked(_read(path), os.fspath(source))
        loaded = LoadedScenario(document, os.fspath(source), name, path.absolute().parent)
    else:
        raise InputError(f"a scenario is a path, a name, a dict or a Scenario, not {source!r}")
    if "format_version" in loaded.document:
        check_format_version(loaded.document.pop("format_version"), loaded.origin)
    return loaded


def _checked(given: Any, origin: str) -> Document:
    """A copy without the provenance that a result folder's scenario.json has."""
    try:
        document = plain(given) if isinstance(given, BaseModel) else dict(given)
        document.pop("provenance", None)
        return dict(accepted("", document))
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    except RecursionError:
        raise InputError(f"{origin}: its tables and lists are nested too deep") from None


def accepted(key: str, value: Any) -> Any:
    """A plain copy of what the user gave for a key, which is "" for the top."""
    if hasattr(value, "to_numpy") and not _PLUG_INS_OWN.search(key):
        value = _from_pandas(key, value)
    value = plain(value)
    if isinstance(value, dict):
        return {
            accepted(key, name): accepted(f"{key}.{name}".removeprefix("."), each)
            for name, each in value.items()
        }
    if isinstance(value, list):
        return [accepted(key, each) for each in value]
    is_broken = isinstance(value, str) and re.search("[\ud800-\udfff]", value)
    # That is also how Python spells the name of a file that is not in UTF-8.
    if is_broken and not any(map(os.path.exists, (value, value.rpartition(":")[0]))):
        raise InputError(f"{key or 'a key'}: {value!a:.80} was cut short, or is not UTF-8")
    return value


def _from_pandas(key: str, table: Any) -> Any:
    """A table of positions is read by the names of its columns, if they have any."""
    names = [
        each.strip().lower() for each in getattr(table, "columns", ()) if isinstance(each, str)
    ]
    if not names or not key.endswith("positions_m"):
        return table.to_numpy()
    names = [name.removesuffix("_m").replace("height", "z") for name in names]
    if not {"x", "y"} <= set(names):
        raise InputError(
            f"{key}: name the table's columns x, y and, for a height, z; it has {', '.join(names)}"
        )
    return table.iloc[:, [names.index(axis) for axis in "xyz" if axis in names]].to_numpy()


def plain(value: Any) -> Any:
    """A deep copy as dicts, lists and Python scalars. Classes and functions stay what they are."""
    if isinstance(value, BaseModel):
        return {name: plain(each) for name, each in value if name in value.model_fields_set}
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(each) for each in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else plain_class(value)


def _path_of(source: str) -> Path:
    path, built_in = Path(source).expanduser(), built_in_scenarios()
    if path.exists() and not path.is_dir():
        return path
    if source.lower() in built_in:
        return built_in[source.lower()]
    if path.is_dir():
        raise InputError(
            f"{source}: a folder, not a scenario; to repeat a study, name its scenario.json"
        )
    raise InputError(f"{source}: no such file or built-in scenario{nearest(source, built_in)}")


def _read(path: Path) -> Document:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SCENARIO_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > MAX_SCENARIO_BYTES:
        raise InputError(f"{path}: over {MAX_SCENARIO_BYTES // 10**6} MB, too large for a scenario")
    text = _decoded(data, path).replace("\r\n", "\n").replace("\r", "\n")
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        document = json.loads(text, object_pairs_hook=_once) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = next((f"; {each}" for sign, each in _HINTS.items() if re.search(sign, text)), "")
        raise InputError(
            f"{path}: not valid {'JSON' if is_json else 'TOML'}: {error}{hint}"
        ) from None
    if not isinstance(document, dict):
        raise InputError(f"{path}: a scenario is a table of keys, not a {type(document).__name__}")
    return document


def _decoded(data: bytes, path: Path) -> str:
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if b"\0" in data and not is_utf16:
        raise InputError(
            f"{path}: not a text file. A scenario is TOML or JSON, in UTF-8; "
            "for a channel file, `cfisac inspect` prints the lines to put in one"
        )
    try:
        return data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        if not is_utf16:
            return data.decode("cp1252", errors="replace")  # what older Windows editors save
        raise InputError(f"{path}: damaged UTF-16 text: {error.reason}") from None


def _once(pairs: list[tuple[str, Any]]) -> Document:
    table: Document = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} is given twice")
        table[key] = value
    return table
