"""The messages of `stripe` at a floor, and how they add up on the way to the CS.

Names with "fair" belong to the max-min pass that travels with each pass.
"""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from cfisac_ray.algorithms.shared.triangles import entries, joint_factor, triangle
from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.nodes import Message


class FloorSums(Message):
    """Toward the CS: a `Terms`, with its square matrices as triangular factors."""

    wideband = ("error_amplitudes",)
    aps: float
    fair_price: float
    price: float
    fair_diagonal: Real
    fair_above: Complex
    diagonal: Real
    above: Complex
    inside: Complex  # (K, QK): the rest of `Terms.rows`
    outside: Real  # the upper triangle, row by row
    echo_amplitudes: Real
    error_amplitudes: Real


class FloorWeights(Message):
    """CS → all. AP a's candidate is (Σ_q α_q·D_aq + H_aᴴT)/ν_a."""

    target_weights: Real  # (Q,): α
    matrix: Complex  # T
    fair_matrix: Complex  # T⁰
    fair_amplitude: float  # √ρ: scaled by this, the max-min drafts just meet the floor
    least_price: float  # of ν_a over ν⁰_a
    is_usable: bool  # the candidates meet the floor, and no AP's sums were missing


class Limits(Message):
    """Toward the CS, from the APs that got the last weights."""

    aps: float  # their number
    share: float  # the least of their β
    peak: float  # the largest norm of their max-min drafts


class Mix(Message):
    """CS → all."""

    share: float  # β, of the candidates; the max-min drafts at the floor give the rest


class Terms(NamedTuple):
    """Sums over some APs. Of a matrix A, only AᴴA matters, so matrices add by stacking."""

    aps: float  # how many of them sent their terms in this pass
    fair_price: float  # Σ ν⁰_a
    price: float  # Σ ν_a
    fair_rows: Complex  # (·, K): H_aᴴ/√ν⁰_a
    rows: Complex  # (·, K + QK): H_aᴴ and each D_aq side by side, over √ν_a
    outside: Real  # (·, Q): what the D_aq have besides, which no user receives
    echo_amplitudes: Real  # (Q,): √U_q
    error_amplitudes: Real  # (K,): bound what estimation error adds to the noise; or empty

    @classmethod
    def read(cls, sums: FloorSums) -> "Terms":
        targets = len(sums.echo_amplitudes)
        outside = np.zeros((targets, targets))
        outside[_upper(targets)] = sums.outside
        return cls(
            aps=sums.aps,
            fair_price=sums.fair_price,
            price=sums.price,
            fair_rows=triangle(sums.fair_diagonal, sums.fair_above),
            rows=np.hstack([triangle(sums.diagonal, sums.above), sums.inside]),
            outside=outside,
            echo_amplitudes=sums.echo_amplitudes,
            error_amplitudes=sums.error_amplitudes,
        )

    def message(self) -> FloorSums:
        """For what `total` has returned."""
        users = len(self.rows)
        return FloorSums(
            self.aps,
            self.fair_price,
            self.price,
            *entries(self.fair_rows),
            *entries(self.rows[:, :users]),
            inside=self.rows[:, users:],
            outside=self.outside[_upper(len(self.outside))],
            echo_amplitudes=self.echo_amplitudes,
            error_amplitudes=self.error_amplitudes,
        )


def total(terms: Iterable[Terms]) -> Terms:
    """The sum of at least one, with K rows in `fair_rows` and `rows`, and Q in `outside`."""
    parts = list(terms)
    users, targets = parts[0].fair_rows.shape[1], len(parts[0].echo_amplitudes)
    rows = np.vstack([np.zeros((users, users + targets * users)), *(p.rows for p in parts)])
    factor = np.asarray(np.linalg.qr(rows, mode="r"))
    # Below row K the channel's columns are zero, so only the gradients' inner products matter.
    rest = factor[users:, users:].reshape(-1, targets, users).swapaxes(1, 2).reshape(-1, targets)
    return Terms(
        aps=sum(part.aps for part in parts),
        fair_price=sum(part.fair_price for part in parts),
        price=sum(part.price for part in parts),
        fair_rows=joint_factor([part.fair_rows for part in parts]),
        rows=factor[:users],
        outside=joint_factor([rest.real, rest.imag, *(part.outside for part in parts)]).real,
        echo_amplitudes=np.hypot.reduce([part.echo_amplitudes for part in parts]),
        error_amplitudes=np.hypot.reduce([part.error_amplitudes for part in parts]),
    )


def updated(latest: dict[int, Terms], heard: dict[int, FloorSums]) -> dict[int, Terms]:
    """By neighbour. Its last terms stand in for lost ones, but no longer count their APs."""
    stale = {ap: terms._replace(aps=0.0) for ap, terms in latest.items()}
    return stale | {ap: Terms.read(sums) for ap, sums in heard.items()}


def tightest(limits: Iterable[Limits]) -> Limits:
    parts = list(limits)
    return Limits(
        aps=sum((part.aps for part in parts), 0.0),
        share=min((part.share for part in parts), default=1.0),
        peak=max((part.peak for part in parts), default=0.0),
    )


@cache
def _upper(size: int) -> Booleans:
    return np.tri(size, dtype=bool).T
