"""`cfisac overhead` and `cfisac_ray.overhead`: a sweep over the number of transmit APs."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from cfisac_ray.api import prepare, run_plan
from cfisac_ray.cli.check import on_runs
from cfisac_ray.cli.compare.entries import require_certificates
from cfisac_ray.cli.compare.tracks import TRACKS
from cfisac_ray.cli.entrants import (
    SWEPT_AS,
    Entrant,
    entered,
    entrants_named,
    require_open_keys,
)
from cfisac_ray.cli.growth import CSV_FILE, LATEX_FILE, Growth
from cfisac_ray.cli.terminal import echo
from cfisac_ray.errors import InputError, naming_arguments
from cfisac_ray.report.summary import warnings_of
from cfisac_ray.report.text import table_text
from cfisac_ray.results.cells import file_stem
from cfisac_ray.results.layout import FIGURES_FOLDER, REPORT_FILE
from cfisac_ray.runtime.options import RuntimeOptions, default_backend
from cfisac_ray.study.plugins.folder import forget_imports
from cfisac_ray.study.plugins.kinds import UPLINK
from cfisac_ray.study.progress import progress_bar, without_warnings
from cfisac_ray.study.scenario.loading import Document
from cfisac_ray.study.scenario.plan import make_plan

APS = (4, 8, 16, 32)
_BESIDE = ("centralized", "subspace", "stripe", "splitopt", "local_rzf")
_KEY, _ENOUGH_APS = "network.aps", 64


def overhead(
    *plugins: type | str,
    aps: Iterable[int] = APS,
    out: str | PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    backend: str | None = None,
    report: bool = True,
    retry_failed: bool = False,
    overwrite: bool = False,
    **runtime: Any,
) -> pd.DataFrame:
    """As `cfisac overhead`: write the figure and tables, and return the rows of overhead.csv.

    Args:
        *plugins: classes, "FILE.py:Class", or names of further built-in protocols.
        aps: the numbers of transmit APs.
        out: the folder; by default results/overhead-CLASS.
        overrides: scenario keys, and the plug-ins' parameters by their bare names.
        **runtime: `debug`, `address` and the like. These and the others are as for `run`.
    """
    forget_imports()
    with naming_arguments():
        options = RuntimeOptions(backend or default_backend(), **runtime)
        place, flags = Path(out) if out else None, (report, retry_failed, overwrite)
        return measured(plugins, aps, place, overrides or {}, options, *flags).rows


def measured(
    references: Sequence[Any],
    aps: Iterable[Any],
    out: Path | None,
    overrides: Mapping[str, Any],
    options: RuntimeOptions,
    report: bool,
    retry_failed: bool,
    overwrite: bool,
) -> Growth:
    here = Path.cwd()  # a plug-in may change it
    counts, scenario = _counts(aps), _scenario(entrants_named(references))
    names = [each["name"] for each in scenario["protocols"]]
    entrants = entrants_named([each for each in references if each not in names], names)
    require_open_keys(overrides)
    scenario, overrides = entered(scenario, entrants, overrides)
    labels = tuple(f"sweep.{each.label}." for each in entrants)
    for key in overrides:
        if key == _KEY or (key.startswith("sweep.") and not key.startswith(labels)):
            raise InputError(f"--set {key}: only --aps and a plug-in's parameters are swept here")

    # The scenario's number of APs includes those that only listen.
    with without_warnings(""):
        sized = make_plan(scenario, {**overrides, _KEY: _ENOUGH_APS}).sweep_points[0]
    sizes = [count + _ENOUGH_APS - sized.network.aps for count in counts]
    plan, manifest = prepare(scenario, {f"sweep.{_KEY}": sizes, **overrides}, save_precoders=False)
    if not plan.variants[0].is_uplink:
        require_certificates("overhead", plan, manifest)
    plan = replace(plan, name=file_stem("-".join(["overhead", *(x.label for x in entrants)])))
    if options.max_actors is None:
        options = replace(options, packed=True)
    place = here / (out.expanduser() if out else Path("results", plan.name))
    results, _ = run_plan(
        plan, manifest, place, options, False, retry_failed, overwrite, steps_aside=out is None
    )

    growth, shown = Growth(results), out or results.path.relative_to(here)
    echo("\n".join([table_text(growth.table), *warnings_of(growth.study)]))
    for each in entrants:
        if (finding := on_runs(each.label, results, each.label)).mark != "ok":
            echo(finding.text)
    with progress_bar(plan.name):
        growth.write(report)
    echo(f"Results: {shown}, with {CSV_FILE} and {LATEX_FILE}")
    if report:
        echo(f"Figure:  {shown / FIGURES_FOLDER / 'overhead.pdf'}\nReport:  {shown / REPORT_FILE}")
    return growth


def _counts(aps: Iterable[Any]) -> list[int]:
    texts = [str(each) for each in (aps if isinstance(aps, Iterable) else [aps])]
    counts = {int(each) if each.isdecimal() and len(each) < 10 else 0 for each in texts}
    if len(counts) < 2 or 0 in counts:
        raise InputError("--aps: give two or more different whole numbers, as in 4,8,16")
    return sorted(counts)


def _scenario(entrants: Sequence[Entrant]) -> Document:
    """The track `paper` or `uplink`, with fewer drops and protocols."""
    is_uplink = any(each.kind is UPLINK for each in entrants)
    if any(each.kind in SWEPT_AS or (each.kind is UPLINK) != is_uplink for each in entrants):
        raise InputError("overhead takes either protocols or uplink schemes; try `cfisac compare`")
    scenario = TRACKS["uplink" if is_uplink else "paper"].scenario()
    scenario |= {"description": "Fronthaul overhead against the number of transmit APs"}
    if is_uplink:
        return scenario | {"drops": 5}
    return scenario | {
        "drops": 20,
        "protocols": [each for each in scenario["protocols"] if each["name"] in _BESIDE],
    }
