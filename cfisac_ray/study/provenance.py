"""What goes into scenario.json, with the fingerprints that say which results a folder holds."""

import json
import platform
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import cache
from hashlib import file_digest, sha256
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, cast

from cfisac_ray.engine.environment import source_digest
from cfisac_ray.engine.parameter_files import files_in
from cfisac_ray.engine.program import Program
from cfisac_ray.files.settings import FileChannel
from cfisac_ray.results.cells import file_stem
from cfisac_ray.results.layout import FORMAT_VERSION
from cfisac_ray.results.manifest import Manifest, Provenance, VariantRecord
from cfisac_ray.study.plugins.loading import name_of
from cfisac_ray.study.scenario import keys
from cfisac_ray.study.scenario.band import band_hz
from cfisac_ray.study.scenario.loading import Document, plain
from cfisac_ray.study.scenario.plan import Plan
from cfisac_ray.study.scenario.scores import score_settings
from cfisac_ray.study.scenario.sweep_point import SIZE_KEYS, SweepPoint
from cfisac_ray.study.scenario.variant import Variant
from cfisac_ray.version import __version__

_NUMERICAL_PACKAGES = ("numpy", "scipy", "numba", "cvxpy", "clarabel")
_PACKAGES = (*_NUMERICAL_PACKAGES, "ray", "pydantic", "pandas", "pyarrow")
#: It changes only failed runs, so it is compared with the stored one but names no result.
TIME_LIMIT = "time_limit_s"
#: These change no result. The protocols and the swept keys are entered one by one.
_NOT_DEPENDED_ON = {"description", "report", "drops", "batch_drops", "protocols", "sweep"}

_Contents = Callable[[Path], str]  # a file's digest, which is taken once for a whole study


def manifest_of(plan: Plan) -> Manifest:
    variants = [_described(variant) for variant in plan.variants]
    if plan.sweep_points[0].scenario.save_precoders:
        _name_precoder_files(variants)
    shared = _add_dependencies(plan, variants)
    resolved = _as_json(_resolved(plan))
    runs = [(each["fingerprint"], each["drops"], each["point"]) for each in variants]
    unswept = {key: resolved.get(key) for key in ("description", "report", "batch_drops")}
    provenance = Provenance(
        fingerprint=_digest([plan.sweep_keys, runs, unswept, shared.get(TIME_LIMIT)]),
        packages={
            "cfisac-ray": __version__,
            "python": platform.python_version(),
            **{name: _version(name) for name in _PACKAGES},
        },
        sweep_keys=plan.sweep_keys,
        variants=variants,
        depends_on=shared,
    )
    return cast(Manifest, {"format_version": FORMAT_VERSION, **resolved, "provenance": provenance})


def _as_json(value: Any) -> Any:
    return json.loads(json.dumps(value, default=lambda x: name_of(x) if callable(x) else str(x)))


@cache
def _version(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None


def _resolved(plan: Plan) -> Document:
    """The scenario with its defaults written out, so that it means the same in a later release."""
    sweep_point, given = plan.sweep_points[0], plan.document
    resolved: Document = sweep_point.scenario.model_dump()
    resolved |= {"drops": sweep_point.drops, "sweep": given.get("sweep", {})}
    for section in ("sensing", "uplink", "selection"):
        if resolved[section] is None:
            del resolved[section]
    if "sample_drops" not in given:
        del resolved["sample_drops"]  # its default depends on the network's size
    has_subbands = any(each.scenario.channel.subbands for each in plan.sweep_points)
    if has_subbands and "resource_blocks" not in given.get("fronthaul", {}):
        del resolved["fronthaul"]["resource_blocks"]  # if given, it is the width of the band
    if has_subbands and "sensing" in resolved and "span_mhz" not in given.get("sensing", {}):
        del resolved["sensing"]["span_mhz"]  # its default is that width
    if isinstance(sweep_point.scenario.channel, FileChannel):
        resolved["channel"] = plain(sweep_point.scenario.channel)  # its defaults depend on the file
        # A size that is given may count: fewer users than the file has, or antennas for its gains.
        for key in set(SIZE_KEYS) - sweep_point.scenario.network.model_fields_set:
            del resolved["network"][key]
    if {"channel", "channel.model", "channel.path"} & set(plan.sweep_keys):
        # The defaults of these depend on which channel it is.
        resolved |= {key: plain(given.get(key, {})) for key in ("channel", "network")}
        resolved["drops"] = given.get("drops")
    first = {variant.entry.label: variant for variant in reversed(plan.variants)}
    for entry in resolved["protocols"]:
        for name, field in first[entry["label"]].program.parameter_model.model_fields.items():
            is_plain = isinstance(field.default, str | int | float | None)
            if is_plain and field.alias is None and first[entry["label"]].program.is_built_in:
                entry.setdefault(name, field.default)
        if not entry["access_points"]:
            del entry["access_points"]

    # So far it is the first sweep point, whose values other tables of the sweep must not inherit.
    for key in keys.sweep_points(given)[0]:
        table, last = keys.table_of(resolved, key)
        original, _ = keys.table_of(plain(given), key)
        table.pop(last, None)
        table |= {last: original[last]} if last in original else {}
    return resolved


def _described(variant: Variant) -> VariantRecord:
    sweep_point, scenario = variant.sweep_point, variant.sweep_point.scenario
    name = name_of(variant.entry.name)
    record: VariantRecord = {
        "variant": variant.index,
        "label": str(variant.entry.label),
        "name": name if ":" in name else name.strip().lower(),
        "point": variant.point,
        "parameters": plain(variant.parameters.model_dump()),
        "optimum": variant.optimum_mode,
        "world": sweep_point.index,
        "seed": scenario.seed,
        "drops": sweep_point.drops,
        "realizations": scenario.realizations,
        "tx_aps": sweep_point.network.aps,
        "antennas": sweep_point.network.antennas,
        "users": sweep_point.source.sizes.users,
        "targets": sweep_point.network.targets,
        "max_power": sweep_point.network.max_power,
        "noise_power": sweep_point.network.noise_power,
        "power_limit": sweep_point.network.power_limit,
        "channel": scenario.channel.model_dump(),
        "fronthaul": scenario.fronthaul.model_dump(),
        "precoders_file": None,
        "objective": asdict(variant.objective),
    }
    if variant.is_uplink and scenario.uplink is not None:
        record["uplink"] = scenario.uplink.model_dump()
    elif sweep_point.scheme is not None and scenario.sensing is not None:
        scheme = name_of(scenario.sensing.scheme)
        record["sensing"] = {
            **scenario.sensing.model_dump(),
            "scheme": scheme if ":" in scheme else scheme.strip().lower(),
            "receivers": sweep_point.receivers,
            "false_alarm": scenario.network.false_alarm,
        }
    if goal := sweep_point.goal:
        given = scenario.selection.model_dump() if scenario.selection and scenario.selects else {}
        record["selection"] = given | {
            "transmit_aps": goal.transmit_aps,
            "receive_aps": goal.receive_aps,
        }
    if sweep_point.network.user_antennas > 1:
        record["user_antennas"] = sweep_point.network.user_antennas
        record["streams"] = sweep_point.network.streams
    if scenario.time.slot_us is not None:
        record["slot_us"] = scenario.time.slot_us
    return cast(VariantRecord, _as_json(record))


def _name_precoder_files(variants: list[VariantRecord]) -> None:
    taken: set[str] = set()
    for variant in variants:
        settings = (f"{key}={value}" for key, value in variant["point"].items())
        stem = file_stem("_".join([variant["label"], *settings]))
        while stem.lower() in taken:
            stem += f"_{variant['variant']}"
        taken.add(stem.lower())
        variant["precoders_file"] = f"{stem}.npz"


def _add_dependencies(plan: Plan, records: list[VariantRecord]) -> dict[str, Any]:
    """Gives each record its fingerprint, and returns what all of them depend on alike."""
    contents = cache(digest_of_file)
    of_points = [_point_settings(plan, point, contents) for point in plan.sweep_points]
    shared = {
        key: value
        for key, value in of_points[0].items()
        if all(key in other and other[key] == value for other in of_points)
    }
    # A sweep may reach the same settings twice, as one over `drops` does. Those are counted from
    # the longest down, so that each finds a successor wherever the sweep gains a value.
    occurrences: Counter[str] = Counter()
    for record in sorted(records, key=lambda each: -each["drops"]):
        variant = plan.variants[record["variant"]]
        settings = of_points[variant.sweep_point.index] | _protocol_settings(plan, variant, record)
        settings |= _file_settings(variant.program, record["label"], contents)
        record["depends_on"] = {key: value for key, value in settings.items() if key not in shared}
        texts = {key: setting_text(value) for key, value in settings.items() if key != TIME_LIMIT}
        digest = _digest([record["label"], texts])
        occurrences[digest] += 1
        record["fingerprint"] = _digest([digest, occurrences[digest]])[:32]
    return shared


def _protocol_settings(plan: Plan, variant: Variant, record: VariantRecord) -> dict[str, Any]:
    """By dotted key. A chosen value is not a given one, since runs.csv names the choices."""
    entry, identity, parameters = variant.entry, plan.plugins.identity, record["parameters"]
    settings = {
        "name": identity(entry.name),
        "access_points": {ap: identity(each) for ap, each in entry.access_points.items()},
        **parameters,
        **{name: f"{parameters.get(name)} (its own choice)" for name in variant.choices},
    }
    return _flat(settings, f"{entry.label}.")


def _point_settings(plan: Plan, point: SweepPoint, contents: _Contents) -> dict[str, Any]:
    """By dotted key. Files and code count by their contents, wherever they lie."""
    identity = plan.plugins.identity
    settings = point.scenario.model_dump(exclude=_NOT_DEPENDED_ON)
    settings |= score_settings(point.scenario.scores, plan.plugins)
    settings["sample_drops"] = point.sample_drops
    if width_hz := band_hz(point.scenario):
        settings["the band's width in Hz"] = width_hz
    sensing = settings.pop("sensing")
    if point.scheme is not None:
        settings["sensing"] = sensing | {"scheme": identity(sensing["scheme"])}
    if uplink := settings.pop("uplink"):
        settings["uplink"] = uplink | {"power_control": identity(uplink["power_control"])}
    selection = settings.pop("selection")
    if point.selector is not None:
        settings["selection"] = selection | {"selector": identity(selection["selector"])}
    channel = settings["channel"]
    channel["model"] = identity(channel["model"])
    if path := channel.get("path"):
        channel["path"] = contents(Path(path))
        held = vars(point.source.sizes)
        sizes = {key: held[key] for key in ("users", "user_antennas", "antennas")}
        unread = set(SIZE_KEYS) - ({"receive_aps"} if point.goal else set())
        settings["network"] |= dict.fromkeys(unread) | sizes
    versions = {name: _version(name) for name in _NUMERICAL_PACKAGES}
    versions["cfisac-ray's own code"] = f"sha256:{source_digest()}"
    flat = versions | _flat(_as_json(settings), "")
    beside = {"sensing": point.scheme, "uplink": point.power_rule, "selection": point.selector}
    for section, program in beside.items():
        flat |= _file_settings(program, section, contents) if program else {}
    return flat


def _file_settings(program: Program, prefix: str, contents: _Contents) -> dict[str, list[str]]:
    files = files_in(program.parameter_values)
    return {f"{prefix}.{key}": [contents(each.path) for each in files[key]] for key in files}


def digest_of_file(path: Path) -> str:
    with path.open("rb") as file:
        return f"sha256:{file_digest(file, 'sha256').hexdigest()}"


def _flat(table: Mapping[Any, Any], prefix: str) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in table.items():
        key = f"{prefix}{name}"
        flat |= _flat(value, f"{key}.") if isinstance(value, dict) else {key: value}
    return flat


def setting_text(value: Any) -> str:
    """What settings are compared by. A default of 1 and a given 1.0 have the same text."""

    def number(text: str) -> float:
        return int(float(text)) if float(text).is_integer() else float(text)

    return json.dumps(json.loads(json.dumps(value), parse_float=number), sort_keys=True)


def _digest(value: Any) -> str:
    return sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
