"""Which optimum a protocol is held against: only ever one that maximises the score in question."""

from typing import NamedTuple

from cfisac_ray.results.manifest import VariantRecord, objective_of


class Gap(NamedTuple):
    """Loss, rounding and bad estimates harm an optimum's own score, so its bound stands for it."""

    name: str  # the summary has the columns NAME_db and NAME_to
    title: str
    score: str
    bound: str  # the column of runs.csv with the optimum's certificate
    other_score: str  # takes the place of `score` against an optimum that maximises this one

    @property
    def column(self) -> str:
        return f"{self.name}_db"


GAPS = (
    Gap("sinr_gap", "SINR gap", "min_sinr_db", "sinr_bound_db", "expected_min_sinr_db"),
    Gap(
        "sensing_gap",
        "Sensing gap",
        "sensing_snr_db",
        "sensing_bound_db",
        "weighted_sensing_snr_db",
    ),
)


def optima_by_sweep_point(variants: list[VariantRecord]) -> dict[int, list[VariantRecord]]:
    optima: dict[int, list[VariantRecord]] = {}
    for variant in variants:
        # The optimum holds each AP to its power at every instant; a looser rule can beat it.
        if variant["optimum"] and variant["power_limit"] == "instantaneous":
            optima.setdefault(variant["world"], []).append(variant)
    return optima


def reference_optimum(
    variant: VariantRecord, optima: list[VariantRecord], gap: Gap
) -> VariantRecord | None:
    """An optimum is held against its own problem, and any other protocol against the optimum with
    its floor, or else with the only floor. An error-aware one comes first: it knows no more than
    the APs do."""
    own = objective_of(variant)
    by_floor: dict[tuple[object, ...], VariantRecord] = {}
    for optimum in sorted(optima, key=lambda each: not objective_of(each).error_aware):
        objective = objective_of(optimum)
        if objective.maximises not in (gap.score, gap.other_score):
            continue
        if variant["optimum"] and objective == own:
            return optimum
        # A weighted sum is scored only for protocols that have those weights.
        if objective.target_weights is None or objective.target_weights == own.target_weights:
            by_floor.setdefault((objective.sinr_floor_db, objective.user_floors_db), optimum)
    if len(by_floor) == 1:
        return next(iter(by_floor.values()))
    return by_floor.get((own.sinr_floor_db, own.user_floors_db))
