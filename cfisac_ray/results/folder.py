"""Claims a folder for a study, and never touches one that belongs to something else."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from cfisac_ray.errors import InputError
from cfisac_ray.results import layout
from cfisac_ray.results.atomic import UNFINISHED_SUFFIX, remove
from cfisac_ray.results.layout import PARTIAL_FOLDER, SCENARIO_FILE
from cfisac_ray.results.manifest import Manifest, is_finished, read_manifest

_LOCK = "lock"


def stored_manifest(folder: Path) -> Manifest | None:
    """Of the study that the folder holds, or None if it is free. Raises if it holds other files."""
    if not folder.exists():
        return None
    ours = {PARTIAL_FOLDER, f".{SCENARIO_FILE}{UNFINISHED_SUFFIX}"}
    if folder.is_dir() and {path.name for path in folder.iterdir()} <= ours:
        return None
    try:
        return read_manifest(folder)
    except InputError as error:
        raise refusal(folder, f"holds other files ({error})") from None


def refusal(folder: Path, cause: str) -> InputError:
    return InputError(f"{folder}: {cause}\nNothing was changed; choose another folder with --out")


def first_free(base: Path, manifest: Manifest) -> Path:
    """Of `base`, `base-2`, …, the first that is this very study's or no one's."""

    def is_free(folder: Path) -> bool:
        with suppress(InputError):
            stored = stored_manifest(folder) or manifest
            return stored["provenance"]["fingerprint"] == manifest["provenance"]["fingerprint"]
        return False

    candidates = (base if n == 1 else base.with_name(f"{base.name}-{n}") for n in count(1))
    return next(filter(is_free, candidates))


@contextmanager
def claimed(folder: Path) -> Iterator[Path]:
    """Locks the folder, and yields the place for its shards, which goes when it holds none. An
    error before any shard was written leaves the folder as it was found."""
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
        yield partial
        is_done = True
    finally:
        has_shards = any(partial.glob("*.zip"))
        is_unused = is_new and not is_done and not has_shards
        if is_unused:
            remove(folder / SCENARIO_FILE)
        lock.release()
        if not has_shards and (is_done or is_unused or _is_marked_finished(folder)):
            shutil.rmtree(folder if is_unused and not existed else partial, ignore_errors=True)


def remove_shards(partial: Path) -> None:
    for shard in partial.glob("*.zip"):
        remove(shard)


def remove_report(folder: Path) -> None:
    """With the figures that it links to, since they would show other numbers than the tables."""
    report = folder / layout.REPORT_FILE
    if report.is_file():
        link = rf'href="({layout.FIGURES_FOLDER}/[\w.=-]+\.(?:png|pdf))"'
        for figure in re.findall(link, report.read_text(encoding="utf-8", errors="replace")):
            remove(folder / figure)
        remove(report)


def remove_derived_files(folder: Path, stored: Manifest) -> None:
    """Those that a new merge may not write again."""
    remove(folder / layout.FAILURES_FILE)
    for variant in stored["provenance"]["variants"]:
        if name := variant["precoders_file"]:
            remove(folder / layout.PRECODERS_FOLDER / Path(name).name)


def _is_marked_finished(folder: Path) -> bool:
    with suppress(InputError):
        return is_finished(folder, read_manifest(folder))
    return False
