"""The run that the map and the sequence diagram show."""

from collections import Counter

import numpy as np
import pandas as pd

from cfisac_ray.arrays import Integers, Real
from cfisac_ray.radio.roles import BOTH, LISTEN, SLEEP, TRANSMIT
from cfisac_ray.report.variants import Study, Variant
from cfisac_ray.results.layout import ROLES


def featured(study: Study) -> Variant:
    """One that sends something: a plug-in before a built-in, then the one with most rounds."""
    runs = study.results.runs
    firsts = runs[(runs["drop"] == 0) & (runs.realization == 0)]
    rounds = dict(zip(firsts.variant, firsts.rounds, strict=True))
    shown = set(study.shown)

    def interest(variant: Variant) -> tuple[bool, bool, bool, int]:
        count = rounds[variant.number]
        return count > 0, variant in shown, ":" in variant.algorithm, count

    return max(study.variants, key=interest)


def first_messages(study: Study, variant: Variant) -> pd.DataFrame:
    return study.first_drop("messages.parquet", variant, realization=0)


def link_bytes(messages: pd.DataFrame) -> dict[tuple[str, str], int]:
    """On the wire, in both directions. In each pair the CS or the lower AP is first."""
    links: Counter[tuple[str, str]] = Counter()
    for ends, count in messages.groupby(["source", "destination"]).wire_bytes.sum().items():
        one, other = sorted(ends, key=node_number)
        links[one, other] += count
    return dict(sorted(links.items(), key=lambda link: list(map(node_number, link[0]))))


def places(study: Study, variant: Variant) -> dict[str, Real]:
    """Rows of (x, y, z) in the first drop, by kind of thing; empty with no geometry or sample."""
    rows = study.first_drop("samples/positions.parquet", variant)
    return {kind: each[["x_m", "y_m", "z_m"]].to_numpy() for kind, each in rows.groupby("kind")}


def first_roles(study: Study, variant: Variant) -> Integers:
    """Of the APs that are called ap0, ap1, … in the first drop; none if it has no selection."""
    if "selection" not in variant.facts:
        return np.zeros(0, int)
    return study.first_drop(ROLES, variant).role.to_numpy()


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
