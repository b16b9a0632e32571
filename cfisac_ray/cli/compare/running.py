"""Runs each track as a study in a subfolder of its own, all on one start of the back end."""

from collections.abc import Generator, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from itertools import count
from pathlib import Path

from cfisac_ray.api import load, start_backend
from cfisac_ray.cli.compare.entries import TrackPlan
from cfisac_ray.cli.compare.tracks import DESCRIPTION_START, TRACKS
from cfisac_ray.engine.environment import one_blas_thread, rare_collections
from cfisac_ray.results import folder as folders
from cfisac_ray.results.layout import SCENARIO_FILE
from cfisac_ray.results.manifest import read_manifest
from cfisac_ray.results.reader import Results
from cfisac_ray.runtime.options import RuntimeOptions
from cfisac_ray.study.progress import progress_bar
from cfisac_ray.study.resume import complete
from cfisac_ray.study.unit import Backend


def folder_for(out: Path | None, name: str, plans: Sequence[TrackPlan]) -> Path:
    """With no `out`, the first of results/NAME, results/NAME-2, … that all tracks can use."""
    if out is not None:
        if not _is_a_comparison(out := out.expanduser()):
            raise folders.refusal(out, "holds other files than those of `cfisac compare`")
        return out

    def is_free(folder: Path) -> bool:
        studies = [(folder / each.track.name, each.manifest) for each in plans]
        return _is_a_comparison(folder) and all(
            folders.first_free(study, manifest) == study for study, manifest in studies
        )

    candidates = (Path("results", name if n == 1 else f"{name}-{n}") for n in count(1))
    return next(filter(is_free, candidates))


def run_tracks(
    plans: Sequence[TrackPlan], folder: Path, options: RuntimeOptions, retry_failed: bool
) -> Generator[Results, None, None]:
    """Yields each as it is finished. Nothing is started if the folder has them all."""
    folder = folder.absolute()  # a plug-in may change the working directory
    # The actors must suit the largest network of any track.
    variants = [variant for each in plans for variant in each.plan.variants]
    whole = replace(plans[0].plan, variants=variants)
    started: list[Backend] = []
    with ExitStack() as stack:

        def start(units: int) -> AbstractContextManager[Backend]:
            if not started:
                started.append(stack.enter_context(start_backend(whole, options, units)))
            return nullcontext(started[0])

        for each in plans:
            name = each.track.name
            with progress_bar(name) as progress, one_blas_thread(), rare_collections():
                complete(each.plan, each.manifest, folder / name, start, progress, retry_failed)
            yield load(folder / name)


def _is_a_comparison(folder: Path) -> bool:
    """Or free to become one. Its report must not replace that of a study, or anyone's files."""
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return True
    if (folder / SCENARIO_FILE).exists():
        return False
    studies = [folder / name for name in TRACKS if (folder / name / SCENARIO_FILE).is_file()]
    # results/ itself may hold a study with a track's name, such as urban.
    descriptions = [read_manifest(study).get("description", "") for study in studies]
    return bool(studies) and all(each.startswith(DESCRIPTION_START) for each in descriptions)
