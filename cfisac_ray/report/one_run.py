"""The run that the map and the sequence diagram show."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cfisac_ray.arrays import Integers, Real
from cfisac_ray.nodes import BOTH, LISTEN, SLEEP, TRANSMIT
from cfisac_ray.report.variants import Study, Variant
from cfisac_ray.results.layout import ROLES


@dataclass(frozen=True)
class Run:
    """Realization 0 of a variant's first drop."""

    study: Study
    variant: Variant

    def messages(self, columns: Sequence[str], where: pc.Expression | None = None) -> pa.Table:
        is_own = (pc.field("drop") == 0) & (pc.field("realization") == 0)
        is_wanted = is_own if where is None else is_own & where
        return self.study.rows("messages.parquet", self.variant, columns, is_wanted)

    def link_bytes(self) -> dict[tuple[str, str], int]:
        """On the wire, in both directions. In each pair the CS or the lower AP is first."""
        ends = ["source", "destination"]
        totals = (
            self.messages([*ends, "wire_bytes"]).group_by(ends).aggregate([("wire_bytes", "sum")])
        )
        links: dict[tuple[str, str], int] = {}
        for row in totals.to_pylist():
            one, other = sorted((row["source"], row["destination"]), key=node_number)
            links[one, other] = links.get((one, other), 0) + row["wire_bytes_sum"]
        return dict(sorted(links.items(), key=lambda link: list(map(node_number, link[0]))))

    def __str__(self) -> str:
        return f"{self.variant}, drop 0"


def featured_run(study: Study) -> Run:
    """Of a protocol that sends something: a plug-in before a built-in, then the most rounds."""
    runs = study.results.runs
    firsts = runs[(runs["drop"] == 0) & (runs.realization == 0)]
    rounds = dict(zip(firsts.variant, firsts.rounds, strict=True))
    shown = set(study.shown)

    def interest(variant: Variant) -> tuple[bool, bool, bool, int]:
        count = rounds[variant.number]
        return count > 0, variant in shown, ":" in variant.algorithm, count

    return Run(study, max(study.variants, key=interest))


def first_drop(study: Study, variant: Variant, sample: str, columns: Sequence[str]) -> pd.DataFrame:
    """Rows of samples/SAMPLE.parquet."""
    rows = study.rows(f"samples/{sample}.parquet", variant, columns, pc.field("drop") == 0)
    return rows.to_pandas()


def places(study: Study, variant: Variant) -> dict[str, Real]:
    """Rows of (x, y, z) in the first drop, by kind of thing; empty with no geometry or sample."""
    rows = first_drop(study, variant, "positions", ["kind", "x_m", "y_m", "z_m"])
    return {kind: each.drop(columns="kind").to_numpy() for kind, each in rows.groupby("kind")}


def first_roles(study: Study, variant: Variant) -> Integers:
    """Of the APs that are called ap0, ap1, … in the first drop; none if it has no selection."""
    if "selection" not in variant.facts:
        return np.zeros(0, int)
    return study.rows(ROLES, variant, ["role"], pc.field("drop") == 0)["role"].to_numpy()


def by_role(found: dict[str, Real], roles: Integers) -> dict[str, Real]:
    """Places, in which the APs of each role are a kind of their own."""
    if not len(roles):
        return found
    kinds = {TRANSMIT: "ap", LISTEN: "receiver", BOTH: "both", SLEEP: "asleep"}
    aps = {kind: found["ap"][roles == role] for role, kind in kinds.items()}
    return {kind: each for kind, each in (found | aps).items() if len(each)}


def node_number(name: str) -> int:
    """Puts the CS first, then the switches, and then the APs."""
    if name == "cs":
        return -(10**10)
    return int(name[2:]) - 10**9 * name.startswith("sw")
