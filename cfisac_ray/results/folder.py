"""Claims a folder for a study, and never touches one that belongs to something else."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Literal

from filelock import FileLock, Timeout

from cfisac_ray.errors import InputError
from cfisac_ray.results.atomic import UNFINISHED_SUFFIX, atomically
from cfisac_ray.results.layout import PARTIAL_FOLDER, SCENARIO_FILE
from cfisac_ray.results.manifest import Manifest, read_manifest

State = Literal["empty", "unfinished", "finished", "other"]

_MERGED_FOLDER = ".merged"


def state_of(folder: Path, manifest: Manifest) -> State:
    """What the folder holds, as far as the study of `manifest` is concerned."""
    if not folder.exists():
        return "empty"
    if not folder.is_dir():
        return "other"
    names = {path.name for path in folder.iterdir()}
    if names <= {PARTIAL_FOLDER, f".{SCENARIO_FILE}{UNFINISHED_SUFFIX}"}:
        return "empty"
    try:
        fingerprint = read_manifest(folder)["provenance"]["fingerprint"]
    except InputError:
        return "other"
    if fingerprint != manifest["provenance"]["fingerprint"]:
        return "other"
    return "unfinished" if PARTIAL_FOLDER in names else "finished"


def first_free(base: Path, manifest: Manifest) -> Path:
    """Of `base`, `base-2`, …, the first that is this study's or no one's."""
    candidates = (base if n == 1 else base.with_name(f"{base.name}-{n}") for n in count(1))
    return next(each for each in candidates if state_of(each, manifest) != "other")


def refuse_if_taken(folder: Path, manifest: Manifest) -> None:
    if state_of(folder, manifest) == "other":
        raise InputError(
            f"{folder}: holds other files, or results of another scenario, channel file, plug-in "
            "or version of cfisac-ray. Nothing was changed; choose another folder with --out"
        )


def shard_path(folder: Path, manifest: Manifest, variant: int, first_drop: int) -> Path:
    """Named after its study: `rm folder/*` leaves the hidden shards of the last one behind."""
    study = manifest["provenance"]["fingerprint"][:20]
    return folder / PARTIAL_FOLDER / f"{study}-{variant}-{first_drop}.zip"


@contextmanager
def claimed(folder: Path, manifest: Manifest) -> Iterator[None]:
    """Holds the folder while its shards are written and merged. Leaving without an error marks it
    finished; leaving before any shard was written leaves it as it was found."""
    refuse_if_taken(folder, manifest)
    partial, existed = folder / PARTIAL_FOLDER, folder.exists()
    try:
        partial.mkdir(parents=True, exist_ok=True)
        lock = FileLock(partial / "lock")
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"{folder}: in use by another run. Nothing was changed") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot write results there: {error.strerror}") from None
    try:
        refuse_if_taken(folder, manifest)  # another run may have come first
        is_new = not (folder / SCENARIO_FILE).exists()
        try:
            with atomically(folder / SCENARIO_FILE) as draft:
                text = json.dumps(manifest, indent=2, ensure_ascii=False)
                draft.write_text(text + "\n", encoding="utf-8")
            yield
        except BaseException:
            if is_new and not any(partial.glob("*.zip")):
                (folder / SCENARIO_FILE).unlink(missing_ok=True)
                shutil.rmtree(partial if existed else folder, ignore_errors=True)
            raise
    finally:
        lock.release()
    # One rename marks the end, so a kill while the shards are deleted loses nothing.
    shutil.rmtree(partial.rename(folder / _MERGED_FOLDER), ignore_errors=True)
