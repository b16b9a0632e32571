"""The units that solvers are called in, and that built-in protocols therefore work in."""

#: σ², with P = 1. It also weighs the two terms of the optimum's trade-off.
NOISE_POWER = 0.01
