"""Random generators keyed by what they are for, so that no draw depends on the order of work."""

import zlib

import numpy as np


def generator(
    seed: int, drop: int, purpose: str, realization: int = 0, *more: int
) -> np.random.Generator:
    """The stream of one purpose in one drop. `more` tells nodes, links and rounds apart."""
    key = (drop, realization, zlib.crc32(purpose.encode()), *more)
    # These are the words that SeedSequence(seed, spawn_key=key) assembles, in twice the time.
    words = np.array([seed & 0xFFFFFFFF, seed >> 32, 0, 0, *key], np.uint32)
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(words)))
