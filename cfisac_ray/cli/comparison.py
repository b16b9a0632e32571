"""`cfisac compare`: what it prints, in order."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from cfisac_ray.analysis import Results
from cfisac_ray.api import load, run_quietly, shared_backend
from cfisac_ray.cli.check import Finding, on_runs
from cfisac_ray.cli.compare import tables
from cfisac_ray.cli.compare.entries import PlugIn, TrackPlan, plan_tracks, plug_ins_named
from cfisac_ray.cli.compare.folder import earlier_rankings, first_free
from cfisac_ray.cli.compare.ranking import Ranking
from cfisac_ray.cli.compare.tracks import TRACKS, track_named
from cfisac_ray.cli.terminal import echo, table_text
from cfisac_ray.engine.environment import one_blas_thread, rare_collections
from cfisac_ray.report.summary import warnings_of
from cfisac_ray.results.cells import file_stem
from cfisac_ray.results.folder import remove_report
from cfisac_ray.results.reader import failed_runs
from cfisac_ray.runtime.options import RuntimeOptions
from cfisac_ray.study.progress import progress_bar
from cfisac_ray.study.resume import complete

_TRIAL_DROPS = 3


def compare(
    references: Sequence[str],
    track_names: Sequence[str],
    out: Path | None,
    overrides: Mapping[str, Any],
    options: RuntimeOptions,
    *,
    report: bool,
    retry_failed: bool,
) -> bool:
    """Returns whether no run failed."""
    here = Path.cwd()  # a plug-in may change it
    tracks = [TRACKS[name] for name in dict.fromkeys(track_named(x).name for x in track_names)]
    plug_ins = plug_ins_named(references)
    labels = [each.label for each in plug_ins]
    is_uplink = any(each.is_uplink for each in plug_ins)
    tracks = tracks or [each for each in TRACKS.values() if each.is_uplink == is_uplink]
    plans = plan_tracks(tracks, plug_ins, overrides)
    for plug_in in plug_ins:
        if finding := _failure_on_every_track(plug_in, plans):
            echo(f"{finding.text}\nNothing was compared. `cfisac check` tries more cases.")
            return False

    if options.max_actors is None:  # someone who counts actors gets them as in `cfisac run`
        options = replace(options, packed=True)
    # The actors must suit the largest network of any track.
    whole = replace(plans[0].plan, variants=[x for each in plans for x in each.plan.variants])
    is_sound = True
    with one_blas_thread(), rare_collections(), shared_backend(whole, options) as start:
        if out is None:
            base = here / "results" / file_stem("-".join(["compare", *labels]))
            folder, rankings = first_free(base, plans, start, retry_failed)
        else:
            folder = here / out.expanduser()
            rankings = earlier_rankings(folder, plans)
        for plan in plans:
            study = folder / plan.track.name
            with progress_bar(plan.track.name) as progress:
                complete(plan.plan, plan.manifest, study, start, progress, retry_failed)
            results = load(study)
            rankings.append(ranking := Ranking(plan.edition, results))
            remove_report(folder)
            tables.write_csv(folder, rankings)
            _print(ranking, plan.track.description, labels, results)
            is_sound &= failed_runs(results).empty
    shown = out or folder.relative_to(here)
    echo(tables.HOW_TO_READ)
    echo(f"Results: {shown}")
    if report:
        from cfisac_ray.cli.compare.page import write_report

        echo(f"Report:  {shown / write_report(folder, rankings, labels).name}")
    return is_sound


def _print(ranking: Ranking, description: str, labels: Sequence[str], results: Results) -> None:
    table = tables.ranking_table(ranking)
    echo(
        "\n".join([f"{table.title}: {description}", table_text(table), *warnings_of(ranking.study)])
    )
    for label in labels:
        finding = on_runs(f"{label} on {ranking.edition.track}", results, label)
        if finding.mark != "ok":
            echo(finding.text)
    echo()


def _failure_on_every_track(plug_in: PlugIn, plans: Sequence[TrackPlan]) -> Finding | None:
    """From a few drops in this process, so that a broken plug-in costs seconds."""
    first = None
    for each in plans:
        (entry,) = (x for x in each.plan.document["protocols"] if x["label"] == plug_in.label)
        point = next(v.point for v in each.plan.variants if v.entry.label == plug_in.label)
        entry = entry | {key.partition(".")[2]: value for key, value in point.items()}
        drops = min(_TRIAL_DROPS, each.manifest["provenance"]["variants"][0]["drops"])
        alone = {"protocols": [entry], "drops": drops, "sweep": {}, "report": {}}
        results = run_quietly(each.plan.document | alone)
        finding = on_runs(f"{plug_in.label} on {each.track.name}", results)
        if finding.mark != "FAIL" or results.runs.status.isin(["ok", "floor_unmet"]).any():
            return None
        first = first or finding
        if (results.runs.failure_kind == "hang").any():
            break  # every other track would hang as long
    return first
