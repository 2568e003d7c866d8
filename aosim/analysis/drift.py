"""How the speckles of a slowly drifting aberration average in a long exposure."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from aosim.support.arrays import Array


def smooth_averaging(ratio: Array) -> Array:
    """The share of its variance that a mean keeps, over `ratio` times the time τ of a process.

    Its autocorrelation is exp(-(t / τ)²), and the share is (√π x erf x - 1 + exp(-x²)) / x².
    """
    x = np.maximum(ratio, 1e-100)
    return (math.sqrt(math.pi) * x * special.erf(x) + np.expm1(-(x**2))) / x**2


def _measured_share(time: float, record: float, cosines: Array) -> Array:
    """The share of such a process's power at 0 Hz that is in a lifetime from a `record` [s].

    That lifetime is a mean over so many of the record's slowest `cosines`.
    """
    low = math.pi * time / (4 * record)
    high = low * (2 * cosines + 1)
    return math.sqrt(math.pi) / 2 * (special.erf(high) - special.erf(low)) / (high - low)


class Drift(NamedTuple):
    """The variances, in contrast², that a drift of that `time` [s] gives each pixel.

    With the static light I and the drift's own speckles d, they are 2 I d and d². The first is
    linear in the drift, and so has its autocorrelation. The second has the square of that.
    """

    pinned_variance: Array
    own_variance: Array
    time: float

    def _terms(self) -> list[tuple[Array, float]]:
        return [(self.pinned_variance, self.time), (self.own_variance, self.time / math.sqrt(2))]

    def variance_of_mean(
        self, exposure: Array | float, record: float = 0.0, cosines: Array | float = 1.0
    ) -> Array:
        """What it adds to the variance of the mean contrast over an `exposure` [s].

        A run whose `record` [s] is long enough has some of it in its own lifetimes, which were
        measured from so many `cosines`. That share is left out, so that it counts only once.
        """
        total = np.zeros(self.pinned_variance.shape)
        for variance, time in self._terms():
            measured = _measured_share(time, record, np.asarray(cosines)) if record else 0.0
            total += (1 - measured) * variance * smooth_averaging(np.asarray(exposure) / time)
        return total
