"""What each command does. Its flags are left to `--help`."""

from cfisac_ray.cli import main
from docs_tools.text import table


def commands() -> str:
    rows = [
        [f"`cfisac {name}`", " ".join((command.help or "").partition("\n\n")[0].split())]
        for name, command in main.commands.items()
    ]
    return table(["Command", "What it does"], rows)
