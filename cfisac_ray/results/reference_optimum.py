"""Which optimum a protocol is held against: only ever one that maximises the score in question."""

from typing import NamedTuple

from cfisac_ray.results.manifest import VariantRecord, objective_of


class Gap(NamedTuple):
    """Loss, rounding and bad estimates harm an optimum's own score, so its bound stands for it."""

    name: str  # the summary has the columns NAME_db and NAME_to
    title: str
    score: str
    bound: str  # the column of runs.csv with the optimum's certificate

    @property
    def column(self) -> str:
        return f"{self.name}_db"


GAPS = (
    Gap("sinr_gap", "SINR gap", "min_sinr_db", "sinr_bound_db"),
    Gap("sensing_gap", "Sensing gap", "sensing_snr_db", "sensing_bound_db"),
)


def optima_by_sweep_point(variants: list[VariantRecord]) -> dict[int, list[VariantRecord]]:
    optima: dict[int, list[VariantRecord]] = {}
    for variant in variants:
        # The optimum holds each AP to its power at every instant; a looser rule can beat it.
        if variant["optimum"] and variant["power_limit"] == "instantaneous":
            optima.setdefault(variant["world"], []).append(variant)
    return optima


def reference_optimum(
    variant: VariantRecord, optima: list[VariantRecord], score: str
) -> VariantRecord | None:
    """Of the optima of `score`, the one with the variant's floor, or else with the only floor."""
    by_floor: dict[float | None, VariantRecord] = {}
    for optimum in optima:
        if (objective := objective_of(optimum)).maximises == score:
            by_floor.setdefault(objective.sinr_floor_db, optimum)
    if len(by_floor) == 1:
        return next(iter(by_floor.values()))
    return by_floor.get(objective_of(variant).sinr_floor_db)
