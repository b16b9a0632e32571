"""What the schemes share. The arrays of a block have a stack of S realizations first."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Literal

import numpy as np
from pydantic import Field

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import Message, UplinkAccessPoint, UplinkServer
from cfisac_ray.radio.combining import heard_covariance, noise_with_errors, output_power
from cfisac_ray.radio.matrices import adjoint
from cfisac_ray.settings import Settings

#: Expectations over a drop's channels are means over so many draws.
DRAWS, _DRAWS_AT_ONCE = 1000, 250


class Symbols(Message, data=True):
    """Estimates of some users' symbols."""

    symbols: Complex  # (users, T)


class CombiningParameters(Settings):
    combining: Literal["mmse", "mr"] = Field("mmse", description="MMSE, or maximum ratio")


class NoisyAccessPoint(UplinkAccessPoint):
    @cached_property
    def noise(self) -> Complex:
        """(M, M), with the estimation errors of all users."""
        return noise_with_errors(self.local.error_covariance)


class CombiningAccessPoint(NoisyAccessPoint):
    """Estimates the symbols of the users that it serves, from its own samples alone."""

    def beams(self, estimate: Complex, users: Any) -> Complex:
        """(S, M, users) from (S, K, M)."""
        matched = adjoint(estimate[:, users])
        if self.parameters.combining == "mr":
            return matched
        return np.linalg.inv(heard_covariance(estimate, self.noise)) @ matched

    def output_power(self, estimate: Complex, beams: Complex) -> Real:
        """(S, users)"""
        return output_power(beams, heard_covariance(estimate, self.noise))

    def draws(self) -> Iterator[Complex]:
        return (self.local.draw(_DRAWS_AT_ONCE) for _ in range(DRAWS // _DRAWS_AT_ONCE))

    def listen(self, samples: Complex) -> Any:
        if not len(users := self.local.served_users):
            return None
        return Symbols(self.beams(self.local.channel, users).mT @ samples)


class PairingServer(UplinkServer):
    """For APs that send a precise message, and then data. One is of no use without the other."""

    _firsts: tuple[int | None, dict[int, Any]] = (None, {})

    def receive(self, reports: dict[int, Any]) -> None:
        if firsts := {ap: each for ap, each in reports.items() if not each.__data__}:
            self._firsts = self.block, firsts
            return
        block, firsts = self._firsts
        pairs = {ap: (firsts[ap], each) for ap, each in reports.items() if ap in firsts}
        if block == self.block and pairs:
            self.combine(pairs)

    def combine(self, pairs: dict[int, tuple[Any, Any]]) -> None:
        raise NotImplementedError
