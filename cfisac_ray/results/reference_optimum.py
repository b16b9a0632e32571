"""Which optimum a protocol is held against: only ever one that maximises the score in question."""

from dataclasses import replace
from typing import NamedTuple

from cfisac_ray.objective import Objective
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


def is_aged(variant: VariantRecord) -> bool:
    """Whether its runs are scored on a later channel than the one that a bound is for.

    Both channels have one distribution, so the mean of a gap holds, but no single run's gap does.
    """
    channel = variant["channel"]
    evolves_by_itself = "slot_us" in variant and channel["model"] not in ("paper", "umi", "book")
    return bool(channel.get("doppler_hz")) or evolves_by_itself


def judged_objective(variant: VariantRecord) -> Objective:
    """The expected SINR knows nothing of ageing, so there the true SINR takes its place."""
    objective = objective_of(variant)
    if not is_aged(variant):
        return objective
    maximises = objective.maximises.removeprefix("expected_")
    return replace(objective, maximises=maximises, error_aware=False)


def optima_by_sweep_point(variants: list[VariantRecord]) -> dict[int, list[VariantRecord]]:
    optima: dict[int, list[VariantRecord]] = {}
    for variant in variants:
        # The optimum holds each AP to its power at every instant; a looser rule can beat it.
        # So can users with several antennas, of whose receivers it knows nothing.
        is_best = variant["power_limit"] == "instantaneous" and "user_antennas" not in variant
        if variant["optimum"] and is_best:
            optima.setdefault(variant["world"], []).append(variant)
    return optima


def reference_optimum(
    variant: VariantRecord, optima: list[VariantRecord], gap: Gap
) -> VariantRecord | None:
    """An optimum is held against its own problem, and a protocol against the optimum at its floor.

    Where only one of the two has a floor, there must be just one such optimum. An error-aware one
    comes first: it knows no more than the APs do.
    """
    own = objective_of(variant)
    by_floor: dict[tuple[float, ...], VariantRecord] = {}
    for optimum in sorted(optima, key=lambda each: not objective_of(each).error_aware):
        objective = objective_of(optimum)
        if objective.maximises not in (gap.score, gap.other_score):
            continue
        if variant["optimum"] and objective == own:
            return optimum
        # A weighted sum is scored only for protocols that have those weights.
        if objective.target_weights is None or objective.target_weights == own.target_weights:
            by_floor.setdefault(_floors(objective), optimum)
    if own.sinr_floor_db is None and len(by_floor) == 1:
        return next(iter(by_floor.values()))
    return by_floor.get(_floors(own)) or by_floor.get(())


def _floors(objective: Objective) -> tuple[float, ...]:
    """Empty with no floor, and one number if all users have the same."""
    if objective.user_floors_db is not None and len(set(objective.user_floors_db)) > 1:
        return tuple(objective.user_floors_db)
    return () if objective.sinr_floor_db is None else (objective.sinr_floor_db,)
