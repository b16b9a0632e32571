"""Formats numbers and tables, and writes them between the markers of a page."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def fill(page: str, name: str, text: str) -> None:
    """Replaces what stands between `<!-- begin NAME -->` and the next `<!-- end -->`.

    `page` is relative to the repository. Text of several lines becomes a block of its own. A single
    line stays inside its sentence; its marker must not start a line, or GitHub ends the paragraph.
    """
    path, begin = ROOT / page, f"<!-- begin {name} -->"
    body = f"\n\n{text.strip()}\n\n" if "\n" in text else text
    new, count = re.subn(
        f"{re.escape(begin)}.*?<!-- end -->",
        lambda _: f"{begin}{body}<!-- end -->",
        path.read_text("utf-8"),
        flags=re.DOTALL,
    )
    if not count:
        raise LookupError(f"{page} lacks the markers {begin} and <!-- end -->")
    path.write_text(new, "utf-8")


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    def line(cells: Sequence[object]) -> str:
        if len(cells) != len(header):
            raise ValueError(f"the row {cells} does not fit the header {header}")
        return "| " + " | ".join(str(cell).replace("|", "&#124;") for cell in cells) + " |"

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)])


def code(text: str, language: str = "") -> str:
    return f"```{language}\n{text.rstrip()}\n```"


def number(value: float, decimals: int = 1, signed: bool = False) -> str:
    """With thousands separators and a true minus sign. NaN is an empty cell."""
    if math.isnan(value):
        return ""
    text = f"{value:{'+' if signed else ''}z,.{decimals}f}"
    return text.replace("inf", "∞").replace("-", "−")


def sentence(text: str) -> str:
    """A description with a capital and a full stop. A leading symbol, such as `p`, is kept."""
    if re.match(r"[a-z]{2,}\b|a ", text):
        text = text[0].upper() + text[1:]
    return text if not text or text.endswith(".") else f"{text}."
