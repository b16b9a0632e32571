"""The figure in docs/fronthaul.md: block floating point that rounds, against one that truncates."""

import numpy as np
import pytest

from cfisac_ray.fronthaul.number_formats import BlockFloatingPoint


def truncated(blocks, bits):
    """Two's complement mantissas, shifted right by the least exponent that makes them fit."""
    peaks = np.maximum(blocks.max(axis=1), -blocks.min(axis=1) - 1)
    exponents = np.array([[max(int(peak).bit_length() + 1 - bits, 0)] for peak in peaks])
    return blocks >> exponents << exponents


@pytest.mark.parametrize(("bits", "excess_db"), [(4, 4.9), (6, 5.7), (9, 5.8)])
def test_truncation_would_add_five_to_six_decibels_of_noise(bits, excess_db):
    draw = np.random.default_rng(1)
    # Levels that span an octave evenly favour no position of the peak under its power of two.
    levels = 2 ** draw.uniform(11, 12, (20_000, 1))
    blocks = np.rint(levels * draw.normal(size=(20_000, 24))).astype(np.int64)
    values, bfp = blocks.ravel().astype(float), BlockFloatingPoint(bits)
    ours = np.mean((bfp.unpack(bfp.pack(values)[0], values.size) - values) ** 2)
    theirs = np.mean((truncated(blocks, bits) - blocks) ** 2)
    assert 10 * np.log10(theirs / ours) == pytest.approx(excess_db, abs=0.05)
