"""The rankings of uplink schemes, sensing schemes and selectors, which have no certified bound.

Each is held against the first variant of its track, on the same drops.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from cfisac_ray.arrays import Real
from cfisac_ray.cli.check import has_too_many_false_alarms
from cfisac_ray.cli.compare.ranking import Edition, Ranking
from cfisac_ray.errors import InputError
from cfisac_ray.report.variants import Study, Variant
from cfisac_ray.results.column_names import FIRST_LOOK
from cfisac_ray.results.reader import Stored

_UPLINK_GAP = "uplink_gap_bps_hz"


class UplinkRanking(Ranking):
    best, unit = "level 4", "bit/s/Hz"

    def meaning(self) -> str:
        return (
            "The gap is the mean SE of level 4 with no fronthaul, minus the scheme's, "
            f"over {self.extent}."
        )

    def _set_up(self, every: pd.DataFrame) -> pd.DataFrame:
        self.sinr_column, self.is_by_mean = "min_uplink_se_bps_hz", False
        return every

    def _gaps(self, variant: Variant, runs: pd.DataFrame) -> Real:
        return self._runs(variant, _UPLINK_GAP)[_UPLINK_GAP].to_numpy()


class _SweptRanking(Ranking):
    """All its variants have one protocol, so each goes by its value of `key`."""

    key: str

    def _named(self, variant: Variant) -> Variant:
        name = variant.point[self.key]
        short = name.rpartition(":")[2]
        names = {each.point[self.key] for each in self.study.variants}
        if sum(each.rpartition(":")[2] == short for each in names) == 1:
            name = short
        point = {k: v for k, v in variant.point.items() if k != self.key and v is not None}
        return replace(variant, label=name, algorithm=name, point=point)

    def _gaps(self, variant: Variant, runs: pd.DataFrame) -> Real:
        best = self._runs(self.variants[0], self.score)
        return (best[self.score] - runs[self.score]).to_numpy()


class SensingRanking(_SweptRanking):
    key, best, unit = "sensing.scheme", "raw", "% points"
    costs = (FIRST_LOOK, "sensing_look_wire_bytes")
    cost_title = "Wire bytes of the set-up and one look"

    def meaning(self) -> str:
        results = self.study.results
        rash = [str(x) for x in self.variants if has_too_many_false_alarms(results, x.facts)]
        return (
            f"The gap is the detection rate of raw, minus the scheme's, as a mean over "
            f"{self.extent}. To have a rank, a scheme must sense in every drop and keep the "
            "false-alarm rate."
        ) + f" With too many false alarms, no drop counts for {', '.join(rash)}." * bool(rash)

    def _set_up(self, every: pd.DataFrame) -> pd.DataFrame:
        self.score, self.sinr_column = "measured_detection", "measured_false_alarm"
        self.is_by_mean, self.has_floor = True, False
        return every

    def _is_served(self, variant: Variant, runs: pd.DataFrame) -> pd.Series:
        is_fair = not has_too_many_false_alarms(self.study.results, variant.facts)
        return runs[self.score].notna() & is_fair

    def _gaps(self, variant: Variant, runs: pd.DataFrame) -> Real:
        return 100 * super()._gaps(variant, runs)

    def _beside(self, variant: Variant, runs: pd.DataFrame) -> float:
        return variant.mean(self.sinr_column)


class SelectionRanking(_SweptRanking):
    key, best = "selection.selector", "exhaustive"
    costs = ("selection_bytes", "power_w")
    cost_title = "Payload bytes of the selection"

    def meaning(self) -> str:
        return (
            "The gap is the optimum's sensing SNR after exhaustive, minus that after the selector, "
            f"over the {self.extent} in which exhaustive meets the floor. It may be negative. More "
            "APs than were asked for, or fewer users or targets, count as a missed floor."
        )

    def _set_up(self, every: pd.DataFrame) -> pd.DataFrame:
        self._counted, best = every, self.variants[0]
        is_served = self._is_served(best, self._runs(best, self.score, self.sinr_column))
        if not is_served.any():
            raise InputError(f"track {self.edition}: exhaustive meets the floor in no drop")
        return every[is_served.to_numpy()]

    def _is_served(self, variant: Variant, runs: pd.DataFrame) -> pd.Series:
        facts, goal = variant.facts, variant.facts["selection"]
        chosen = self._runs(variant, "tx_aps", "rx_aps", "scheduled_users", "scheduled_targets")
        is_fair = np.all(
            [
                chosen.tx_aps <= goal["transmit_aps"],
                chosen.rx_aps <= goal["receive_aps"],
                chosen.scheduled_users == facts["users"],
                chosen.scheduled_targets == facts["targets"],
            ],
            axis=0,
        )
        return super()._is_served(variant, runs) & is_fair


def ranking_of(edition: Edition, results: Stored) -> Ranking:
    study = Study(results)
    for swept in (SensingRanking, SelectionRanking):
        if swept.key in study.sweep_keys:
            return swept(edition, study)
    return (UplinkRanking if study.variants[0].is_uplink else Ranking)(edition, study)
