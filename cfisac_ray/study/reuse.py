"""Decides whether the results in a folder can be part of another study, and which they are."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

from cfisac_ray.errors import InputError
from cfisac_ray.results.folder import refusal
from cfisac_ray.results.manifest import Manifest, VariantRecord
from cfisac_ray.study.plugins.digest import UNSEEN
from cfisac_ray.study.provenance import TIME_LIMIT, setting_text

_MOST_DIFFERENCES = 12


def require_reusable(
    folder: Path,
    stored: Manifest,
    wanted: Manifest,
    retry_failed: bool,
    all_failed: Collection[int] = (),
) -> None:
    """Raises unless every stored run is also one of the wanted study, and would come out the same.

    When failed runs are tried again, their time limit may rise, and the variants in `all_failed`
    may change in any way, since they hold no result.
    """
    if "depends_on" not in stored["provenance"]:
        raise refusal(folder, "holds results of an earlier version of cfisac-ray")
    successors = {each["fingerprint"]: each for each in wanted["provenance"]["variants"]}
    lines: dict[str, None] = {}
    for old in stored["provenance"]["variants"]:
        if old["variant"] in all_failed:
            continue
        before = _depends_on(stored, old)
        new = successors.get(old["fingerprint"]) or _nearest(wanted, old, before)
        if new is None:
            lines[f"protocols: {old['label']} is stored, and no longer in the scenario"] = None
            continue
        now = _depends_on(wanted, new)
        keys = _differing(before, now)
        if TIME_LIMIT in keys and retry_failed and now[TIME_LIMIT] > before[TIME_LIMIT]:
            keys.remove(TIME_LIMIT)
        lines |= dict.fromkeys(_difference(key, before, now) for key in keys)
        if new["drops"] < old["drops"]:
            lines[f"drops: {old['drops']} stored, {new['drops']} now"] = None
        elif not keys and new["fingerprint"] != old["fingerprint"]:
            lines[f"sweep: {old['label']} is stored more often than it is now swept"] = None
        if len(lines) > _MOST_DIFFERENCES:
            break
    if lines:
        raise _refusal(folder, list(lines))


def has_same_tables(stored: Manifest, wanted: Manifest) -> bool:
    """Then the two differ at most in what no table holds, such as the description."""

    def shape(manifest: Manifest) -> str:
        provenance = manifest["provenance"]
        variants = [(v["fingerprint"], v["drops"], v["point"]) for v in provenance["variants"]]
        return json.dumps([provenance["sweep_keys"], variants])

    return shape(stored) == shape(wanted)


def _depends_on(manifest: Manifest, variant: VariantRecord) -> dict[str, Any]:
    return manifest["provenance"]["depends_on"] | variant["depends_on"]


def _differing(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    unequal = [key for key in before | now if before.get(key) != now.get(key)]
    return [key for key in unequal if setting_text(before.get(key)) != setting_text(now.get(key))]


def _nearest(wanted: Manifest, old: VariantRecord, before: dict[str, Any]) -> VariantRecord | None:
    namesakes = [each for each in wanted["provenance"]["variants"] if each["label"] == old["label"]]
    return min(
        namesakes, key=lambda each: len(_differing(before, _depends_on(wanted, each))), default=None
    )


def _difference(key: str, before: dict[str, Any], now: dict[str, Any]) -> str:
    old, new = (json.dumps(each.get(key), ensure_ascii=False) for each in (before, now))
    if UNSEEN in old + new:
        return f'{key}: a Python object cannot be compared; name it as "file.py:Name"'
    if "sha256:" in old + new:
        return f"{key}: its contents have changed"
    hint = " (with --retry-failed it may rise)" if key == TIME_LIMIT else ""
    return f"{key}: {old:.60} stored, {new:.60} now{hint}"


def _refusal(folder: Path, lines: list[str]) -> InputError:
    shown = lines[:_MOST_DIFFERENCES] + ["…"] * (len(lines) > _MOST_DIFFERENCES)
    cause = "holds results that this scenario would alter or discard. These keys differ:"
    return refusal(folder, "\n  ".join([cause, *shown]))
