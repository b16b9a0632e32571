"""What goes into scenario.json, and the fingerprint that says whether a folder is this study's."""

import json
import platform
from functools import cache
from hashlib import file_digest, sha256
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from cfisac_ray import __version__
from cfisac_ray.channel_files.settings import FileChannel
from cfisac_ray.engine.environment import source_digest
from cfisac_ray.plugins.loading import name_of
from cfisac_ray.results.cells import file_stem
from cfisac_ray.results.layout import FORMAT_VERSION
from cfisac_ray.results.manifest import Manifest
from cfisac_ray.scenario import keys
from cfisac_ray.scenario.loading import Document, plain
from cfisac_ray.scenario.plan import Plan
from cfisac_ray.scenario.sweep_point import SIZE_KEYS
from cfisac_ray.scenario.variant import Variant

_PACKAGES = ("numpy", "scipy", "numba", "cvxpy", "clarabel", "ray", "pydantic", "pandas", "pyarrow")


def manifest_of(plan: Plan) -> Manifest:
    variants = _as_json([_described(variant) for variant in plan.variants])
    if plan.sweep_points[0].scenario.save_precoders:
        _name_precoder_files(variants)
    provenance = {
        "fingerprint": _fingerprint(plan, variants),
        "packages": {
            "cfisac-ray": __version__,
            "python": platform.python_version(),
            **{name: _version(name) for name in _PACKAGES},
        },
        "sweep_keys": plan.sweep_keys,
        "variants": variants,
    }
    return {"format_version": FORMAT_VERSION, **_as_json(_resolved(plan)), "provenance": provenance}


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
    if "sample_drops" not in given:
        del resolved["sample_drops"]  # its default depends on the network's size
    if isinstance(sweep_point.scenario.channel, FileChannel):
        resolved["channel"] = plain(sweep_point.scenario.channel)  # its defaults depend on the file
        for key in SIZE_KEYS:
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


def _described(variant: Variant) -> dict[str, Any]:
    sweep_point, scenario = variant.sweep_point, variant.sweep_point.scenario
    name = name_of(variant.entry.name)
    return {
        "variant": variant.index,
        "label": variant.entry.label,
        "name": name if ":" in name else name.strip().lower(),
        "point": variant.point,
        "parameters": variant.parameters.model_dump(),
        "optimum": variant.optimum_mode,
        "world": sweep_point.index,
        "seed": scenario.seed,
        "drops": sweep_point.drops,
        "realizations": scenario.realizations,
        "tx_aps": sweep_point.network.aps,
        "antennas": sweep_point.network.antennas,
        "users": sweep_point.network.users,
        "targets": sweep_point.network.targets,
        "max_power": sweep_point.network.max_power,
        "noise_power": sweep_point.network.noise_power,
        "power_limit": sweep_point.network.power_limit,
        "channel": scenario.channel.model_dump(),
        "fronthaul": scenario.fronthaul.model_dump(),
        "precoders_file": None,
    }


def _name_precoder_files(variants: list[dict[str, Any]]) -> None:
    taken: set[str] = set()
    for variant in variants:
        settings = (f"{key}={value}" for key, value in variant["point"].items())
        stem = file_stem("_".join([variant["label"], *settings]))
        while stem.lower() in taken:
            stem += f"_{variant['variant']}"
        taken.add(stem.lower())
        variant["precoders_file"] = f"{stem}.npz"


def _fingerprint(plan: Plan, described: list[dict[str, Any]]) -> str:
    """Of all that the files depend on: files by their contents, wherever they lie."""
    identity, digests = plan.plugins.identity, {}
    parts: list[Any] = [source_digest(), _version("numpy"), plan.sweep_keys]
    for sweep_point in plan.sweep_points:
        settings = sweep_point.scenario.model_dump(exclude={"protocols", "sweep", "sample_drops"})
        settings |= {
            "drops": sweep_point.drops,
            "scores": list(map(identity, sweep_point.scenario.scores)),
        }
        channel = settings["channel"]
        channel["model"] = identity(channel["model"])
        if path := channel.get("path"):
            if path not in digests:
                with Path(path).open("rb") as file:
                    digests[path] = file_digest(file, "sha256").hexdigest()
            channel["path"] = digests[path]
            settings["network"] |= dict.fromkeys(SIZE_KEYS)
        parts += [settings, sweep_point.sample_drops]
    for variant, facts in zip(plan.variants, described, strict=True):
        exceptions = {ap: identity(each) for ap, each in variant.entry.access_points.items()}
        parts += [identity(variant.entry.name), exceptions]
        parts += [facts[key] for key in ("label", "point", "parameters", "world")]
    return sha256(json.dumps(_as_json(parts), sort_keys=True).encode()).hexdigest()
