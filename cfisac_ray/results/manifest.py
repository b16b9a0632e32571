"""scenario.json: the resolved scenario, and under `provenance` what was run from it.

Users get it as a plain dict. `upgrade` gives an older folder's the keys that reading needs.
"""

import json
from functools import cache
from pathlib import Path
from typing import Any, NotRequired, cast

from pydantic import TypeAdapter, ValidationError
from typing_extensions import TypedDict  # Pydantic cannot check the built-in one before 3.12

from cfisac_ray.errors import InputError
from cfisac_ray.objective import Objective
from cfisac_ray.results.atomic import atomically
from cfisac_ray.results.cells import sweep_type
from cfisac_ray.results.layout import (
    FORMAT_VERSION,
    READY_FOLDER,
    ROLES,
    SCENARIO_FILE,
    SENSING_MAPS,
    TABLES,
)


class VariantRecord(TypedDict):
    """One protocol at one sweep point."""

    variant: int
    label: str
    name: str
    point: dict[str, Any]  # the swept keys that concern it
    parameters: dict[str, Any]
    optimum: str | None  # "max-min", "floor" or "trade-off", if it is a built-in optimum
    world: int  # the number of its sweep point; format 1 fixes this name
    seed: int
    drops: int
    realizations: int
    tx_aps: int
    antennas: int
    users: int
    targets: int
    max_power: float
    noise_power: float
    power_limit: str
    channel: dict[str, Any]
    fronthaul: dict[str, Any]
    precoders_file: str | None
    objective: NotRequired[dict[str, Any]]
    user_antennas: NotRequired[int]  # these two, where users have several antennas
    streams: NotRequired[int]
    slot_us: NotRequired[float]  # where its realizations are slots
    #: Where a scheme senses: the keys of `[sensing]`, with `receivers` and `false_alarm`.
    sensing: NotRequired[dict[str, Any]]
    #: Of an uplink scheme: the keys of `[uplink]`.
    uplink: NotRequired[dict[str, Any]]
    #: Where its network is cut down: the keys of `[selection]`, and how many APs should transmit
    #: and listen. `tx_aps` then counts all APs.
    selection: NotRequired[dict[str, Any]]
    #: Names its results, whatever else is in the study and however many drops there are.
    fingerprint: NotRequired[str]
    #: What its results depend on, by dotted key, beside `Provenance.depends_on`.
    depends_on: NotRequired[dict[str, Any]]


class FileRecord(TypedDict):
    bytes: int
    crc32: int


class TracebackRecord(TypedDict):
    variant: int
    drop: int
    text: str


class Provenance(TypedDict):
    fingerprint: str  # of the whole study
    packages: NotRequired[dict[str, str | None]]
    sweep_keys: list[str]
    variants: list[VariantRecord]
    #: What the results of all variants depend on, by dotted key.
    depends_on: NotRequired[dict[str, Any]]
    #: What was logged while the study was planned, and while it ran.
    warnings: NotRequired[list[str]]
    run_warnings: NotRequired[list[str]]
    #: The state of each file that a plug-in read, by its path.
    input_files: NotRequired[dict[str, str]]
    # The rest is written last, once the tables are whole.
    sources: NotRequired[list[str]]  # the files in sources/
    files: NotRequired[dict[str, FileRecord]]
    user_columns: NotRequired[dict[str, list[str]]]  # of score plug-ins, by table
    tracebacks: NotRequired[list[TracebackRecord]]


class Manifest(TypedDict):
    """It also holds every other key of the scenario."""

    format_version: int
    description: NotRequired[str]
    network: NotRequired[dict[str, Any]]
    report: NotRequired[dict[str, Any]]
    provenance: Provenance


def located(folder: Path, file: str) -> Path:
    """Where a file is, also if a stop came while the new files were taking their places."""
    ready = folder / READY_FOLDER / file
    return ready if ready.exists() else folder / file


def read_manifest(folder: Path) -> Manifest:
    path = located(folder, SCENARIO_FILE)
    if not path.is_file():
        cause = f"it has no {SCENARIO_FILE}" if folder.is_dir() else "there is no such folder"
        raise InputError(f"{folder}: not a result folder: {cause}")
    try:
        manifest = json.loads(path.read_bytes())
        check_format_version(manifest["format_version"], path)
        _adapter().validate_python(manifest, strict=True)
    except InputError:
        raise
    except ValidationError as error:
        finding = error.errors()[0]
        cause = f"{'.'.join(map(str, finding['loc']))}: {finding['msg']}"
        raise InputError(f"{path}: damaged, or not written by `cfisac run` ({cause})") from None
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path}: damaged, or not written by `cfisac run` ({error!r})") from None
    return cast(Manifest, manifest)


def write_manifest(folder: Path, manifest: Manifest) -> None:
    with atomically(folder / SCENARIO_FILE) as draft:
        text = json.dumps(manifest, indent=2, ensure_ascii=False)
        draft.write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def is_finished(manifest: Manifest) -> bool:
    """Whether the folder has the tables of this manifest. They stay while it is extended."""
    return "files" in manifest["provenance"]


def check_format_version(version: Any, source: object) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{source}: format_version: this release reads formats 1 to {FORMAT_VERSION}, "
            f"not {version!r}; upgrade cfisac-ray"
        )


def run_count(manifest: Manifest) -> int:
    return sum(each["drops"] * each["realizations"] for each in manifest["provenance"]["variants"])


def sweep_types(manifest: Manifest) -> dict[str, str]:
    """The Arrow type of each swept key's column."""
    provenance = manifest["provenance"]
    return {
        key: sweep_type(variant["point"].get(key) for variant in provenance["variants"])
        for key in provenance["sweep_keys"]
    }


def table_files(manifest: Manifest) -> list[str]:
    """Only a study that senses has the tables of sensing, and likewise for the roles."""
    variants = manifest["provenance"]["variants"]
    keys = {key for variant in variants for key in variant}
    names = [name for name in TABLES if "sensing" in keys or not name.startswith("sensing/")]
    if all(variant.get("sensing", {}).get("pulses", 1) == 1 for variant in variants):
        names = [name for name in names if name != SENSING_MAPS]
    return [name for name in names if "selection" in keys or name != ROLES]


def objective_of(variant: VariantRecord) -> Objective:
    return Objective(**variant["objective"])


@cache
def _adapter() -> TypeAdapter[Manifest]:
    return TypeAdapter(Manifest)
