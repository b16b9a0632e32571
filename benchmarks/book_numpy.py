"""The spectral efficiencies of `book-fig6` as a plain NumPy script: no nodes and no messages.

It starts from one drop's gains and covariances, in units where the noise is 1. It is vectorised
over realizations, and solves each centralized beam in the smaller, user-by-user form. As in the
monograph, users receive hᴴw, and arrays of channels are (realizations, APs, antennas, users).

    python benchmarks/book_numpy.py EXPORTED_DROP.npz REALIZATIONS pilots|all
"""

import json
import sys
from time import process_time

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

Complex, Real = NDArray[np.complex128], NDArray[np.float64]
Integers, Booleans = NDArray[np.int64], NDArray[np.bool_]

CENTRAL, LOCAL = ("mmse", "p_mmse", "p_rzf"), ("l_mmse", "lp_mmse", "mr")
DRAWS = 200  # over which the beams are normalised
CHUNK = 10  # realizations at a time, which keeps the work in the processor's cache


def adjoint(matrices: Complex) -> Complex:
    return matrices.conj().swapaxes(-1, -2)


def power(values: Complex) -> Real:
    return values.real**2 + values.imag**2


def pilots_and_clusters(gain: Real, length: int) -> tuple[Integers, Booleans]:
    aps, users = gain.shape
    master, pilots = gain.argmax(axis=0), np.arange(users)
    for user in range(length, users):
        pilots[user] = np.bincount(pilots[:user], gain[master[user], :user]).argmin()
    serving = np.zeros(gain.shape, bool)
    serving[master, np.arange(users)] = True
    for pilot in range(length):
        serving[np.arange(aps), np.where(pilots == pilot, gain, 0).argmax(axis=1)] = True
    return pilots, serving


class Setup:
    def __init__(
        self,
        gain: Real,
        covariance: Complex,
        length: int,
        pilot_power: float,
        ap_power: float,
        all_serve: bool,
    ) -> None:
        self.gain, self.pilot_power, self.ap_power = gain, pilot_power, ap_power
        self.pilots, self.serving = pilots_and_clusters(gain, length)
        self.serving |= all_serve
        self.holders = (self.pilots[:, None] == np.arange(length)).astype(float)
        self.noise = 1 / (pilot_power * length)
        self.eye = np.eye(covariance.shape[-1])
        values, vectors = np.linalg.eigh(covariance)
        self.root = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
        received = np.einsum("lkmn,kt->ltmn", covariance, self.holders) + self.noise * self.eye
        self.filter = covariance @ np.linalg.inv(received)[:, self.pilots]
        self.estimate_covariance = self.filter @ covariance
        self.error = covariance - self.estimate_covariance

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Complex, Complex]:
        """The channels and their estimates."""

        def normal(*shape: int) -> Complex:
            return rng.standard_normal((*shape, 2)).view(complex)[..., 0] * np.sqrt(0.5)

        aps, users, antennas, _ = self.root.shape
        channel = self.root @ normal(aps, users, antennas, count)
        received = self.holders.T @ channel.reshape(aps, users, -1)
        received += np.sqrt(self.noise) * normal(*received.shape)
        estimate = self.filter @ received[:, self.pilots].reshape(channel.shape)
        return channel.transpose(3, 0, 2, 1).copy(), estimate.transpose(3, 0, 2, 1).copy()

    def local_beams(self, estimate: Complex, spared: Booleans) -> Complex:
        errors = np.einsum("lk,lkmn->lmn", spared, self.error) + self.eye / self.pilot_power
        gram = (estimate * spared[:, None]) @ adjoint(estimate)
        return np.linalg.inv(gram + errors) @ estimate

    def central_beams(self, estimate: Complex, is_partial: bool, has_errors: bool) -> Complex:
        beams = np.zeros_like(estimate)
        count, _, antennas, _ = estimate.shape
        for cluster in np.unique(self.serving.T, axis=0):  # users with the same APs share a solve
            aps = np.flatnonzero(cluster)
            users = np.flatnonzero((cluster == self.serving.T).all(axis=1))
            spared = np.flatnonzero(self.serving[aps].any(axis=0) | (not is_partial))
            heard = estimate[:, aps].take(spared, axis=-1)
            if has_errors:
                errors = self.error[np.ix_(aps, spared)].sum(axis=1)
                weighted = np.linalg.inv(errors + self.eye / self.pilot_power) @ heard
            else:
                weighted = self.pilot_power * heard
            heard, weighted = (each.reshape(count, -1, len(spared)) for each in (heard, weighted))
            gram = adjoint(heard) @ weighted + np.eye(len(spared))
            own = weighted @ np.linalg.solve(gram, (spared[:, None] == users).astype(complex))
            own = own.reshape(count, len(aps), antennas, len(users))
            beams[:, aps[:, None, None], np.arange(antennas)[:, None], users] = own
        return beams

    def local_amplitudes(self, beam_power: Real) -> Real:
        shares = np.sqrt(self.gain) * self.serving
        return np.sqrt(self.ap_power * shares / shares.sum(axis=1, keepdims=True) / beam_power)

    def central_amplitudes(self, beam_power: Real) -> Real:
        norm = beam_power.sum(axis=0)
        share = beam_power.max(axis=0) / norm
        weight = (self.gain * self.serving).sum(axis=0) ** -0.5 / share**0.5
        load = (self.serving * (self.serving @ (weight * share))[:, None]).max(axis=0)
        return np.sqrt(self.ap_power * weight / load / norm) * self.serving

    def beams(self, estimate: Complex) -> dict[str, Complex]:
        return {
            "mmse": self.central_beams(estimate, is_partial=False, has_errors=True),
            "p_mmse": self.central_beams(estimate, is_partial=True, has_errors=True),
            "p_rzf": self.central_beams(estimate, is_partial=True, has_errors=False),
            "l_mmse": self.local_beams(estimate, np.ones_like(self.serving)),
            "lp_mmse": self.local_beams(estimate, self.serving),
        }


def spectral_efficiencies(
    setup: Setup, rng: np.random.Generator, realizations: int, data_share: float
) -> dict[str, Real]:
    """Each user's, by scheme."""

    def chunks(count: int) -> list[int]:
        return [min(CHUNK, count - first) for first in range(0, count, CHUNK)]

    beam_power: dict[str, Real] = {}
    for count in chunks(DRAWS):
        for name, beams in setup.beams(setup.draw(rng, count)[1]).items():
            beam_power[name] = beam_power.get(name, 0) + power(beams).sum(axis=(0, 2)) / DRAWS
    beam_power["mr"] = np.trace(setup.estimate_covariance, axis1=2, axis2=3).real
    amplitudes = {name: setup.central_amplitudes(beam_power[name]) for name in CENTRAL}
    amplitudes |= {name: setup.local_amplitudes(beam_power[name]) for name in LOCAL}

    users = setup.gain.shape[1]
    signal = {name: np.zeros(users, complex) for name in amplitudes}
    total = {name: np.zeros(users) for name in amplitudes}
    for count in chunks(realizations):
        channel, estimate = setup.draw(rng, count)
        rows = adjoint(channel.reshape(count, -1, users))
        for name, beams in (setup.beams(estimate) | {"mr": estimate}).items():
            gains = rows @ (beams * amplitudes[name][:, None]).reshape(count, -1, users)
            signal[name] += gains.diagonal(axis1=1, axis2=2).sum(axis=0) / realizations
            total[name] += power(gains).sum(axis=(0, 2)) / realizations
    sinr = {name: power(mean) / (total[name] - power(mean) + 1) for name, mean in signal.items()}
    return {name: data_share * np.log2(1 + each) for name, each in sinr.items()}


def main(path: str, realizations: int, clusters: str) -> None:
    """Prints the CPU time, and each scheme's mean, for the first drop of a file."""
    file, started = np.load(path), process_time()
    gain, covariance = (
        file[name][0] / file["noise_power"] for name in ("large_scale_gain", "covariance")
    )
    length, powers = int(file["pilot_length"]), (file["pilot_power"], file["max_power"])
    setup = Setup(gain, covariance, length, *powers, all_serve=clusters == "all")
    data_share = 1 - length / file["pilot_coherence_samples"]
    by_user = spectral_efficiencies(setup, np.random.default_rng(0), realizations, data_share)
    means = {name: each.mean() for name, each in by_user.items()}
    print(json.dumps({"cpu_s": process_time() - started, "se_bps_hz": means}))


if __name__ == "__main__":
    with threadpool_limits(1):
        main(sys.argv[1], int(sys.argv[2]), sys.argv[3])
