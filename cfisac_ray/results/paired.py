"""Differences between two protocols on the same drops. What the drops share cancels out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cfisac_ray.errors import InputError, nearest
from cfisac_ray.results.columns import ROW_KEYS, Columns
from cfisac_ray.results.manifest import VariantRecord
from cfisac_ray.results.statistics import describe


def difference_table(columns: Columns, protocol: str, baseline: str, y: str) -> pd.DataFrame:
    """`Results.difference`."""
    table = columns.table_with({y: "y"})
    baselines = labelled(columns.variants, baseline, "baseline")
    rows = []
    for variant in labelled(columns.variants, protocol, "protocol"):
        own = columns.of(table, variant, [*ROW_KEYS.get(table, ()), y])
        for other in counterparts(variant, baselines):
            paired = minus_baseline(columns, table, own, other, y).dropna(subset=y)
            found = describe(paired[y].to_numpy(), paired["drop"].to_numpy())
            runs = len(paired.drop_duplicates(ROW_KEYS["runs"]))
            row: dict[str, Any] = {"protocol": variant["label"], "baseline": other["label"]}
            row |= {key: (other["point"] | variant["point"]).get(key) for key in columns.sweep_keys}
            row |= {
                "difference": found.mean,
                "difference_ci": found.half_width,
                "difference_median": found.median,
                "share_higher": (paired[y] > 0).mean(),
                "paired_runs": runs,
                "unpaired_runs": variant["drops"] * variant["realizations"] - runs,
            }
            rows.append(row)
    return pd.DataFrame(rows)


def labelled(variants: Sequence[VariantRecord], label: str, key: str) -> list[VariantRecord]:
    """A plug-in that has no label of its own also answers to the name of its class."""
    labels = list(dict.fromkeys(each["label"] for each in variants))
    meant = [label] if label in labels else [x for x in labels if x.rpartition(":")[2] == label]
    if len(meant) != 1:
        hint = nearest(str(label), labels) or f"; the labels are {', '.join(labels)}"
        raise InputError(f"{key}: no protocol is called {label!r}{hint}")
    return [each for each in variants if each["label"] == meant[0]]


def counterparts(variant: VariantRecord, others: Sequence[VariantRecord]) -> list[VariantRecord]:
    """Those that met the same drops, and agree with it on each swept key that concerns both."""
    point = variant["point"]
    return [
        other
        for other in others
        if other["world"] == variant["world"]
        and all(point.get(key, value) == value for key, value in other["point"].items())
    ]


def minus_baseline(
    columns: Columns, table: str, rows: pd.DataFrame, baseline: VariantRecord, y: str
) -> pd.DataFrame:
    """The rows, with `y` less the baseline's. It is NaN where the baseline has none."""
    if table not in ROW_KEYS:
        raise InputError(f"y: only runs, users and targets can be paired, and {y} is in {table}")
    keys = ROW_KEYS[table]
    if y in keys or not pd.api.types.is_numeric_dtype(rows[y]):
        raise InputError(f"y: {y} is no score, so it has no difference")
    theirs = columns.of(table, baseline, [*keys, y])[[*keys, y]]
    other = rows[keys].merge(theirs, how="left", on=keys)[y].to_numpy(float)
    own = rows[y].to_numpy(float)
    # Two outages are a tie.
    difference = np.subtract(own, other, out=np.zeros(len(own)), where=own != other)
    return rows.assign(**{y: difference})
