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
# APs that are apart, but all closer together than this, were given in degrees.
_LEAST_SPAN_M = 0.1
# A listed target that is farther than this from every AP has another origin than theirs.
_FARTHEST_TARGET_M = 100_000.0
_POINTS_FOR_THE_DISC = 100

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
        None, description="a position for each; by default they are random"
    )
    target_positions_m: Places | None = Field(
        None, description="a position for each; by default they are random"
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
        aps = _listed("ap", self.ap_positions_m, network.aps, self.ap_height_m)
        if aps is not None and 0 < np.ptp(aps[:, :2], axis=0).max() < _LEAST_SPAN_M:
            raise InputError(
                f"channel.ap_positions_m: all APs are within {_LEAST_SPAN_M:g} m of each other. "
                "Give positions in metres, not as latitude and longitude"
            )
        return (
            aps,
            _listed("user", self.user_positions_m, network.users, self.user_height_m),
            _listed("target", self.target_positions_m, network.targets, self.target_height_m),
        )


class PlacementSettings(PositionSettings):
    """Positions in a disc, with the APs in one of several layouts."""

    area_radius_m: float = Field(
        200.0,
        ge=1,
        le=2500,
        description="users and targets are uniform in a disc of this radius",
    )
    area_centre_m: tuple[Coordinate, Coordinate] = Field(
        (0.0, 0.0), description="[x, y] of the centre of that disc, and of the APs' layout"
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
        self._centre = np.array(settings.area_centre_m)
        # Each is None where it is drawn anew in every drop.
        listed_aps, self._users, self._targets = settings.listed(network)
        self._aps = self._patterned_aps() if listed_aps is None else listed_aps
        self._require_one_origin()

    def place(self, seed: int, drop: int) -> tuple[Real, Real, Real]:
        """All APs (aps, 3), the users (K, 3) and the targets (max(Q, 1), 3)."""
        settings, network = self._settings, self._network
        radius = settings.area_radius_m
        if self._aps is None:
            ground = layouts.in_disc(generator(seed, drop, "layout"), network.aps, radius)
            aps = geometry.at_height(self._centre + ground, settings.ap_height_m)
        else:
            aps = self._aps.copy()
        (targets,), (users,) = layouts.targets_and_users(
            [generator(seed, drop, "geometry")], network.targets, network.users, radius
        )
        return (
            aps,
            fixed_or_drawn(self._users, self._centre + users, settings.user_height_m),
            fixed_or_drawn(self._targets, self._centre + targets, settings.target_height_m),
        )

    def longest_link_m(self) -> float:
        """The greatest ground distance between an AP and a user that any drop can have."""
        # Whatever is drawn lies within the area's radius of the centre.
        drawn = sum(fixed is None for fixed in (self._aps, self._users))
        longest = self._ground_distances(self._users, self._centre[None]).max()
        return float(longest) + drawn * self._settings.area_radius_m

    def share_of_links_under(self, distance_m: float) -> float:
        """Along the ground, in the mean over drops. A grid stands for whatever is drawn."""
        disc = self._centre + layouts.on_grid(_POINTS_FOR_THE_DISC, self._settings.area_radius_m)
        return float(np.mean(self._ground_distances(self._users, disc) < distance_m))

    def _ground_distances(self, points: Real | None, for_drawn: Real) -> Real:
        """(APs, points), with the rows of (x, y) `for_drawn` in place of what is not fixed."""
        aps, ends = (for_drawn if fixed is None else fixed[:, :2] for fixed in (self._aps, points))
        return geometry.distances(aps, ends)

    def _require_one_origin(self) -> None:
        settings, centre = self._settings, self._centre[None]
        draws_targets = self._targets is None and self._network.targets > 0
        if settings.layout == "listed" and (self._users is None or draws_targets):
            nearest = self._ground_distances(None, centre).min()
            if nearest > 2 * settings.area_radius_m:
                raise InputError(
                    f"channel.area_centre_m: {'targets' if draws_targets else 'users'} are drawn "
                    f"within {settings.area_radius_m:g} m of {list(settings.area_centre_m)}, and "
                    f"the nearest AP is {nearest:,.0f} m from there. Set area_centre_m = [x, y] "
                    "to a point among the APs, or list all positions"
                )
        if self._targets is not None:
            farthest = self._ground_distances(self._targets, centre).min(axis=0).max()
            if farthest > _FARTHEST_TARGET_M:
                raise InputError(
                    f"channel.target_positions_m: a target is {farthest:,.0f} m from the nearest "
                    "AP. APs that are not listed lie around area_centre_m"
                )

    def _patterned_aps(self) -> Real | None:
        settings, count = self._settings, self._network.aps
        if settings.layout == "ring":
            radius = settings.ring_radius_m or RING_SHARE_OF_AREA_RADIUS * settings.area_radius_m
            ground = layouts.on_ring(count, radius)
        elif settings.layout == "grid":
            ground = layouts.on_grid(count, settings.area_radius_m)
        else:
            return None
        return geometry.at_height(self._centre + ground, settings.ap_height_m)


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
