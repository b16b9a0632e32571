"""The flags that several commands share."""

from collections.abc import Callable
from typing import Any

import click


def _parsed(_context: click.Context, _option: Any, texts: tuple[str, ...]) -> dict[str, Any]:
    from cfisac_ray.scenario.keys import parse_assignment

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
    default="ray",
    show_default=True,
    help="inline runs every node in this process.",
)


def runtime_options(command: Any) -> Any:
    """One flag for each field of `RuntimeOptions`."""
    options = [
        backend_option,
        click.option(
            "--address", metavar="HOST:PORT", help="Join this Ray cluster, and leave it running."
        ),
        click.option(
            "--max-actors", type=int, metavar="N", help="Beyond this, nodes share actors."
        ),
        click.option(
            "--groups", type=int, metavar="N", help="Servers, with their APs, that share the drops."
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command
