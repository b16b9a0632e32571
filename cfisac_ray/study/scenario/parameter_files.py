"""Makes the paths among plug-ins' parameters absolute. Only the plug-ins say which those are."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from cfisac_ray.engine.parameter_files import mapped
from cfisac_ray.errors import InputError
from cfisac_ray.study.plugins.kinds import KINDS, LISTED, POWER_RULE, SELECTOR, SENSING
from cfisac_ray.study.plugins.loading import Plugins
from cfisac_ray.study.scenario import keys
from cfisac_ray.study.scenario.loading import Document, plain
from cfisac_ray.study.scenario.parameters import file_fields

_SECTIONS = {
    "sensing": ("scheme", [SENSING]),
    "selection": ("selector", [SELECTOR]),
    "uplink": ("power_control", [POWER_RULE]),
}
#: These have no files, and are not imported in vain.
_BUILT_IN = {name for kind in KINDS for name in kind.built_in}


def anchor_files(document: Document, directory: Path, plugins: Plugins) -> set[str]:
    """Changes the document itself, and returns the keys of its sweep whose values are files."""

    def anchored(value: Any) -> Any:
        return mapped(value, str, lambda path: keys.absolute(directory, path))

    swept = [item for grid in keys.sweep_grids(document) for item in grid.items()]
    listed = [(each, "name", LISTED) for each in keys.entries(document)]
    in_sections = [(document.get(section), *rest) for section, rest in _SECTIONS.items()]
    file_keys = set()
    for table, plug_in_key, kinds in [*listed, *in_sections]:
        if not isinstance(table, dict):
            continue
        for name, default in _files_of(table.get(plug_in_key), kinds, plugins).items():
            if name in table or anchored(default) != default:
                table[name] = anchored(table.get(name, default))
            for key, values in swept:
                is_own = key.endswith(f".{name}") and keys.table_of(document, key)[0] is table
                if (is_own or key == keys.ALL_PROTOCOLS + name) and isinstance(values, list):
                    values[:] = anchored(values)
                    file_keys.add(key)
    return file_keys


def _files_of(reference: Any, kinds: Any, plugins: Plugins) -> dict[str, Any]:
    """The keys of its parameters that are files, with their defaults."""
    if isinstance(reference, str | type) and reference not in _BUILT_IN:
        with suppress(InputError):  # the plan reports it, unless an override replaces the plug-in
            fields = file_fields(plugins.load_any(reference, "", kinds).parameter_model)
            return {key: plain(default) for key, default in fields.items()}
    return {}
