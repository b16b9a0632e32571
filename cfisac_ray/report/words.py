"""Numbers and settings as the report writes them."""

import json
import re
from collections.abc import Callable, Mapping
from math import isfinite, isnan
from typing import Any

from cfisac_ray.report.names import column_name
from cfisac_ray.results.cells import plain_text

ABSENT = "–"


def short(text: str, longest: int = 36) -> str:
    """A user's text for one line of a figure."""
    text, half = re.sub(r"[\n\t]", " ", plain_text(text)), longest // 2
    return text if len(text) <= longest else f"{text[: half - 1]}…{text[-half:]}"


def fixed(value: float, decimals: int = 2, sign: str = "") -> str:
    text = f"{value:{sign}z,.{decimals}f}"
    return ABSENT if isnan(value) else text.replace("-", "−").replace("inf", "∞")


def amount(value: float) -> str:
    """Three digits, or all those before the point."""
    if not isfinite(value) or 100 <= abs(value) < 1e15:
        return fixed(value, 0)
    return f"{value:z.3g}".replace("-", "−")


def with_interval(mean: float, half_width: float, write: Callable[[float], str] = fixed) -> str:
    return write(mean) + (f" ± {write(half_width)}" if isfinite(half_width) else "")


def share(value: float) -> str:
    """A percentage that is 0% or 100% only if it is exactly that."""
    if 0 < value < 0.01:
        return "<1%"
    if 0.99 < value < 1:
        return ">99%"
    return ABSENT if isnan(value) else f"{value:.0%}"


def lowered(title: str) -> str:
    """For the middle of a sentence. An abbreviation keeps its capitals."""
    return title[:1].lower() + title[1:] if title[1:2].islower() else title


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def setting(value: Any) -> str:
    """A scenario's value, much as `--set` takes it."""
    if value is None or isinstance(value, str):
        return "none" if value is None else value
    if isinstance(value, float):
        return f"{value:.12g}"
    return json.dumps(value, ensure_ascii=False)


def settings(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {setting(value)}" for key, value in point.items())


def brief_settings(point: Mapping[str, Any]) -> str:
    """For a legend: the last part of each key, in words and with its unit, if that is enough."""
    names = [column_name(key.rpartition(".")[2], is_users_own=True) for key in point]
    if len(set(names)) < len(point):
        return short(settings(point), 200)
    return ", ".join(
        f"{lowered(name.title)} = {short(setting(value), 100)} {name.unit}".strip()
        for name, value in zip(names, point.values(), strict=True)
    )


def tick(value: float, position: float = 0) -> str:
    """For an axis: 0.05, or else such as 10⁻⁶ and 3·10⁵."""
    if value == 0 or 1e-3 <= abs(value) < 1e5:
        return f"{value:g}".replace("-", "−")
    factor, _, power = f"{value:.3e}".partition("e")
    raised = str(int(power)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return f"{tick(float(factor))}·10{raised}".removeprefix("1·")


def left_out(count: int, noun: str = "more line") -> str:
    """A sentence with a space before it, or nothing."""
    return f" Left out for lack of room: {counted(count, noun)}." if count > 0 else ""
