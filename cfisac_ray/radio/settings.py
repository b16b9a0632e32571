"""The `[network]` section, and the `[channel]` keys that every model shares."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from cfisac_ray.errors import InputError
from cfisac_ray.radio.drop import Sizes
from cfisac_ray.settings import Settings, refused_with

MAX_APS = 10_000
MAX_ANTENNAS = 4_096
MAX_USERS = 1_024
MAX_USER_ANTENNAS = 64
MAX_TARGETS = 64
MAX_RECEIVERS = 64
MAX_REALIZATIONS = 100_000

_Count = Annotated[int, Field(ge=0, le=MAX_RECEIVERS)]
_Listed = Annotated[
    tuple[Annotated[int, Field(ge=0, strict=True)], ...], Field(max_length=MAX_RECEIVERS)
]
Receivers = _Count | _Listed | Literal["all"]


class NetworkSettings(Settings):
    aps: int = Field(4, ge=1, le=MAX_APS, description="the number of APs, including the receivers")
    receive_aps: Receivers = Field(
        1,
        description="how many APs, those nearest the targets, take the echo and do not transmit; "
        "or a list of those APs; or `all`, for full duplex",
    )
    self_interference_db: float | None = Field(
        None,
        ge=-300,
        le=0,
        description="the share of its own power that a full-duplex AP adds to its receiver's "
        "noise; full duplex requires it",
    )
    antennas: int = Field(10, ge=1, le=MAX_ANTENNAS, description="the antennas of each AP")
    users: int = Field(6, ge=1, le=MAX_USERS, description="the number of users")
    user_antennas: int = Field(
        1, ge=1, le=MAX_USER_ANTENNAS, description="U, the antennas of each user"
    )
    streams: int = Field(
        1, ge=1, le=MAX_USER_ANTENNAS, description="d, the streams of each user; at most U"
    )
    targets: int = Field(1, ge=0, le=MAX_TARGETS, description="the number of point targets")
    serving_aps: int | None = Field(
        None,
        ge=1,
        description="each user is served by this many of its strongest APs; by default by all",
    )
    clusters: Literal["all", "pilots"] | None = Field(
        None,
        description="`all`, or `pilots` for the monograph's dynamic clusters; it excludes "
        "`serving_aps`",
    )
    power_limit: Literal["instantaneous", "average", "total"] = Field(
        "instantaneous",
        description="the power rule: `instantaneous`, `average` or `total`",
    )
    false_alarm: float = Field(
        1e-6, ge=1e-15, lt=1, description="the false-alarm probability at which detection is scored"
    )

    _one_message = refused_with(
        "receive_aps",
        f'give a count from 0 to {MAX_RECEIVERS}, a list of different APs, or "all"',
        lambda aps: not isinstance(aps, tuple) or len(set(aps)) == len(aps),
    )

    @model_validator(mode="after")
    def _full_duplex_hears_itself(self) -> Self:
        if self.receive_aps == "all" and self.self_interference_db is None:
            raise ValueError(
                'receive_aps = "all" needs self_interference_db, such as -110: the share of its '
                "own power that an AP still hears"
            )
        return self

    @model_validator(mode="after")
    def _one_rule_for_clusters(self) -> Self:
        if self.clusters and self.serving_aps:
            raise ValueError("clusters and serving_aps both say who serves whom; give one of them")
        return self

    def sizes(self, realizations: int = 1) -> Sizes:
        """Checked here and not with the keys, because a channel file has sizes of its own."""
        transmitters, receivers = self.split(self.aps, self.targets)
        counts = (transmitters, self.antennas, self.users, self.targets, realizations, receivers)
        return Sizes(*counts, user_antennas=self.user_antennas)

    def split(self, aps: int, targets: int) -> tuple[int, int]:
        """How many of that many APs transmit, and how many listen."""
        wanted = self.receive_aps
        if wanted == "all":
            return aps, aps
        receivers = wanted if isinstance(wanted, int) else len(wanted)
        if isinstance(wanted, tuple) and max(wanted, default=0) >= aps:
            raise InputError(
                f"network.receive_aps: there is no AP {max(wanted)}; they are 0 to {aps - 1}"
            )
        if receivers >= aps:
            raise InputError(
                f"network: aps = {aps} includes receive_aps = {receivers}, so no AP transmits"
            )
        if targets and not receivers:
            raise InputError(
                "network: a target needs receive_aps of at least 1; or set targets = 0"
            )
        return aps - receivers, receivers

    @property
    def self_interference(self) -> float | None:
        """Linear."""
        return None if self.self_interference_db is None else 10 ** (self.self_interference_db / 10)


class PilotSettings(Settings):
    """The uplink pilots from which the APs estimate their channels."""

    length: int = Field(
        ge=1, le=10**6, description="τp, the number of pilot samples and so of orthogonal pilots"
    )
    power_dbm: float | None = Field(
        None,
        ge=-100,
        le=100,
        description="p, each user's pilot power, if powers are in watts; by default 20 for `umi` "
        "and `book`",
    )
    power: float | None = Field(
        None,
        ge=1e-60,
        le=1e60,
        description="p in the channel's linear units, in place of `power_dbm`; by default "
        "`max_power` for the other models",
    )
    coherence_samples: int = Field(
        200,
        ge=2,
        le=10**9,
        description="τc, the samples of pilots and data together",
    )
    assignment: Literal["greedy", "cyclic", "random"] | tuple[int, ...] = Field(
        "greedy",
        description="`greedy` is the monograph's rule, `cyclic` gives user k the pilot k mod τp, "
        "and `random` draws them; a list gives each user's pilot, from 0",
    )

    _one_message = refused_with(
        "assignment", 'must be "greedy", "cyclic", "random" or a list of whole numbers'
    )

    @model_validator(mode="after")
    def _one_power_and_room_for_data(self) -> Self:
        if self.power is not None and self.power_dbm is not None:
            raise ValueError("give power or power_dbm, not both")
        if self.length >= self.coherence_samples:
            raise ValueError(
                f"length = {self.length} leaves no data in coherence_samples = "
                f"{self.coherence_samples}"
            )
        listed = self.assignment if isinstance(self.assignment, tuple) else ()
        if strangers := [each for each in listed if not 0 <= each < self.length]:
            raise ValueError(
                f"assignment lists the pilot {strangers[0]}; the pilots are 0 to {self.length - 1}"
            )
        return self

    @property
    def data_share(self) -> float:
        """1 − τp/τc"""
        return 1 - self.length / self.coherence_samples


class ChannelSettings(Settings):
    """What nodes know of the channel, whichever model draws it."""

    csi_nmse_db: float | None = Field(
        None,
        ge=-200,
        lt=0,
        description="the power of the estimation error over the link's mean gain; by default the "
        "CSI is perfect",
    )
    doppler_hz: float = Field(
        0.0,
        ge=0,
        le=1e6,
        description="the users' largest Doppler shift, which ages the channel",
    )
    pilots: PilotSettings | None = Field(
        None, description="a table that turns on MMSE estimation from uplink pilots"
    )
    subbands: int | None = Field(
        None,
        ge=1,
        le=10_000,
        description="the number of precoders across the band; by default the channel is flat",
    )

    @model_validator(mode="after")
    def _one_way_to_estimate(self) -> Self:
        if self.pilots and self.csi_nmse_db is not None:
            raise ValueError("pilots and csi_nmse_db both set the estimation error; give one")
        return self

    def pilot_power(self, max_power: float, antennas: int = 1) -> float | None:
        """Of each of a user's `antennas`, in the channel's own units. None without pilots."""
        if self.pilots is None:
            return None
        if self.pilots.power_dbm is not None:
            return watts(self.pilots.power_dbm) / antennas
        return (self.pilots.power or self._usual_pilot_power(max_power)) / antennas

    def _usual_pilot_power(self, max_power: float) -> float:
        return max_power


def watts(dbm: float) -> float:
    return 10 ** ((dbm - 30) / 10)
