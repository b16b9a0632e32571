"""What a protocol optimises. It decides a run's floor, and the optimum it is held against."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cfisac_ray.arrays import Real

#: λ·SINR + (1 − λ)·echo power. It is no column of the results.
TRADE_OFF = "trade-off"
#: An optimum sits on its floor, and rounding must not make a miss of that.
FLOOR_TOLERANCE_DB = 0.01


@dataclass(frozen=True, kw_only=True)
class Objective:
    """Declare one as the attribute `objective` of a protocol, or of its `Parameters`."""

    #: A column of runs.csv, such as "min_sinr_db" or "sensing_snr_db"; or "trade-off".
    maximises: str = "min_sinr_db"
    #: A run whose weakest user is scored below this is `floor_unmet`.
    sinr_floor_db: float | None = None
    #: The weight λ, if the objective is a trade-off.
    tradeoff: float | None = None
    #: A floor for each user. `sinr_floor_db` is then the lowest of them.
    user_floors_db: Sequence[float] | None = None
    #: Whether the floor concerns the expected SINR.
    error_aware: bool = False
    #: The weight of each target's SNR in the column "weighted_sensing_snr_db".
    target_weights: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.maximises, str):
            raise TypeError(f"maximises must be a column's name, not {self.maximises!r}")
        for name in ("user_floors_db", "target_weights"):
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, tuple(map(float, values)))
        if self.user_floors_db is not None:
            object.__setattr__(self, "sinr_floor_db", min(self.user_floors_db))
        for name in ("sinr_floor_db", "tradeoff"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, float(value))

    @property
    def linear_floor(self) -> float | Real | None:
        """The floor as a linear SINR: one number, or one for each user."""
        if self.user_floors_db is not None:
            return 10 ** (np.array(self.user_floors_db) / 10)
        return None if self.sinr_floor_db is None else 10 ** (self.sinr_floor_db / 10)
