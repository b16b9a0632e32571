"""`run` and `load`."""

import shutil
import tempfile
import weakref
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cfisac_ray.backends.options import RuntimeOptions
from cfisac_ray.engine.job import Backend
from cfisac_ray.errors import InputError
from cfisac_ray.results import folder as folders
from cfisac_ray.results.layout import REPORT_FILE
from cfisac_ray.results.manifest import Manifest
from cfisac_ray.scenario.plan import Plan, make_plan
from cfisac_ray.scenario.schema import Scenario
from cfisac_ray.study.progress import progress_bar
from cfisac_ray.study.provenance import manifest_of

if TYPE_CHECKING:
    from cfisac_ray.results.reader import Results


def run(
    scenario: str | PathLike[str] | Mapping[str, Any] | Scenario,
    out: str | PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    backend: str = "ray",
    address: str | None = None,
    max_actors: int | None = None,
    groups: int | None = None,
    save_precoders: bool = False,
    report: bool | None = None,
) -> "Results":
    """Run a study, or resume it, and return its results.

    Args:
        scenario: a TOML or JSON file, a built-in name, a dict or a `Scenario`.
        out: the result folder. With none, the files last as long as the returned object.
        overrides: values by dotted key, as for `--set`.
        backend: "ray", or "inline" to run in this process. A Ray that is running is used and left
            running; otherwise one is started on loopback, and stopped.
        address: HOST:PORT of a Ray cluster to join.
        max_actors: the most actor processes, in all groups together.
        groups: how many servers, each with its own APs, share the drops.
        save_precoders: also write every precoder.
        report: whether to write report.html and the figures; by default, when `out` is given.

    Raises:
        InputError: for anything wrong in what was given. A run that fails is a row in the results.
    """
    options = RuntimeOptions(backend, address, max_actors, groups)
    plan = make_plan(scenario, with_precoders(overrides or {}, save_precoders))
    if out is not None:
        return run_plan(
            plan, manifest_of(plan), Path(out).expanduser(), options, report is not False
        )
    scratch = Path(tempfile.mkdtemp(prefix="cfisac-"))
    try:
        results = run_plan(plan, manifest_of(plan), scratch, options, bool(report))
    except BaseException:
        shutil.rmtree(scratch, ignore_errors=True)
        raise
    weakref.finalize(results, shutil.rmtree, scratch, ignore_errors=True)
    return results


def load(path: str | PathLike[str]) -> "Results":
    """Open a finished result folder. No plug-in is run."""
    from cfisac_ray.results.reader import Results

    return Results(Path(path))


def with_precoders(overrides: Mapping[str, Any], save_precoders: bool) -> Mapping[str, Any]:
    return {**overrides, "save_precoders": True} if save_precoders else overrides


def run_plan(
    plan: Plan, manifest: Manifest, folder: Path, options: RuntimeOptions, report: bool
) -> "Results":
    folders.refuse_if_taken(folder, manifest)
    if folders.state_of(folder, manifest) != "finished":
        from cfisac_ray.study.execution import execute

        with progress_bar(plan.name) as progress:
            execute(plan, manifest, folder, backend_for(plan, options), progress)
    results = load(folder)
    if report and not (folder / REPORT_FILE).exists():
        from cfisac_ray.report.build import build_report

        build_report(results)
    return results


def backend_for(plan: Plan, options: RuntimeOptions) -> AbstractContextManager[Backend]:
    """Nothing is started until the context is entered."""
    if options.backend == "inline":
        from cfisac_ray.backends.inline import InlineBackend

        return nullcontext(InlineBackend())
    try:
        from cfisac_ray.backends.ray.backend import ray_backend
    except ImportError as error:
        raise InputError(f"Ray cannot be imported ({error}); use --backend inline") from error
    needs = [(variant.program, variant.sweep_point.network.aps) for variant in plan.variants]
    batches = sum(len(variant.sweep_point.batches) for variant in plan.variants)
    return ray_backend(options, needs, batches, list(plan.plugins.bundles.values()))
