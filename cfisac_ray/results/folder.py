"""Claims a folder for a study, and never touches one that belongs to something else."""

import json
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from cfisac_ray.errors import InputError
from cfisac_ray.results import layout
from cfisac_ray.results.atomic import UNFINISHED_SUFFIX, remove, replace
from cfisac_ray.results.layout import PARTIAL_FOLDER, READY_FOLDER, SCENARIO_FILE
from cfisac_ray.results.manifest import Manifest, read_manifest

_LOCK = "lock"


def stored_manifest(folder: Path) -> Manifest | None:
    """Of the study that the folder holds, or None if it is free. Raises if it holds other files."""
    if not folder.exists():
        return None
    if not folder.is_dir():
        raise refusal(folder, "is a file, and not a folder")
    ours = {PARTIAL_FOLDER, f".{SCENARIO_FILE}{UNFINISHED_SUFFIX}"}
    if {path.name for path in folder.iterdir()} <= ours:
        return None
    try:
        return read_manifest(folder)
    except InputError as error:
        raise refusal(folder, f"holds other files ({error})") from None


def refusal(folder: Path, cause: str, may_overwrite: bool = False) -> InputError:
    advice = "choose another folder with --out" + ", or give --overwrite" * may_overwrite
    return InputError(f"{folder}: {cause}\nNothing was changed; {advice}")


def numbered(base: Path) -> Iterator[Path]:
    """`base`, `base-2`, `base-3` and so on."""
    return (base if n == 1 else base.with_name(f"{base.name}-{n}") for n in count(1))


class Scratch:
    """A temporary folder that lasts as long as this object. A copy or a pickle gets its own."""

    def __init__(self, files: Mapping[str, bytes] = {}) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="cfisac-"))
        weakref.finalize(self, _remove_own_folder, self.path, os.getpid())
        for name, content in files.items():
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            (self.path / name).write_bytes(content)

    def __reduce__(self) -> tuple[Any, ...]:
        files = (path for path in self.path.rglob("*") if path.is_file())
        return Scratch, ({x.relative_to(self.path).as_posix(): x.read_bytes() for x in files},)


def _remove_own_folder(path: Path, process: int) -> None:
    if process == os.getpid():  # a forked process only borrows it
        shutil.rmtree(path, ignore_errors=True)


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Locks the folder. An error before any shard was written leaves it as it was found."""
    partial, existed = folder / PARTIAL_FOLDER, folder.exists()
    try:
        partial.mkdir(parents=True, exist_ok=True)
        lock = FileLock(partial / _LOCK)
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"{folder}: in use by another run. Nothing was changed") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot write results there: {error.strerror}") from None
    is_new, is_done = not (folder / SCENARIO_FILE).exists(), False
    try:
        if not is_new:
            _move_ready_files(folder)
        yield
        is_done = True
    finally:
        has_work = any(partial.glob("*.zip")) or (folder / READY_FOLDER).exists()
        is_unused = is_new and not is_done and not has_work
        if is_unused:
            remove(folder / SCENARIO_FILE)
        lock.release()
        if not has_work:
            shutil.rmtree(folder if is_unused and not existed else partial, ignore_errors=True)


def remove_unfinished_work(folder: Path) -> None:
    for path in sorted((folder / PARTIAL_FOLDER).glob("*.*")):  # all but the lock, oldest first
        remove(path)
    shutil.rmtree(folder / READY_FOLDER, ignore_errors=True)


@contextmanager
def replacing_files(folder: Path) -> Iterator[Path]:
    """Yields a draft folder for all the files of a study, which then replace the present ones.

    One rename decides between the old study and the new, so neither a kill nor a full disk ever
    leaves a mixture to be read.
    """
    draft = folder / PARTIAL_FOLDER / "draft"
    shutil.rmtree(draft, ignore_errors=True)
    try:
        yield draft
        replace(draft, folder / READY_FOLDER)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    _move_ready_files(folder)


def _move_ready_files(folder: Path) -> None:
    """It can be stopped and called again, since scenario.json goes last."""
    ready = folder / READY_FOLDER
    if (ready / SCENARIO_FILE).exists():
        old = json.loads((folder / SCENARIO_FILE).read_bytes())["provenance"]
        new = read_manifest(folder)["provenance"]
        remove_report(folder)
        if not new["tracebacks"]:
            remove(folder / layout.FAILURES_FILE)
        for name in layout.TABLES.keys() & old.get("files", {}).keys() - new["files"].keys():
            remove(folder / name)
        for name in set(old.get("sources", ())).difference(new.get("sources", ())):
            remove(folder / layout.SOURCES_FOLDER / Path(name).name)
        for variant in old["variants"]:
            name = Path(variant["precoders_file"] or "").name
            if name and f"{layout.PRECODERS_FOLDER}/{name}" not in new["files"]:
                remove(folder / layout.PRECODERS_FOLDER / name)
        files = (path for path in ready.rglob("*") if path.is_file())
        for path in sorted(files, key=lambda path: path.name == SCENARIO_FILE):
            place = folder / path.relative_to(ready)
            place.parent.mkdir(exist_ok=True)
            replace(path, place)
    if ready.exists():
        remove_unfinished_work(folder)


def remove_report(folder: Path) -> None:
    """With the figures that it links to, since they would show other numbers than the tables."""
    report = folder / layout.REPORT_FILE
    if report.is_file():
        link = rf'href="({layout.FIGURES_FOLDER}/[\w.=-]+\.(?:png|pdf|csv))"'
        for figure in re.findall(link, report.read_text(encoding="utf-8", errors="replace")):
            remove(folder / figure)
        remove(report)
