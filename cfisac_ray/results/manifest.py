"""scenario.json: the resolved scenario, and under `provenance` what was run from it."""

import json
from pathlib import Path
from typing import Any

from cfisac_ray.errors import InputError
from cfisac_ray.results.cells import sweep_type
from cfisac_ray.results.layout import FORMAT_VERSION, SCENARIO_FILE

Manifest = dict[str, Any]


def read_manifest(folder: Path) -> Manifest:
    path = folder / SCENARIO_FILE
    if not path.is_file():
        cause = f"it has no {SCENARIO_FILE}" if folder.is_dir() else "there is no such folder"
        raise InputError(f"{folder}: not a result folder: {cause}")
    try:
        manifest = json.loads(path.read_bytes())
        check_format_version(manifest["format_version"], path)
        if not {"fingerprint", "sweep_keys", "variants"} <= manifest["provenance"].keys():
            raise KeyError("provenance")
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: damaged, or not written by `cfisac run` ({error!r})") from None
    return dict(manifest)


def check_format_version(version: Any, source: object) -> None:
    if version != FORMAT_VERSION:
        raise InputError(
            f"{source}: format_version: this release reads format {FORMAT_VERSION}, "
            f"not {version!r}; upgrade cfisac-ray"
        )


def sweep_types(manifest: Manifest) -> dict[str, str]:
    """The Arrow type of each swept key's column."""
    provenance = manifest["provenance"]
    return {
        key: sweep_type(variant["point"].get(key) for variant in provenance["variants"])
        for key in provenance["sweep_keys"]
    }
