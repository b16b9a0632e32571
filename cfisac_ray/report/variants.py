"""The variants of a result folder, each with its statistics, and their rows in the large tables."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import and_
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from cfisac_ray.arrays import Real
from cfisac_ray.report import words
from cfisac_ray.results.columns import Columns
from cfisac_ray.results.manifest import VariantRecord
from cfisac_ray.results.reader import Stored
from cfisac_ray.results.statistics import Estimate, Statistics
from cfisac_ray.results.summary import VariantSummary

SINR, SENSING, UPLINK_SE = "min_sinr_db", "sensing_snr_db", "uplink_se_bps_hz"
#: More lines than this cannot be told apart in one column.
MAX_LINES = 12


@dataclass(frozen=True, eq=False)
class Variant:
    """One protocol at one sweep point."""

    number: int
    label: str
    algorithm: str
    point: dict[str, Any]  # the swept keys that concern it
    facts: VariantRecord
    summary: VariantSummary

    @property
    def is_scored(self) -> bool:
        return self.summary.scored_runs > 0

    @property
    def is_uplink(self) -> bool:
        return "uplink" in self.facts

    @property
    def is_users_own(self) -> bool:
        """Whether it has a plug-in of any kind that has nodes."""
        facts: Any = self.facts
        keys = {"sensing": "scheme", "selection": "selector", "uplink": "power_control"}
        names = [facts["name"], *(facts.get(section, {}).get(keys[section]) for section in keys)]
        return any(":" in str(name) for name in names)

    def statistics(self, column: str) -> Statistics:
        return self.summary.statistics(column)

    def mean(self, column: str) -> float:
        return self.statistics(column).mean

    @property
    def scheme(self) -> str:
        """Of sensing. A plug-in's is named without the folder of its file."""
        source, _, name = self.facts["sensing"]["scheme"].rpartition(":")
        return f"{PurePath(source).name}:{name}" if source.lower().endswith(".py") else name

    @property
    def radio(self) -> list[Any]:
        """Equal for variants that meet the same channels, whatever their fronthaul."""
        keys = ("seed", "tx_aps", "antennas", "users", "targets", "power_limit", "channel")
        return [self.facts.get(key) for key in (*keys, "user_antennas", "streams")]

    def __str__(self) -> str:
        return self.label + (f" ({words.settings(self.point)})" if self.point else "")


class Study:
    def __init__(self, results: Stored) -> None:
        self.results = results
        self.tables = tables = Columns(results)
        self.sweep_keys: list[str] = tables.sweep_keys
        self.variants = [
            Variant(x["variant"], x["label"], x["name"], x["point"], x, VariantSummary(tables, x))
            for x in tables.variants
        ]
        #: Without repeats: the tables of a `[[sweep]]` list may reach one point twice.
        self.distinct = [
            first for first, *_ in grouped(self.variants, lambda v: (v.label, v.point))
        ]
        self.scored = [variant for variant in self.distinct if variant.is_scored]

    @cached_property
    def middle_sweep_point(self) -> list[Variant]:
        """The scored variants at the middle of those sweep points where most protocols scored."""
        points = grouped(self.scored, lambda variant: variant.facts["world"])
        most = max((len(by_label(point)) for point in points), default=0)
        return middle([point for point in points if len(by_label(point)) == most] or [[]])

    @cached_property
    def comparable(self) -> list[Variant]:
        """The scored variants that meet the same channels as the middle sweep point."""
        radios = [variant.radio for variant in self.middle_sweep_point[:1]]
        return [variant for variant in self.scored if variant.radio in radios]

    @cached_property
    def shown(self) -> list[Variant]:
        """For figures with a line per variant: all of a few, or else one of each protocol."""
        if len(self.scored) <= MAX_LINES // 2:
            return self.scored
        return [middle(variants) for variants in by_label(self.middle_sweep_point)]

    def first_drop(self, file: str, variant: Variant, **equal: Any) -> pd.DataFrame:
        """The rows of drop 0 in a Parquet file, in which the named columns have these values."""
        where = reduce(and_, (pc.field(name) == x for name, x in {"drop": 0, **equal}.items()))
        return self.tables.stored_rows(file, variant.facts, None, where).to_pandas()


def has_outages(variants: Sequence[Variant], column: str) -> bool:
    return any(variant.statistics(column).infinite_share > 0 for variant in variants)


def typical(variants: Sequence[Variant], column: str, among: Sequence[Variant]) -> Real:
    """(3, variants): the means and the ends of their intervals, or else the medians.

    One outage turns all to medians: beside the others' means, a median could look better.
    """
    found = [variant.statistics(column) for variant in variants]
    are_medians = has_outages(among, column)
    return np.transpose([Estimate(each.median) if are_medians else each.estimate for each in found])


def outage_tags(variants: Sequence[Variant], *columns: str) -> list[str]:
    """For a figure with no panel of outages: their share, to stand beside each point."""
    shares = [max(each.statistics(name).infinite_share for name in columns) for each in variants]
    return [f"{words.share(share)} out" if share > 0 else "" for share in shares]


def identity(value: Any) -> str:
    """The same for equal settings: they may be lists or tables, and 15 is 15.0."""
    if isinstance(value, dict):
        return repr(sorted((key, identity(each)) for key, each in value.items()))
    if isinstance(value, list | tuple):
        return repr(list(map(identity, value)))
    return repr(int(value) if isinstance(value, float) and value.is_integer() else value)


def grouped(variants: Iterable[Variant], key: Callable[[Variant], Any]) -> list[list[Variant]]:
    """In order of first appearance."""
    groups: dict[str, list[Variant]] = {}
    for variant in variants:
        groups.setdefault(identity(key(variant)), []).append(variant)
    return list(groups.values())


def by_label(variants: Iterable[Variant]) -> list[list[Variant]]:
    return grouped(variants, lambda variant: variant.label)


def middle(items: Sequence[Any]) -> Any:
    return items[len(items) // 2]


def values_of(variants: Iterable[Variant], key: str) -> list[Any]:
    """The distinct values that a swept key takes, in the sweep's order."""
    values = (variant.point[key] for variant in variants if key in variant.point)
    return list({identity(value): value for value in values}.values())


def varying_keys(variants: Sequence[Variant]) -> list[str]:
    keys = dict.fromkeys(key for variant in variants for key in variant.point)
    return [key for key in keys if len(values_of(variants, key)) > 1]


def along_their_key(variants: list[Variant]) -> list[Variant]:
    """In ascending order, if they differ in one key and that is a number."""
    keys = varying_keys(variants)
    if len(keys) == 1 and all(type(each.point[keys[0]]) in (int, float) for each in variants):
        return sorted(variants, key=lambda variant: variant.point[keys[0]])
    return variants


def held_settings(variants: Sequence[Variant]) -> str:
    """A sentence, with a space before it, on the swept keys that have one value here."""
    varying = varying_keys(variants)
    held = {key: value for v in variants for key, value in v.point.items() if key not in varying}
    return f" At {words.settings(held)}." if held else ""


def missed_floors(variants: Sequence[Variant]) -> str:
    """Likewise, on the runs that count though they missed their floor."""
    if not (missing := [variant for variant in variants if variant.mean("floor_met") < 1]):
        return ""
    worst = min(missing, key=lambda variant: variant.mean("floor_met"))
    share = words.share(1 - worst.mean("floor_met"))
    return f" Runs under their SINR floor count: as many as {share}, for {worst}."
