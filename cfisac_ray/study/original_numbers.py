"""Puts the results of a network that was cut down back into the numbers of the whole one.

A scheduled user that no AP serves is an outage. Any other that took no part has the rate 0, and
counts in no minimum.
"""

from typing import Any

import numpy as np

from cfisac_ray.arrays import Complex, Integers, Real
from cfisac_ray.nodes import SLEEP, Network
from cfisac_ray.phases.emulation import Tables
from cfisac_ray.phases.precoding.samples import position_rows, table_of_rows
from cfisac_ray.phases.scores.scoring import Scores
from cfisac_ray.radio.roles import Choice
from cfisac_ray.radio.user_antennas import rows_of
from cfisac_ray.results.layout import LOOKS, ROLES, RUNS, SENSING_TARGETS
from cfisac_ray.results.shards import Columns
from cfisac_ray.statuses import Verdict
from cfisac_ray.study.parts import Part

_RATE, _SINR = "_bps_hz", "sinr_db"
#: With a user in outage, the optimum of the others says nothing.
_BOUNDS = ("sinr_bound_db", "sensing_bound_db")


def widen(scores: Scores, verdicts: list[Verdict], part: Part) -> None:
    """In place."""
    choice, network = part.chosen[0].choice, part.point.network_by_user
    outage = np.setdiff1d(choice.users, choice.served)
    for level, name in scores.of_users:
        own = scores.of_users[level, name]
        scores.of_users[level, name] = _spread(own, level, choice, network)
    for (level, name), values in scores.built_in.items():
        wide = scores.built_in[level, name] = _spread(values, level, choice, network)
        if level == "user":
            has_value = ~np.isnan(values[..., :1])
            if name.endswith(_RATE):
                wide[np.isnan(wide) & has_value] = 0
            elif name.endswith(_SINR):
                wide[..., outage] = np.where(has_value, -np.inf, np.nan)
        elif level == "run":
            wide[:] = _over_all_users(name, values, len(choice.served) / network.users, len(outage))

    for run, verdict in enumerate(verdicts):
        if verdict.status == "ok" and len(outage) and scores.objective.sinr_floor_db is not None:
            verdicts[run] = Verdict("floor_unmet", f"no AP serves user {outage[0]}")
        elif verdict.status == "ok" and part.verdict.status != "ok":
            verdicts[run] = part.verdict


def _spread(values: Real, level: str, choice: Choice, network: Network) -> Real:
    if level == "run":
        return values
    own, count = (
        (choice.served, network.users) if level == "user" else (choice.targets, network.targets)
    )
    wide = np.full((*values.shape[:-1], count), np.nan)
    wide[..., own] = values
    return wide


def _over_all_users(name: str, values: Real, share_served: float, outages: int) -> Real:
    if name.endswith(_RATE) and not name.startswith(("min_", "sum_")):
        return values * share_served
    if not outages:
        return values
    if name in _BOUNDS:
        return np.full_like(values, np.nan)
    if name.endswith(_SINR):
        return np.where(np.isnan(values), np.nan, -np.inf)
    is_least = name == "floor_met" or (name.startswith("min_") and name.endswith(_RATE))
    return values * 0 if is_least else values


def renumber(tables: Tables, part: Part) -> None:
    """The tables of the phases, in place. The log has the original numbers already."""
    choice = part.chosen[0].choice
    for name in tables.keys() & {LOOKS, SENSING_TARGETS}:
        tables[name] = {**tables[name], "target": choice.targets[tables[name]["target"]]}
    if rows := tables.get(name := "samples/precoders.parquet"):
        assert part.job.homes is not None
        streams = _streams(part, rows["stream"].max(initial=0) + 1)[rows["stream"]]
        aps = part.job.homes[rows["drop"] - part.drops.start, rows["ap"]]
        tables[name] = {**rows, "ap": aps, "stream": streams}
    if (rows := tables.get(name := "samples/rounds.parquet")) and len(choice.served) < len(
        choice.users
    ):
        tables[name] = {**rows, "min_sinr_db": np.full(len(rows["drop"]), -np.inf)}


def widened_precoders(precoders: Complex, part: Part) -> Complex:
    """(B, R, A, M, ·), with zeros for the APs and the users that took no part."""
    subbands = part.job.subbands or 1
    streams = rows_of(_streams(part, precoders.shape[-1] // subbands), subbands)
    width = max(streams[-1] + 1, part.point.network.users * subbands)
    wide = np.zeros((*precoders.shape[:-1], width), complex)
    wide[..., streams] = precoders
    return part.job.at_homes(wide)


def _streams(part: Part, count: int) -> Integers:
    """The sensing columns follow those of all users."""
    served = rows_of(part.chosen[0].choice.served, part.point.network.streams)
    return np.concatenate([served, part.point.network.users + np.arange(count - len(served))])


def role_tables(part: Part) -> Tables:
    """The roles, and their columns of the runs."""
    point, network = part.point, part.point.network_by_user
    if not part.chosen:
        usual = (network.aps, point.receivers, 0, network.users, network.targets, 0)
        return {RUNS: _run_columns([usual], len(part.drops) * point.scenario.realizations)}
    if part.chosen[0].sent_bytes is None:
        return {RUNS: {}}
    counts, roles, positions = [], [], []
    for number, whole, choice, _, sent_bytes in part.chosen:
        asleep = np.flatnonzero(choice.roles == SLEEP)
        groups = (choice.transmitters, choice.listeners, asleep, choice.users, choice.targets)
        counts.append((*map(len, groups), sent_bytes))
        for ap, (role, serving) in enumerate(
            zip(choice.roles.tolist(), choice.serving, strict=True)
        ):
            users = " ".join(map(str, np.flatnonzero(serving).tolist()))
            roles.append({"drop": number, "ap": ap, "role": role, "served_users": users})
        if number < point.sample_drops:
            positions += position_rows(whole, number, ("ap", "user", "target"))
    return {
        RUNS: _run_columns(counts, point.scenario.realizations),
        **table_of_rows(ROLES, roles),
        **table_of_rows("samples/positions.parquet", positions),
    }


def _run_columns(counts: list[Any], repeats: int) -> Columns:
    names = (
        "tx_aps",
        "rx_aps",
        "sleeping_aps",
        "scheduled_users",
        "scheduled_targets",
        "selection_bytes",
    )
    columns = dict(zip(names, np.repeat(np.array(counts, float), repeats, axis=0).T, strict=True))
    return columns | {"tx_aps": columns["tx_aps"].astype(int)}
