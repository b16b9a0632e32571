"""Keys such as `*.sinr_floor_db`: one value for each protocol in which that parameter is set."""

from typing import Any

from cfisac_ray.errors import InputError, nearest
from cfisac_ray.study.plugins.loading import Plugins
from cfisac_ray.study.scenario import keys
from cfisac_ray.study.scenario.loading import Document


def concerned(document: Document, key: str, plugins: Plugins) -> list[int]:
    """The numbers of the protocols whose parameter is given, swept, or has a default."""
    name, known, numbers = key.removeprefix(keys.ALL_PROTOCOLS), set[str](), []
    swept = [keys.owner_of(document, each) for grid in keys.sweep_grids(document) for each in grid]
    for number, entry in enumerate(document.get("protocols") or ()):
        plugin = plugins.load_any(entry["name"], f"protocols[{number}].name")
        fields = plugin.parameter_model.model_fields
        known.update(fields)
        if name in fields:
            is_set = entry.get(name, fields[name].default) is not None
            numbers += [number] * (is_set or (number, [name]) in swept)
    if name not in known:
        raise InputError(
            f"{key}: no protocol here has the parameter {name!r}{nearest(name, known)}"
        )
    if not numbers:
        raise InputError(
            f"{key}: {name} is unset in every protocol; give it to those that it is for"
        )
    return numbers


def override(document: Document, key: str, value: Any, plugins: Plugins) -> None:
    """`keys.override`, for any key."""
    if keys.is_for_all(document, key):
        name = key.removeprefix(keys.ALL_PROTOCOLS)
        for number in concerned(document, key, plugins):
            keys.override(document, f"{document['protocols'][number]['label']}.{name}", value)
    elif value is not None and not key.startswith("sweep"):
        _require_not_swept(document, key, plugins)
    keys.override(document, key, value)


def swept_for_all(document: Document, plugins: Plugins) -> dict[str, list[int]]:
    """The protocols that each such key of the sweep concerns."""
    found: dict[str, list[int]] = {}
    for grid in keys.sweep_grids(document):
        for key in filter(lambda each: keys.is_for_all(document, each), grid):
            found[key] = concerned(document, key, plugins)
            for other in grid:
                number, path = keys.owner_of(document, other)
                if number is not None and keys.ALL_PROTOCOLS + ".".join(path) == key:
                    raise InputError(f"sweep: {other} and {key} both set one parameter")
    return found


def _require_not_swept(document: Document, key: str, plugins: Plugins) -> None:
    number, path = keys.owner_of(document, key)
    if number is None or not keys.is_for_all(document, keys.ALL_PROTOCOLS):
        return
    for_all = keys.ALL_PROTOCOLS + ".".join(path)
    is_swept = any(for_all in grid for grid in keys.sweep_grids(document))
    if is_swept and number in concerned(document, for_all, plugins):
        raise InputError(f"{key}: the sweep over {for_all} would undo this; set that key first")
