"""How users' values become table cells and file names, without becoming formulas or paths."""

import json
import re
from collections.abc import Iterable
from typing import Any

# A spreadsheet runs a cell that starts with one of these. The apostrophe is our own escape.
ACTIVE_START = r"^( *[-=+@\t\r'])"
# A terminal obeys these: whole escape sequences, and any other control but a tab or a new line.
_CONTROLS = re.compile(r"\x1b\[[0-?]*[ -/]*[@-~]|[\x00-\x08\x0b-\x1f\x7f-\x9f]")
# Windows takes these for devices, in any folder and with any suffix.
_DEVICE_NAME = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(?=\.|$)", re.IGNORECASE)


def plain_text(text: str) -> str:
    """Fit to be stored as UTF-8, and to be printed."""
    lines = re.sub(r"\r\n?", "\n", text)
    return _CONTROLS.sub("", lines).encode(errors="replace").decode()


def escaped(text: str) -> str:
    return re.sub(ACTIVE_START, r"'\1", text)


def csv_cell(value: Any) -> str:
    """As it stands in a CSV file."""
    if not isinstance(value, str):
        return "" if value is None else str(value)
    cell = escaped(value)
    return '"' + cell.replace('"', '""') + '"' if re.search('[,"\r\n]', cell) else cell


def file_stem(text: str) -> str:
    stem = re.sub(r"[^\w.=-]+", "_", text, flags=re.ASCII).strip("._-=")[:120] or "protocol"
    return f"_{stem}" if _DEVICE_NAME.match(stem) else stem


def sweep_type(values: Iterable[Any]) -> str:
    """The Arrow type of a swept key's column. `None` stands for an empty cell."""
    kinds = {type(value) for value in values if value is not None}
    if kinds == {int}:
        return "int64"
    return "double" if kinds <= {int, float} else "string"


def sweep_cell(value: Any, column_type: str) -> Any:
    if value is None or column_type != "string" or isinstance(value, str):
        return value
    return json.dumps(value, ensure_ascii=False)
