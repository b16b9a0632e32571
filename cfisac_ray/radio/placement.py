"""The keys that place APs, users and targets in a physical model, and the placing itself."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from cfisac_ray.arrays import Real
from cfisac_ray.errors import InputError
from cfisac_ray.radio import geometry, layouts
from cfisac_ray.radio.settings import NetworkSettings
from cfisac_ray.seeding import generator
from cfisac_ray.settings import Settings

RING_SHARE_OF_AREA_RADIUS = 0.65  # the paper's proportion
AP_HEIGHTS_M = (1.5, 150.0)
USER_HEIGHTS_M = (1.5, 22.5)  # the range of the 3GPP path loss
TARGET_HEIGHTS_M = (0.0, 10_000.0)

Coordinate = Annotated[float, Field(strict=True, ge=-1e7, le=1e7)]
Places = tuple[tuple[Coordinate, ...], ...]


def height_field(default: float, limits: tuple[float, float]) -> Any:
    return Field(default, ge=limits[0], le=limits[1], description="the height above the ground")


class PositionSettings(Settings):
    """The heights, and the positions that a scenario lists."""

    ap_height_m: float = height_field(10.0, AP_HEIGHTS_M)
    user_height_m: float = height_field(1.5, USER_HEIGHTS_M)
    target_height_m: float = height_field(0.5, TARGET_HEIGHTS_M)
    ap_positions_m: Places | None = Field(
        None, description="[x, y] or [x, y, height] of each AP, receivers included"
    )
    user_positions_m: Places | None = Field(
        None, description="a position for each user; by default they are random"
    )
    target_positions_m: Places | None = Field(
        None, description="a position for each target; by default they are random"
    )

    @field_validator("ap_positions_m")
    @classmethod
    def _ap_rows(cls, places: Places | None) -> Places | None:
        return _checked(places, AP_HEIGHTS_M)

    @field_validator("user_positions_m")
    @classmethod
    def _user_rows(cls, places: Places | None) -> Places | None:
        return _checked(places, USER_HEIGHTS_M)

    @field_validator("target_positions_m")
    @classmethod
    def _target_rows(cls, places: Places | None) -> Places | None:
        return _checked(places, TARGET_HEIGHTS_M)

    def listed(self, network: NetworkSettings) -> tuple[Real | None, Real | None, Real | None]:
        """The APs, users and targets as (count, 3), each None where it is not listed."""
        return (
            _listed("ap", self.ap_positions_m, network.aps, self.ap_height_m),
            _listed("user", self.user_positions_m, network.users, self.user_height_m),
            _listed("target", self.target_positions_m, network.targets, self.target_height_m),
        )


class PlacementSettings(PositionSettings):
    """Positions in a disc, with the APs in one of several layouts."""

    area_radius_m: float = Field(
        200.0,
        ge=1,
        le=2500,
        description="users and targets are uniform in a disc of this radius around (0, 0)",
    )
    layout: Literal["ring", "grid", "random", "listed"] = Field(
        "ring", description="how the APs are placed; `ap_positions_m` implies `listed`"
    )
    ring_radius_m: float | None = Field(
        None,
        gt=0,
        le=5000,
        description="the radius of the `ring` layout; by default 0.65 of `area_radius_m`",
    )

    @model_validator(mode="before")
    @classmethod
    def _positions_imply_listed(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and keys.get("ap_positions_m") is not None:
            return {"layout": "listed", **keys}
        return keys

    @model_validator(mode="after")
    def _layout_fits_positions(self) -> Self:
        if self.layout == "listed" and self.ap_positions_m is None:
            raise ValueError('layout = "listed" needs ap_positions_m = [[x, y], ...]')
        if self.layout != "listed" and self.ap_positions_m is not None:
            raise ValueError(f'ap_positions_m needs layout = "listed", not "{self.layout}"')
        return self


class Placement:
    """Places everything in a drop. Raises `InputError` if a list does not fit the network."""

    def __init__(self, settings: PlacementSettings, network: NetworkSettings) -> None:
        self._settings = settings
        self._network = network
        # Each is None where it is drawn anew in every drop.
        listed_aps, self._users, self._targets = settings.listed(network)
        self._aps = self._patterned_aps() if listed_aps is None else listed_aps

    def place(self, seed: int, drop: int) -> tuple[Real, Real, Real]:
        """All APs (aps, 3), the users (K, 3) and the targets (max(Q, 1), 3)."""
        settings, network = self._settings, self._network
        radius = settings.area_radius_m
        if self._aps is None:
            ground = layouts.in_disc(generator(seed, drop, "layout"), network.aps, radius)
            aps = geometry.at_height(ground, settings.ap_height_m)
        else:
            aps = self._aps.copy()
        (targets,), (users,) = layouts.targets_and_users(
            [generator(seed, drop, "geometry")], network.targets, network.users, radius
        )
        return (
            aps,
            fixed_or_drawn(self._users, users, settings.user_height_m),
            fixed_or_drawn(self._targets, targets, settings.target_height_m),
        )

    def longest_link_m(self) -> float:
        """The greatest ground distance between an AP and a user that any drop can have."""
        # Whatever is drawn lies within the area's radius of the origin.
        drawn = sum(fixed is None for fixed in (self._aps, self._users))
        aps, users = (
            np.zeros((1, 2)) if fixed is None else fixed[:, :2]
            for fixed in (self._aps, self._users)
        )
        return float(geometry.distances(aps, users).max()) + drawn * self._settings.area_radius_m

    def _patterned_aps(self) -> Real | None:
        settings, count = self._settings, self._network.aps
        if settings.layout == "ring":
            radius = settings.ring_radius_m or RING_SHARE_OF_AREA_RADIUS * settings.area_radius_m
            return geometry.at_height(layouts.on_ring(count, radius), settings.ap_height_m)
        if settings.layout == "grid":
            ground = layouts.on_grid(count, settings.area_radius_m)
            return geometry.at_height(ground, settings.ap_height_m)
        return None


def _checked(places: Places | None, heights: tuple[float, float]) -> Places | None:
    lowest, highest = heights
    for place in places or ():
        if len(place) not in (2, 3):
            raise ValueError(f"a position is [x, y] or [x, y, height], not {list(place)}")
        if len(place) == 3 and not lowest <= place[2] <= highest:
            raise ValueError(f"the height in {list(place)} is outside {lowest:g} to {highest:g} m")
    return places


def _listed(kind: str, places: Places | None, count: int, height: float) -> Real | None:
    if places is not None and len(places) != count:
        note = ", which counts the receivers too" if kind == "ap" else ""
        raise InputError(
            f"channel.{kind}_positions_m lists {len(places)}, but network.{kind}s = {count}{note}"
        )
    return np.array([(*place, height)[:3] for place in places]) if places else None


def fixed_or_drawn(fixed: Real | None, ground: Real, height: float) -> Real:
    """(count, 3): a copy of `fixed`, or without it the drawn points `ground` at `height`."""
    return geometry.at_height(ground, height) if fixed is None else fixed.copy()
