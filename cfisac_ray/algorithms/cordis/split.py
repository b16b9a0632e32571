"""CORDIS-Split, of Zafari, Ottersten and Swindlehurst: robust local beams, and one power split.

Messages are at P = σ² = 1. Powers travel as amplitudes, whose range suits the narrow formats.
"""

from collections.abc import Mapping
from math import copysign, sqrt
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from cfisac_ray.algorithms.cordis.view import ApView
from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import AccessPoint, CentralServer, Message, Network, Protocol, Script
from cfisac_ray.objective import Objective
from cfisac_ray.radio.beams import split_power
from cfisac_ray.settings import Settings


class SplitReport(Message):
    signal: Real  # (K,): b, what a user receives of its own beam in W_c
    interference: Real  # (K,): √g, of W_c's other beams and through its estimation error
    leakage: Real  # (K,): √e, of W_s through its estimation error
    echo_change: float  # the signed root of z: W_c's echo power less that of W_s
    clutter_change: float  # q: the same difference for clutter


class PowerSplit(Message):
    value: float  # ρ: the share of the power that goes to the users


class SplitBeams:
    """One AP's two blocks of beams."""

    def __init__(self, view: ApView) -> None:
        self._view = view
        self._for_users, self._for_targets = view.split_beams()

    def precoder(self, power_split: float = 1.0) -> Complex:
        """(M, K + Q) at P = 1. An AP that has no beam for any user gives its power to sensing."""
        share = power_split if self._for_users.any() else 0.0
        return split_power(self._for_users, self._for_targets, share)

    def report(self, is_repaired: bool) -> SplitReport:
        view, for_users, for_targets = self._view, self._for_users, self._for_targets
        coupling = view.channel @ for_users
        signal = np.maximum(coupling.diagonal().real, 0)
        np.fill_diagonal(coupling, 0)
        leakage = view.error_power(for_targets)
        if is_repaired:
            # The authors take the sensing beams to miss the estimated channels, which they do not.
            leakage += np.sum(np.abs(view.channel @ for_targets) ** 2, axis=1)
        echo_change = view.echo_power(for_users) - view.echo_power(for_targets)
        return SplitReport(
            signal,
            np.sqrt(np.sum(np.abs(coupling) ** 2, axis=1) + view.error_power(for_users)),
            np.sqrt(leakage),
            copysign(sqrt(abs(echo_change)), echo_change),
            view.clutter_power(for_users) - view.clutter_power(for_targets),
        )


def power_splits(reports: Mapping[int, SplitReport], parameters: Any) -> dict[int, float] | None:
    """ρ for each AP that was heard, or None if the solver fails."""
    # Imported here so that the APs never load Clarabel.
    from cfisac_ray.algorithms.cordis.power_split import SplitProblem, solve_split

    heard = reports.values()
    echo = np.array([report.echo_change for report in heard])
    clutter = np.array([report.clutter_change for report in heard])
    splits = solve_split(
        SplitProblem(
            signal=np.array([report.signal for report in heard]),
            interference=np.square([report.interference for report in heard]),
            leakage=np.square([report.leakage for report in heard]),
            utility=echo * np.abs(echo) - parameters.clutter_weight * clutter,
            floor=10 ** (parameters.sinr_floor_db / 10),
        )
    )
    return None if splits is None else dict(zip(reports, splits.tolist(), strict=True))


class CordisSplitAccessPoint(AccessPoint):
    def run(self) -> Script:
        beams = SplitBeams(ApView(self.local, self.parameters.target_weights))
        amplitude = sqrt(self.local.max_power)
        self.precoder = amplitude * beams.precoder()  # kept if no answer comes
        if len(self.local.steering):
            split = yield beams.report(self.parameters.variant == "repaired")
            self.precoder = amplitude * beams.precoder(split.value)


class CordisSplitServer(CentralServer):
    def run(self) -> Script:
        reports = yield
        if not reports:
            return self.finish("not_converged", "every AP's report was lost")
        splits = power_splits(reports, self.parameters)
        if splits is None:
            return self.finish("not_converged", "Clarabel could not solve the power split")
        if len(reports) < self.network.aps:
            self.finish("ok", f"solved over {len(reports)} of the {self.network.aps} APs")
        return {ap: PowerSplit(split) for ap, split in splits.items()}


class CordisParameters(Settings):
    sinr_floor_db: float = Field(
        5.0, ge=-100, le=100, description="the floor on every user's expected SINR"
    )
    clutter_weight: float = Field(
        0.08,
        ge=0,
        le=1e6,
        description="κ, the penalty on clutter, if the channel has a clutter_covariance",
    )
    target_weights: list[Annotated[float, Field(ge=1e-12, le=1e12)]] | None = Field(
        None, min_length=1, description="the weight of each target's SNR in the sum; equal if unset"
    )

    @property
    def objective(self) -> Objective:
        weights = self.target_weights
        return Objective(
            maximises="sensing_snr_db" if weights is None else "weighted_sensing_snr_db",
            sinr_floor_db=self.sinr_floor_db,
            error_aware=True,
            target_weights=None if weights is None else [each / sum(weights) for each in weights],
        )


class Cordis(Protocol):
    @classmethod
    def choose(cls, parameters: Any, network: Network) -> dict[str, Any]:
        # The objective must list the weights for the run to be held against the optimum of a sum.
        if parameters.target_weights is None and network.targets > 1:
            return {"target_weights": [1.0] * network.targets}
        return {}


class CordisSplit(Cordis):
    """Local beams that allow for estimation error; the CS splits the power, aiming at a floor."""

    access_point = CordisSplitAccessPoint
    server = CordisSplitServer

    class Parameters(CordisParameters):
        variant: Literal["published", "repaired"] = Field(
            "published", description="repaired counts all that the sensing beams leak to users"
        )
