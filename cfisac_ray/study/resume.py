"""Brings a folder up to a plan, and runs only what it lacks.

A finished study that is to grow stays as it is until all the new files are written, so it can be
read meanwhile, and a stop loses nothing.
"""

import logging
import shlex
import sys
from datetime import datetime
from pathlib import Path

from cfisac_ray.results import folder as folders
from cfisac_ray.results import layout
from cfisac_ray.results.atomic import atomically
from cfisac_ray.results.finished import FinishedTables
from cfisac_ray.results.manifest import Manifest, is_finished, write_manifest
from cfisac_ray.results.store import Store
from cfisac_ray.study.execution import Execution, Progress
from cfisac_ray.study.progress import noting_warnings
from cfisac_ray.study.reuse import has_same_tables, reusable_results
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
    overwrite: bool = False,
    lender: FinishedTables | None = None,
) -> int:
    """Returns the number of runs that it made. It may ask for the back end more than once.

    What the folder lacks is taken from the tables of `lender`, as far as they have it.
    """
    stored = folders.stored_manifest(folder)
    was_replacing_files = (folder / layout.READY_FOLDER).exists()
    wanted = (plan, manifest, start_backend, retry_failed, overwrite)
    store = reusable_results(folder, stored, *wanted)
    for warning in store.warnings:
        _log.warning("%s", warning)
    if stored is not None and not was_replacing_files:
        is_same = stored["provenance"]["fingerprint"] == manifest["provenance"]["fingerprint"]
        if is_same and _has_all_files(folder, store, stored, manifest):
            return 0  # without a lock, so that the folder may be read-only

    with folders.claimed(folder):
        if was_replacing_files or stored != folders.stored_manifest(folder):  # by another run
            stored = folders.stored_manifest(folder)
            store = reusable_results(folder, stored, *wanted)
        if stored is None:
            folders.remove_unfinished_work(folder)  # `rm folder/*` spares it
        if stored is None or not is_finished(stored):
            write_manifest(folder, manifest)
        elif _has_all_files(folder, store, stored, manifest):
            _describe_anew(folder, stored, manifest)
            return 0
        if store.damage:
            _log.warning("%s. Every run is made again.", store.damage)
        if lender is not None:
            store.borrow(lender)

        with noting_warnings(store.add_warning):
            variants = manifest["provenance"]["variants"]
            runs = Execution(plan, variants, store, progress).run(start_backend)
        with folders.replacing_files(folder) as draft:
            store.write(draft, _with_record(draft, plan, manifest))
        return runs


def _with_record(draft: Path, plan: Plan, manifest: Manifest) -> Manifest:
    """Copies the plug-ins' code into the draft, and notes the command and the date."""
    provenance, sources = manifest["provenance"].copy(), plan.plugins.copies()
    for name, code in sources.items():
        (draft / layout.SOURCES_FOLDER).mkdir(parents=True, exist_ok=True)
        (draft / layout.SOURCES_FOLDER / name).write_bytes(code)
    provenance["sources"] = list(sources)
    date = datetime.now().astimezone().isoformat(timespec="seconds")
    command = shlex.join([Path(each).name for each in sys.argv[:1]] + sys.argv[1:])
    with atomically(draft / layout.COMMAND_FILE) as path:
        path.write_text(f"# {date}\n{command}\n", encoding="utf-8", errors="backslashreplace")
    return {**manifest, "provenance": provenance}


def _has_all_files(folder: Path, store: Store, stored: Manifest, wanted: Manifest) -> bool:
    has_exports = all((folder / name).exists() for name in layout.EXPORTED_FROM)
    return has_exports and has_same_tables(stored, wanted) and store.is_all_in_tables(wanted)


def _describe_anew(folder: Path, stored: Manifest, wanted: Manifest) -> None:
    """For a change that no table holds. The record of what ran stays."""
    provenance = stored["provenance"] | wanted["provenance"]
    provenance["packages"] = stored["provenance"]["packages"]
    folders.remove_report(folder)
    write_manifest(folder, {**wanted, "provenance": provenance})
