"""`run` and `load`."""

import logging
import shutil
import tempfile
import weakref
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from cfisac_ray.engine.environment import one_blas_thread, rare_collections
from cfisac_ray.results.layout import REPORT_FILE
from cfisac_ray.results.manifest import Manifest
from cfisac_ray.results.registry import HARDENING_CAVEAT, is_hardening_biased
from cfisac_ray.runtime.options import RuntimeOptions, default_backend
from cfisac_ray.study.progress import progress_bar, progress_lines
from cfisac_ray.study.provenance import manifest_of
from cfisac_ray.study.scenario.plan import Plan, make_plan
from cfisac_ray.study.scenario.schema import Scenario

if TYPE_CHECKING:
    from cfisac_ray.results.reader import Results
    from cfisac_ray.study.unit import Backend


def run(
    scenario: str | PathLike[str] | Mapping[str, Any] | Scenario,
    out: str | PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    backend: str | None = None,
    address: str | None = None,
    wait_for_nodes: int | None = None,
    max_actors: int | None = None,
    groups: int | None = None,
    save_precoders: bool = False,
    report: bool | None = None,
    retry_failed: bool = False,
) -> "Results":
    """Run a study and return its results. What `out` already holds of it is not run again.

    Args:
        scenario: a TOML or JSON file, a built-in name, a dict or a `Scenario`.
        out: the result folder. With none, the files last as long as the returned object.
        overrides: values by dotted key, as for `--set`.
        backend: "ray", or "inline" to run in this process; by default Ray, if it is installed.
            The Ray that this process is connected to, or whose job it is, is used and left
            running. Otherwise one is started on loopback, and stopped.
        address: HOST:PORT of a Ray cluster to join.
        wait_for_nodes: start once the cluster has this many nodes, counting its head.
        max_actors: the most actors that hold nodes, in all groups together. With fewer than two
            for each group, one actor holds a whole group.
        groups: how many servers, each with its own APs, share the drops.
        save_precoders: also write every precoder.
        report: whether to write report.html and the figures; by default, when `out` is given.
        retry_failed: run the drops again in which `out` holds a failed run.

    Raises:
        InputError: for anything wrong in what was given. A run that fails is a row in the results.
    """
    backend = default_backend() if backend is None else backend
    options = RuntimeOptions(backend, address, max_actors, groups, wait_for_nodes)
    plan, manifest = prepare(scenario, overrides or {}, save_precoders)
    if out is not None:
        folder, report = Path(out).expanduser(), report is not False
        return run_plan(plan, manifest, folder, options, report, retry_failed).results
    scratch = Path(tempfile.mkdtemp(prefix="cfisac-"))
    try:
        results = run_plan(plan, manifest, scratch, options, bool(report), False).results
    except BaseException:
        shutil.rmtree(scratch, ignore_errors=True)
        raise
    weakref.finalize(results, shutil.rmtree, scratch, ignore_errors=True)
    return results


def load(path: str | PathLike[str]) -> "Results":
    """Open a finished result folder. No plug-in is run.

    A damaged table is named in a warning, and raises `InputError` when it is used.
    """
    from cfisac_ray.results.reader import Results, damage, suspect_files

    results = Results(Path(path))
    for problem in damage(results, suspect_files(results)):
        logging.getLogger("cfisac_ray").warning("%s; running the study again rebuilds it.", problem)
    return results


def prepare(
    scenario: Any, overrides: Mapping[str, Any], save_precoders: bool
) -> tuple[Plan, Manifest]:
    if save_precoders:
        overrides = {**overrides, "save_precoders": True}
    with progress_lines(lambda: "checking the scenario"):
        plan = make_plan(scenario, overrides)
        return plan, manifest_of(plan)


class Finished(NamedTuple):
    results: "Results"
    new_runs: int


def run_plan(
    plan: Plan,
    manifest: Manifest,
    folder: Path,
    options: RuntimeOptions,
    report: bool,
    retry_failed: bool,
) -> Finished:
    from cfisac_ray.study.resume import complete

    folder = folder.absolute()  # a plug-in may change the working directory
    if any(map(is_hardening_biased, manifest["provenance"]["variants"])):
        logging.getLogger("cfisac_ray").warning(HARDENING_CAVEAT)
    start = partial(start_backend, plan, options)
    with progress_bar(plan.name) as progress, one_blas_thread(), rare_collections():
        new_runs = complete(plan, manifest, folder, start, progress, retry_failed)
    results = load(folder)

    from cfisac_ray.results.reader import can_summarise

    if report and can_summarise(manifest) and not (folder / REPORT_FILE).exists():
        from cfisac_ray.report.build import build_report

        with progress_lines(lambda: f"{plan.name}: writing the report"):
            build_report(results)
    return Finished(results, new_runs)


def start_backend(
    plan: Plan, options: RuntimeOptions, units: int
) -> AbstractContextManager["Backend"]:
    """Nothing is started until the context is entered."""
    if options.backend == "inline":
        from cfisac_ray.runtime.inline import InlineBackend

        return nullcontext(InlineBackend())
    from cfisac_ray.runtime.ray.backend import ray_backend

    return ray_backend(options, plan, units)
