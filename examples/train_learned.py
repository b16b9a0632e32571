"""Trains the network of learned.py with JAX, through the scorer's own formulas."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.example_libraries.optimizers import adam
from learned import beams

import cfisac_ray

SCENARIO = Path(__file__).with_name("learned.toml")
WIDTH, BATCH = 24, 64


def train(steps=2500, drops=4000):
    """Gives the weights, and the score of each step in dB."""
    # The study has seed 1, so it meets none of these drops.
    data = cfisac_ray.draw(SCENARIO, range(drops), overrides={"seed": 2})
    arrays = (data.channel, data.estimate, data.steering, data.sensing_gain)
    noise = data.noise_power / data.max_power

    def score(weights, channel, estimate, steering, sensing_gain):
        precoders = beams(jnp, weights, estimate / noise**0.5, steering)
        sinr = cfisac_ray.sinr(channel, precoders, noise)
        snr = cfisac_ray.sensing_snr(steering, precoders, sensing_gain, noise)
        sinr_db, snr_db = 10 * jnp.log10(sinr.min(axis=-1)), 10 * jnp.log10(snr.min(axis=-1))
        return (0.3 * sinr_db + 0.7 * snr_db).mean()

    start, update, weights_of = adam(lambda step: 0.01 * (1 - step / steps))

    @jax.jit
    def improve(step, state, batch):
        value, slopes = jax.value_and_grad(score)(weights_of(state), *batch)
        return update(step, jax.tree.map(jnp.negative, slopes), state), value

    rng, history = np.random.default_rng(0), []
    shapes = {"first": (2, 3, WIDTH), "second": (2, WIDTH, WIDTH), "last": (WIDTH, 2)}
    state = start({name: rng.normal(0, 0.2, shape) for name, shape in shapes.items()})
    for step in range(steps):
        chosen = rng.integers(drops, size=BATCH)
        state, value = improve(step, state, [each[chosen] for each in arrays])
        history.append(float(value))
    return weights_of(state), history


if __name__ == "__main__":
    weights, history = train()
    np.savez(SCENARIO.with_suffix(".npz"), **weights)
    print(f"The score rose from {history[0]:.1f} to {np.mean(history[-100:]):.1f} dB.")
