"""How users' values become table cells and file names, without becoming formulas or paths."""

import json
import re
from collections.abc import Iterable
from typing import Any

# A spreadsheet runs a cell that starts with one of these. The apostrophe is our own escape.
_ACTIVE_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
# Windows takes these for devices, in any folder and with any suffix.
_DEVICE_NAME = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(?=\.|$)", re.IGNORECASE)


def escaped(text: str) -> str:
    return "'" + text if text.lstrip(" ").startswith(_ACTIVE_STARTS) else text


def quoted(cell: str) -> str:
    """As it stands in a CSV file."""
    return '"' + cell.replace('"', '""') + '"' if re.search('[,"\r\n]', cell) else cell


def csv_cell(value: Any) -> str:
    if value is None:
        return ""
    return quoted(escaped(value)) if isinstance(value, str) else str(value)


def unescaped(cell: str) -> str:
    return cell.removeprefix("'")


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
