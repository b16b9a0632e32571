"""`run` and `load`."""

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from cfisac_ray.engine.environment import one_blas_thread, rare_collections
from cfisac_ray.errors import naming_arguments
from cfisac_ray.results.folder import Scratch
from cfisac_ray.results.layout import REPORT_FILE
from cfisac_ray.results.manifest import Manifest, run_count
from cfisac_ray.results.registry import HARDENING_CAVEAT, is_hardening_biased
from cfisac_ray.runtime.options import RuntimeOptions, default_backend
from cfisac_ray.study.plugins.folder import forget_imports
from cfisac_ray.study.progress import (
    noting_warnings,
    progress_bar,
    progress_lines,
    without_warnings,
)
from cfisac_ray.study.provenance import manifest_of
from cfisac_ray.study.scenario.plan import Plan, make_plan
from cfisac_ray.study.scenario.schema import Scenario

if TYPE_CHECKING:
    from cfisac_ray.analysis import Results
    from cfisac_ray.study.unit import Backend, StartBackend

_log = logging.getLogger("cfisac_ray")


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
    packed: bool = False,
    save_precoders: bool = False,
    report: bool | None = None,
    retry_failed: bool = False,
    overwrite: bool = False,
    debug: bool = False,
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
        packed: on Ray, hold each group in one actor, with a group for each core. It is the fastest
            way to run many quick drops.
        save_precoders: also write every precoder.
        report: whether to write report.html and the figures; by default, when `out` is given.
        retry_failed: run the drops again in which `out` holds a failed run.
        overwrite: replace what `out` holds of protocols that have changed, failed or gone, and
            keep the others.
        debug: run inline, failed runs too, and let a plug-in's first exception through.

    Raises:
        InputError: for anything wrong in what was given. A run that fails is a row in the results,
            and gives a `UserWarning` with the first traceback.
    """
    backend = default_backend() if backend is None else backend
    place = Scratch() if out is None else Path(out).expanduser().absolute()
    report = out is not None if report is None else report
    forget_imports()
    with naming_arguments():
        options = RuntimeOptions(
            backend, address, max_actors, groups, wait_for_nodes, packed, debug
        )
        plan, manifest = prepare(scenario, overrides or {}, save_precoders)
        results = run_plan(plan, manifest, place, options, report, retry_failed, overwrite).results
    _warn_of_failures(results)
    return results


def run_quietly(scenario: Any, overrides: Mapping[str, Any], options: RuntimeOptions) -> "Results":
    """For a command that tries something out. It tells of failed runs in its own words, and
    needs no warning that the study is too small."""
    with without_warnings("measured_false_alarm needs", HARDENING_CAVEAT):
        plan, manifest = prepare(scenario, overrides, False)
        return run_plan(plan, manifest, Scratch(), options, False, False).results


def load(path: str | PathLike[str]) -> "Results":
    """Open a result folder of this release or an earlier one. No plug-in is run.

    Of an unfinished study, it gives the first drops that are done. A damaged table is named in a
    warning, and raises `InputError` when it is used.
    """
    from cfisac_ray.analysis import Results

    results = Results(Path(path))
    for file in results.tables.damaged_files():
        _log.warning("%s: missing, or changed since it was written.", results.path / file)
    if results.tables.folder != results.path:
        _log.warning("%s", results.warnings[-1])  # that it is unfinished
    return results


def prepare(
    scenario: Any, overrides: Mapping[str, Any], save_precoders: bool
) -> tuple[Plan, Manifest]:
    if save_precoders:
        overrides = {**overrides, "save_precoders": True}
    logged: list[str] = []
    with progress_lines(lambda: "checking the scenario"), noting_warnings(logged.append):
        plan = make_plan(scenario, overrides)
        manifest = manifest_of(plan)
        if any(map(is_hardening_biased, manifest["provenance"]["variants"])):
            _log.warning(HARDENING_CAVEAT)
    manifest["provenance"]["warnings"] = list(dict.fromkeys(logged))
    return plan, manifest


class Finished(NamedTuple):
    results: "Results"
    new_runs: int


def run_plan(
    plan: Plan,
    manifest: Manifest,
    place: Path | Scratch,
    options: RuntimeOptions,
    report: bool,
    retry_failed: bool,
    overwrite: bool = False,
    steps_aside: bool = False,
) -> Finished:
    """`place` is absolute, since a plug-in may change the working directory. With `steps_aside`, a
    folder that holds something else gives way to the next of NAME-2, NAME-3 and so on."""
    from cfisac_ray.study.resume import complete
    from cfisac_ray.study.reuse import first_free

    folder = place if isinstance(place, Path) else place.path
    retry_failed |= options.debug
    with rare_collections():
        with (
            progress_bar(plan.name) as progress,
            one_blas_thread(),
            shared_backend(plan, options) as start,
        ):
            if steps_aside and not overwrite:
                place = folder = first_free(folder, plan, manifest, start, retry_failed)
            new_runs = complete(plan, manifest, folder, start, progress, retry_failed, overwrite)

        from cfisac_ray.analysis import Results
        from cfisac_ray.results.reader import can_summarise

        results = Results(place)
        if report and can_summarise(manifest) and not (folder / REPORT_FILE).exists():
            from cfisac_ray.report.build import build_report

            with progress_bar(plan.name):
                build_report(results)
    return Finished(results, new_runs)


def _warn_of_failures(results: "Results") -> None:
    from cfisac_ray.results.reader import failed_runs, first_failure

    if len(failed := failed_runs(results)):
        label = results.scenario["provenance"]["variants"][failed.variant.iloc[0]]["label"]
        first = first_failure(results) or f"{label}: {failed.reason.iloc[0]}"
        counts = f"{len(failed):,} of {run_count(results.scenario):,}"
        warnings.warn(f"{counts} runs failed. The first failure is that of {first}", stacklevel=3)


@contextmanager
def shared_backend(plan: Plan, options: RuntimeOptions) -> Iterator["StartBackend"]:
    """Yields a function that starts the back end when first called, and then gives the same one."""
    started: list[Backend] = []
    with ExitStack() as stack:

        def start(units: int) -> AbstractContextManager["Backend"]:
            if not started:
                started.append(stack.enter_context(start_backend(plan, options, units)))
            return nullcontext(started[0])

        yield start


def start_backend(
    plan: Plan, options: RuntimeOptions, units: int
) -> AbstractContextManager["Backend"]:
    """Nothing is started until the context is entered."""
    if options.backend == "inline" or options.debug:
        from cfisac_ray.runtime.inline import InlineBackend

        return nullcontext(InlineBackend(options.debug))
    from cfisac_ray.runtime.ray.backend import ray_backend

    return ray_backend(options, plan, units)
