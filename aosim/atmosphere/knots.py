"""A smooth random process in time, made of independent values at evenly spaced knots.

Its autocorrelation is exp(-(t / decorrelation time)²), and any moment of it can be made alone.
"""

import numpy as np

from aosim.support.arrays import Array

SPACING = 0.6  # of the knots, in decorrelation times; closer ones would change nothing
KNOTS = 6  # that count at any one time

_EDGE = np.exp(-2 * (SPACING * KNOTS / 2) ** 2)


def knot_weights(age: Array) -> Array:
    """The weight of a knot that began to count `age` spacings ago. Their squares add up to 1."""

    def bell(age: Array) -> Array:
        return (np.exp(-2 * (SPACING * (age - KNOTS / 2)) ** 2) - _EDGE).clip(0, None)

    return bell(age) / np.linalg.norm(bell(age[..., None] % 1 + np.arange(KNOTS)), axis=-1)
