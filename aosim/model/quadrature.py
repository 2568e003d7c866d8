"""Nodes for integrals over spatial frequency."""

import math

import numpy as np

from aosim.support.arrays import Array


class Axis:
    """Nodes out to ± `limit`, `spacing` apart, that crowd towards zero down to the scale `finest`.

    They are evenly spaced in a smooth function, `rank`, so a plain sum converges exponentially.
    `crowding` is the number of extra nodes for each factor of e.
    """

    def __init__(self, limit: float, spacing: float, finest: float, crowding: float) -> None:
        self._spacing = spacing
        self._finest = finest
        self._crowding = crowding
        half = np.arange(math.ceil(float(self.rank(np.array(limit))))) + 0.5
        nodes = np.zeros(len(half))
        for _ in range(60):  # Newton's method, which rises steadily to the root of a concave curve
            nodes += (half - self.rank(nodes)) / self._density(nodes)
        self.ranks = np.concatenate([-half[::-1], half])
        self.nodes = np.concatenate([-nodes[::-1], nodes])
        self.weights = 1 / self._density(self.nodes)
        self.positive = slice(len(half), None)

    def rank(self, frequency: Array) -> Array:
        """The place of a frequency among the nodes, as a smooth function."""
        return frequency / self._spacing + self._crowding * np.arcsinh(frequency / self._finest)

    def _density(self, frequency: Array) -> Array:
        return 1 / self._spacing + self._crowding / np.hypot(frequency, self._finest)
