"""Text and tables as the terminal gets them."""

import re
from collections.abc import Sequence

import click
from rich.cells import cell_len

from cfisac_ray.report.blocks import Table
from cfisac_ray.report.words import ABSENT
from cfisac_ray.results.cells import plain_text

_IN_ASCII = {"−": "-", ABSENT: "-", "∞": "inf", "± ": "±"}
_HEADING_LINES = 3


def echo(text: str = "") -> None:
    """A plug-in's reason or a label may hold escape codes, which must not reach the terminal."""
    click.echo(plain_text(text))


def table_text(table: Table) -> str:
    """Under headings that wrap to the width of their cells, and over its caption."""
    columns, widths = [], []
    for index, (heading, *cells) in enumerate(zip(table.header, *table.rows, strict=True)):
        is_text = index in table.text_columns
        cells = [_one_line(cell) if is_text and cell != ABSENT else _number(cell) for cell in cells]
        lines = _wrapped(_one_line(heading), max(map(cell_len, cells)))
        cells = [""] * (_HEADING_LINES - len(lines)) + lines + cells
        widths.append(width := max(map(cell_len, cells)))
        pads = (" " * (width - cell_len(cell)) for cell in cells)
        columns.append(
            [x + pad if is_text else pad + x for x, pad in zip(cells, pads, strict=True)]
        )
    rows = ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]
    rule = "─" * (sum(widths) + 2 * (len(widths) - 1))
    header = filter(None, rows[:_HEADING_LINES])
    return "\n".join([*header, rule, *rows[_HEADING_LINES:], "", table.caption])


def _one_line(text: str) -> str:
    return plain_text(text).replace("\n", "\\n").replace("\t", "\\t")


def _number(cell: str) -> str:
    for sign, plain in _IN_ASCII.items():
        cell = cell.replace(sign, plain)
    return cell


def _wrapped(heading: str, width: int) -> list[str]:
    """It breaks at spaces, and after the dots of a swept key."""
    pieces = re.findall(r"[^ .]*[ .]+|[^ .]+", heading)
    while len(lines := _filled(pieces, width)) > _HEADING_LINES:
        width += 1
    return lines


def _filled(pieces: Sequence[str], width: int) -> list[str]:
    lines = [""]
    for piece in pieces:
        if lines[-1] and len((lines[-1] + piece).rstrip()) > width:
            lines.append("")
        lines[-1] += piece
    return [line.rstrip() for line in lines]
