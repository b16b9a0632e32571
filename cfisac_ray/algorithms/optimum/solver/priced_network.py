"""The network at given ν and μ, under errors and clusters, as each stream sees it."""

import numpy as np

from cfisac_ray.algorithms.optimum.solver.problem import GeneralProblem
from cfisac_ray.arrays import Complex, Real


class PricedNetwork:
    """Stream i pays w_iᴴ·J_i·w_i for its precoder, which is zero outside its cluster.

        J_i = blockdiag(A_a) + Σ_{u≠i} μ_u·h_uᴴh_u        A_a = ν_a·I + Σ_u μ_u·R̃_au

    Woodbury's identity inverts J_i through the K×K matrix G_i = Σ H_a·A_a⁻¹·H_aᴴ of the cluster.
    """

    def __init__(self, problem: GeneralProblem, prices: Real, multipliers: Real) -> None:
        aps, users, antennas = problem.channel.shape
        values, vectors = problem.errors.spectrum(multipliers, antennas)
        #: (N, M, M): the Φ_a with Φ_aᴴ·Φ_a = A_a⁻¹
        self.whitening = vectors.mT.conj() / np.sqrt(values + prices[:, None])[:, :, None]
        #: (N, K, M): H_a·Φ_aᴴ
        self.channel = problem.channel @ self.whitening.mT.conj()
        self._allowed = problem.allowed[:, None]
        by_ap = (self.channel @ self.channel.mT.conj()).reshape(aps, -1).view(float)
        grams = (problem.allowed.T @ by_ap).view(complex).reshape(-1, users, users)
        #: (S, K): the √μ_u in J_i
        self.roots = np.sqrt(multipliers) * (1 - np.eye(len(grams), users))
        self._grams = grams
        #: (S, K, K): I + √μ·G_i·√μ
        self.couplings = np.eye(users) + self.roots[:, :, None] * grams * self.roots[:, None]

    def best_precoders(self, pulls: Real, gradient: Complex | None = None) -> Complex:
        """(N, M, S): the columns J_i⁻¹·(t_i·h_iᴴ + d_i), for t (K) and D (N, M, S)."""
        transfer = np.eye(*self.roots.shape) * pulls
        received = (self._grams @ transfer[:, :, None])[:, :, 0]
        drafts: Complex | float = 0.0
        if gradient is not None:
            drafts = self.whitening @ gradient * self._allowed
            received += (self.channel @ drafts).sum(axis=0).T
        leaks = np.linalg.solve(self.couplings, (self.roots * received)[:, :, None])[:, :, 0]
        corrections = self.channel.mT.conj() @ (transfer - self.roots * leaks).T
        return self.whitening.mT.conj() @ (drafts + corrections) * self._allowed
