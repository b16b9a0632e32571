"""Tables and the summary as text of 80 columns, for a terminal or a notebook."""

import re
import textwrap
from collections.abc import Sequence

from rich.cells import cell_len

from cfisac_ray.report import summary
from cfisac_ray.report.blocks import Table
from cfisac_ray.report.variants import Study
from cfisac_ray.report.words import ABSENT, short
from cfisac_ray.results.cells import plain_text
from cfisac_ray.results.layout import FAILURES_FILE
from cfisac_ray.results.reader import Stored, first_failure
from cfisac_ray.statuses import UNSCORED

WIDTH = 80
_IN_ASCII = {"−": "-", ABSENT: "-", "∞": "inf", "± ": "±"}
_HEADING_LINES, _LONGEST_CELL = 3, 72
_REASONS_SHOWN, _TRACEBACK_LINES = 8, 30


def summary_text(results: Stored) -> str:
    """What `cfisac run` ends with."""
    study = Study(results)
    lines = ["\n\n".join(map(table_text, summary.main_tables(study)))]
    lines += summary.troubles(study)

    runs = results.runs
    unscored = runs[runs.status.isin(UNSCORED)].drop_duplicates(["protocol", "status"])
    for run in unscored.head(_REASONS_SHOWN).itertuples():
        lines.append(f"{run.protocol} {run.status}: {run.reason}")
    if failure := first_failure(results):
        traceback = failure.splitlines()[1:][-_TRACEBACK_LINES:]
        lines += ["", *traceback, f"More tracebacks: {results.path / FAILURES_FILE}", ""]
    return plain_text("\n".join(lines))


def filled(text: str) -> str:
    lines = text.split("\n")
    return "\n".join(textwrap.fill(each, WIDTH, break_on_hyphens=False) for each in lines)


def table_text(table: Table) -> str:
    """Over its caption. Columns that do not fit go on below, beside the rows' names again."""
    columns = [
        _column(heading, cells, index in table.text_columns)
        for index, (heading, *cells) in enumerate(zip(table.header, *table.rows, strict=True))
    ]
    names, rest = columns[: table.naming_columns], columns[table.naming_columns :]
    if _width(names) > WIDTH or any(_width([*names, each]) > WIDTH for each in rest):
        numbers = [str(1 + row) for row in range(len(table.rows))]
        names, rest = [_column("Row", numbers, False)], columns
    parts = [list(names)]
    for column in rest:
        if _width([*parts[-1], column]) > WIDTH:
            parts.append(list(names))
        parts[-1].append(column)
    lines = []
    for part in parts:
        rows = ["  ".join(cells).rstrip() for cells in zip(*part, strict=True)]
        header = filter(None, rows[:_HEADING_LINES])
        lines += [*header, "─" * _width(part), *rows[_HEADING_LINES:], ""]
    return "\n".join([*lines, filled(table.caption)])


def _column(heading: str, cells: Sequence[str], is_text: bool) -> list[str]:
    """Lines of one width, under a heading that wraps to that of the cells."""
    cells = [_one_line(cell) if is_text and cell != ABSENT else _number(cell) for cell in cells]
    lines = _wrapped(_one_line(heading), max(map(cell_len, cells)))
    cells = [""] * (_HEADING_LINES - len(lines)) + lines + cells
    width = max(map(cell_len, cells))
    pads = (" " * (width - cell_len(cell)) for cell in cells)
    return [x + pad if is_text else pad + x for x, pad in zip(cells, pads, strict=True)]


def _width(columns: Sequence[list[str]]) -> int:
    return sum(cell_len(each[0]) + 2 for each in columns) - 2


def _one_line(text: str) -> str:
    return short(plain_text(text).replace("\n", "\\n").replace("\t", "\\t"), _LONGEST_CELL)


def _number(cell: str) -> str:
    for sign, plain in _IN_ASCII.items():
        cell = cell.replace(sign, plain)
    return cell


def _wrapped(heading: str, width: int) -> list[str]:
    """It breaks at spaces, and after the dots of a swept key."""
    pieces = re.findall(r"[^ .]*[ .]+|[^ .]+", heading)
    while len(lines := _in_lines(pieces, width)) > _HEADING_LINES:
        width += 1
    return lines


def _in_lines(pieces: Sequence[str], width: int) -> list[str]:
    lines = [""]
    for piece in pieces:
        if lines[-1] and len((lines[-1] + piece).rstrip()) > width:
            lines.append("")
        lines[-1] += piece
    return [line.rstrip() for line in lines]
