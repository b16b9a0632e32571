"""How the commands print."""

import click

from cfisac_ray.results.cells import plain_text


def echo(text: str = "") -> None:
    """A plug-in's reason or a label may hold escape codes, which must not reach the terminal."""
    click.echo(plain_text(text))
