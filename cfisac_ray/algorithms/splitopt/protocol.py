"""SplitOpt, Algorithm 1 of the paper, and its baseline. Messages are in `units.py`'s units."""

from math import inf, sqrt
from typing import Literal

import numpy as np
from pydantic import Field

from cfisac_ray.algorithms.shared.local_beams import require_all_users
from cfisac_ray.algorithms.splitopt.power_split import solve_power_split
from cfisac_ray.algorithms.units import NOISE_POWER, scaled_channel, scaled_sensing_gain
from cfisac_ray.arrays import Complex
from cfisac_ray.nodes import AccessPoint, Answer, CentralServer, Inapplicable, Message, Protocol
from cfisac_ray.objective import Objective
from cfisac_ray.radio.beams import ChannelFactors, unit
from cfisac_ray.settings import Settings


class Metric(Message):
    value: float


class MetricSum(Message):
    value: float


class Utilities(Message):
    amplitude: float  # α̃: what each user receives of its own beam at ρ = 1
    sensing_change: float  # Δ̃: the echo power gained by going from ρ = 0 to ρ = 1


class PowerSplit(Message):
    value: float  # ρ: the share of the power that goes to the users


class BeamParameters(Settings):
    user_regularisation: float = Field(
        0.0,
        ge=0,
        le=1e12,
        description="ς, the diagonal loading of the users' beams; 0.01 stands for σ²/P",
    )
    sensing_regularisation: float = Field(
        0.0,
        ge=0,
        le=1e12,
        description="ε, the diagonal loading of the null-space projection, on the same scale",
    )


class SplitBeamsAccessPoint(AccessPoint):
    """An AP that divides its power between two blocks of beams, formed from its own channel.

    In a stacked protocol, the beams have the channel's first axis too.
    """

    #: α_a: this AP's metric over the sum of all of them; 1/N while that sum is unknown.
    share: float

    def user_beams(self) -> Complex:
        """(M, K), at any scale. By default regularised zero forcing (LM-RZF).

        Give `channel[u] @ beams[:, u]` zero phase, so that the APs' signals add up.
        """
        return self._factors.zero_forcing(self.parameters.user_regularisation)

    def sensing_beams(self) -> Complex:
        """(M, any number), at any scale. By default a null-space beam per target (NS-C)."""
        regularisation = self.parameters.sensing_regularisation
        return self._factors.sensing_beams(self.local.steering, regularisation)

    def _prepare(self) -> None:
        require_all_users(self.local)
        users, antennas = self.local.channel.shape[-2:]
        if antennas <= users:
            raise Inapplicable(
                f"{antennas} antennas leave no null space beside {users} users: use jointopt"
            )
        self._channel = scaled_channel(self.local)
        self._factors = ChannelFactors(self._channel)
        self.share = 1 / self.local.aps

    def _form_beams(self) -> None:
        shape = self._channel.mT.shape
        for_users, for_sensing = np.asarray(self.user_beams()), np.asarray(self.sensing_beams())
        if for_users.shape != shape:
            raise ValueError(f"user_beams() must have shape {shape}, not {for_users.shape}")
        if for_sensing.shape[:-1] != shape[:-1]:
            rows = ", ".join(map(str, shape[:-1]))
            raise ValueError(
                f"sensing_beams() must have shape ({rows}, beams), not {for_sensing.shape}"
            )
        self._beams = np.concatenate((unit(for_users), unit(for_sensing)), axis=-1)

    def _split_power(self, power_split: float) -> None:
        users, power = self._channel.shape[-2], self.local.max_power
        if self._beams.shape[-1] == users:
            power_split = 1.0
        self.precoder = self._beams * sqrt(power_split * power)
        self.precoder[..., users:] = self._beams[..., users:] * sqrt((1 - power_split) * power)


class SplitOptAccessPoint(SplitBeamsAccessPoint):
    """Override `metric`, `user_beams` or `sensing_beams` to change one step.

    α̃ and Δ̃ are measured on whatever beams those return. The two beam methods are called at the
    start and again once `share` is known.
    """

    def metric(self) -> float:
        """The quality of this AP's channel, at least 0. By default 1/cond(H).

        It sets `share` and nothing else, and the default beams do not depend on `share`.
        """
        values = self._factors.singular_values
        return float(values[-1] / values[0]) if values[-1] else 0.0

    def start(self) -> Message | None:
        self._prepare()
        self._reported = False
        self._form_beams()
        self._split_power(1.0)
        if not self.parameters.exchange_metric:
            return self._report()
        self._metric = float(self.metric())
        return Metric(self._metric)

    def receive(self, message: MetricSum | PowerSplit) -> Message | None:
        if isinstance(message, PowerSplit):
            self._split_power(message.value)
            return None
        if message.value > 0:
            self.share = min(1.0, self._metric / message.value)
            # Only a subclass's beams can depend on the share.
            if self._has_own_beams():
                self._form_beams()
                self._split_power(1.0)
        return self._report()

    def timeout(self) -> Message | None:
        return None if self._reported else self._report()

    def _has_own_beams(self) -> bool:
        cls, base = type(self), SplitBeamsAccessPoint
        return cls.user_beams is not base.user_beams or cls.sensing_beams is not base.sensing_beams

    def _report(self) -> Utilities:
        self._reported = True
        users = len(self._channel)
        amplitude = 0.0
        # Below full rank the users' beams interfere, and the CS must not count on them.
        if self._factors.singular_values[-1]:
            amplitude = max(0.0, min((self._channel @ self._beams).diagonal().real.tolist()))
        echoes = np.abs(self.local.steering.conj() @ self._beams) ** 2
        by_beam = (scaled_sensing_gain(self.local) @ echoes).tolist()
        return Utilities(amplitude, sum(by_beam[:users]) - sum(by_beam[users:]))


class SplitOptServer(CentralServer):
    def start(self) -> None:
        self._awaits_metrics = self.parameters.exchange_metric

    def receive(self, reports: dict[int, Metric | Utilities]) -> Answer:
        if self._awaits_metrics:
            self._awaits_metrics = False
            return MetricSum(sum((r.value for r in reports.values() if isinstance(r, Metric)), 0.0))
        heard = {ap: report for ap, report in reports.items() if isinstance(report, Utilities)}
        if not heard:
            self.finish("not_converged", "every AP's report was lost, so no power split was solved")
            return None
        penalty = self.parameters.slack_penalty
        splits = solve_power_split(
            [report.amplitude for report in heard.values()],
            [report.sensing_change for report in heard.values()],
            sqrt(10 ** (self.parameters.sinr_floor_db / 10) * NOISE_POWER),
            inf if penalty is None else penalty,
            self.parameters.solver,
        )
        self.finish()
        return {ap: PowerSplit(split) for ap, split in zip(heard, splits, strict=True)}


class SplitOpt(Protocol):
    """Local zero-forcing and null-space beams; the CS splits the power to meet an SINR floor."""

    access_point = SplitOptAccessPoint
    server = SplitOptServer

    class Parameters(BeamParameters):
        sinr_floor_db: float = Field(
            15.0, ge=-100, le=100, description="the SINR that every user must reach"
        )
        solver: Literal["exact", "gradient", "cvxpy"] = Field(
            "exact", description="how the CS solves for the power split"
        )
        exchange_metric: bool = Field(
            True, description="whether to run the paper's first round, which changes no result"
        )
        slack_penalty: float | None = Field(
            None,
            gt=0,
            le=1e12,
            description="ξ, the penalty for missing the floor; infinite if unset",
        )

        @property
        def objective(self) -> Objective:
            return Objective(maximises="sensing_snr_db", sinr_floor_db=self.sinr_floor_db)


class FixedSplitAccessPoint(SplitBeamsAccessPoint):
    def start(self) -> None:
        self._prepare()
        self._form_beams()
        self._split_power(self.parameters.power_split)


class FixedSplit(Protocol, stacked=True):
    """SplitOpt's beams at a given power split, with no messages."""

    access_point = FixedSplitAccessPoint
    objective = Objective(maximises="min_sinr_db")

    class Parameters(BeamParameters):
        power_split: float = Field(0.5, ge=0, le=1, description="the users' share of the power")
