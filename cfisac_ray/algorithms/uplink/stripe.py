"""The sequential stripe of Shaik, Björnson and Larsson, "MMSE-Optimal Sequential Processing for
Cell-Free Massive MIMO With Radio Stripes" (2021).

On the way to the CS, each AP refines the estimates of all symbols with its own samples. Every link
carries 2·K·T + K² real scalars. Where ways join, their estimates are fused. An AP treats the users
that it does not serve as noise. Under maximum ratio, the APs just add their estimates up.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cfisac_ray.algorithms.shared.relay import toward_server
from cfisac_ray.algorithms.shared.triangles import above_diagonal
from cfisac_ray.algorithms.uplink.common import (
    CombiningParameters,
    NoisyAccessPoint,
    PairingServer,
    Symbols,
)
from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import Message, Outgoing, Uplink
from cfisac_ray.radio.combining import LEAST_VARIANCE, heard_covariance
from cfisac_ray.radio.matrices import adjoint


class Errors(Message):
    """The Cholesky factor of their covariance, which no rounding can make indefinite."""

    log_diagonal: Real  # (K,)
    above: Complex


class Belief(NamedTuple):
    symbols: Complex  # (S, K, T)
    root: Complex  # (S, rows, K): the errors' covariance is rootᴴ·root

    @classmethod
    def of(cls, errors: Errors, report: Symbols) -> "Belief":
        users = errors.log_diagonal.shape[-1]
        root = np.exp2(errors.log_diagonal)[..., None] * np.eye(users, dtype=complex)
        root[:, above_diagonal(users, users)] = errors.above
        return cls(report.symbols, root)

    @property
    def variance(self) -> Real:
        return np.vecdot(self.root.mT, self.root.mT).real

    def messages(self, rounding_noise: float) -> tuple[Errors, Symbols]:
        """The errors count in what the link will add to the symbols."""
        users = self.root.shape[-1]
        added = np.sqrt(rounding_noise * abs(1 - self.variance) + LEAST_VARIANCE)
        rows = np.concatenate([self.root, added[..., None] * np.eye(users)], axis=1)
        factor = np.asarray(np.linalg.qr(rows, mode="r"))
        diagonal = factor.diagonal(axis1=1, axis2=2).real
        above = (factor * np.sign(diagonal)[..., None])[:, above_diagonal(users, users)]
        return Errors(np.log2(abs(diagonal)), above), Symbols(self.symbols)


def fused(beliefs: Sequence[Belief]) -> Belief:
    """Of beliefs from different APs. Their information adds up, and the prior counts once."""
    if len(beliefs) == 1:
        return beliefs[0]
    identity = np.eye(beliefs[0].root.shape[-1])
    information, evidence = identity, 0
    for symbols, root in beliefs:
        values, vectors = np.linalg.eigh(adjoint(root) @ root)
        inverse = (vectors / np.clip(values, LEAST_VARIANCE, 1)[:, None]) @ adjoint(vectors)
        information, evidence = information + inverse - identity, evidence + inverse.mT @ symbols
    values, vectors = np.linalg.eigh(information)
    root = adjoint(vectors) / np.sqrt(np.maximum(values, 1))[..., None]
    return Belief((adjoint(root) @ root).mT @ evidence, root)


class StripeAccessPoint(NoisyAccessPoint):
    def listen(self, samples: Complex) -> Outgoing:
        self.samples = samples
        self.heard: dict[int, list[Any]] = {ap: [] for ap in self.local.downstream}
        return self._pass_on()

    def receive_from(self, index: int, message: Any) -> Outgoing:
        self.heard[index].append(message)
        return self._pass_on()

    def timeout_from(self, index: int) -> Outgoing:
        return self.receive_from(index, None)

    def _pass_on(self) -> Outgoing:
        """Once all messages of the APs downstream have come, or have been missed."""
        local, is_mr = self.local, self.parameters.combining == "mr"
        if any(len(each) < (1 if is_mr else 2) for each in self.heard.values()):
            return None
        whole, self.heard = [each for each in self.heard.values() if None not in each], {}
        served = np.zeros_like(local.channel)
        served[:, local.served_users] = local.channel[:, local.served_users]
        if is_mr:
            own = served.conj() @ self.samples
            return toward_server(local, Symbols(sum((each.symbols for (each,) in whole), own)))
        count, users, _ = served.shape
        prior = Belief(np.zeros((count, users, 1)), np.eye(users)[None])
        belief = self._refined(fused([Belief.of(*each) for each in whole] or [prior]), served)
        return [toward_server(local, each) for each in belief.messages(local.rounding_noise)]

    def _refined(self, belief: Belief, served: Complex) -> Belief:
        """A Kalman step, in Joseph's form on the root."""
        channel, (symbols, root) = self.local.channel, belief
        noise, seen = heard_covariance(channel - served, self.noise), root @ served
        gain = np.linalg.solve(heard_covariance(seen, noise), adjoint(seen) @ root)
        symbols = symbols + gain.mT @ (self.samples - served.mT @ symbols)
        rows = root - seen @ gain, np.linalg.cholesky(noise, upper=True) @ gain
        return Belief(symbols, np.concatenate(rows, axis=1))


class StripeServer(PairingServer):
    def receive(self, reports: dict[int, Any]) -> None:
        if self.parameters.combining == "mmse":
            super().receive(reports)
        elif reports:
            self.declare(sum(each.symbols for each in reports.values()))

    def combine(self, pairs: dict[int, tuple[Errors, Symbols]]) -> None:
        belief = fused([Belief.of(*each) for each in pairs.values()])
        self.declare(belief.symbols, belief.variance)


class UplinkStripe(Uplink, stacked=True):
    """Each AP on the way to the CS refines the estimates of all symbols."""

    access_point, server, Parameters = StripeAccessPoint, StripeServer, CombiningParameters
