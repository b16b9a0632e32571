"""The flags that several commands share."""

from collections.abc import Callable
from typing import Any

import click

from cfisac_ray.runtime.options import default_backend


def _parsed(_context: click.Context, _option: Any, texts: tuple[str, ...]) -> dict[str, Any]:
    from cfisac_ray.study.scenario.keys import parse_assignment

    return dict(map(parse_assignment, texts))


set_option: Callable[[Any], Any] = click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_parsed,
    help="Change a key, such as network.users=4 or jointopt.tradeoff=0.3. Repeatable.",
)
backend_option: Callable[[Any], Any] = click.option(
    "--backend",
    type=click.Choice(["ray", "inline"], case_sensitive=False),
    callback=lambda _context, _option, name: name or default_backend(),
    help="inline runs every node in this process.  [default: ray, if it is installed]",
)

debug_option: Callable[[Any], Any] = click.option(
    "--debug", is_flag=True, help="Run inline, and let a plug-in's first exception through."
)


def study_options(command: Any) -> Any:
    """Those of every command that runs studies, with one for each field of `RuntimeOptions`."""
    options = [
        set_option,
        backend_option,
        debug_option,
        click.option(
            "--address", metavar="HOST:PORT", help="Join this Ray cluster, and leave it running."
        ),
        click.option(
            "--wait-for-nodes",
            type=int,
            metavar="N",
            help="Start once the cluster has this many nodes, counting its head.",
        ),
        click.option(
            "--max-actors", type=int, metavar="N", help="Beyond this, nodes share actors."
        ),
        click.option(
            "--groups", type=int, metavar="N", help="Servers, with their APs, that share the drops."
        ),
        click.option("--save-precoders", is_flag=True, help="Also write every precoder."),
        click.option("--no-report", is_flag=True, help="Write no report.html and no figures."),
        click.option("--retry-failed", is_flag=True, help="Run the failed runs in DIR again."),
        click.option(
            "--overwrite", is_flag=True, help="Replace what has changed in DIR, and keep the rest."
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command
