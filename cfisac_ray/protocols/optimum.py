"""What the protocols that reach the optimum share: their parameters, and the CS's solve."""

from typing import Literal, Self

from pydantic import Field, model_validator

from cfisac_ray.nodes import Protocol
from cfisac_ray.settings import Settings


class Optimum(Protocol):
    """A protocol whose CS solves the whole problem. Its results carry the certified bounds."""

    class Parameters(Settings):
        """With neither a floor nor a trade-off, the weakest user's SINR is maximised."""

        sinr_floor_db: float | None = Field(
            None, ge=-100, le=100, description="maximise sensing, with every SINR at least this"
        )
        tradeoff: float | None = Field(
            None, ge=0, le=1, description="λ: maximise λ·SINR + (1 − λ)·echo power"
        )
        solver: Literal["dual", "cvxpy"] = Field(
            "dual", description="prices on the APs' power, or cone programs for Clarabel"
        )

        @model_validator(mode="after")
        def _one_mode(self) -> Self:
            if self.sinr_floor_db is not None and self.tradeoff is not None:
                raise ValueError("give sinr_floor_db or tradeoff, not both; neither means max-min")
            return self
