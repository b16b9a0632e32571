"""The `cfisac` command. Each subcommand imports what it needs, so that `--help` answers at once."""

import atexit
import errno
import gc
import io
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from cfisac_ray.cli.options import backend_option, debug_option, set_option, study_options
from cfisac_ray.errors import InputError
from cfisac_ray.interrupts import stops_as_ctrl_c
from cfisac_ray.results.cells import plain_text
from cfisac_ray.version import __version__

EXIT_FAILED_RUNS, EXIT_BAD_INPUT, EXIT_INTERRUPTED = 1, 2, 130


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        from cfisac_ray.engine.environment import rare_collections

        try:
            with stops_as_ctrl_c(), rare_collections():
                return super().invoke(ctx)
        except InputError as error:
            click.echo(f"error: {plain_text(str(error))}", err=True)
        except MemoryError:
            click.echo("error: out of memory; lower batch_drops or the network's size", err=True)
        except OSError as error:
            if error.errno == errno.EPIPE or "--debug" in sys.argv:
                raise
            place = f"{error.filename}: " if error.filename else ""
            click.echo(f"error: {place}{error.strerror or error}.{_resume_hint(ctx)}", err=True)
        except KeyboardInterrupt:
            click.echo(f"\nInterrupted.{_resume_hint(ctx)}", err=True)
            ctx.exit(EXIT_INTERRUPTED)
        ctx.exit(EXIT_BAD_INPUT)


def _flush_open_files() -> None:
    """At exit, Python may drop what a plug-in wrote to a file that it never closed."""
    for each in gc.get_objects():
        if type(each) in (io.TextIOWrapper, io.BufferedWriter):
            with suppress(OSError, ValueError):  # it is closed
                each.flush()


def _resume_hint(context: click.Context) -> str:
    can_resume = context.invoked_subcommand in ("run", "compare", "overhead")
    return " The same command resumes the study." if can_resume else ""


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="cfisac-ray")
def main() -> None:
    """Emulate cell-free ISAC networks, with every fronthaul byte metered.

    Exit status: 0 done, 1 some run failed, 2 bad input.
    """
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # for terminals with no Greek letters
    from cfisac_ray.study.plugins.folder import forget_imports

    forget_imports()


@main.command()
@click.argument("scenario")
@click.option("--out", type=Path, metavar="DIR", help="The result folder.  [default: results/NAME]")
@study_options
@click.option("--packed", is_flag=True, help="One actor for each group, and a group for each core.")
def run(
    scenario: str,
    out: Path | None,
    overrides: dict[str, Any],
    save_precoders: bool,
    no_report: bool,
    retry_failed: bool,
    overwrite: bool,
    **runtime: Any,
) -> None:
    """Run SCENARIO: a TOML or JSON file, a built-in name, or FILE.py:Class beside a baseline.

    The same command resumes it. With the same --out, more drops, protocols or sweep values run only
    what is new.
    """
    from cfisac_ray.api import prepare, run_plan
    from cfisac_ray.cli.entrants import beside_a_baseline, entered, entrants_named
    from cfisac_ray.results.layout import REPORT_FILE
    from cfisac_ray.runtime.options import RuntimeOptions
    from cfisac_ray.study.plugins.loading import file_of

    options = RuntimeOptions(**runtime)
    here = Path.cwd()  # a plug-in may change it
    if file_of(scenario) is None:
        plan, manifest = prepare(scenario, overrides, save_precoders)
    else:
        (entrant,) = entrants_named([scenario])
        plan, manifest = prepare(
            *entered(beside_a_baseline(entrant), [entrant], overrides), save_precoders
        )
        plan = replace(plan, name=entrant.label)

    from cfisac_ray.study.reuse import has_plug_in

    # Python's last collections walk all loaded libraries, for a sixth of a short study. Only a
    # plug-in may need them.
    has_plug_ins = any(has_plug_in(plan, variant) for variant in plan.variants)
    atexit.register(_flush_open_files if has_plug_ins else gc.freeze)
    place = here / (out.expanduser() if out else Path("results", plan.name))
    results, new_runs = run_plan(
        plan,
        manifest,
        place,
        options,
        not no_report,
        retry_failed,
        overwrite,
        steps_aside=out is None,
    )
    folder = out.expanduser() if out else results.path.relative_to(here)

    from cfisac_ray.cli.terminal import echo
    from cfisac_ray.report.text import summary_text
    from cfisac_ray.results.manifest import run_count
    from cfisac_ray.results.reader import can_summarise, failed_runs

    failures = len(failed_runs(results))
    if can_summarise(manifest):
        echo(summary_text(results))
    else:
        click.echo(
            f"The tables are complete, and {failures:,} runs failed. The study is too large to "
            "summarise in 6 GB; with more memory, `cfisac report` does so."
        )
    if not new_runs:
        click.echo("The folder had every run, so nothing was run; a new --out runs it again.")
    elif reused := run_count(manifest) - new_runs:
        click.echo(f"{new_runs:,} runs were new, and {reused:,} were already in the folder.")
    click.echo(f"Results: {folder}")
    if (results.path / REPORT_FILE).exists():
        click.echo(f"Report:  {folder / REPORT_FILE}")
    if failures:
        sys.exit(EXIT_FAILED_RUNS)


@main.command()
@click.argument("plugins", metavar="[FILE.py:Class]...", nargs=-1)
@click.option(
    "--track",
    "tracks",
    multiple=True,
    metavar="NAME",
    help="paper, low-rank, urban, book, long-chain, lossy, uplink, sensing or selection. "
    "Repeatable.  [default: all that fit]",
)
@click.option(
    "--out", type=Path, metavar="DIR", help="The folder.  [default: results/compare-Class]"
)
@study_options
def compare(
    plugins: tuple[str, ...],
    tracks: tuple[str, ...],
    out: Path | None,
    overrides: dict[str, Any],
    save_precoders: bool,
    no_report: bool,
    retry_failed: bool,
    overwrite: bool,
    **runtime: Any,
) -> None:
    """Rank plug-ins among the built-in protocols, on fixed tracks.

    With no plug-in, it ranks the built-in ones alone. --set takes scenario keys, and the plug-ins'
    parameters by their bare names.
    """
    from cfisac_ray.cli import comparison
    from cfisac_ray.runtime.options import RuntimeOptions

    options = RuntimeOptions(**runtime)
    if save_precoders:
        overrides = {**overrides, "save_precoders": True}
    flags = (not no_report, retry_failed, overwrite)
    if not comparison.is_sound(comparison.ranked(plugins, tracks, out, overrides, options, *flags)):
        sys.exit(EXIT_FAILED_RUNS)


@main.command()
@click.argument("plugins", metavar="[FILE.py:Class | PROTOCOL]...", nargs=-1)
@click.option("--aps", metavar="N,N,…", help="Numbers of transmit APs.  [default: 4,8,16,32]")
@click.option(
    "--out", type=Path, metavar="DIR", help="The folder.  [default: results/overhead-Class]"
)
@study_options
def overhead(
    plugins: tuple[str, ...],
    aps: str | None,
    out: Path | None,
    overrides: dict[str, Any],
    save_precoders: bool,
    no_report: bool,
    retry_failed: bool,
    overwrite: bool,
    **runtime: Any,
) -> None:
    """Tabulate and draw fronthaul bytes against the number of APs, beside built-in protocols.

    --set takes scenario keys, and the plug-ins' parameters by their bare names.
    """
    from cfisac_ray.cli.comparison import is_sound
    from cfisac_ray.cli.overhead import APS, measured
    from cfisac_ray.runtime.options import RuntimeOptions

    options = RuntimeOptions(**runtime)
    if save_precoders:
        overrides = {**overrides, "save_precoders": True}
    counts = APS if aps is None else aps.replace(",", " ").split()
    flags = (not no_report, retry_failed, overwrite)
    if not is_sound(measured(plugins, counts, out, overrides, options, *flags).rankings):
        sys.exit(EXIT_FAILED_RUNS)


@main.command()
@click.argument("name")
@click.option(
    "--kind",
    type=click.Choice(["protocol", "uplink", "sensing", "selector"], case_sensitive=False),
    help="Of the plug-in.  [default: protocol]",
)
@click.option("--from", "study", metavar="STUDY", help="Copy this built-in study instead.")
def new(name: str, kind: str | None, study: str | None) -> None:
    """Write a plug-in NAME.py and its scenario NAME.toml, which run as they are."""
    from cfisac_ray.cli.new import write_new

    click.echo(write_new(name, kind, study))


@main.command("list")
@click.argument("name", required=False)
def list_(name: str | None) -> None:
    """Show the built-in scenarios and algorithms with their parameters, or just NAME."""
    from cfisac_ray.cli.listing import entry, listing

    click.echo(listing() if name is None else entry(name))


@main.command()
@click.argument("folder", metavar="DIR", type=Path)
def report(folder: Path) -> None:
    """Write the report and the figures of DIR again, from its files."""
    from cfisac_ray.api import load
    from cfisac_ray.report.build import build_report

    click.echo(f"Report: {build_report(load(folder))}")


@main.command()
@click.argument("folder", metavar="DIR", type=Path)
@click.option("--protocol", metavar="LABEL", help="[default: the first that sends messages]")
@click.option(
    "--variant", type=int, metavar="N", help="A protocol at one sweep point; see runs.csv."
)
@click.option("--drop", type=int, default=0, show_default=True, help="Sampled, or else replayed.")
@click.option(
    "--replay", is_flag=True, help="Run the drop again, with its plug-ins as they are now."
)
@debug_option
@click.option("--full", is_flag=True, help="Print long arrays whole.")
@click.option(
    "--pcap",
    metavar="FILE",
    type=Path,
    help="Write the run's Ethernet and eCPRI frames to FILE instead, for Wireshark.",
)
def trace(
    folder: Path,
    protocol: str | None,
    variant: int | None,
    drop: int,
    replay: bool,
    debug: bool,
    full: bool,
    pcap: Path | None,
) -> None:
    """Print one run's messages in order, with their values."""
    from cfisac_ray.api import load
    from cfisac_ray.cli.trace import chosen_run, run_title, trace_lines

    results = load(folder)
    run = chosen_run(results, protocol, variant, drop)
    if replay or debug:
        from cfisac_ray.cli.replay import replayed

        results = replayed(results, run.variant, drop, debug)
        run = chosen_run(results, None, run.variant, drop)
    if pcap is None:
        click.echo(plain_text("\n".join(trace_lines(results, run, full))))
        return

    from cfisac_ray.cli.capture import write_capture

    frames = write_capture(results, run, pcap.expanduser())
    click.echo(f"Wrote {frames:,} frames to {pcap}: {run_title(results, run)}")


@main.command()
@click.argument("plugin", metavar="FILE.py:Class")
@set_option
@backend_option
@debug_option
def check(plugin: str, **options: Any) -> None:
    """Try a plug-in on small networks, and say what to mend.

    --set takes scenario keys, and the plug-in's parameters by their bare names.
    With --backend inline, the comparison with Ray is left out.
    """
    from cfisac_ray.cli.check import is_sound

    sys.exit(0 if is_sound(plugin, **options) else EXIT_FAILED_RUNS)


@main.command()
@click.argument("file", type=Path)
def inspect(file: Path) -> None:
    """List what a .mat, .npz, .npy or HDF5 FILE holds, and print a [channel] block for it."""
    from cfisac_ray.files.inspection import describe

    click.echo(describe(file))


@main.command()
@click.argument("scenario")
@click.argument("file", type=Path)
@set_option
def export(scenario: str, file: Path, overrides: dict[str, Any]) -> None:
    """Write the drops of SCENARIO to a new .npz or .mat FILE."""
    from cfisac_ray.files.export import as_known, export_drops
    from cfisac_ray.study.scenario.plan import make_plan

    plan = make_plan(scenario, overrides)
    sweep_point = plan.sweep_points[0]
    if any(each.scenario.channel.subbands for each in plan.sweep_points):
        raise InputError(
            f"{scenario}: channel.subbands: an export holds a flat channel; export a scenario "
            "without it"
        )
    if len({(id(each.source), each.scenario.seed, each.drops) for each in plan.sweep_points}) > 1:
        raise InputError(
            f"{scenario}: sweep: its points have different drops; choose one with --set "
            f"(it sweeps {', '.join(plan.sweep_keys)})"
        )
    if any(each.scenario.time.slot_us for each in plan.sweep_points):
        raise InputError(
            f"{scenario}: time.slot_us: a channel file holds no evolution over slots; "
            "export a scenario without it"
        )
    settings = sweep_point.scenario
    network, channel, seed = settings.network, settings.channel, settings.seed
    drops = (
        as_known(sweep_point.draw(range(index, index + 1))[0], network, channel, seed, index)
        for index in range(sweep_point.drops)
    )
    export_drops(drops, sweep_point.drops, file, channel)
    click.echo(f"Wrote {sweep_point.drops} drops to {file}")
