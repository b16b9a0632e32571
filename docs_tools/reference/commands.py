"""Each command's own help."""

import click

from cfisac_ray.cli import main
from docs_tools.text import code


def commands() -> str:
    top = click.Context(main, info_name="cfisac", terminal_width=96)
    sections = []
    for name, command in main.commands.items():
        context = click.Context(command, parent=top, info_name=name, help_option_names=[])
        sections.append(f"## `cfisac {name}`\n\n{code(command.get_help(context), 'text')}")
    return "\n\n".join(sections)
