"""`cfisac compare`: what it prints, in order."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import click

from cfisac_ray.api import run
from cfisac_ray.cli.check import Finding, on_runs
from cfisac_ray.cli.compare import tables
from cfisac_ray.cli.compare.entries import PlugIn, TrackPlan, plan_tracks, plug_ins_named
from cfisac_ray.cli.compare.ranking import Ranking, rank
from cfisac_ray.cli.compare.running import folder_for, run_tracks
from cfisac_ray.cli.compare.tracks import TRACKS, track_named
from cfisac_ray.report.blocks import Table
from cfisac_ray.results.cells import file_stem
from cfisac_ray.results.folder import remove_report
from cfisac_ray.results.reader import failed_runs
from cfisac_ray.runtime.options import RuntimeOptions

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
    tracks = [TRACKS[name] for name in dict.fromkeys(track_named(x).name for x in track_names)]
    plug_ins = plug_ins_named(references)
    labels = [each.label for each in plug_ins]
    plans = plan_tracks(tracks or list(TRACKS.values()), plug_ins, overrides)
    folder = folder_for(out, file_stem("-".join(["compare", *labels])), plans)
    for plug_in in plug_ins:
        if finding := _failure_on_every_track(plug_in, plans):
            click.echo(f"{finding.text}\nNothing was compared. `cfisac check` tries more cases.")
            return False

    shown, folder = folder, folder.absolute()
    rankings: dict[str, Ranking] = {}
    is_sound = True
    with closing(run_tracks(plans, folder, options, retry_failed)) as finished:
        for plan, results in zip(plans, finished, strict=True):
            rankings[plan.track.name] = ranking = rank(plan.title, results)
            click.echo(_as_text(tables.ranking_table(ranking), plan.track.description))
            for label in labels:
                finding = on_runs(f"{label} on {plan.track.name}", results, label)
                if finding.mark != "ok":
                    click.echo(finding.text)
            is_sound &= failed_runs(results).empty
            click.echo()
    click.echo(tables.HOW_TO_READ)
    tables.write_csv(folder, plans, rankings.values())
    remove_report(folder)
    click.echo(f"Results: {shown}")
    if report:
        from cfisac_ray.cli.compare.page import write_report

        click.echo(f"Report:  {shown / write_report(folder, rankings, labels).name}")
    return is_sound


def _failure_on_every_track(plug_in: PlugIn, plans: Sequence[TrackPlan]) -> Finding | None:
    """From a few drops in this process, so that a broken plug-in costs seconds."""
    first = None
    for each in plans:
        (entry,) = (x for x in each.plan.document["protocols"] if x["label"] == plug_in.label)
        point = next(v.point for v in each.plan.variants if v.entry.label == plug_in.label)
        entry = entry | {key.partition(".")[2]: value for key, value in point.items()}
        alone = {"protocols": [entry], "drops": _TRIAL_DROPS, "sweep": {}, "report": {}}
        results = run(each.plan.document | alone, backend="inline")
        finding = on_runs(f"{plug_in.label} on {each.track.name}", results)
        if finding.mark != "FAIL" or results.runs.status.isin(["ok", "floor_unmet"]).any():
            return None
        first = first or finding
        if "time limit" in finding.detail:
            break  # every other track would hang as long
    return first


def _as_text(table: Table, description: str) -> str:
    widths = [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]

    def line(cells: Sequence[str]) -> str:
        return "  ".join(
            cell.ljust(width) if index in table.text_columns else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(cells, widths, strict=True))
        ).replace("−", "-")

    header = line(table.header)
    lines = [f"{table.title}: {description}", header, "─" * len(header), *map(line, table.rows)]
    return "\n".join([*lines, table.caption])
