"""JointOpt's problem at one AP, in units where the power limit is 1.

Linearised at Wᵗ, with g_u = h_u wᵗ_u and D⁰ = (1 − λ)·S·Wᵗ + 1e-9·Wᵗ:

    maximise    λγ_a + 2Re⟨D⁰, W⟩ − (ϱ/2)(γ_a − anchor)² − ξ·Σ ε_u
    subject to  2Re(conj(g_u)·h_u w_u) − |g_u|² ≥ c_u·γ_a − ε_u,   ε_u ≥ 0,   ‖W‖²_F ≤ 1

S = (1/Q)·Σ κ_q a_q a_qᴴ, the anchor is γ − ν_a, and c_u = η_u(ψ_u² + σ²), or 0 for a zero row.
"""

from typing import NamedTuple, Protocol

from cfisac_ray.arrays import Complex, Real

CONSENSUS_PENALTY = 0.5  # ϱ
INERTIA = 1e-9  # keeps D⁰ from vanishing at λ = 1 or with no target
SOLVES_PER_STEP = 5


class LocalProblem(NamedTuple):
    """What stays the same through a run."""

    channel: Complex  # (K, M)
    steering: Complex  # (Q, M)
    noise_power: float
    tradeoff: float  # λ
    share: float  # η of every user, until `reweigh`
    printed: bool  # the paper's rules: one solve a step, (ψ + σ)², no rotation
    precoder_scale: float  # √P: precoders are handed out in the scenario's units


class LocalSolver(Protocol):
    """One AP's iterate through one run. Precoders are (M, K + Q), and ψ_a is (K,)."""

    def start(self) -> tuple[Real, Complex]:
        """ψ_a and the precoder that gives half its power to zero forcing, half to sensing."""

    def reweigh(self, shares: Real, target_weights: Real) -> None:
        """Set η (K,) and κ (Q,), which is 1 until then."""

    def step(
        self, interference: Real, anchor: float, penalty: float
    ) -> tuple[float, Real, Complex]:
        """γ_a, ψ_a and the precoder after one iteration, from the network's ψ, γ − ν_a and ξ."""
