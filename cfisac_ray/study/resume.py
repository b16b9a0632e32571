"""Brings a folder up to a plan, and runs only what it lacks.

A finished study that is to grow is first cut into shards again. Its own files stay as they are
until every new shard is there, so it can be read meanwhile, and a stop loses nothing.
"""

import logging
from pathlib import Path

import numpy as np

from cfisac_ray.arrays import Booleans
from cfisac_ray.errors import InputError
from cfisac_ray.results import folder as folders
from cfisac_ray.results.checks import changed_files
from cfisac_ray.results.layout import HOST_FILES
from cfisac_ray.results.manifest import Manifest, is_finished, write_manifest
from cfisac_ray.results.merge import merge
from cfisac_ray.results.shard_store import ShardStore
from cfisac_ray.statuses import Verdict
from cfisac_ray.study.execution import Execution, Progress
from cfisac_ray.study.reuse import has_same_tables, require_reusable
from cfisac_ray.study.scenario.plan import Plan
from cfisac_ray.study.unit import StartBackend

_log = logging.getLogger("cfisac_ray")


def complete(
    plan: Plan,
    manifest: Manifest,
    folder: Path,
    start_backend: StartBackend,
    progress: Progress,
    retry_failed: bool = False,
) -> int:
    """Returns the number of runs that it made."""
    found = _Found(folder, manifest, retry_failed)
    if found.is_up_to_date:
        return 0  # without a lock, so that the folder may be read-only
    with folders.claimed(folder) as partial:
        if found.stored != folders.stored_manifest(folder):  # another run came first
            found = _Found(folder, manifest, retry_failed)
        if found.stored is not None and found.has_the_tables:
            if retry_failed:  # an extension that was stopped may have had a lower time limit
                folders.remove_shards(partial)
            _describe_anew(folder, found.stored, manifest)
            return 0

        if found.stored is None:
            folders.remove_shards(partial)  # `rm folder/*` spares them
        store = ShardStore(partial, manifest["provenance"]["variants"])
        is_settled: dict[int, Booleans] = {}
        if found.stored is None:
            write_manifest(folder, manifest)
        elif not found.is_finished:
            folders.remove_derived_files(folder, found.stored)  # of a merge that was stopped
            write_manifest(folder, manifest)
        elif found.is_as_written:
            is_settled = _take_over(folder, found.stored, plan, manifest, store)
        else:
            _log.warning("%s Every run is made again.", found.why_not_reused)
        for variant in plan.variants:
            store.discard(
                variant.index, lambda s: s.notes.failed if retry_failed else s.notes.host_faults
            )

        runs = Execution(plan, store, progress).run(start_backend, is_settled)
        if found.stored is not None and found.is_finished:
            folders.remove_report(folder)
            write_manifest(folder, manifest)
            folders.remove_derived_files(folder, found.stored)
        merge(folder, manifest, store)
        folders.remove_shards(partial)
        return runs


class _Found:
    """What a folder holds, as far as the wanted study is concerned. Raises if it cannot be used."""

    def __init__(self, folder: Path, wanted: Manifest, retry_failed: bool) -> None:
        self.stored = stored = folders.stored_manifest(folder)
        self.is_finished = stored is not None and is_finished(folder, stored)
        self.is_as_written = self.has_the_tables = self.is_up_to_date = False
        self.why_not_reused = ""
        if stored is None:
            return
        if not self.is_finished or "files" not in stored["provenance"]:
            require_reusable(folder, stored, wanted, retry_failed)
            return
        from cfisac_ray.results.reader import Results, damage, failed_runs

        results, changed = Results(folder), changed_files(folder, stored)
        damaged = list(damage(results, [*changed, *HOST_FILES]))
        try:
            failed = failed_runs(results)
        except InputError:
            failed = None
        all_failed = []
        if retry_failed and failed is not None:
            counts = failed.variant.value_counts()
            all_failed = [
                each["variant"]
                for each in stored["provenance"]["variants"]
                if counts.get(each["variant"]) == each["drops"] * each["realizations"]
            ]
        require_reusable(folder, stored, wanted, retry_failed, all_failed)

        reasons = set() if failed is None else set(failed.reason)
        has_retries = any(retry_failed or Verdict("failed", r).is_host_fault for r in reasons)
        self.is_as_written = not (changed or damaged)
        self.has_the_tables = not (damaged or has_retries) and has_same_tables(stored, wanted)
        is_same = stored["provenance"]["fingerprint"] == wanted["provenance"]["fingerprint"]
        self.is_up_to_date = self.has_the_tables and is_same
        if not self.is_as_written:
            edited = (f"{folder / name}: changed since it was written" for name in changed)
            self.why_not_reused = f"{next(iter([*damaged, *edited]))}."


def _describe_anew(folder: Path, stored: Manifest, wanted: Manifest) -> None:
    provenance = wanted["provenance"].copy()
    provenance["packages"] = stored["provenance"]["packages"]
    provenance["files"] = stored["provenance"]["files"]
    provenance["tracebacks"] = stored["provenance"]["tracebacks"]
    provenance["user_columns"] = stored["provenance"]["user_columns"]
    folders.remove_report(folder)
    write_manifest(folder, {**wanted, "provenance": provenance})


def _take_over(
    folder: Path, stored: Manifest, plan: Plan, wanted: Manifest, store: ShardStore
) -> dict[int, Booleans]:
    """Puts the finished results into the store, as far as it does not have them already.

    Returns, by variant, which drops were finished with no failed run.
    """
    from cfisac_ray.results.split import split

    numbers = {each["fingerprint"]: each["variant"] for each in wanted["provenance"]["variants"]}
    successors = [numbers.get(each["fingerprint"]) for each in stored["provenance"]["variants"]]
    sizes = [plan.variants[number or 0].sweep_point.batch_size for number in successors]
    is_settled = {each.index: np.zeros(each.sweep_point.drops, bool) for each in plan.variants}
    for variant, shard in split(folder, stored, sizes):
        if (number := successors[variant["variant"]]) is not None:
            for drops in store.gaps(number, shard.drops):
                store.add(number, drops, shard.part(drops).to_bytes())
            is_settled[number][np.setdiff1d(shard.drops, shard.notes().failed)] = True
    return is_settled
