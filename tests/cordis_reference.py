"""The CORDIS problems as their docstrings state them, in CVXPY, at P = σ² = 1."""

from itertools import combinations

import cvxpy as cp
import numpy as np


def split_optimum(signal, interference, leakage, utility, floor):
    """The best value and ρ. The signal's square is expanded into geometric means of pairs."""
    aps, users = signal.shape
    split, slack = cp.Variable(aps, nonneg=True), cp.Variable(users, nonneg=True)
    power = split @ signal**2
    for a, b in combinations(range(aps), 2):
        power += 2 * signal[a] * signal[b] * cp.geo_mean(split[[a, b]])
    disturbance = split @ interference + (1 - split) @ leakage + 1
    price = 1e4 / (floor * (leakage.sum(axis=0).min() + 1))
    value = utility @ split / np.abs(utility).sum() - price * cp.sum(slack)
    problem = cp.Problem(cp.Maximize(value), [split <= 1, power + slack >= floor * disturbance])
    return problem.solve(solver="CLARABEL"), split.value


def local_optimum(channel, clutter, gradient, coupling, tangents, errors):
    """The least cost of an AP's step, its W, and the cost as a function of any W."""
    beams = cp.Variable(gradient.shape, complex=True)
    values, vectors = np.linalg.eigh(clutter)
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.conj().T

    def dot(matrix):
        return cp.real(cp.sum(cp.multiply(matrix.conj(), beams)))

    cost = cp.sum_squares(root @ beams) - dot(gradient)
    cost += cp.sum_squares(channel @ beams - coupling) / 2
    cost += cp.sum_squares(cp.hstack([dot(each) for each in tangents]) - errors) / 2

    def cost_of(value):
        beams.value = value
        return cost.value

    least = cp.Problem(cp.Minimize(cost), [cp.norm(beams, "fro") <= 1]).solve(solver="CLARABEL")
    return least, beams.value, cost_of


def projection(row, user, streams, floor, price, weight):
    """One user's z and slack."""
    received = cp.Variable(streams, complex=True)
    errors, slack = cp.Variable(len(row) - streams, nonneg=True), cp.Variable(nonneg=True)
    others = [received[each] for each in range(streams) if each != user]
    cone = [
        cp.norm(cp.hstack([*others, errors, 1])) <= cp.real(received[user]) / floor**0.5 + slack,
        cp.imag(received[user]) == 0,
    ]
    cost = cp.sum_squares(received - row[:streams]) + cp.sum_squares(errors - row[streams:].real)
    cost += price * slack + weight / 2 * slack**2
    cp.Problem(cp.Minimize(cost), cone).solve(solver="CLARABEL")
    return np.concatenate([received.value, errors.value]), slack.value


def split_precoders(aps, floor, clutter_weight):
    """(N, M, K + Q). Each AP is a dict of H, R (K, M, M), steering, gain (Q,) and C."""
    blocks, reports = [], []
    for ap in aps:
        channel, steering = ap["H"], ap["steering"]
        users, antennas = channel.shape
        adjoint, gain = channel.conj().T, np.linalg.norm(channel) ** 2
        loaded = adjoint @ channel + sum(ap["R"]) + 0.01 * gain / antennas * np.eye(antennas)
        for_users = np.linalg.inv(loaded) @ adjoint
        inverse = np.linalg.inv(channel @ adjoint + 0.001 * gain / users * np.eye(users))
        for_targets = (np.eye(antennas) - adjoint @ inverse @ channel) @ steering.T
        both = [each / np.linalg.norm(each) for each in (for_users, for_targets)]
        power = np.abs(channel @ both[0]) ** 2
        worth = [_echo(ap, w) - clutter_weight * _through(ap["C"], w) for w in both]
        errors = [np.array([_through(each, w) for each in ap["R"]]) for w in both]
        interference = power.sum(axis=1) - power.diagonal() + errors[0]
        reports.append((power.diagonal() ** 0.5, interference, errors[1], worth[0] - worth[1]))
        blocks.append(both)
    _, splits = split_optimum(*map(np.array, zip(*reports, strict=True)), floor)
    return np.array(
        [
            np.hstack([split**0.5 * for_users, (1 - split) ** 0.5 * for_targets])
            for split, (for_users, for_targets) in zip(splits.clip(0, 1), blocks, strict=True)
        ]
    )


def admm_iterates(aps, floor, clutter_weight, iterations):
    """For each iteration as published: the precoders and the primal residual. ξ is held fixed."""
    precoders = split_precoders(aps, floor, clutter_weight)
    users, streams = len(aps[0]["H"]), precoders.shape[2]
    root = np.sqrt(2 / users / np.mean([np.linalg.norm(ap["H"], axis=1) ** 2 for ap in aps]))
    dual = residual = np.zeros((users, streams + len(aps)), complex)
    prices = np.zeros(users)
    for _ in range(iterations):
        precoders = precoders.copy()
        for index, (ap, beams) in enumerate(zip(aps, precoders, strict=True)):
            gradient = ap["steering"].T * ap["gain"] @ ap["steering"].conj() @ beams
            errors = _errors(ap, beams)
            precoders[index] = local_optimum(
                root * ap["H"],
                clutter_weight * ap["C"],
                gradient / _echo(ap, beams),
                root * (ap["H"] @ beams - residual[:, :streams]),
                root * (ap["R"] @ beams) / errors[:, None, None],
                root * (errors - residual[:, streams + index].real),
            )[1]
        pairs = list(zip(aps, precoders, strict=True))
        rows = np.column_stack([sum(ap["H"] @ w for ap, w in pairs), *(_errors(*p) for p in pairs)])
        solutions = [
            projection(rows[user] + dual[user], user, streams, floor, prices[user], 1e3)
            for user in range(users)
        ]
        agreed, slack = map(np.array, zip(*solutions, strict=True))
        prices = prices + 1e3 * slack
        dual = dual + rows - agreed
        residual = rows - agreed + dual
        yield precoders, np.linalg.norm(rows - agreed, axis=1).sum()


def _through(covariance, beams):
    return np.trace(beams.conj().T @ covariance @ beams).real


def _errors(ap, beams):
    return np.sqrt([_through(each, beams) for each in ap["R"]])


def _echo(ap, beams):
    return ap["gain"] @ np.linalg.norm(ap["steering"].conj() @ beams, axis=1) ** 2
