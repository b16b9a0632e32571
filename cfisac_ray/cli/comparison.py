"""`cfisac compare` and `cfisac_ray.compare`: what they do and print, in order."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from cfisac_ray.analysis import Results
from cfisac_ray.api import load, run_quietly, shared_backend
from cfisac_ray.cli.check import Finding, on_runs
from cfisac_ray.cli.compare import tables
from cfisac_ray.cli.compare.entries import BUILT_IN, TrackPlan, plan_tracks, tracks_for
from cfisac_ray.cli.compare.folder import built_in_runs, earlier_rankings, first_free
from cfisac_ray.cli.compare.other_rankings import ranking_of
from cfisac_ray.cli.compare.ranking import Ranking
from cfisac_ray.cli.entrants import SWEPT_AS, Entrant, entrants_named
from cfisac_ray.cli.terminal import echo
from cfisac_ray.engine.environment import one_blas_thread, rare_collections
from cfisac_ray.errors import InputError, naming_arguments
from cfisac_ray.report.summary import warnings_of
from cfisac_ray.report.text import filled, table_text
from cfisac_ray.results.cells import file_stem
from cfisac_ray.results.folder import remove_report
from cfisac_ray.results.reader import failed_runs
from cfisac_ray.runtime.options import RuntimeOptions, default_backend
from cfisac_ray.study.plugins.folder import forget_imports
from cfisac_ray.study.progress import progress_bar
from cfisac_ray.study.resume import complete

_TRIAL_DROPS = 3


def compare(
    *plugins: type | str,
    tracks: str | Sequence[str] = (),
    out: str | PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    backend: str | None = None,
    report: bool = True,
    retry_failed: bool = False,
    overwrite: bool = False,
    **runtime: Any,
) -> pd.DataFrame:
    """As `cfisac compare`: print and write the rankings, and return the rows of ranking.csv.

    Args:
        *plugins: classes, or "FILE.py:Class".
        tracks: by default, all that fit the plug-ins' kind.
        out: the folder; by default results/compare-CLASS.
        overrides: scenario keys, and the plug-ins' parameters by their bare names.
        **runtime: `debug`, `address` and the like. These and the others are as for `run`.
    """
    forget_imports()
    with naming_arguments():
        options = RuntimeOptions(backend or default_backend(), **runtime)
        names, place = [tracks] if isinstance(tracks, str) else tracks, Path(out) if out else None
        rankings = ranked(
            plugins, names, place, overrides or {}, options, report, retry_failed, overwrite
        )
    if not rankings:
        raise InputError("nothing was compared, since a plug-in failed on every track")
    return pd.DataFrame(tables.records(rankings))


def ranked(
    references: Sequence[Any],
    track_names: Sequence[str],
    out: Path | None,
    overrides: Mapping[str, Any],
    options: RuntimeOptions,
    report: bool,
    retry_failed: bool,
    overwrite: bool,
) -> list[Ranking]:
    """Those of these tracks, or none if a plug-in is broken."""
    here = Path.cwd()  # a plug-in may change it
    entrants = entrants_named(references, BUILT_IN)
    labels = [each.label for each in entrants]
    plans = plan_tracks(tracks_for(track_names, entrants), entrants, overrides)
    for entrant in entrants:
        if finding := _failure_on_every_track(entrant, plans, options.debug):
            echo(f"{finding.text}\nNothing was compared. `cfisac check` tries more cases.")
            return []

    if options.max_actors is None:  # someone who counts actors gets them as in `cfisac run`
        options = replace(options, packed=True)
    retry_failed |= options.debug
    # The actors must suit the largest network of any track.
    whole = replace(plans[0].plan, variants=[x for each in plans for x in each.plan.variants])
    with one_blas_thread(), rare_collections(), shared_backend(whole, options) as start:
        folder = here / "results" / file_stem("-".join(["compare", *labels]))
        if out is None and not overwrite:
            folder, rankings = first_free(folder, plans, start, retry_failed)
        else:
            folder = here / out.expanduser() if out else folder
            rankings = earlier_rankings(folder, plans, overwrite)
        for each in plans:
            study = folder / each.track.name
            with progress_bar(each.track.name) as progress:
                lender = built_in_runs(here, study, each, start, progress)
                complete(
                    each.plan,
                    each.manifest,
                    study,
                    start,
                    progress,
                    retry_failed,
                    overwrite,
                    lender,
                )
            results = load(study)
            rankings.append(ranking := ranking_of(each.edition, results))
            remove_report(folder)
            tables.write_csv(folder, rankings)
            _print(ranking, each.track.description, entrants, results)
    shown = out or folder.relative_to(here)
    echo(filled(tables.HOW_TO_READ))
    echo(f"Results: {shown}")
    if report:
        from cfisac_ray.cli.compare.page import write_report

        with progress_bar(folder.name):
            page = write_report(folder, rankings, labels)
        echo(f"Report:  {shown / page.name}")
    return rankings[-len(plans) :]


def is_sound(rankings: Sequence[Ranking]) -> bool:
    return bool(rankings) and all(failed_runs(each.study.results).empty for each in rankings)


def _print(
    ranking: Ranking, description: str, entrants: Sequence[Entrant], results: Results
) -> None:
    table = tables.ranking_table(ranking, only_main=True)
    echo(filled(f"{table.title}: {description}"))
    echo("\n".join([table_text(table), *warnings_of(ranking.study)]))
    # Swept plug-ins share their protocol's label.
    for label in dict.fromkeys(None if x.kind in SWEPT_AS else x.label for x in entrants):
        finding = on_runs(f"{label or 'a plug-in'} on {ranking.edition.track}", results, label)
        if finding.mark != "ok":
            echo(finding.text)
    echo()


def _failure_on_every_track(
    entrant: Entrant, plans: Sequence[TrackPlan], debug: bool
) -> Finding | None:
    """From a few drops in this process, so that a broken plug-in costs seconds."""
    first = None
    for each in plans:
        document = each.plan.document
        alone: dict[str, Any]
        if key := SWEPT_AS.get(entrant.kind):
            alone = {"sweep": [x for x in document["sweep"] if x[key] == [entrant.reference]]}
        else:
            (entry,) = (x for x in document["protocols"] if x["label"] == entrant.label)
            point = next(v.point for v in each.plan.variants if v.entry.label == entrant.label)
            entry = entry | {key.partition(".")[2]: value for key, value in point.items()}
            alone = {"protocols": [entry], "sweep": {}}
        drops = min(_TRIAL_DROPS, each.manifest["provenance"]["variants"][0]["drops"])
        trial = document | alone | {"drops": drops, "report": {}}
        results = run_quietly(trial, {}, RuntimeOptions("inline", debug=debug))
        finding = on_runs(f"{entrant.label} on {each.track.name}", results)
        has_ended = results.runs.status.isin(["ok", "floor_unmet"]).sum()
        if finding.mark != "FAIL" or (has_ended and len(failed_runs(results)) < len(results.runs)):
            return None
        first = first or finding
        if (results.runs.failure_kind == "hang").any():
            break  # every other track would hang as long
    return first
