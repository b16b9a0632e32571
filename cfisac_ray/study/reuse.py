"""Decides whether the results in a folder can be part of another study.

Fingerprints cover the settings and the code that we can see. A plug-in may also read data, so some
of its stored drops are run again before the rest are trusted, and all if a file that it read has
changed.
"""

import json
from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cfisac_ray.errors import InputError
from cfisac_ray.results.folder import numbered, refusal, stored_manifest
from cfisac_ray.results.layout import FORMAT_VERSION, LOOKS, RUNS, SCORE_FILES, drop_column
from cfisac_ray.results.manifest import Manifest, VariantRecord, is_finished
from cfisac_ray.results.shards import StoredShard, notes_in
from cfisac_ray.results.store import Source, Store, StoredVariant
from cfisac_ray.statuses import UNSCORED, Verdict
from cfisac_ray.study.provenance import TIME_LIMIT, setting_text
from cfisac_ray.study.scenario.plan import Plan
from cfisac_ray.study.scenario.schema import CHANNEL_MODELS
from cfisac_ray.study.scenario.variant import Variant
from cfisac_ray.study.side_effects import have_changed
from cfisac_ray.study.unit import StartBackend, Unit

_MOST_DIFFERENCES = 12
#: Relative. Another type of CPU rounds differently, and a cluster may have several.
_TOLERANCE = 1e-6
#: A selector has few choices, so one that was trained again makes the same in many a drop. And of
#: a model in a notebook's memory, no file tells that it has changed.
_MANY_DROPS = 32

#: Consecutive drops of a variant, and where their results are.
_Stored = tuple[Variant, range, Source]


def reusable_results(
    folder: Path,
    stored: Manifest | None,
    plan: Plan,
    wanted: Manifest,
    start_backend: StartBackend,
    retry_failed: bool,
    overwrite: bool = False,
) -> Store:
    """What the folder holds, less the drops that are to be tried again.

    Raises unless every stored run is also one of the wanted study, and would come out the same.
    With `overwrite`, the others are left out instead, and so are failed runs.
    """
    if stored is None:
        return Store(folder, None)
    if stored["format_version"] < FORMAT_VERSION:
        raise refusal(folder, "holds results of an earlier version of cfisac-ray")
    store = _stored_results(folder, stored, wanted, retry_failed or overwrite)
    if not overwrite:
        _require_same_settings(folder, store, stored, wanted, retry_failed)
    for record, change in _changed_plug_ins(store, plan, wanted, start_backend):
        if not overwrite:
            raise refusal(folder, change, may_overwrite=True)
        store.discard(record)
    kept = [
        variant
        for variant, record in zip(plan.variants, wanted["provenance"]["variants"], strict=True)
        if store.of(record).count(range(record["drops"]))
    ]
    if (overwrite or retry_failed) and not any(has_plug_in(plan, each) for each in kept):
        store.warnings, store.input_files = [], {}  # they went with the results
    return store


def is_free(
    folder: Path,
    plan: Plan,
    wanted: Manifest,
    start_backend: StartBackend,
    retry_failed: bool = False,
) -> bool:
    """Whether the folder is no one's, or holds this very study, perhaps unfinished and with more
    drops planned."""
    try:
        stored = stored_manifest(folder)
    except InputError:
        return False
    if stored is None:
        return True
    is_same = stored["provenance"]["fingerprint"] == wanted["provenance"]["fingerprint"]
    if not is_same and (is_finished(stored) or stored["format_version"] < FORMAT_VERSION):
        return False
    store = _stored_results(folder, stored, wanted, retry_failed)
    if not is_same and not _is_cut_short(store, stored, wanted):
        return False
    return not any(_changed_plug_ins(store, plan, wanted, start_backend))


def _is_cut_short(store: Store, stored: Manifest, wanted: Manifest) -> bool:
    """Whether the wanted study has fewer drops, and yet all those that are stored."""
    before, now = (each["provenance"]["variants"] for each in (stored, wanted))
    return len(before) == len(now) and all(
        old["fingerprint"] == new["fingerprint"]
        and old["drops"] > new["drops"]
        and 0 < store.of(old).count(range(old["drops"])) == store.of(old).count(range(new["drops"]))
        for old, new in zip(before, now, strict=True)
    )


def first_free(
    base: Path, plan: Plan, wanted: Manifest, start_backend: StartBackend, retry_failed: bool
) -> Path:
    return next(x for x in numbered(base) if is_free(x, plan, wanted, start_backend, retry_failed))


def _stored_results(folder: Path, stored: Manifest, wanted: Manifest, retry_failed: bool) -> Store:
    store = Store(folder, stored)
    for variant in (*stored["provenance"]["variants"], *wanted["provenance"]["variants"]):
        store.of(variant).forget_failures(lambda kinds: retry_failed or "host" in kinds)
    return store


def _changed_plug_ins(
    store: Store, plan: Plan, wanted: Manifest, start_backend: StartBackend
) -> Iterator[tuple[VariantRecord, str]]:
    """Repeats stored drops of each variant that has a plug-in, and gives those that differ."""
    records = wanted["provenance"]["variants"]
    variants = [each for each in plan.variants if has_plug_in(plan, each)]
    samples: list[_Stored] = []
    for variant in variants:
        selector, record = variant.sweep_point.selector, records[variant.index]
        is_elusive = plan.plugins.has_objects or (selector and not selector.is_built_in)
        own = islice(_samples(store.of(record), record), _MANY_DROPS if is_elusive else 1)
        samples += [(variant, *each) for each in own]
    if not samples:
        return
    changes = _changes(samples, plan, start_backend)
    yield from ((records[number], change) for number, change in changes.items())
    if have_changed(store.input_files):
        rest = (each for each in variants if each.index not in changes)
        whole = (x for each in rest for x in _all_sound(each, store.of(records[each.index])))
        changes = _changes(whole, plan, start_backend)
        yield from ((records[number], change) for number, change in changes.items())


def _changes(stored: Iterable[_Stored], plan: Plan, start_backend: StartBackend) -> dict[int, str]:
    """By variant. One that has differed is repeated no further."""
    changes: dict[int, str] = {}
    sources: dict[tuple[int, range], Source] = {}

    def units() -> Iterator[Unit]:
        for variant, drops, source in stored:
            if variant.index not in changes:
                sources[variant.index, drops] = source
                yield Unit(variant.sweep_point, drops, [variant], plan.scores)

    with start_backend(sum(len(list(each.batches())) for each in plan.sweep_points)) as backend:
        for done in backend.run(units()):
            label, drops = plan.variants[done.variant].entry.label, done.drops
            if isinstance(done.shard, Verdict):
                reason = done.shard.reason
                raise InputError(f"{label}: its stored drop cannot be repeated: {reason}")
            shard = StoredShard(done.shard, drops, notes_in(done.shard))
            if difference := _first_difference(sources[done.variant, drops], shard, drops):
                changes.setdefault(
                    done.variant,
                    f"holds results that {label} no longer gives: in drop {difference}. The code "
                    "or the data of a plug-in has changed, or it draws random numbers that do not "
                    "come from the rng that it is given",
                )
    return changes


def _all_sound(variant: Variant, stored: StoredVariant) -> Iterator[_Stored]:
    """Every stored drop without a failure, in batches."""
    for batch in variant.sweep_point.batches():
        for drops, source in stored.pieces(batch):
            for has_failed, alike in groupby(drops, stored.failures.__contains__):
                if not has_failed:
                    own = list(alike)
                    yield variant, range(own[0], own[-1] + 1), source


def has_plug_in(plan: Plan, variant: Variant) -> bool:
    """Whether any code of the user's runs for this variant."""
    point = variant.sweep_point
    programs = [variant.program, *point.programs]
    has_own_channel = point.scenario.channel.model not in CHANNEL_MODELS
    return bool(plan.scores) or has_own_channel or not all(x.is_built_in for x in programs)


def _samples(stored: StoredVariant, variant: VariantRecord) -> Iterator[tuple[range, Source]]:
    """The drops with scores, which tell most; or else one that did not depend on a clock."""
    unscored, last_scored = None, None
    for drops, source in stored.pieces(range(variant["drops"])):
        for _, runs in source.tables([RUNS], drops):
            for run in runs.select(["drop", "status"]).to_pylist():
                sample = range(run["drop"], run["drop"] + 1), source
                failures = stored.failures.get(run["drop"], set())
                if not failures and run["status"] not in UNSCORED and run["drop"] != last_scored:
                    last_scored = run["drop"]
                    yield sample
                elif not any(failures):
                    unscored = unscored or sample
    if unscored and last_scored is None:
        yield unscored


def _first_difference(stored: Source, repeated: Source, drops: range) -> str | None:
    """As in "3, sinr_db was 1 and is now 2". The stored tables may have further columns, which the
    scores of other runs brought."""
    somewhere = f"{drops[0]}" + " or a later one" * (len(drops) > 1)
    for name, table in repeated.tables([*SCORE_FILES.values(), LOOKS], drops):
        parts = [each for _, each in stored.tables([name], drops)]
        if sum(map(len, parts)) != len(table):
            return f"{somewhere}, {name} has other rows"
        before = pa.concat_tables(parts)
        lapsed = set(stored.notes.user_columns.get(name, ()))
        lapsed.difference_update(repeated.notes.user_columns.get(name, ()))
        for column in sorted(lapsed.intersection(before.column_names)):
            if before[column].null_count < len(before):
                return f"{somewhere}, {column} is no longer scored"
        for column in table.column_names:
            if column not in before.column_names:
                return f"{somewhere}, {column} is new"
            if column == "reason" or column in lapsed:  # a reason may hold a path or an address
                continue
            old, new = before[column].to_numpy(), table[column].to_numpy()
            if table[column].type == "string":
                is_same = old == new
            else:
                is_same = np.isclose(old, new, rtol=_TOLERANCE, atol=0, equal_nan=True)
            if not is_same.all():
                row = int(is_same.argmin())
                drop = table[drop_column(name)][row]
                return f"{drop}, {column} was {old[row]} and is now {new[row]}"
    return None


def _require_same_settings(
    folder: Path, store: Store, stored: Manifest, wanted: Manifest, retry_failed: bool
) -> None:
    """A variant with no results may change in any way, an unfinished study may be shortened, and
    the time limit may rise when failed runs are tried again."""
    successors = {each["fingerprint"]: each for each in wanted["provenance"]["variants"]}
    lines: dict[str, None] = {}
    for old in stored["provenance"]["variants"]:
        if not (store.damage or store.of(old).count(range(old["drops"]))):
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
        if new["drops"] < old["drops"] and is_finished(stored):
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
    if "sha256:" in old + new:
        return f"{key}: its contents have changed"
    hint = " (with --retry-failed it may rise)" if key == TIME_LIMIT else ""
    return f"{key}: {old:.60} stored, {new:.60} now{hint}"


def _refusal(folder: Path, lines: list[str]) -> InputError:
    shown = lines[:_MOST_DIFFERENCES] + ["…"] * (len(lines) > _MOST_DIFFERENCES)
    cause = "holds results that this scenario would alter or discard. These keys differ:"
    return refusal(folder, "\n  ".join([cause, *shown]), may_overwrite=True)
