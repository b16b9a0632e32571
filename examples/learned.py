"""A small network at each AP tunes regularised zero forcing. train_learned.py makes its weights."""

from functools import cached_property
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from cfisac_ray import AccessPoint, Protocol


def beams(xp, weights, channel, steering):
    """(..., M, K + Q) of unit power, from one AP's channel (..., K, M) at P = σ² = 1.

    `xp` is jax.numpy for training and NumPy for running, so both use the same code.
    """
    targets = xp.broadcast_to(steering.conj(), (*channel.shape[:-2], *steering.shape[-2:]))
    rows = xp.concatenate([channel, targets], axis=-2)
    gain = (rows * rows.conj()).real.sum(axis=-1, keepdims=True) + 1e-12
    rows = rows / xp.sqrt(gain)
    overlap = rows @ rows.conj().mT
    crowding = (overlap * overlap.conj()).real.sum(axis=-1, keepdims=True)
    is_user = xp.ones_like(gain) * (xp.arange(rows.shape[-2]) < channel.shape[-2])[:, None]

    # Each user and target passes through the same layers, and sees the mean of all.
    x = xp.concatenate([xp.log10(1 + gain) / 2, crowding - 2, is_user], axis=-1)
    for layer in ("first", "second"):
        own, shared = weights[layer]
        x = xp.tanh(x @ own + x.mean(axis=-2, keepdims=True) @ shared)
    x = xp.exp(x @ weights["last"])
    care, power = x[..., :1] * is_user, x[..., 1:].mT  # how deep its null is, and its share

    loaded = rows.conj().mT @ (care * rows) + 0.1 * xp.eye(rows.shape[-1])
    columns = xp.linalg.solve(loaded, rows.conj().mT)
    norms = (columns * columns.conj()).real.sum(axis=-2, keepdims=True) + 1e-12
    return columns * xp.sqrt(power / power.sum(axis=-1, keepdims=True) / norms)


class LearnedAp(AccessPoint):
    @cached_property
    def weights(self):
        with np.load(self.parameters.weights) as file:
            return dict(file)

    def start(self):
        local = self.local
        channel = local.channel * np.sqrt(local.max_power / local.noise_power)  # (S, K, M)
        precoder = np.sqrt(local.max_power) * beams(np, self.weights, channel, local.steering)
        precoder[..., np.setdiff1d(range(channel.shape[1]), local.served_users)] = 0
        self.precoder = precoder


class Learned(Protocol, stacked=True):
    access_point = LearnedAp

    class Parameters(BaseModel):
        weights: Path
