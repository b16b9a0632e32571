"""The folder of a comparison: a study for each track, and one ranking of them all."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from cfisac_ray.api import load, prepare, shared_backend
from cfisac_ray.cli.compare.entries import TrackPlan
from cfisac_ray.cli.compare.other_rankings import ranking_of
from cfisac_ray.cli.compare.ranking import Ranking
from cfisac_ray.cli.compare.tables import ranked_editions
from cfisac_ray.cli.compare.tracks import DESCRIPTION_START, TRACKS
from cfisac_ray.cli.terminal import echo
from cfisac_ray.errors import InputError
from cfisac_ray.results.finished import FinishedTables
from cfisac_ray.results.folder import numbered, refusal, stored_manifest
from cfisac_ray.results.layout import SCENARIO_FILE
from cfisac_ray.results.manifest import is_finished, read_manifest
from cfisac_ray.runtime.options import RuntimeOptions
from cfisac_ray.study.execution import Progress
from cfisac_ray.study.progress import without_warnings
from cfisac_ray.study.resume import complete
from cfisac_ray.study.reuse import is_free, reusable_results
from cfisac_ray.study.unit import StartBackend

_BUILT_IN_RUNS = Path("results", "compare.built-in")


def built_in_runs(
    here: Path, study: Path, planned: TrackPlan, start: StartBackend, progress: Progress
) -> FinishedTables | None:
    """The track without plug-ins, which is run once for all comparisons in a working directory.

    None if `study` has those runs itself, or if their folder is in use or cannot be written.
    """
    with suppress(InputError):
        with without_warnings(""):  # the whole track has given them
            plan, manifest = prepare(planned.track.scenario(), planned.shared, save_precoders=False)
        provenance, stored = manifest["provenance"], stored_manifest(study)
        if stored and is_finished(stored):
            held = {each.get("fingerprint") for each in stored["provenance"]["variants"]}
            if provenance["variants"][0]["fingerprint"] in held:
                return None
        folder = here / _BUILT_IN_RUNS / f"{planned.track.name}-{provenance['fingerprint'][:8]}"
        complete(plan, manifest, folder, start, progress)
        return load(folder).tables
    return None


def first_free(
    base: Path, plans: Sequence[TrackPlan], start: StartBackend, retry_failed: bool
) -> tuple[Path, list[Ranking]]:
    """The first of BASE, BASE-2, … that all tracks can use, and its `earlier_rankings`."""
    for folder in filter(_is_a_comparison, numbered(base)):
        if all(
            is_free(folder / x.track.name, x.plan, x.manifest, start, retry_failed) for x in plans
        ):
            with suppress(InputError):
                return folder, earlier_rankings(folder, plans)
    raise AssertionError("the numbers never end")


def earlier_rankings(
    folder: Path, plans: Sequence[TrackPlan], overwrite: bool = False
) -> list[Ranking]:
    """Of the other tracks that the folder ranks. If their plug-ins have changed since, it raises,
    or with `overwrite` leaves those tracks out."""
    if not _is_a_comparison(folder):
        raise refusal(folder, "holds other files than those of `cfisac compare`")
    others = TRACKS.keys() - {each.track.name for each in plans}
    rankings = []
    for name, edition in ranked_editions(folder).items():
        if name in others and (study := folder / name).exists():
            try:
                plan, manifest = prepare(study / SCENARIO_FILE, {}, save_precoders=False)
                with shared_backend(plan, RuntimeOptions("inline")) as start:
                    reusable_results(study, read_manifest(study), plan, manifest, start, False)
                rankings.append(ranking_of(edition, load(study)))
            except InputError:
                if not overwrite:
                    raise
                echo(f"The track {name} is out of date, and leaves the ranking until it is run.")
    return rankings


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
